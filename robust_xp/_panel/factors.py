"""A factor's dummies as two maps, from levels to rows and back; and the medians of its levels.

Shapes: B members, J series, n rows, G levels. The codes are the same for all members.
"""

import functools
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._backends.trees import add, tree_map

_HALF_SLACK = 1e-3
"""In rows: a running total reaches half of a level only to rounding."""


class Block(NamedTuple):
    rows: slice
    levels: slice
    factor: "Factor"  # Of these alone


class Factor:
    def __init__(self, codes: Array, size: int) -> None:
        self.codes, self.size = codes, size
        self.backend = backend_of(codes)
        self.collect = self.backend.segments.adder(codes, size)
        """From (..., n) values to the (..., G) sums of the levels."""
        self.blocks: list[Block] = []
        """For a large main factor, its rows in runs of whole levels; see `over_blocks`."""
        self._parts: dict[int, Factor] = {}

    def divide(self, least_rows: int) -> None:
        """Make the `blocks`. The codes must be sorted."""
        if edges := self.backend.segments.blocks(self.codes, least_rows):
            for (start, first), (stop, last) in pairwise([(0, 0), *edges, (None, self.size)]):
                own = Factor(self.codes[start:stop] - first, last - first)
                self.blocks.append(Block(slice(start, stop), slice(first, last), own))

    def spread(self, values: Array) -> Array:
        """From (..., G) values to that of each row's level."""
        return self.backend.xp.take(values, self.codes, axis=-1)

    def part(self, rows: slice) -> "Factor":
        if rows.start not in self._parts:
            self._parts[rows.start] = Factor(self.codes[rows], self.size)
        return self._parts[rows.start]

    def count(self, flags: Array, like: Array) -> Array:
        return self.collect(self.backend.xp.astype(flags, like.dtype))

    def least(self, values: Array, used: Array, ceiling: int) -> Array:
        """(B, G): the least of (B, n) whole numbers over the rows `used`, or else the `ceiling`."""
        values = self.backend.xp.where(used, values, ceiling)
        return least_by_code(values, self.codes[None, :], self.size, ceiling)

    def middle_values(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """(B, 1, G) each: the low and high weighted medians; zero for a level without weight."""
        if self.blocks:
            return over_blocks(
                [self], lambda own, *rows: (own[0].middle_values(*rows), ()), values, weights
            )[0]
        bk = self.backend
        xp = bk.xp
        total = self.collect(weights)
        rows = self.collect(xp.ones_like(values[:1, ...]))
        # Each level's weights are brought to a mean of one, and that is taken off. Their running
        # total then returns to zero with each level, and keeps its digits however many there are.
        excess = weights * self.spread(ratio(rows, total)) - self.spread(xp.sign(total))
        order = bk.segments.order(values[:, 0, :], self.codes)
        values, excess = (bk.pick(part[:, 0, :], order) for part in (values, excess))
        level = xp.take(self.codes, order[0, :])
        sizes = xp.astype(rows[0, 0, :], bk.index_dtype)
        ends = xp.cumulative_sum(sizes, axis=-1)
        starts = ends - sizes

        def before(parts: Array) -> Array:
            return xp.concat(
                [xp.zeros_like(parts[:, :1]), xp.cumulative_sum(parts, axis=-1)], axis=-1
            )

        running = before(excess)
        half = xp.take(running, starts, axis=-1) + 0.5 * rows[:, 0, :]
        place = xp.astype(bk.arange(level.shape[0], level) + 1 - xp.take(starts, level), half.dtype)
        past = running[:, 1:] + place - xp.take(half, level, axis=-1)

        def reaching(slack: float) -> Array:
            short = before(xp.astype(past < slack, bk.index_dtype))
            at = starts + xp.take(short, ends, axis=-1) - xp.take(short, starts, axis=-1)
            found = bk.pick(values, xp.maximum(xp.minimum(at, ends - 1), 0))
            return xp.where(total > 0, found[:, None, :], 0.0)

        return reaching(-_HALF_SLACK), reaching(_HALF_SLACK)


def ratio(numerator: Any, denominator: Array) -> Array:
    """Zero where the denominator is not positive, as for a level without weight."""
    xp, positive = namespace_of(denominator), denominator > 0
    return xp.where(positive, numerator / xp.where(positive, denominator, 1.0), 0.0)


def least_by_code(values: Array, codes: Array, size: int, ceiling: int) -> Array:
    """(B, size): the least of the (B, m) whole numbers that share one of the (B or 1, m) codes."""
    bk = backend_of(values)
    xp = bk.xp
    members = values.shape[0]
    places = xp.reshape(codes + size * bk.arange(members, codes)[:, None], (-1,))
    found = bk.segments.min(xp.reshape(values, (-1,)), places, members * size, ceiling)
    return xp.reshape(found, (members, size))


def spread_all(terms: Sequence[Any], values: Sequence[Array]) -> Array:
    """What the terms of a model, with these coefficients, add up to on each row."""
    total = terms[0].spread(values[0])
    for term, own in zip(terms[1:], values[1:], strict=True):
        total += term.spread(own)
    return total


def each_block(main: Factor, work: Callable[[Block], tuple[Any, Any]]) -> tuple[Any, Any]:
    """`work` gives two trees: one to join along its rows or levels, and one to add up."""
    bk = main.backend
    xp = bk.xp
    joined, summed = zip(*bk.each(work, main.blocks), strict=True)
    whole = tree_map(lambda *parts: xp.concat(parts, axis=-1), *joined)
    return whole, functools.reduce(add, summed)


def over_blocks(
    terms: Sequence[Any], work: Callable[..., tuple[Any, Any]], *rows: Array, levels: tuple = ()
) -> tuple[Any, Any]:
    """`work(terms, *rows, *levels)`, on runs of whole main levels that fit a cache, and in threads.

    `rows` and `levels` are arrays with such a last axis. The results are as for `each_block`.
    """
    main, *others = terms
    if not main.blocks:
        return work(terms, *rows, *levels)

    def on_block(block: Block) -> tuple[Any, Any]:
        own = block.factor, *(term.part(block.rows) for term in others)
        return work(own, *cut(rows, block.rows), *cut(levels, block.levels))

    return each_block(main, on_block)


def cut(arrays: tuple, part: slice) -> tuple:
    return tree_map(lambda array: array[..., part], arrays)


def less(terms: Sequence[Any], series: Array, coef: Sequence[Array]) -> Array:
    """The series less what the terms, with these coefficients, give."""

    def left(own: Sequence[Any], series: Array, first: Array) -> tuple[Array, tuple]:
        return series - spread_all(own, (first, *coef[1:])), ()

    return over_blocks(terms, left, series, levels=(coef[0],))[0]


def sorting(codes: Array) -> Array:
    """The positions that sort (n,) codes, with ties in their order."""
    bk = backend_of(codes)
    return bk.segments.order(bk.arange(codes.shape[0], codes)[None, :], codes)[0, :]
