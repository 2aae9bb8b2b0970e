"""Estimation with a random slope's covariate centred.

A slope on years such as 2010 is almost perfectly correlated with its intercept, and the information on their three
components is singular to working precision. With Z̃ = Z(I ⊗ P) and G₀ = PG̃P' the model is the same, and θ = Jθ̃.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from mme.arrays import Matrix
from mme.model.covariance import Covariance
from mme.model.design import Design, RandomTerm
from mme.model.groups import with_explicit_groups
from mme.model.small_matrices import standardised
from mme.mpi.matrices import DividedMatrix, local
from mme.variance.estimate import Estimate

# Of the least eigenvalue of the covariates' correlations. Below the second, G₀ itself cannot be held in floats.
_WORTH_IT, _HOPELESS = 1e-3, 1e-9


@dataclass(frozen=True)
class Centred:
    design: Design  # with Z̃ for Z
    jacobian: Matrix  # J

    @classmethod
    def of(cls, design: Design) -> "Centred | None":
        """Return the centred model, if any term needs it."""
        if not any(_needs_centring(term.covariance) for term in design.terms):
            return None
        design = with_explicit_groups(design)  # so that X stays as it is
        terms, jacobians = [], []
        for term in design.terms:
            shape = term.covariance
            if _needs_centring(shape):
                mixing = _decorrelation(shape.moments)
                jacobian = np.column_stack([(mixing @ unit @ mixing.T)[shape.elements] for unit in shape.units])
            else:
                mixing = np.eye(term.width)
                jacobian = np.eye(len(shape.names))
            terms.append(_mixed(term, mixing))
            jacobians.append(jacobian)
        jacobians.append(np.eye(design.parameters.is_residual.sum()))
        return cls(replace(design, terms=terms), block_diag(*jacobians))

    def restored(self, estimate: Estimate) -> Estimate:
        """Return an estimate of θ̃ as one of θ."""
        details = dict(estimate.details)
        if "history" in details:
            details["history"] = [
                entry | {"variances": self.jacobian @ entry["variances"]} for entry in details["history"]
            ]
        return replace(
            estimate,
            theta=self.jacobian @ estimate.theta,
            covariance=self._restored_covariance(estimate.covariance),
            monte_carlo=self._restored_covariance(estimate.monte_carlo),
            details=details,
        )

    def _restored_covariance(self, covariance: Matrix | None) -> Matrix | None:
        return None if covariance is None else self.jacobian @ covariance @ self.jacobian.T


def _needs_centring(shape: Covariance) -> bool:
    """Tell whether a term's covariates are nearly collinear. Only a G₀ that is wholly free keeps its form under P."""
    least = np.linalg.eigvalsh(standardised(shape.moments))[0]
    return bool(shape.is_unstructured and shape.free.all() and _HOPELESS < least < _WORTH_IT)


def _decorrelation(moments: Matrix) -> Matrix:
    """Return the P that makes covariates with these mean products uncorrelated."""
    factor = np.linalg.cholesky(moments)
    return np.triu(np.linalg.inv(factor / np.diag(factor)).T)


def _mixed(term: RandomTerm, mixing: Matrix) -> RandomTerm:
    """Return a term with Z(I ⊗ P) for its Z."""
    local_z = local(term.z).mixed(mixing)
    z = term.z.with_local(local_z) if isinstance(term.z, DividedMatrix) else local_z
    shape = replace(term.covariance, moments=mixing.T @ term.covariance.moments @ mixing)
    return replace(term, z=z, covariance=shape)
