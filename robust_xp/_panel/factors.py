"""A factor's dummies D as two maps that never form D; and the medians of its levels.

`spread` is D·effects, a look-up for each row, and `collect` is D′·values, a sum for each level.
A *term* of a model is anything with those two maps and `part`: a factor, its slopes in a variable,
or the regressors. The first term is the *main* factor. The rows are sorted by it, so that work on
many rows can be cut into blocks of whole main levels.

Shapes: B fits of a batch (its *members*), J series, n rows, G levels. All fits share the codes.
"""

import functools
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._backends.trees import add, tree_map

_HALF_SLACK = 1e-3
"""A running total within so many rows of half a level's has reached it, but for rounding."""


class LevelBlock(NamedTuple):
    """Consecutive levels of the main factor, with all their rows."""

    rows: slice
    levels: slice
    factor: "Factor"  # Of these rows alone, with codes from zero


class Factor:
    variable = None
    """What its dummies are multiplied by; see `varying.py`."""

    def __init__(self, codes: Array, size: int) -> None:
        """From each row's (n,) code, which is below the number of levels `size`."""
        self.codes = codes
        self.size = size
        self.backend = backend_of(codes)
        self.collect = self.backend.segments.adder(codes, size)
        """From (..., n) values to the (..., G) sums of the levels."""
        self.blocks: list[LevelBlock] = []
        """Empty, unless this is a large main factor; see `over_blocks`."""
        self._parts: dict[int, Factor] = {}

    def make_blocks(self, least_rows: int) -> None:
        """Cut the rows, whose codes must be sorted, where the array library gains by that."""
        if edges := self.backend.segments.blocks(self.codes, least_rows):
            for (start, first), (stop, last) in pairwise([(0, 0), *edges, (None, self.size)]):
                block = LevelBlock(
                    rows=slice(start, stop),
                    levels=slice(first, last),
                    factor=Factor(self.codes[start:stop] - first, last - first),
                )
                self.blocks.append(block)

    def spread(self, values: Array) -> Array:
        """From (..., G) values to that of each row's level."""
        return self.backend.xp.take(values, self.codes, axis=-1)

    def part(self, rows: slice) -> "Factor":
        """The factor on the rows of one block, with all its levels."""
        if rows.start not in self._parts:
            self._parts[rows.start] = Factor(self.codes[rows], self.size)
        return self._parts[rows.start]

    def count(self, flags: Array, like: Array) -> Array:
        """(..., G): how many rows of each level have the flag, in the type of `like`."""
        return self.collect(self.backend.xp.astype(flags, like.dtype))

    def least(self, values: Array, used: Array, ceiling: int) -> Array:
        """(B, G): the least of (B, n) whole numbers over the rows `used`, or else the `ceiling`."""
        values = self.backend.xp.where(used, values, ceiling)
        return least_by_code(values, self.codes[None, :], self.size, ceiling)

    def medians(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """(B, 1, G) each: the low and high weighted medians; zero for a level without weight."""
        if not self.blocks:
            return _weighted_medians(self, values, weights)

        def of_block(factors: Sequence[Factor], values: Array, weights: Array) -> tuple:
            return _weighted_medians(factors[0], values, weights), ()

        medians, _ = over_blocks([self], of_block, values, weights)
        return medians


def _totals_before(values: Array) -> Array:
    """(B, n + 1), from (B, n): the sum of the values before each position."""
    xp = namespace_of(values)
    return xp.concat([xp.zeros_like(values[:, :1]), xp.cumulative_sum(values, axis=-1)], axis=-1)


def _weighted_medians(factor: Factor, values: Array, weights: Array) -> tuple[Array, Array]:
    """The low and high medians of all levels at once, from (B, 1, n) values and weights.

    1. Scale each level's weights to a mean of one, so that half its weight is half its rows.
    2. Sort the rows by level, and within each by value.
    3. Take one running total, of each weight less one. It returns to zero with each level, and so
       keeps its digits however many there are. Adding a row's rank in its level undoes that.
    4. The low median is the first row whose total reaches half, the high the first that passes it.
    """
    bk = factor.backend
    xp = bk.xp
    total = factor.collect(weights)
    n_rows = factor.collect(xp.ones_like(values[:1, ...]))
    excess = weights * factor.spread(ratio(n_rows, total)) - factor.spread(xp.sign(total))

    order = bk.segments.order(values[:, 0, :], factor.codes)
    values, excess = (bk.pick(part[:, 0, :], order) for part in (values, excess))
    level = xp.take(factor.codes, order[0, :])
    sizes = xp.astype(n_rows[0, 0, :], bk.index_dtype)
    ends = xp.cumulative_sum(sizes, axis=-1)
    starts = ends - sizes

    running = _totals_before(excess)
    half = xp.take(running, starts, axis=-1) + 0.5 * n_rows[:, 0, :]
    rank = xp.astype(bk.arange(level.shape[0], level) + 1 - xp.take(starts, level), half.dtype)
    past_half = running[:, 1:] + rank - xp.take(half, level, axis=-1)

    def first_past_half_by(margin: float) -> Array:
        n_short = _totals_before(xp.astype(past_half < margin, bk.index_dtype))
        place = starts + xp.take(n_short, ends, axis=-1) - xp.take(n_short, starts, axis=-1)
        found = bk.pick(values, xp.maximum(xp.minimum(place, ends - 1), 0))
        return xp.where(total > 0, found[:, None, :], 0.0)

    return first_past_half_by(-_HALF_SLACK), first_past_half_by(_HALF_SLACK)


def ratio(numerator: Any, denominator: Array) -> Array:
    """Zero where the denominator is not positive, as for a level without weight."""
    xp = namespace_of(denominator)
    positive = denominator > 0
    return xp.where(positive, numerator / xp.where(positive, denominator, 1.0), 0.0)


def least_by_code(values: Array, codes: Array, size: int, ceiling: int) -> Array:
    """(B, size): the least of the (B, m) whole numbers that share one of the (B or 1, m) codes."""
    bk = backend_of(values)
    xp = bk.xp
    members = values.shape[0]
    places = xp.reshape(codes + size * bk.arange(members, codes)[:, None], (-1,))
    found = bk.segments.min(xp.reshape(values, (-1,)), places, members * size, ceiling)
    return xp.reshape(found, (members, size))


def split_by_term(terms: Sequence[Any], coef: Array) -> tuple[Array, ...]:
    """Coefficients that follow one another on the last axis, as those of each term."""
    edges = accumulate((term.size for term in terms), initial=0)
    return tuple(coef[..., start:stop] for start, stop in pairwise(edges))


def spread_all(terms: Sequence[Any], values: Sequence[Array]) -> Array:
    """What the terms of a model, with these coefficients, add up to on each row."""
    total = terms[0].spread(values[0])
    for term, own in zip(terms[1:], values[1:], strict=True):
        total += term.spread(own)
    return total


def each_block(main: Factor, work: Callable[[LevelBlock], tuple[Any, Any]]) -> tuple[Any, Any]:
    """Run `work` on each block, and put its two results together. Either may be an empty tuple.

    The first has arrays whose last axis is the block's rows or levels, which are concatenated.
    The second has sums, which are added up.
    """
    bk = main.backend
    joined, summed = zip(*bk.each(work, main.blocks), strict=True)
    whole = tree_map(lambda *parts: bk.join_blocks(parts), *joined)
    return whole, functools.reduce(add, summed)


def over_blocks(
    terms: Sequence[Any], work: Callable[..., tuple[Any, Any]], *rows: Array, levels: tuple = ()
) -> tuple[Any, Any]:
    """`work(terms, *rows, *levels)`, on blocks of main levels that fit a cache, and in threads.

    The last axis of each array is that of the rows, or of the main levels; `work` gets the block's
    part. Its two results are as for `each_block`.
    """
    main, *others = terms
    if not main.blocks:
        return work(terms, *rows, *levels)

    def on_block(block: LevelBlock) -> tuple[Any, Any]:
        parts = block.factor, *(term.part(block.rows) for term in others)
        return work(parts, *cut(rows, block.rows), *cut(levels, block.levels))

    return each_block(main, on_block)


def cut(arrays: tuple, part: slice) -> tuple:
    """That part of the last axis of each array."""
    return tree_map(lambda array: array[..., part], arrays)


def minus_terms(terms: Sequence[Any], series: Array, coef: Sequence[Array]) -> Array:
    """The series less what the terms, with these coefficients, give."""

    def of_block(terms: Sequence[Any], series: Array, main_effects: Array) -> tuple[Array, tuple]:
        return series - spread_all(terms, (main_effects, *coef[1:])), ()

    residuals, _ = over_blocks(terms, of_block, series, levels=(coef[0],))
    return residuals


def sorting(codes: Array) -> Array:
    """The positions that sort (n,) codes, with ties in their order."""
    bk = backend_of(codes)
    return bk.segments.order(bk.arange(codes.shape[0], codes)[None, :], codes)[0, :]
