"""Bring back to their majority the levels that an M fit has lost.

Least squares puts a level between its good rows and its gross errors, and a redescending loss then
rejects them all. Any value of that level is a root, and the useful one is near its majority.
"""

from typing import NamedTuple

from .._backends import Array, backend_of
from .._backends.rows import Rows
from .._kernels.design import Design, standardise
from .._kernels.linalg import choose, diagonal_matrix, ridged
from .._kernels.losses import Loss
from .descent import Descent
from .exact import visible_scale
from .levels import OUTLIER_CUTOFF, find_levels, frame_of, row_counts
from .problem import Problem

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


def _majority_fit(
    design: Design, aliased: Array, coef: Array, scale: Array, inside: Array, others: Array
) -> Array:
    """Refit with the weights of the `others` held, and a loss that narrows on the rows `inside`.

    It starts as wide as least squares, and is halved down to the scale. On the way the smaller
    group of rows is the first to lose its hold.
    """
    bk = backend_of(coef)
    xp, m = bk.xp, inside.shape[-1]
    tilt = 1 - _TILT * (bk.arange(m, coef, coef.dtype) * 0.618 % 1.0)
    absent = diagonal_matrix(aliased, coef)[:, None, ...]

    def step(now: _Narrowing) -> _Narrowing:
        residuals = design.residuals(now.coef)
        u = standardise(residuals, xp.maximum(now.width, scale))
        weights = design.counted(xp.where(inside, tilt / (1 + u * u), others))
        gram = ridged(design.gram(weights), absent + bk.eps(u) * bk.eye(coef.shape[-1], u))
        change = bk.solve(gram, design.project(weights * residuals)[..., None])[..., 0]
        moving = xp.isfinite(change) & (now.width > scale / 16)[..., None]
        return _Narrowing(now.coef + xp.where(moving, change, 0.0), now.width / 2, now.left - 1)

    def unfinished(now: _Narrowing) -> Array:
        return xp.any(now.width > scale / 16) & (now.left > 0)

    width = xp.max(xp.where(inside, xp.abs(design.residuals(coef)), 0.0), axis=-1)
    left = bk.full((), _MOST_HALVINGS, coef, bk.index_dtype)
    return bk.loop(unfinished, step, _Narrowing(coef, width, left)).coef


def rescue_levels(
    sample: Rows, loss: Loss, key: Array, problem: Problem, descent: Descent, wanted: Array
) -> tuple[Array, Array]:
    """The (B, 1, p) coefficients with lost levels at their majority, and whose these changed."""
    bk, aliased, coef = problem.backend, problem.basis.aliased, descent.coef
    xp, design = bk.xp, problem.near_design(sample)
    scale = visible_scale(problem.basis, coef, descent.scale)
    u = standardise(design.residuals(coef), scale)
    rejected = xp.abs(u) > OUTLIER_CUTOFF
    frame = frame_of(design, aliased, rejected)
    wanted = wanted & frame.crowded

    def rescued() -> tuple[Array, Array]:
        levels = find_levels(design, frame, key)
        size, kept = design.total(levels.inside), row_counts(design, levels, ~rejected)
        others = loss.weight(u) / loss.peak_weight

        def refit(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Refit the lost levels, and again without any that it did not help."""
            _, lost, _ = state
            inside = xp.any(lost[..., None] & (levels.inside > 0), axis=1, keepdims=True)
            inside = inside & (design.counted(design.ones()) > 0)
            new = _majority_fit(design, aliased, coef, scale, inside, others)
            after = standardise(design.residuals(new), scale)
            now_kept = row_counts(design, levels, xp.abs(after) <= OUTLIER_CUTOFF)
            harm = design.total(xp.where(inside, 0.0, loss.rho(after) - loss.rho(u)))
            mass = design.counted(levels.inside)
            nearer = bk.dot(mass, xp.abs(after)) < _NEARER * bk.dot(mass, xp.abs(u))
            helped = (2 * now_kept > size) | (kept == 0) | nearer
            # Of several levels, those with no row left are the likely leverage points.
            blamed = (harm > _OTHERS_OBJECT) & ((kept == 0) | ~xp.any(lost & (kept == 0), **across))
            still = lost & helped & ~blamed
            return new, still, xp.any(still != lost, axis=-1) & xp.any(still, axis=-1)

        across = {"axis": -1, "keepdims": True}
        lost = levels.found & wanted[:, None] & (2 * kept < size)
        first = coef, lost, xp.any(lost, axis=-1)
        new, lost, _ = bk.loop(lambda state: xp.any(state[2]), refit, first)
        moved = xp.any(lost, axis=-1)
        return choose(moved, new, coef), moved

    return bk.when(wanted, rescued, (coef, xp.zeros_like(wanted)))
