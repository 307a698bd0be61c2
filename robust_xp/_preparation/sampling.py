"""The sample of rows that the search runs on, drawn across the whole data set.

1. If there are no more rows than the sample should have, take them all.
2. Otherwise take one row at random from each of that many equal stretches of the data.
3. If that sample is poor, because few rows are in use or a few carry most of the counts, draw
   instead in proportion to the counts, by priority sampling (Duffield, Lund and Thorup).
4. Shuffle the sample, so that its first rows are a random sample too.

Shapes: B fits of a batch (its *members*), m rows of a block, J rows drawn.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._maths import random
from robust_xp._maths.random import Stream
from robust_xp._preparation.layout import Layout, usable_rows
from robust_xp._rows.source import Block, Rows, RowSource, picked

_STANDARD_ERRORS = 2.5
"""A sample's share of outliers may exceed that of all the rows by so many standard errors."""
_LEAST_COUNT_FOUND = 0.8
"""An even sample is poor if its counts add up to less than this share of their expectation."""


def sampling_margin(rows: Array, n_rows: Array) -> Array:
    """How far the share of outliers among `rows` random rows may exceed that among all."""
    xp = namespace_of(rows)
    # A share has a standard deviation of at most a half.
    return 0.5 * _STANDARD_ERRORS * xp.sqrt(xp.maximum(1 / rows - 1 / n_rows, 0.0))


def sample_size(p: int) -> int:
    """The rows of the usual sample, for p coefficients."""
    return min(max(2000, 40 * p), 16384)


def sample_size_for(layout: Layout, n: int, p: int) -> int:
    usual = sample_size(p)
    return layout.searched_whole_up_to if usual < n <= layout.searched_whole_up_to else usual


class _Drawn(NamedTuple):
    """The rows of least cost so far."""

    cost: Array  # (B, J), rising; infinite where no row was found
    position: Array  # (B, J)


def _concatenated(a: _Drawn, b: _Drawn) -> _Drawn:
    xp = namespace_of(a.cost)
    return tree_map(lambda *pair: xp.concat(pair, axis=-1), a, b)


@fused
def _cheapest(drawn: _Drawn, count: int) -> _Drawn:
    """Exactly `count` entries, padded with infinite costs if there are fewer."""
    bk = backend_of(drawn.cost)
    members, found = drawn.cost.shape
    if found < count:
        shape = (members, count - found)
        padding = _Drawn(
            cost=bk.full(shape, bk.xp.inf, drawn.cost), position=bk.full(shape, 0, drawn.position)
        )
        drawn = _concatenated(drawn, padding)
    return picked(drawn, bk.order.smallest(drawn.cost, count))


def priority_draw(
    source: RowSource, importance: Callable[[Any], Array], count: int, key: Array, stream: Stream
) -> tuple[Array, Array]:
    """Draw rows in proportion to their (B, m) importance, without replacement, in one pass.

    Each row's cost is a uniform random number over its importance, and the `count` cheapest are
    drawn. Returns their positions and their costs, in rising order of cost.
    """
    word = random.word_of(key, stream)

    def of_block(block: Any) -> _Drawn:
        size = importance(block)
        bk = backend_of(size)
        xp = bk.xp
        position = bk.arange(size.shape[-1], size) + block.start
        uniform = random.uniform(random.quick_bits(word, position), size)
        cost = xp.astype(xp.where(size > 0, uniform / size, xp.inf), xp.float32)
        return _cheapest(_Drawn(cost=cost, position=xp.broadcast_to(position, size.shape)), count)

    found = source.reduce(of_block, lambda a, b: _cheapest(_concatenated(a, b), count))
    return found.position, found.cost


@fused
def _stratified(n: Array | int, count: int, word: Array) -> Array:
    """One position from each of `count` equal stretches, so sorted data is covered evenly."""
    edges = backend_of(word).arange(count + 1, word)
    # ⌊edges·n/count⌋, in parts that do not overflow
    edges = edges * (n // count) + (edges * (n % count)) // count
    return edges[:-1] + random.below(random.quick_bits(word, edges[:-1]), edges[1:] - edges[:-1])


@fused
def _random_order(n: int, key: Array) -> Array:
    bk = backend_of(key)
    word = random.word_of(key, Stream.SHUFFLE)
    return bk.xp.argsort(random.quick_bits(word, bk.arange(n, key)))


@fused
def _shuffled(rows: Rows, key: Array) -> Rows:
    """Step 4. The rows in use come first, in the order that they would have without the others."""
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
    return usable_rows(Block(rows=rows, start=0), layout)._replace(extra=position)


def even_sample(source: RowSource, layout: Layout, members: int, size: int, key: Array) -> Rows:
    """Step 2: one row from each of `size` equal stretches of the data, with its own count."""
    n = source.n if source.length is None else source.length
    position = _stratified(n, size, random.word_of(key, Stream.SAMPLE))
    return rows_at(source, layout, namespace_of(key).broadcast_to(position, (members, size)))


def _all_rows_shuffled(source: RowSource, layout: Layout, members: int, key: Array) -> Rows:
    """Steps 1 and 4."""
    bk = backend_of(key)
    xp = bk.xp
    shape = (members, source.n)
    if not layout.has_missing_rows and source.length is None:
        return rows_at(source, layout, xp.broadcast_to(_random_order(source.n, key), shape))
    position = bk.arange(source.n, key)
    rows = rows_at(source, layout, xp.broadcast_to(position, shape))
    if source.length is not None:  # The rows beyond it are padding.
        counts = xp.ones_like(rows.y) if rows.counts is None else rows.counts
        rows = rows._replace(counts=xp.where(position < source.length, counts, 0.0))
    return _shuffled(rows, key)


def _is_poor(counts: Array, source: RowSource, total_count: Array) -> Array:
    """(B,): whether an even sample with these counts cannot stand for the data."""
    xp = namespace_of(counts)
    size = counts.shape[-1]
    n = float(source.n) if source.length is None else xp.astype(source.length, total_count.dtype)
    found = xp.sum(counts, axis=-1)
    effective_size = found * found / xp.vecdot(counts, counts)
    return ~(effective_size > size / 2) | (found * n < (_LEAST_COUNT_FOUND * size) * total_count)


def _sample_by_count(
    source: RowSource, layout: Layout, total_count: Array, size: int, key: Array
) -> Rows:
    """Step 3."""
    xp = namespace_of(key)

    def counts_of(block: Block) -> Array:
        counts = usable_rows(block, layout).counts
        assert counts is not None
        return counts

    position, cost = priority_draw(source, counts_of, size + 1, key, Stream.SAMPLE)
    shape = (total_count.shape[0], size)
    rows = rows_at(source, layout, xp.broadcast_to(position[:, :size], shape))
    cost = xp.astype(cost, total_count.dtype)
    # Raised to one over the cost of the first row left out, the counts are unbiased for any total.
    counts = xp.maximum(rows.counts, 1 / cost[:, size:])
    return rows._replace(counts=xp.where(xp.isfinite(cost[:, :size]), counts, 0.0))


def draw_sample(
    source: RowSource, layout: Layout, total_count: Array, size: int, key: Array
) -> Rows:
    """Up to `size` rows, with counts in proportion to the rows that they stand for."""
    members = total_count.shape[0]
    if source.n <= size:
        return _all_rows_shuffled(source, layout, members, key)
    even = even_sample(source, layout, members, size, key)
    if even.counts is None:
        return _shuffled(even, key)
    poor = _is_poor(even.counts, source, total_count)
    by_count = backend_of(key).when(
        poor, lambda: _sample_by_count(source, layout, total_count, size, key), even, rare=True
    )
    return _shuffled(backend_of(key).choose(poor, by_count, even), key)
