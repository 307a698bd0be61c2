"""The first pass: count the rows, find bad values, and take each column's range."""

import functools
from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._preparation.layout import Layout, as_floats, row_states
from robust_xp._rows.source import Block, RowSource

NOWHERE = 2**31 - 1
"""The position of trouble that was not found."""


class Survey(NamedTuple):
    mass: Array  # (B,): rows in use, each as often as its count
    n_obs: Array  # (B,): the same as an integer; under case weights, each row once
    n_rows: Array  # (B,): rows in use
    n_missing: Array  # (B,): wanted rows that hold NaN or inf
    low: Array  # (B, k + 1): over the rows in use, for each column and then y
    high: Array
    top_weight: Array  # (B,)
    first_missing: Array  # (B,)
    first_bad_weight: Array  # (B,): negative, or a count that is not whole


def _first(flags: Array, start: Array | int) -> Array:
    bk = backend_of(flags)
    # Positions are only for messages, and may saturate.
    position = bk.at_most(bk.arange(flags.shape[-1], flags) + start, NOWHERE - 1)
    return bk.xp.min(bk.xp.where(flags, position, NOWHERE), axis=-1)


def _ranges(X: Array, y: Array) -> tuple[Array, ...]:
    bk = backend_of(y)
    xp, shape = bk.xp, (y.shape[0], X.shape[-1])
    ends = xp.min(y, axis=-1, keepdims=True), xp.max(y, axis=-1, keepdims=True)
    if not shape[1]:
        return ends
    return tuple(
        xp.concat([xp.broadcast_to(columns, shape), end], axis=-1)
        for columns, end in zip(bk.column_range(X), ends, strict=True)
    )


def _survey_block(block: Block, layout: Layout) -> Survey:
    rows = as_floats(block.rows, layout)
    X, y, weights, counts, _ = rows
    bk = backend_of(y)
    xp, (members, m) = bk.xp, y.shape

    def whole(value: int) -> Array:
        return bk.full((members,), value, y, bk.index_dtype)

    top_weight = bk.full((members,), 1.0, y)
    if weights is None and counts is None and not bk.compiles:
        low, high = _ranges(X, y)
        if not bk.maybe(~(xp.isfinite(low) & xp.isfinite(high))):
            found, nowhere = whole(m), whole(NOWHERE)
            return Survey(
                float(m) * top_weight,
                found,
                found,
                whole(0),
                low,
                high,
                top_weight,
                nowhere,
                nowhere,
            )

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
        bad_weight, mass = bad_weight | (counts < 0), bk.total(xp.where(used, counts, 0.0))
    if counts is not None and not layout.case_weights:
        bad_weight = bad_weight | (counts > xp.floor(counts))
        # From the counts as given, since float32 rounds large ones.
        n_obs = count(xp.where(used, block.rows.counts, xp.zeros_like(block.rows.counts)))
    low, high = (
        _ranges(xp.where(used[..., None], X, blank), xp.where(used, y, blank))[side]
        for side, blank in enumerate((xp.inf, -xp.inf))
    )
    firsts = _first(missing, block.start), _first(bad_weight, block.start)
    return Survey(mass, n_obs, n_rows, count(missing), low, high, top_weight, *firsts)


def _join(a: Survey, b: Survey) -> Survey:
    xp = backend_of(a.mass).xp
    joins = (*[xp.add] * 4, xp.minimum, xp.maximum, xp.maximum, xp.minimum, xp.minimum)
    return Survey(*(join(x, y) for join, x, y in zip(joins, a, b, strict=True)))


def survey_rows(source: RowSource, layout: Layout) -> Survey:
    return source.reduce(functools.partial(_survey_block, layout=layout), _join)
