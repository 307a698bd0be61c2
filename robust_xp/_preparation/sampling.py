"""The sample of rows that the search runs on, drawn across the whole data set."""

from collections.abc import Callable
from typing import Any, NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._maths import random
from robust_xp._maths.linalg import choose
from robust_xp._maths.random import Stream
from robust_xp._preparation.layout import Layout, usable_rows
from robust_xp._rows.source import Block, Rows, RowSource, picked

_STANDARD_ERRORS = 2.5
"""By how many a sample's share of outliers is allowed to exceed that of all the rows."""


def sampling_margin(rows: Array, n_rows: Array) -> Array:
    """How far the share of outliers among `rows` random rows may exceed that among all."""
    xp = namespace_of(rows)
    return 0.5 * _STANDARD_ERRORS * xp.sqrt(xp.maximum(1 / rows - 1 / n_rows, 0.0))


def sample_size(p: int) -> int:
    return min(max(2000, 40 * p), 16384)


def sample_size_for(layout: Layout, n: int, p: int) -> int:
    usual = sample_size(p)
    return layout.searched_whole_up_to if usual < n <= layout.searched_whole_up_to else usual


class _Leaders(NamedTuple):
    cost: Array  # (B, J), rising; infinite where no row was found
    position: Array  # (B, J)


@fused
def _cheapest(leaders: _Leaders, count: int) -> _Leaders:
    bk = backend_of(leaders.cost)
    xp = bk.xp
    members, found = leaders.cost.shape
    if found < count:
        blank = bk.full((members, count - found), xp.inf, leaders.cost)
        spare = bk.full(blank.shape, 0, leaders.position)
        leaders = _stacked(leaders, _Leaders(blank, spare))
    best = bk.order.smallest(leaders.cost, count)
    return picked(leaders, best)


def _stacked(a: _Leaders, b: _Leaders) -> _Leaders:
    xp = namespace_of(a.cost)
    return _Leaders(*(xp.concat(pair, axis=-1) for pair in zip(a, b, strict=True)))


def priority_draw(
    source: RowSource, importance: Callable[[Any], Array], count: int, key: Array, stream: Stream
) -> tuple[Array, Array]:
    """Draw rows in proportion to their (B, m) importance, without replacement, in one pass.

    Returns their positions, and their costs u/importance in rising order (Duffield, Lund
    and Thorup's priority sampling).
    """

    word = random.word_of(key, stream)

    def leaders(block: Any) -> _Leaders:
        size = importance(block)
        bk = backend_of(size)
        xp = bk.xp
        position = bk.arange(size.shape[-1], size) + block.start
        cost = xp.where(
            size > 0, random.uniform(random.quick_bits(word, position), size) / size, xp.inf
        )
        cost = xp.astype(cost, xp.float32)
        return _cheapest(_Leaders(cost, xp.broadcast_to(position, size.shape)), count)

    found = source.reduce(leaders, lambda a, b: _cheapest(_stacked(a, b), count))
    return found.position, found.cost


@fused
def _stratified(n: Array | int, count: int, word: Array) -> Array:
    """One position from each of `count` equal stretches, so sorted data is covered evenly."""
    edges = backend_of(word).arange(count + 1, word)
    edges = edges * (n // count) + (edges * (n % count)) // count
    return edges[:-1] + random.below(random.quick_bits(word, edges[:-1]), edges[1:] - edges[:-1])


@fused
def _random_order(n: int, key: Array) -> Array:
    bk = backend_of(key)
    xp = bk.xp
    return xp.argsort(random.quick_bits(random.word_of(key, Stream.SHUFFLE), bk.arange(n, key)))


@fused
def _shuffled(rows: Rows, key: Array) -> Rows:
    """In random order, with the rows in use first, as they would fall without the others."""
    bk = backend_of(rows.y)
    xp = bk.xp
    word = random.word_of(key, Stream.SHUFFLE)
    if rows.counts is None:
        keys = random.quick_bits(word, bk.arange(rows.y.shape[-1], key))[None, :]
    else:
        used = rows.counts > 0
        rank = xp.cumulative_sum(xp.astype(used, bk.index_dtype), axis=-1) - 1
        keys = xp.where(used, random.quick_bits(word, rank), 2**31 - 1)
    order = xp.broadcast_to(xp.argsort(keys), rows.y.shape)
    return picked(rows, order)


def rows_at(source: RowSource, layout: Layout, position: Array) -> Rows:
    """The rows at (B, J) positions, which they carry as their `extra`."""
    rows = source.take(position)._replace(extra=None)
    return usable_rows(Block(rows, 0), layout)._replace(extra=position)


def even_sample(source: RowSource, layout: Layout, members: int, size: int, key: Array) -> Rows:
    """One row from each of `size` equal stretches of the data, with its own count."""
    n = source.n if source.length is None else source.length
    position = _stratified(n, size, random.word_of(key, Stream.SAMPLE))
    return rows_at(source, layout, namespace_of(key).broadcast_to(position, (members, size)))


def draw_sample(source: RowSource, layout: Layout, mass: Array, size: int, key: Array) -> Rows:
    """Up to `size` rows, with counts in proportion to the rows that they stand for."""
    bk = backend_of(key)
    xp = bk.xp

    def taken(position: Array) -> Rows:
        shape = mass.shape[0], position.shape[-1]
        return rows_at(source, layout, xp.broadcast_to(position, shape))

    if source.n <= size and not layout.has_missing_rows and source.length is None:
        return taken(_random_order(source.n, key))
    if source.n <= size:
        rows = taken(position := bk.arange(source.n, key))
        if source.length is not None:
            counts = xp.ones_like(rows.y) if rows.counts is None else rows.counts
            rows = rows._replace(counts=xp.where(position < source.length, counts, 0.0))
        return _shuffled(rows, key)
    n = source.n if source.length is None else source.length
    even = even_sample(source, layout, mass.shape[0], size, key)
    if even.counts is None:
        return _shuffled(even, key)

    def by_count() -> Rows:
        position, cost = priority_draw(
            source, lambda block: usable_rows(block, layout).counts, size + 1, key, Stream.SAMPLE
        )
        rows, cost = taken(position[:, :size]), xp.astype(cost, mass.dtype)
        counts = xp.maximum(rows.counts, 1 / cost[:, size:])
        return rows._replace(counts=xp.where(xp.isfinite(cost[:, :size]), counts, 0.0))

    # An even draw fails where few rows are in use, or a few carry most of the counts.
    found = xp.sum(even.counts, axis=-1)
    effective = found * found / xp.vecdot(even.counts, even.counts)
    poor = ~(effective > size / 2) | (
        found * (float(n) if source.length is None else xp.astype(n, mass.dtype))
        < (0.8 * size) * mass
    )
    return _shuffled(choose(poor, bk.when(poor, by_count, even, rare=True), even), key)
