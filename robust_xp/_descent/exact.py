"""Exact fits: so many rows on one plane that the scale is zero."""

from robust_xp._backends import Array, backend_of
from robust_xp._descent.stopping import Solution
from robust_xp._maths.linalg import choose
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem

_NEARLY_EXACT = 64
"""Rounding errors can hold the scale of an exact fit up to this many times above its floor."""


def plane_tolerance(basis: Basis, coef: Array) -> Array:
    """The residual up to which a row counts as on the plane of an exact fit."""
    return 4 * basis.noise_floor(coef)


def visible_scale(basis: Basis, coef: Array, scale: Array) -> Array:
    """The scale, or for an exact fit one at which rounding rejects no row."""
    return backend_of(coef).xp.maximum(scale, _NEARLY_EXACT * basis.noise_floor(coef))


def confirm_exact(
    problem: Problem, solution: Solution, allowance: Array, suspect: Array | bool = False
) -> Solution:
    """Mark the fits that have at most `allowance` rows off their plane by more than rounding.

    Rows are counted only for a tiny scale, or one that is `suspect` for another reason.
    """
    bk, coef = problem.backend, solution.coef
    floor = problem.basis.noise_floor(coef)
    suspect = (solution.scale < _NEARLY_EXACT * floor) | suspect

    def confirmed() -> Solution:
        band = 2 * visible_scale(problem.basis, coef, solution.scale)

        def near(design: Design) -> Array:
            return design.backend.xp.astype(design.on_plane(coef, band), coef.dtype)

        plane = problem.weighted_fit(coef, near)
        limit = problem.basis.noise_floor(plane)

        def off_plane(design: Design) -> Array:
            return design.total(
                design.backend.xp.astype(~design.on_plane(plane, limit), coef.dtype)
            )

        # The allowance may be a whole number but for rounding.
        found = suspect & (problem.rows.reduce(off_plane) <= allowance + 0.001)
        return choose(found, solution._replace(coef=plane, exact=found, stopped=~found), solution)

    return bk.when(suspect, confirmed, solution)
