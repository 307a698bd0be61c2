"""Levels of a factor of which the fit rejects half the rows or more: a local breakdown.

1. In the sample, find the levels among the rejected rows (`_safeguards/levels.py`).
2. For those with a large share of rejected rows, count the rows in all the data.
3. Leave out a level whose direction is also determined by kept rows outside it. Its rejected rows
   are then just leverage points.

Shapes: B fits of a batch, J levels, p coefficients.
"""

import functools
from typing import NamedTuple

from robust_xp._backends import Array, fused
from robust_xp._descent.solved import Solved
from robust_xp._descent.state import Solution
from robust_xp._maths.scales import OUTLIER_CUTOFF, standardise
from robust_xp._preparation.basis import uncentring
from robust_xp._preparation.design import Design
from robust_xp._rows.source import picked
from robust_xp._safeguards.levels import (
    MEMBERSHIP,
    Levels,
    best_disjoint,
    candidate_count,
    find_levels,
    rejections_of,
)

MOST_LEVELS = 12
"""How many broken levels a fit remembers."""
_NO_SUPPORT = 1e-5
"""Values outside a level that are this small are rounding errors, and determine nothing."""
_SHARE_IN_SAMPLE = 1 / 3
"""Of rejected rows. A sample of a broken level may show less than its half."""
_SAME_LEVEL = 0.9
"""Two levels that have this share of their rows in common are reported once."""


class BrokenLevels(NamedTuple):
    """Places that are not used have a size of zero."""

    columns: Array  # (B, J, p): the coefficients that make up the level
    row: Array  # (B, J): the position of one of its rows
    size: Array  # (B, J)
    rejected: Array  # (B, J)


class _LevelSums(NamedTuple):
    size: Array  # (B, J)
    rejected: Array
    kept_square_inside: Array  # The sum of the squared values along its direction, over kept rows
    kept_square: Array  # The same, also over the rows outside the level


@fused
def _level_sums(design: Design, direction: Array, fit: Solution) -> _LevelSums:
    xp = design.backend.xp
    values = design.inside_fences().fitted(direction)
    values = values if design.sqrt_weights is None else values / design.sqrt_weights
    inside = design.counted(xp.astype(xp.abs(values) > MEMBERSHIP, values.dtype))
    u = standardise(design.residuals(fit.coef), fit.scale)
    kept = xp.astype(xp.abs(u) <= OUTLIER_CUTOFF, u.dtype)
    square = kept * values * values
    return _LevelSums(
        size=xp.sum(inside, axis=-1),
        rejected=xp.vecdot(inside, 1 - kept),
        kept_square_inside=xp.vecdot(inside, square),
        kept_square=design.total(square),
    )


def _none(sample: Design) -> BrokenLevels:
    bk = sample.backend
    members, p, m = sample.z.shape
    zero = bk.full((members, min(MOST_LEVELS, candidate_count(p, m))), 0.0, sample.y)
    return BrokenLevels(
        columns=bk.full((*zero.shape, p), False, zero, bk.xp.bool),
        row=bk.xp.astype(zero, bk.index_dtype),
        size=zero,
        rejected=zero,
    )


def _counted(
    solved: Solved, levels: Levels, share: Array, suspect: Array, none: BrokenLevels
) -> BrokenLevels:
    """Steps 2 and 3, for the `suspect` levels with the greatest `share` of rejected rows."""
    problem, bk, basis = solved.problem, solved.problem.backend, solved.problem.basis
    xp = bk.xp
    suspect = best_disjoint(levels, share, suspect, overlap=_SAME_LEVEL)
    order = bk.order.smallest(xp.where(suspect, -share, 1.0), none.size.shape[-1])
    direction, inside, suspect = picked((levels.direction, levels.inside, suspect), order)
    direction = xp.where(suspect[..., None], direction, 0.0)
    kernel = functools.partial(_level_sums, direction=direction, fit=solved.stages[-1])
    sums = problem.rows.reduce(kernel)
    undetermined = sums.kept_square < _NO_SUPPORT**2 * problem.total_count[:, None]
    rests_on_own_rows = (2 * sums.kept_square_inside > sums.kept_square) | undetermined

    in_user_columns = xp.abs(direction @ basis.whiten @ xp.matrix_transpose(uncentring(basis)))
    broken = BrokenLevels(
        columns=in_user_columns > MEMBERSHIP * xp.max(in_user_columns, axis=-1, keepdims=True),
        row=bk.pick(solved.level_sample.block.rows.extra, xp.argmax(inside, axis=-1)),
        size=sums.size,
        rejected=sums.rejected,
    )
    return bk.choose(suspect & (2 * sums.rejected >= sums.size) & rests_on_own_rows, broken, none)


def find_broken_levels(solved: Solved, valid: Array, key: Array) -> BrokenLevels:
    problem, fit, bk = solved.problem, solved.stages[-1], solved.problem.backend
    none = _none(solved.level_sample)
    wanted = valid & ~fit.exact[:, 0]
    if solved.has_no_levels is not None:
        wanted = wanted & ~solved.has_no_levels
    if not bk.maybe(wanted, wait=False):
        return none
    rejections = rejections_of(problem, solved.level_sample, fit)
    wanted = wanted & rejections.has_rejected_direction

    def found() -> BrokenLevels:
        levels = find_levels(rejections, key)
        share = levels.rows_with(rejections.rejected) / bk.xp.maximum(levels.size, 1.0)
        least = 0.5 if problem.sample_is_whole else _SHARE_IN_SAMPLE
        suspect = levels.found & wanted[:, None] & (share >= least)
        return bk.when(suspect, lambda: _counted(solved, levels, share, suspect, none), none)

    return bk.when(wanted, found, none, rare=True)
