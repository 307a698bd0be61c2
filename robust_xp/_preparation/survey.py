"""The first pass: count the rows, find bad values, and take each column's range.

A row is *wanted* unless it has a weight or count of zero, and *in use* if it is also finite.

Shapes: B fits of a batch (its *members*), k columns of X, m rows of a block.
"""

import functools
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._preparation.layout import Layout, as_floats, row_states
from robust_xp._rows.source import Block, Rows, RowSource

NOWHERE = 2**31 - 1
"""The position that stands for "no such row"."""


class Survey(NamedTuple):
    total_count: Array  # (B,): rows in use, each as often as its count
    n_obs: Array  # (B,): the same as an integer; under case weights, each row once
    n_rows: Array  # (B,): rows in use
    n_missing: Array  # (B,): wanted rows that hold NaN or inf
    low: Array  # (B, k + 1): over the rows in use, for each column and then y
    high: Array
    max_weight: Array  # (B,): the greatest precision weight
    first_missing: Array  # (B,): the position of the first such row
    first_bad_weight: Array  # (B,): that of a negative weight, or of a count that is not whole


def _first(flags: Array, position: Array) -> Array:
    xp = namespace_of(flags)
    # Positions are only for messages, and may saturate.
    return xp.min(xp.where(flags, xp.minimum(position, NOWHERE - 1), NOWHERE), axis=-1)


def _ranges(X: Array, y: Array) -> tuple[Array, ...]:
    """(B, k + 1) each: the least and the greatest value of each column, and then of y."""
    bk = backend_of(y)
    xp = bk.xp
    shape = (y.shape[0], X.shape[-1])
    ends = xp.min(y, axis=-1, keepdims=True), xp.max(y, axis=-1, keepdims=True)
    if not shape[1]:
        return ends
    return tuple(
        xp.concat([xp.broadcast_to(columns, shape), end], axis=-1)
        for columns, end in zip(bk.products.column_range(X), ends, strict=True)
    )


@fused
def _if_all_are_used(rows: Rows, layout: Layout) -> tuple[Survey, Array]:
    """The survey of rows without weights, and whether a missing value makes it wrong."""
    rows = as_floats(rows, layout)
    y = rows.y
    bk = backend_of(y)
    xp = bk.xp
    members, m = y.shape

    def for_all(number: int) -> Array:
        return bk.full((members,), number, y, bk.index_dtype)

    low, high = _ranges(rows.X, y)
    n_rows = for_all(m)
    nowhere = for_all(NOWHERE)
    survey = Survey(
        total_count=bk.full((members,), float(m), y),
        n_obs=n_rows,
        n_rows=n_rows,
        n_missing=for_all(0),
        low=low,
        high=high,
        max_weight=bk.full((members,), 1.0, y),
        first_missing=nowhere,
        first_bad_weight=nowhere,
    )
    return survey, xp.any(~(xp.isfinite(low) & xp.isfinite(high)), axis=-1)


def _survey_block(block: Block, layout: Layout) -> Survey:
    y = block.rows.y
    bk = backend_of(y)
    # Most blocks have no weights and no missing value, which their ranges alone can show.
    if block.rows.weights is None and block.rows.counts is None and not bk.programs.compiles:
        survey, has_missing = _if_all_are_used(block.rows, layout)
        if not bk.maybe(has_missing):
            return survey
    return _row_by_row(block, layout, bk.arange(y.shape[-1], y) + block.start)


@fused
def _row_by_row(block: Block, layout: Layout, position: Array) -> Survey:
    rows = as_floats(block.rows, layout)
    y = rows.y
    bk = backend_of(y)
    xp = bk.xp

    def count(flags: Array) -> Array:
        return xp.sum(xp.astype(flags, bk.index_dtype), axis=-1)

    wanted, finite = row_states(rows)
    if block.live is not None:
        wanted = wanted & block.live
    used = wanted & finite
    missing = wanted & ~finite

    n_obs = n_rows = count(used)
    total_count = xp.astype(n_rows, y.dtype)
    max_weight = bk.full(y.shape[:1], 1.0, y)
    bad_weight = xp.zeros_like(used)
    if rows.weights is not None:
        bad_weight = bad_weight | (rows.weights < 0)
        max_weight = xp.max(xp.where(used, rows.weights, 0.0), axis=-1)
    if rows.counts is not None:
        bad_weight = bad_weight | (rows.counts < 0)
        total_count = xp.sum(xp.where(used, rows.counts, 0.0), axis=-1)
    if rows.counts is not None and not layout.case_weights:
        bad_weight = bad_weight | (rows.counts > xp.floor(rows.counts))
        # From the counts as given, since float32 rounds large ones.
        n_obs = count(xp.where(used, block.rows.counts, xp.zeros_like(block.rows.counts)))

    def ranges_with_others_at(value: float) -> tuple[Array, ...]:
        return _ranges(xp.where(used[..., None], rows.X, value), xp.where(used, y, value))

    low, _ = ranges_with_others_at(xp.inf)
    _, high = ranges_with_others_at(-xp.inf)
    return Survey(
        total_count=total_count,
        n_obs=n_obs,
        n_rows=n_rows,
        n_missing=count(missing),
        low=low,
        high=high,
        max_weight=max_weight,
        first_missing=_first(missing, position),
        first_bad_weight=_first(bad_weight, position),
    )


@fused
def _join(a: Survey, b: Survey) -> Survey:
    xp = namespace_of(a.total_count)
    return Survey(
        total_count=a.total_count + b.total_count,
        n_obs=a.n_obs + b.n_obs,
        n_rows=a.n_rows + b.n_rows,
        n_missing=a.n_missing + b.n_missing,
        low=xp.minimum(a.low, b.low),
        high=xp.maximum(a.high, b.high),
        max_weight=xp.maximum(a.max_weight, b.max_weight),
        first_missing=xp.minimum(a.first_missing, b.first_missing),
        first_bad_weight=xp.minimum(a.first_bad_weight, b.first_bad_weight),
    )


def survey_rows(source: RowSource, layout: Layout) -> Survey:
    return source.reduce(functools.partial(_survey_block, layout=layout), _join)
