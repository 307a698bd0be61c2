"""Improve a fit of least scale (S or LTS) by moving whole levels.

A *level* is a set of rows that the model can shift alone, such as those of a rare dummy. A
subsample fits it to one of its rows, good or bad, and no descent leaves that row. With many levels,
no subsample is right about them all. But each is a problem in one unknown:

1. Find the levels in which the fit rejects rows.
2. For each, try the shifts that fit one of its first rows exactly, and refine them by reweighting.
   Keep the one of least Σχ that is away from the present position. (χ is ρ over its maximum.)
3. A move is an *improvement* if it lowers Σχ, or ties and lowers the level's absolute residuals.
   It is *tentative* if it costs a little, but brings the level back to most of its rows.
4. Of levels that share rows, move only the one that gains most. Return two starts for a descent:
   one with the improvements, and one with the tentative moves too.

Shapes: B fits of a batch, J candidate levels, p coefficients, m rows of the sample.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._descent.state import Solution
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import OUTLIER_CUTOFF
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._safeguards.levels import (
    Levels,
    Rejections,
    best_disjoint,
    find_levels,
    rejections_of,
)

TIE = 1e-3
"""Sums of χ this close are equal: the thousandth part of a rejected row."""
_ROWS_COMPARED = 48
"""Step 2 compares shifts on so many of a level's rows."""
_ROWS_TRIED = 12
"""It starts from so many of those."""
_WIDE_SCALES = 3.0
"""Reweighting at so many times the scale finds a position between two rows that fits both."""
_SAME_BASIN = 0.5
"""A move of fewer scales than this is left to the descent."""
_RECOVERABLE = 1.0
"""The rise in Σχ that the other coefficients may make up for, once they follow a moved level."""
_NEARER_IF_TIED = 0.99
"""A move that ties must bring the sum of the level's absolute residuals below this share."""


class LevelStarts(NamedTuple):
    coef: Array  # (B, 2, p): the two starts of step 4
    is_new: Array  # (B, 2): whether each has a move of its own kind
    no_levels: Array  # (B,): whether levels were sought, and none was found


@fused
def _best_shift(levels: Levels, values: Array, u: Array, loss: Loss) -> Array:
    """Step 2: (B, J), in scales. A shift of one takes the (B, J, m) `values` from residuals u."""
    bk = backend_of(u)
    xp = bk.xp
    m = u.shape[-1]
    # The sample is in random order, so a level's first rows are a random part of it.
    order = xp.where(levels.inside > 0, bk.arange(m, u, u.dtype), xp.inf)
    first_rows = bk.order.smallest(order, _ROWS_COMPARED)

    def on_first_rows(array: Array) -> Array:
        """(B, J, 1, rows), where the third axis is for the shifts that are tried."""
        array = xp.broadcast_to(array, levels.inside.shape)
        return xp.take_along_axis(array, first_rows, axis=-1)[:, :, None, :]

    x = on_first_rows(values)
    counts = on_first_rows(levels.inside)
    u = xp.where(counts > 0, on_first_rows(u), 0.0)

    def reweighted(shift: Array, scales: float) -> Array:
        residuals = u - shift[..., None] * x
        weighted_x = loss.weight(residuals / scales) * counts * x
        return shift + xp.vecdot(weighted_x, residuals) / (xp.vecdot(weighted_x, x) + bk.eps(u))

    shift = (u / xp.where(counts > 0, x, 1.0))[:, :, 0, : min(_ROWS_TRIED, m)]
    shift = xp.concat([shift, reweighted(shift, _WIDE_SCALES)], axis=-1)
    shift = bk.repeat(2, lambda _, shift: reweighted(shift, 1.0), shift)

    residuals = u - shift[..., None] * x
    cost = xp.vecdot(loss.rho(residuals), counts) / loss.max_rho
    # Of tied positions, the one with the least absolute deviations is with the majority.
    deviation = xp.vecdot(xp.abs(residuals), counts)
    cost = cost + TIE * deviation / (xp.max(deviation, axis=-1, keepdims=True) + 1)
    cost = xp.where(xp.abs(shift) > _SAME_BASIN, cost, xp.inf)
    return xp.take_along_axis(shift, xp.argmin(cost, axis=-1, keepdims=True), axis=-1)[..., 0]


class _Moves(NamedTuple):
    """The best move of each level, each (B, J)."""

    shift: Array  # In scales
    gain: Array  # The fall in Σχ
    possible: Array  # Whether it is a level, and the shift is far enough to matter
    improvement: Array
    tentative: Array


def _best_moves(levels: Levels, rejections: Rejections, loss: Loss) -> _Moves:
    """Steps 2 and 3."""
    design = rejections.design
    u = rejections.u
    xp = design.backend.xp
    values = design.fitted(levels.direction)
    shift = _best_shift(levels, values, u, loss)
    before = xp.abs(u)
    after = xp.abs(u - shift[..., None] * values)

    def mostly_rejected(distance: Array) -> Array:
        return 2 * levels.rows_with(distance > OUTLIER_CUTOFF) > levels.size

    gain = (design.total(loss.rho(u)) - design.total(loss.rho(after))) / loss.max_rho
    nearer = xp.vecdot(levels.inside, after) < _NEARER_IF_TIED * xp.vecdot(levels.inside, before)
    regains_majority = mostly_rejected(before) & ~mostly_rejected(after)
    possible = levels.found & (xp.abs(shift) > _SAME_BASIN)
    improvement = possible & ((gain > TIE) | ((gain > -TIE) & nearer))
    return _Moves(
        shift=shift,
        gain=gain,
        possible=possible,
        improvement=improvement,
        tentative=possible & ~improvement & (gain > -_RECOVERABLE) & regains_majority,
    )


def _no_starts(coef: Array) -> LevelStarts:
    xp = namespace_of(coef)
    coef = xp.concat([coef, coef], axis=1)
    no = xp.zeros_like(coef[..., 0], dtype=xp.bool)
    return LevelStarts(coef=coef, is_new=no, no_levels=no[:, 0])


def _two_starts(levels: Levels, rejections: Rejections, loss: Loss) -> LevelStarts:
    """Steps 2 to 4."""
    xp = namespace_of(rejections.u)
    moves = _best_moves(levels, rejections, loss)
    chosen = best_disjoint(levels, moves.gain, moves.improvement | moves.tentative)
    improvements = chosen & moves.improvement
    shifts = xp.where(xp.stack([improvements, chosen], axis=1), moves.shift[:, None, :], 0.0)
    direction = xp.where(moves.possible[..., None], levels.direction, 0.0)
    is_new = xp.any(xp.stack([improvements, chosen & moves.tentative], axis=1), axis=-1)
    return LevelStarts(
        coef=rejections.coef + (shifts * rejections.scale[..., None]) @ direction,
        is_new=is_new,
        no_levels=xp.zeros_like(is_new[:, 0]),
    )


def moved_levels(
    problem: Problem,
    sample: Design,
    fit: Solution,
    loss: Loss,
    wanted: Array,
    rare: Array,
    key: Array,
) -> LevelStarts:
    """For the (B,) fits that are `wanted`. `rare` flags those known to have rare levels."""
    bk = problem.backend
    xp = bk.xp
    # Where rare levels are known to exist, any may have a better position. They are then always
    # sought, from the rows to which the loss gives no weight.
    cutoff = xp.where(rare[:, None, None], loss.corners[-1], bk.full((), OUTLIER_CUTOFF, fit.scale))
    rejections = rejections_of(problem, sample, fit, cutoff)
    many = bk.maybe(rare)

    def searched(rejections: Rejections) -> LevelStarts:
        levels = find_levels(rejections, key, many=many)
        found = xp.any(levels.found, axis=-1)
        none = _no_starts(rejections.coef)._replace(no_levels=~found)
        return bk.for_flagged(
            found, lambda own: _two_starts(*own, loss), (levels, rejections), none, rare=True
        )

    wanted = wanted & (rejections.has_rejected_direction | rare)
    return bk.for_flagged(wanted, searched, rejections, _no_starts(fit.coef), rare=True)
