"""Exact fits: so many rows on one plane that the scale is zero."""

from robust_xp._backends import Array, fused, namespace_of
from robust_xp._descent.descent import Solution
from robust_xp._maths.linalg import choose
from robust_xp._preparation.basis import Rounding
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem

_NEARLY_EXACT = 64
"""Rounding errors can hold the scale of an exact fit up to this many times above its floor."""


def plane_tolerance(rounding: Rounding, coef: Array) -> Array:
    """The residual up to which a row counts as on the plane of an exact fit."""
    return 4 * rounding.floor(coef)


def visible_scale(rounding: Rounding, fit: Solution) -> Array:
    """The scale, or for an exact fit one at which rounding rejects no row."""
    return namespace_of(fit.coef).maximum(fit.scale, _NEARLY_EXACT * rounding.floor(fit.coef))


@fused
def _suspected(rounding: Rounding, solution: Solution, anyway: Array | bool) -> tuple[Array, Array]:
    visible = visible_scale(rounding, solution)
    return visible, (solution.scale < visible) | anyway


def confirm_exact(
    problem: Problem, solution: Solution, allowance: Array, suspect: Array | bool = False
) -> Solution:
    """Mark the fits that have at most `allowance` rows off their plane by more than rounding.

    Rows are counted only for a tiny scale, or one that is `suspect` for another reason.
    """
    bk, coef = problem.backend, solution.coef
    visible, suspect = _suspected(problem.rounding, solution, suspect)

    def confirmed() -> Solution:
        def near(design: Design) -> Array:
            return design.backend.xp.astype(design.on_plane(coef, 2 * visible), coef.dtype)

        plane = problem.weighted_fit(coef, near)
        limit = problem.rounding.floor(plane)

        def off_plane(design: Design) -> Array:
            return design.total(
                design.backend.xp.astype(~design.on_plane(plane, limit), coef.dtype)
            )

        # The allowance may be a whole number but for rounding.
        found = suspect & (problem.rows.reduce(off_plane) <= allowance + 0.001)
        return choose(found, solution._replace(coef=plane, exact=found, stopped=~found), solution)

    return bk.when(suspect, confirmed, solution, rare=True)
