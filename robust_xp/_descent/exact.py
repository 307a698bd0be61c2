"""Exact fits: so many rows lie on one plane that the scale is zero.

A descent towards such a plane ends at a scale of the size of the rounding errors. To confirm it:

1. Fit least squares to the rows that are within a few rounding errors of the fit.
2. Count the rows that are off that plane by more than their rounding error.
3. The fit is exact if they are few enough for the estimator's scale to be zero.

Shapes: B fits of a batch, T sets of coefficients for each.
"""

from robust_xp._backends import Array, fused, namespace_of
from robust_xp._descent.state import Solution
from robust_xp._preparation.basis import Rounding
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem

_NEARLY_EXACT = 64
"""The scale of an exact fit can come to rest at up to so many rounding errors of a residual."""


def plane_tolerance(rounding: Rounding, coef: Array) -> Array:
    """(B, T): the residual up to which a row counts as on the plane of an exact fit."""
    return 4 * rounding.floor(coef)


def visible_scale(rounding: Rounding, fit: Solution) -> Array:
    """(B, T): the scale, but at least one at which no row is rejected for its rounding error."""
    return namespace_of(fit.coef).maximum(fit.scale, _NEARLY_EXACT * rounding.floor(fit.coef))


@fused
def _suspected(rounding: Rounding, solution: Solution, anyway: Array | bool) -> tuple[Array, Array]:
    scale = visible_scale(rounding, solution)
    return scale, (solution.scale < scale) | anyway


def confirm_exact(
    problem: Problem, solution: Solution, most_off_plane: Array, suspect: Array | bool = False
) -> Solution:
    """The rows are read only for a tiny scale, or for one that is `suspect` for another reason."""
    bk, coef = problem.backend, solution.coef
    scale, suspected = _suspected(problem.rounding, solution, suspect)

    def confirmed() -> Solution:
        def is_near(design: Design) -> Array:
            return design.backend.xp.astype(design.on_plane(coef, 2 * scale), coef.dtype)

        plane = problem.weighted_fit(coef, is_near)
        tolerance = problem.rounding.floor(plane)

        def count_off_plane(design: Design) -> Array:
            off = ~design.on_plane(plane, tolerance)
            return design.total(namespace_of(off).astype(off, coef.dtype))

        # The limit may be a whole number that rounding has put just below itself.
        exact = suspected & (problem.rows.reduce(count_off_plane) <= most_off_plane + 0.001)
        return bk.choose(
            exact, solution._replace(coef=plane, exact=exact, not_converged=~exact), solution
        )

    return bk.when(suspected, confirmed, solution, rare=True)
