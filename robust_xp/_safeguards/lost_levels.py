"""Bring back to their majority the levels that an M fit has lost.

Least squares puts a level between its good rows and its gross errors, and a redescending loss then
rejects them all. Any value of that level is a root, and the useful one is near its majority.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._descent.descent import Solution
from robust_xp._maths.linalg import choose, solve_normal_equations
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import OUTLIER_CUTOFF, standardise
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._safeguards.levels import find_levels, rejections_of

_MOST_HALVINGS = 64
"""These take the width through all the digits of a double."""
_TILT = 0.1
"""A level's rows differ in weight by up to this much, so that one of two equal halves wins."""
_NEARER = 0.8
"""From one of three rows to the other two, a level's absolute residuals halve. In a level that is
only noisy they hardly change, and the fit is left where plain alternation put it."""
_OTHERS_OBJECT = 8.0
"""A rise of the other rows' Σρ by this, as for a z of 4, shows the level to be leverage points."""


class _Narrowing(NamedTuple):
    coef: Array  # (B, 1, p)
    width: Array  # (B, 1)
    left: Array


def _majority_fit(design: Design, coef: Array, scale: Array, inside: Array, others: Array) -> Array:
    """Refit with the weights of the `others` held, and a loss that narrows on the rows `inside`.

    It starts as wide as least squares, and is halved down to the scale. On the way the smaller
    group of rows is the first to lose its hold.
    """
    bk = backend_of(coef)
    xp = bk.xp
    m = inside.shape[-1]
    tilt = 1 - _TILT * (bk.arange(m, coef, coef.dtype) * 0.618 % 1.0)

    def step(now: _Narrowing) -> _Narrowing:
        residuals = design.residuals(now.coef)
        u = standardise(residuals, xp.maximum(now.width, scale))
        weights = design.counted(xp.where(inside, tilt / (1 + u * u), others))
        change = solve_normal_equations(design.gram(weights), design.project(weights * residuals))
        moving = xp.isfinite(change) & (now.width > scale / 16)[..., None]
        return _Narrowing(now.coef + xp.where(moving, change, 0.0), now.width / 2, now.left - 1)

    def unfinished(now: _Narrowing) -> Array:
        return xp.any(now.width > scale / 16) & (now.left > 0)

    width = xp.max(xp.where(inside, xp.abs(design.residuals(coef)), 0.0), axis=-1)
    left = bk.full((), _MOST_HALVINGS, coef, bk.index_dtype)
    return bk.loop(unfinished, step, _Narrowing(coef, width, left)).coef


def rescue_levels(
    problem: Problem, sample: Design, fit: Solution, loss: Loss, wanted: Array, key: Array
) -> tuple[Array, Array]:
    """The (B, 1, p) coefficients with lost levels at their majority, and whose these changed."""
    bk = problem.backend
    xp = bk.xp
    coef = fit.coef
    rejections = rejections_of(problem, sample, fit)
    design = rejections.design
    scale = rejections.scale
    u = rejections.u
    wanted = wanted & rejections.crowded

    def rescued() -> tuple[Array, Array]:
        levels = find_levels(rejections, key)
        kept, (rho, weight, _) = levels.count(~rejections.rejected), loss.terms(u)

        def refit(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Refit the lost levels, and again without any that it did not help."""
            _, lost, _ = state
            inside = xp.any(lost[..., None] & (levels.inside > 0), axis=1, keepdims=True)
            new = _majority_fit(design, coef, scale, inside, weight / loss.peak_weight)
            after = xp.abs(standardise(design.residuals(new), scale))
            nearer = xp.vecdot(levels.inside, after) < _NEARER * xp.vecdot(levels.inside, xp.abs(u))
            helped = (
                (2 * levels.count(after <= OUTLIER_CUTOFF) > levels.size) | nearer | (kept == 0)
            )
            harm = design.total(xp.where(inside, 0.0, loss.rho(after) - rho))
            # Of several levels, those with no row left are the likely leverage points.
            suspect = (kept == 0) | ~xp.any(lost & (kept == 0), axis=-1, keepdims=True)
            still = lost & helped & ~(suspect & (harm > _OTHERS_OBJECT))
            return new, still, xp.any(still != lost, axis=-1) & xp.any(still, axis=-1)

        lost = levels.found & wanted[:, None] & (2 * kept < levels.size)
        new, lost, _ = bk.loop(lambda state: state[2], refit, (coef, lost, xp.any(lost, axis=-1)))
        moved = xp.any(lost, axis=-1)
        return choose(moved, new, coef), moved

    return bk.when(wanted, rescued, (coef, xp.zeros_like(wanted)), rare=True)
