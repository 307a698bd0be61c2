"""What a fit finds out about itself for its cautions, as small arrays."""

import functools
from typing import NamedTuple

from .._backends import Array, backend_of
from .._backends.rows import Block, Rows
from .._kernels import aliasing
from .._kernels.basis import Basis, uncentring
from .._kernels.design import (
    Design,
    Layout,
    as_floats,
    near_columns,
    near_rows,
    row_states,
    standardise,
)
from .._kernels.linalg import choose, diagonal_matrix, ridged
from .._solvers import levels
from .._solvers.problem import Problem
from .._solvers.settle import Solution

MOST_LEVELS = 12
"""How many broken levels a fit remembers."""
_NO_SUPPORT = 1e-5
"""Values off a level that are this small are rounding errors, and no basis for its estimate."""


class Aliasing(NamedTuple):
    relations: Array  # (B, p, p): see `_kernels.aliasing`
    undetermined: Array  # (B, p): coefficients that only the dropped rows could have determined


class BrokenLevels(NamedTuple):
    """Levels of which half the rows or more are rejected. Unused places have no rows."""

    columns: Array  # (B, J, p): the coefficients that make up the level
    row: Array  # (B, J): the position of one of its rows
    size: Array  # (B, J)
    rejected: Array  # (B, J)


def _cross(block: Block, basis: Basis, layout: Layout) -> tuple[Array, Array]:
    columns, counts = near_columns(block, basis, layout)
    bk, z = backend_of(columns), basis.whiten @ columns
    counted = z if counts is None else z * counts
    return counted @ bk.transposed(z), counted @ bk.transposed(columns)


def _broken_by_dropped_rows(block: Block, basis: Basis, relations: Array, layout: Layout) -> Array:
    rows = as_floats(block.rows, layout)
    bk = backend_of(rows.y)
    wanted, finite = row_states(rows)
    # A missing regressor breaks nothing, since no comparison with NaN holds.
    known = bk.xp.where(bk.xp.isfinite(rows.X), rows.X, bk.xp.nan)
    broken = aliasing.breaks(known, basis, relations, layout.intercept)
    return bk.xp.sum(bk.xp.astype(broken & (wanted & ~finite)[..., None], rows.y.dtype), axis=1)


def find_aliasing(problem: Problem, n_missing: Array) -> Aliasing:
    bk, basis, layout = problem.backend, problem.basis, problem.layout
    xp = bk.xp
    nothing = Aliasing(xp.zeros_like(basis.whiten), xp.zeros_like(basis.aliased))

    def found() -> Aliasing:
        gram, cross = problem.source.reduce(functools.partial(_cross, basis=basis, layout=layout))
        gram = ridged(gram, diagonal_matrix(basis.aliased, gram))
        relations = aliasing.relations_from(basis, bk.solve(gram, cross))

        def undetermined() -> Array:
            kernel = functools.partial(
                _broken_by_dropped_rows, basis=basis, relations=relations, layout=layout
            )
            lost = problem.source.reduce(kernel) > 0
            return xp.any(aliasing.involved(basis, relations) & lost[..., None], axis=1)

        return Aliasing(relations, bk.when(n_missing > 0, undetermined, nothing.undetermined))

    return bk.when(basis.aliased, found, nothing)


def _level_sums(
    design: Design, direction: Array, fit: Solution, basis: Basis, layout: Layout
) -> tuple[Array, ...]:
    """A level's rows and its rejected ones; the kept rows' sum of squares, in it and in all."""
    bk = design.backend
    xp, values = bk.xp, design.fitted(direction)
    values = values if design.root is None else values / design.root
    values = xp.where(near_rows(design, basis, layout) > 0, values, 0.0)
    inside = design.counted(xp.astype(xp.abs(values) > levels.MEMBERSHIP, values.dtype))
    u = standardise(design.residuals(fit.coef), fit.scale)
    kept = xp.astype(xp.abs(u) <= levels.OUTLIER_CUTOFF, u.dtype)
    square = kept * values * values
    return bk.total(inside), bk.dot(inside, 1 - kept), bk.dot(inside, square), design.total(square)


def find_broken_levels(
    problem: Problem, sample: Rows, fit: Solution, valid: Array, key: Array
) -> BrokenLevels:
    """They are found in the sample, and their rows are counted in all the data."""
    bk, basis = problem.backend, problem.basis
    xp, design = bk.xp, problem.near_design(sample)
    members, p, m = design.z.shape
    rejected = xp.abs(standardise(design.residuals(fit.coef), fit.scale)) > levels.OUTLIER_CUTOFF
    frame = levels.frame_of(design, basis.aliased, rejected)
    wanted = frame.crowded & valid & ~fit.exact[:, 0]
    zero = bk.full((members, min(MOST_LEVELS, levels.seed_count(p, m))), 0.0, design.y)
    no_columns = bk.full((*zero.shape, p), False, zero, xp.bool)
    nothing = BrokenLevels(no_columns, xp.astype(zero, bk.index_dtype), zero, zero)

    def found() -> BrokenLevels:
        candidates = levels.find_levels(design, frame, key)
        size, lost = (
            design.total(candidates.inside),
            levels.row_counts(design, candidates, rejected),
        )
        share = lost / bk.at_least(size, 1.0)
        # A part of a level's rows may show less than its share of rejected ones.
        least = 0.5 if problem.few_rows else 0.35
        suspect = candidates.found & wanted[:, None] & (share >= least)
        suspect = levels.best_disjoint(candidates, share, suspect, overlap=0.9)

        def counted() -> BrokenLevels:
            order = bk.smallest(xp.where(suspect, -share, 1.0), zero.shape[-1])
            direction, inside, chosen = (
                bk.pick(part, order) for part in (*candidates[:2], suspect)
            )
            direction = xp.where(chosen[..., None], direction, 0.0)
            size, lost, held, whole = problem.rows.reduce(
                functools.partial(
                    _level_sums, direction=direction, fit=fit, basis=basis, layout=problem.layout
                )
            )
            # Where other rows carry the direction, the rejected ones are leverage points.
            alone = (2 * held > whole) | (whole < _NO_SUPPORT**2 * problem.mass[:, None])
            broken = chosen & (2 * lost >= size) & alone
            moved = xp.abs(direction @ basis.whiten @ bk.transposed(uncentring(basis)))
            columns = moved > levels.MEMBERSHIP * xp.max(moved, axis=-1, keepdims=True)
            row = bk.pick(sample.extra, xp.argmax(design.counted(inside), axis=-1))
            return choose(broken, BrokenLevels(columns, row, size, lost), nothing)

        return bk.when(suspect, counted, nothing)

    return bk.when(wanted, found, nothing)
