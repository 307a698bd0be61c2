"""What a fit finds out about itself for its cautions, as small arrays."""

import functools
from typing import NamedTuple

from robust_xp._backends import Array, fused, namespace_of
from robust_xp._descent.descent import Solution
from robust_xp._maths.linalg import choose, diagonal_matrix, ridged
from robust_xp._maths.scales import OUTLIER_CUTOFF, standardise
from robust_xp._preparation import aliasing
from robust_xp._preparation.basis import Basis, uncentring
from robust_xp._preparation.design import Design, scaled_design
from robust_xp._preparation.layout import Layout, as_floats, row_states
from robust_xp._preparation.problem import Problem
from robust_xp._rows.source import Block
from robust_xp._safeguards.distant_values import Solved
from robust_xp._safeguards.levels import (
    MEMBERSHIP,
    Levels,
    best_disjoint,
    find_levels,
    rejections_of,
    seed_count,
)

MOST_LEVELS = 12
"""How many broken levels a fit remembers."""
_NO_SUPPORT = 1e-5
"""Values off a level that are this small are rounding errors, and no basis for its estimate."""


class Aliasing(NamedTuple):
    relations: Array  # (B, p, p): see `_preparation/aliasing.py`
    undetermined: Array  # (B, p): coefficients that only the dropped rows could have determined


class BrokenLevels(NamedTuple):
    """Levels of which half the rows or more are rejected. Unused places have no rows."""

    columns: Array  # (B, J, p): the coefficients that make up the level
    row: Array  # (B, J): the position of one of its rows
    size: Array  # (B, J)
    rejected: Array  # (B, J)


@fused
def _cross(block: Block, basis: Basis, layout: Layout) -> tuple[Array, Array]:
    scaled = scaled_design(block, basis, layout).inside_fences()
    z = basis.whiten @ scaled.z
    return Design(z, scaled.y).project(scaled.counted(z)), scaled.project(scaled.counted(z))


def _broken_by_dropped_rows(block: Block, basis: Basis, relations: Array, layout: Layout) -> Array:
    rows = as_floats(block.rows, layout)
    xp = namespace_of(rows.y)
    wanted, finite = row_states(rows)
    # A missing regressor breaks nothing, since no comparison with NaN holds.
    known = xp.where(xp.isfinite(rows.X), rows.X, xp.nan)
    broken = aliasing.breaks(known, basis, relations, layout.intercept)
    return xp.sum(xp.astype(broken & (wanted & ~finite)[..., None], rows.y.dtype), axis=1)


def find_aliasing(problem: Problem, n_missing: Array) -> Aliasing:
    bk = problem.backend
    xp = bk.xp
    basis = problem.basis
    layout = problem.layout
    nothing = Aliasing(xp.zeros_like(basis.whiten), xp.zeros_like(basis.aliased))

    def found() -> Aliasing:
        gram, cross = problem.source.reduce(functools.partial(_cross, basis=basis, layout=layout))
        gram = ridged(gram, diagonal_matrix(basis.aliased, gram))
        relations = aliasing.relations_from(basis, bk.linalg.solve(gram, cross))

        def undetermined() -> Array:
            kernel = functools.partial(
                _broken_by_dropped_rows, basis=basis, relations=relations, layout=layout
            )
            lost = problem.source.reduce(kernel) > 0
            return xp.any(aliasing.involved(basis, relations) & lost[..., None], axis=1)

        return Aliasing(relations, bk.when(n_missing > 0, undetermined, nothing.undetermined))

    return bk.when(basis.aliased, found, nothing, rare=True)


@fused
def _level_sums(design: Design, direction: Array, fit: Solution) -> tuple[Array, ...]:
    """A level's rows and its rejected ones; the kept rows' sum of squares, in it and in all."""
    xp = design.backend.xp
    values = design.inside_fences().fitted(direction)
    values = values if design.sqrt_weights is None else values / design.sqrt_weights
    inside = design.counted(xp.astype(xp.abs(values) > MEMBERSHIP, values.dtype))
    u = standardise(design.residuals(fit.coef), fit.scale)
    kept = xp.astype(xp.abs(u) <= OUTLIER_CUTOFF, u.dtype)
    square = kept * values * values
    return (
        xp.sum(inside, axis=-1),
        xp.vecdot(inside, 1 - kept),
        xp.vecdot(inside, square),
        design.total(square),
    )


def find_broken_levels(solved: Solved, valid: Array, key: Array) -> BrokenLevels:
    """They are found in the sample, and their rows are counted in all the data."""
    problem, fit, design = solved.problem, solved.stages[-1], solved.levels
    bk = problem.backend
    xp = bk.xp
    basis = problem.basis
    members, p, m = design.z.shape
    zero = bk.full((members, min(MOST_LEVELS, seed_count(p, m))), 0.0, design.y)
    no_columns = bk.full((*zero.shape, p), False, zero, xp.bool)
    nothing = BrokenLevels(no_columns, xp.astype(zero, bk.index_dtype), zero, zero)
    wanted = valid & ~(fit.exact[:, 0] | solved.no_levels)
    if not bk.maybe(wanted, wait=False):
        return nothing
    rejections = rejections_of(problem, design, fit)
    wanted = wanted & rejections.crowded

    def counted(levels: Levels, share: Array, suspect: Array) -> BrokenLevels:
        suspect = best_disjoint(levels, share, suspect, overlap=0.9)
        order = bk.order.smallest(xp.where(suspect, -share, 1.0), zero.shape[-1])
        direction, inside, chosen = (bk.pick(part, order) for part in (*levels[:2], suspect))
        direction = xp.where(chosen[..., None], direction, 0.0)
        kernel = functools.partial(_level_sums, direction=direction, fit=fit)
        size, lost, held, whole = problem.rows.reduce(kernel)
        # Where other rows carry the direction, the rejected ones are leverage points.
        alone = (2 * held > whole) | (whole < _NO_SUPPORT**2 * problem.total_count[:, None])
        moved = xp.abs(direction @ basis.whiten @ xp.matrix_transpose(uncentring(basis)))
        columns = moved > MEMBERSHIP * xp.max(moved, axis=-1, keepdims=True)
        row = bk.pick(design.block.rows.extra, xp.argmax(inside, axis=-1))
        broken = BrokenLevels(columns, row, size, lost)
        return choose(chosen & (2 * lost >= size) & alone, broken, nothing)

    def found() -> BrokenLevels:
        levels = find_levels(rejections, key)
        share = levels.count(rejections.rejected) / xp.maximum(levels.size, 1.0)
        # A part of a level's rows may show less than its share of rejected ones.
        suspect = (
            levels.found & wanted[:, None] & (share >= (0.5 if problem.sample_is_whole else 1 / 3))
        )
        return bk.when(suspect, lambda: counted(levels, share, suspect), nothing)

    return bk.when(wanted, found, nothing, rare=True)
