"""The textbook routines that form V and invert it: an oracle for tests and a baseline for benchmarks.

They take y, X and the matrices Vᵢ of V = Σ θᵢVᵢ as dense arrays. Time grows with the cube of the records.
"""

from mme.dense.estimators import Variances, minque, minque_system, reml
from mme.dense.gls import Solution, blup, loglik, projection
from mme.dense.matrices import matrices, relationship

__all__ = [
    "Solution",
    "Variances",
    "blup",
    "loglik",
    "matrices",
    "minque",
    "minque_system",
    "projection",
    "relationship",
    "reml",
]
