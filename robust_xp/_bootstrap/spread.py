"""A covariance as standard errors and their correlation, whose products cannot overflow.

Shapes: p coefficients, k functions of them.
"""

from typing import NamedTuple

from robust_xp._backends import Array, namespace_of
from robust_xp._preparation.basis import Basis, uncentring

MOST_CORRELATED = 64
"""Beyond so many coefficients, the correlations of each replicate would take far more memory than
the replicates themselves. They are then not kept."""


class Spread(NamedTuple):
    size: Array  # (..., p)
    correlation: Array | None  # (..., p, p); zero for a coefficient without a size

    @classmethod
    def of(cls, covariance: Array) -> "Spread":
        xp = namespace_of(covariance)
        size = xp.sqrt(xp.linalg.diagonal(covariance))
        correlation = covariance / size[..., :, None] / size[..., None, :]
        return cls(size=size, correlation=xp.where(xp.isfinite(correlation), correlation, 0.0))

    def mapped(self, jacobian: Array) -> tuple["Spread", Array]:
        """By the delta method, for (..., k, p) derivatives; and those in the units of both."""
        assert self.correlation is not None
        xp = namespace_of(jacobian)
        slopes = xp.where(jacobian == 0, 0.0, jacobian * self.size[..., None, :])
        unit = xp.max(xp.abs(slopes), axis=-1)
        slopes = slopes / xp.where(unit > 0, unit, 1.0)[..., None]
        size = xp.sqrt(xp.maximum(xp.vecdot(slopes @ self.correlation, slopes), 0.0))
        slopes = xp.where(size[..., None] > 0, slopes / size[..., None], 0.0)
        correlation = None
        if slopes.shape[-2] <= MOST_CORRELATED:
            correlation = slopes @ self.correlation @ xp.matrix_transpose(slopes)
        return Spread(size=size * unit, correlation=correlation), slopes


def to_user_directions(basis: Basis) -> Array:
    """(B, p, p): from coefficients of the centred and scaled columns to the user's, each but for a
    positive unit. That of a constant column may be negative."""
    return namespace_of(basis.spread).sign(basis.spread)[..., None] * uncentring(basis)
