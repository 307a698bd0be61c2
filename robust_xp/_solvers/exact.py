"""Exact fits: so many rows on one plane that the scale is zero."""

from .._backends import Array, backend_of
from .._kernels.basis import Basis
from .._kernels.design import Design
from .._kernels.linalg import choose
from .descent import Descent
from .problem import Problem
from .settle import Solution, solution_of

_NEARLY_EXACT = 64
"""Rounding errors can hold the scale of an exact fit up to this many times above its floor."""


def plane_tolerance(basis: Basis, coef: Array) -> Array:
    """The residual up to which a row counts as on the plane of an exact fit."""
    return 4 * basis.noise_floor(coef)


def visible_scale(basis: Basis, coef: Array, scale: Array) -> Array:
    """The scale, or for an exact fit one at which rounding rejects no row."""
    return backend_of(coef).xp.maximum(scale, _NEARLY_EXACT * basis.noise_floor(coef))


def confirm_exact(problem: Problem, descent: Descent, allowance: Array) -> Solution:
    """Mark the fits that have at most `allowance` rows off their plane by more than rounding."""
    bk, coef, solution = problem.backend, descent.coef, solution_of(descent)
    xp, floor = bk.xp, problem.basis.noise_floor(coef)
    # With just the allowed number of rows off the plane, a whole range of scales solve their
    # equation but for rounding. No row then lies between the plane and rejection.
    doubtful = (solution.scale < _NEARLY_EXACT * floor) | (descent.between < bk.eps(coef) ** 0.5)

    def confirmed() -> Solution:
        band = 2 * xp.maximum(solution.scale, floor)

        def near(design: Design) -> Array:
            return backend_of(coef).xp.astype(design.on_plane(coef, band), coef.dtype)

        plane = problem.weighted_fit(coef, near)
        limit = problem.basis.noise_floor(plane)

        def off_plane(design: Design) -> Array:
            off = ~design.on_plane(plane, limit)
            return design.total(backend_of(coef).xp.astype(off, coef.dtype))

        found = doubtful & (problem.rows.reduce(off_plane) <= allowance)
        return choose(found, solution._replace(coef=plane, exact=found, stopped=~found), solution)

    return bk.when(doubtful, confirmed, solution)
