"""Standard errors, with what the delta method needs to know of their correlations.

Those are kept in the working coordinates. Among the user's coefficients they may be so near to one,
as for a constant and a slope in the calendar year, that a function's variance would cancel.

Shapes: p working coefficients; k of the user's coefficients, or functions of them.
"""

from typing import NamedTuple

from robust_xp._backends import Array, namespace_of
from robust_xp._preparation.basis import Basis, uncentring

MOST_CORRELATED = 64
"""Beyond so many coefficients, the covariance of each replicate would take far more memory than
the replicates themselves. It is then not kept."""


class Spread(NamedTuple):
    """The last two may have any positive factors, since they give only the correlations."""

    size: Array  # (..., k)
    directions: Array | None  # (..., k, p): each value, as a combination of the working ones
    working: Array | None  # (..., p, p): the covariance of those

    def unit_directions(self) -> Array:
        """Each with a variance of one, or else zero."""
        assert self.directions is not None and self.working is not None
        xp = namespace_of(self.size)
        length = lengths(self.directions, self.working)[..., None]
        return xp.where(length > 0, self.directions / length, 0.0)

    def mapped(self, jacobian: Array) -> "Spread":
        """That of functions with these (..., J, k) derivatives."""
        assert self.working is not None
        xp = namespace_of(jacobian)
        slopes = xp.where(jacobian == 0, 0.0, jacobian * self.size[..., None, :])
        unit = xp.max(xp.abs(slopes), axis=-1)  # So that no square overflows
        directions = slopes / xp.where(unit > 0, unit, 1.0)[..., None] @ self.unit_directions()
        size = unit * lengths(directions, self.working)
        return Spread(size=size, directions=directions, working=self.working)


def lengths(directions: Array, covariance: Array) -> Array:
    xp = namespace_of(covariance)
    return xp.sqrt(xp.vecdot(directions @ covariance, directions))


def user_directions(basis: Basis) -> Array:
    """(B, p, p): those of the user's coefficients. A constant column's unit may be negative."""
    xp = namespace_of(basis.spread)
    return xp.sign(basis.spread)[..., None] * uncentring(basis) @ xp.matrix_transpose(basis.whiten)
