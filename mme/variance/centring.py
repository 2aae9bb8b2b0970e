"""Estimation with a random slope's covariate centred.

A slope on years such as 2010 is almost perfectly correlated with its intercept, and the information on their three
components is singular to working precision. With Z̃ = Z(I ⊗ P) and G₀ = PG̃P' the model is the same, and θ = Jθ̃.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from mme.arrays import Matrix
from mme.model.covariance import standardised
from mme.model.design import Design, RandomTerm
from mme.model.groups import with_explicit_groups
from mme.mpi.matrices import DividedMatrix, local
from mme.variance.estimate import Estimate

# Of the least eigenvalue of the covariates' correlations. Below the second, G₀ itself cannot be held in floats.
_WORTH_IT, _HOPELESS = 1e-3, 1e-9


@dataclass(frozen=True)
class Centred:
    design: Design
    jacobian: Matrix

    @classmethod
    def of(cls, design: Design) -> "Centred | None":
        """Return the centred model, if any term needs it."""
        changes = [_change(term) for term in design.terms]
        if all(change is None for change in changes):
            return None
        design, terms, blocks = with_explicit_groups(design), [], []  # X stays as it is
        for term, change in zip(design.terms, changes, strict=True):
            shape, change = term.covariance, np.eye(term.width) if change is None else change
            z = local(term.z).mixed(change)
            z = term.z.with_local(z) if isinstance(term.z, DividedMatrix) else z
            terms.append(replace(term, z=z, covariance=replace(shape, moments=change.T @ shape.moments @ change)))
            blocks.append(np.column_stack([(change @ unit @ change.T)[shape.elements] for unit in shape.units]))
        return cls(replace(design, terms=terms), block_diag(*blocks, np.eye(design.parameters.is_residual.sum())))

    def restored(self, estimate: Estimate) -> Estimate:
        j, details = self.jacobian, dict(estimate.details)
        if "history" in details:
            details["history"] = [entry | {"variances": j @ entry["variances"]} for entry in details["history"]]
        covariance, monte_carlo = (
            None if own is None else j @ own @ j.T for own in (estimate.covariance, estimate.monte_carlo)
        )
        return replace(
            estimate, theta=j @ estimate.theta, covariance=covariance, monte_carlo=monte_carlo, details=details
        )


def _change(term: RandomTerm) -> Matrix | None:
    """Return the P that makes a term's covariates uncorrelated, where that matters and keeps G₀ unstructured."""
    moments = term.covariance.moments
    least = np.linalg.eigvalsh(standardised(moments))[0]
    if not (term.covariance.free.all() and _HOPELESS < least < _WORTH_IT):
        return None
    factor = np.linalg.cholesky(moments)
    return np.triu(np.linalg.inv(factor / np.diag(factor)).T)
