"""The first pass: count the rows, find bad values, and take each column's range."""

import functools
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._preparation.layout import Layout, as_floats, row_states
from robust_xp._rows.source import Block, Rows, RowSource

NOWHERE = 2**31 - 1
"""The position of trouble that was not found."""


class Survey(NamedTuple):
    total_count: Array  # (B,): rows in use, each as often as its count
    n_obs: Array  # (B,): the same as an integer; under case weights, each row once
    n_rows: Array  # (B,): rows in use
    n_missing: Array  # (B,): wanted rows that hold NaN or inf
    low: Array  # (B, k + 1): over the rows in use, for each column and then y
    high: Array
    top_weight: Array  # (B,)
    first_missing: Array  # (B,)
    first_bad_weight: Array  # (B,): negative, or a count that is not whole


def _first(flags: Array, position: Array) -> Array:
    xp = namespace_of(flags)
    # Positions are only for messages, and may saturate.
    return xp.min(xp.where(flags, xp.minimum(position, NOWHERE - 1), NOWHERE), axis=-1)


def _ranges(X: Array, y: Array) -> tuple[Array, ...]:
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
    X, y = as_floats(rows, layout)[:2]
    bk = backend_of(y)
    xp = bk.xp
    members, m = y.shape
    low, high = _ranges(X, y)
    found, none, nowhere = (bk.full((members,), n, y, bk.index_dtype) for n in (m, 0, NOWHERE))
    mass, one = (bk.full((members,), value, y) for value in (float(m), 1.0))
    wrong = xp.any(~(xp.isfinite(low) & xp.isfinite(high)), axis=-1)
    return Survey(mass, found, found, none, low, high, one, nowhere, nowhere), wrong


def _survey_block(block: Block, layout: Layout) -> Survey:
    bk = backend_of(block.rows.y)
    if block.rows.weights is None and block.rows.counts is None and not bk.programs.compiles:
        survey, wrong = _if_all_are_used(block.rows, layout)
        if not bk.maybe(wrong):
            return survey
    return _row_by_row(block, layout, bk.arange(block.rows.y.shape[-1], block.rows.y) + block.start)


@fused
def _row_by_row(block: Block, layout: Layout, position: Array) -> Survey:
    rows = as_floats(block.rows, layout)
    X, y, weights, counts, _ = rows
    bk = backend_of(y)
    xp = bk.xp
    top_weight = bk.full(y.shape[:1], 1.0, y)

    def count(flags: Array) -> Array:
        return xp.sum(xp.astype(flags, bk.index_dtype), axis=-1)

    wanted, finite = row_states(rows)
    if block.live is not None:
        wanted = wanted & block.live
    used, missing = wanted & finite, wanted & ~finite
    bad_weight = xp.zeros_like(used)
    n_obs = n_rows = count(used)
    mass = xp.astype(n_rows, y.dtype)
    if weights is not None:
        bad_weight = bad_weight | (weights < 0)
        top_weight = xp.max(xp.where(used, weights, 0.0), axis=-1)
    if counts is not None:
        bad_weight, mass = bad_weight | (counts < 0), xp.sum(xp.where(used, counts, 0.0), axis=-1)
    if counts is not None and not layout.case_weights:
        bad_weight = bad_weight | (counts > xp.floor(counts))
        # From the counts as given, since float32 rounds large ones.
        n_obs = count(xp.where(used, block.rows.counts, xp.zeros_like(block.rows.counts)))
    low, high = (
        _ranges(xp.where(used[..., None], X, blank), xp.where(used, y, blank))[side]
        for side, blank in enumerate((xp.inf, -xp.inf))
    )
    firsts = _first(missing, position), _first(bad_weight, position)
    return Survey(mass, n_obs, n_rows, count(missing), low, high, top_weight, *firsts)


@fused
def _join(a: Survey, b: Survey) -> Survey:
    xp = namespace_of(a.total_count)
    joins = (*[xp.add] * 4, xp.minimum, xp.maximum, xp.maximum, xp.minimum, xp.minimum)
    return Survey(*(join(x, y) for join, x, y in zip(joins, a, b, strict=True)))


def survey_rows(source: RowSource, layout: Layout) -> Survey:
    return source.reduce(functools.partial(_survey_block, layout=layout), _join)
