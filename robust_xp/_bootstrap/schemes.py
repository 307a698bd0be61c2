"""How each scheme turns a replicate's random word into counts for a block of rows.

The *units* that are drawn are rows, or clusters. A row with a frequency weight has that many
*copies*; any other unit in use has one. Up to `EXACT_UNITS` units, a resample is *exact*:

1. Lay the copies end to end, and draw as many positions among them as there are copies. Under the
   block scheme, draw the starts of moving blocks of consecutive positions.
2. Count the draws that fall on each unit.

With more units, the counts are independent Poisson numbers whose means are the copies. They have
the same limit, and a block of rows can make its own. Under the block scheme, the number of moving
blocks that start at each row is Poisson.

Shapes: B fits of a batch (its *members*), T replicates, U units, D draws, m rows of a block.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._maths import random
from robust_xp._preparation.design import Design
from robust_xp._rows.source import RowSource

SCHEMES = ("pairs", "residual", "wild", "cluster", "block")
GIVEN = "given"
"""The name of the scheme, where the user supplies the counts."""
EXACT_UNITS = 20_000
_INVERT_UP_TO = 20.0
"""Poisson numbers with a mean up to this come from the distribution function, term by term."""
_INVERSION_TERMS = 45
"""At that mean, a greater number has a chance of under one in a million."""
_LEAST_UNIFORM = 2.0**-24
"""No uniform random number is smaller, so a Poisson tail below this is never drawn."""


@dataclass(frozen=True)
class Scheme:
    name: str
    clusters: int | None
    """A bound on the cluster codes, where there are groups."""
    block: int | None
    """The rows in a moving block; where members differ, the most."""
    draws: int | None
    """A bound on the draws of an exact resample; None for Poisson counts."""
    counted: bool
    """Whether counts are copies of a row, each drawn by itself. Case weights go with the row."""
    complete: bool = False
    """Whether every unit is in use once, so that one draw can serve all members."""
    strata: int | None = None
    """A bound on their codes."""
    shortest_block: int | None = None
    """Where each member's block follows from its own number of rows, a bound from below."""

    @property
    def keeps_rows(self) -> bool:
        """Whether the replicates differ in y, and not in their counts."""
        return self.name in ("wild", "residual")


def cube_root_rule(n: Array) -> Array:
    """⌈n^⅓⌉, the default length of a block for n rows in use."""
    xp = namespace_of(n)
    # A factor just under one keeps a whole number whole, whichever way the power is rounded.
    return -xp.floor(-0.9999995 * xp.maximum(xp.floor(n + 0.5), 1.0) ** (1 / 3))


def block_lengths(scheme: Scheme, n: Array) -> Array | None:
    """(B, 1, 1), for members with n rows in use; None where all have the scheme's `block`."""
    if scheme.block is None or scheme.shortest_block is None:
        return None
    bk = backend_of(n)
    xp = bk.xp
    lengths = xp.clip(cube_root_rule(n), float(scheme.shortest_block), float(scheme.block))
    return xp.astype(lengths, bk.index_dtype)[:, None, None]


def copies_of(scheme: Scheme, rows: RowSource) -> Array:
    """(B, U): how many copies of each row, or cluster, an exact resample draws from."""

    def of_rows(design: Design) -> Array:
        counts = design.counted(design.ones())[:, 0, :]
        return counts if scheme.counted else design.backend.xp.astype(counts > 0, counts.dtype)

    def of_clusters(design: Design) -> Array:
        assert design.codes is not None and scheme.clusters is not None
        return design.backend.segments.sum(of_rows(design), design.codes, scheme.clusters)

    copies = rows.gather(of_rows) if scheme.clusters is None else rows.reduce(of_clusters) > 0
    bk = backend_of(copies)
    return bk.xp.astype(copies, bk.index_dtype)


def histogram(position: Array, values: Array, length: int) -> Array:
    """(..., length): the sums of the values at each position, series by series."""
    bk = backend_of(position)
    xp = bk.xp
    leading = position.shape[:-1]
    n_series = math.prod(leading)
    starts = xp.reshape(bk.arange(n_series, position) * length, (*leading, 1))
    places = xp.reshape(position + starts, (-1,))
    sums = bk.segments.sum(xp.reshape(values, (-1,)), places, n_series * length)
    return xp.reshape(sums, (*leading, length))


def counts_of(position: Array, cumulative_copies: Array | None, like: Array) -> Array:
    """Step 2: (B, T, U), how often each unit is drawn, from (B, T, D) positions among the copies.

    `cumulative_copies` is the (B, U) running total of the units' copies; None if each unit has one.
    """
    bk = backend_of(position)
    xp = bk.xp
    draws = position.shape[-1]
    if cumulative_copies is None:
        return histogram(position, bk.full(position.shape, 1.0, like), draws)
    # Draws beyond a member's own number fall in a last place that nothing reads.
    position = xp.where(
        bk.arange(draws, position) < cumulative_copies[:, -1:, None], position, draws
    )
    hits = histogram(position, bk.full(position.shape, 1.0, like), draws + 1)
    hits = xp.cumulative_sum(hits, axis=-1)
    hits_before = xp.concat([xp.zeros_like(hits[..., :1]), hits], axis=-1)
    edges = xp.concat([xp.zeros_like(cumulative_copies[:, :1]), cumulative_copies], axis=-1)
    # `pick` works along the second axis.
    at_edges = xp.matrix_transpose(bk.pick(xp.matrix_transpose(hits_before), edges))
    return at_edges[..., 1:] - at_edges[..., :-1]


def exact_counts(
    scheme: Scheme, cumulative_copies: Array | None, block: Array | None, words: Array, like: Array
) -> Array:
    """Steps 1 and 2, without strata: (B, T, U), for (B or 1, T, 1) words."""
    bk = backend_of(words)
    xp = bk.xp
    draws = scheme.draws or 0
    draw = bk.arange(draws, words)
    total = (
        bk.full((1, 1, 1), draws, draw)
        if cumulative_copies is None
        else cumulative_copies[:, -1:, None]
    )
    if block is None:
        position = random.below(random.bits(words, draw), xp.maximum(total, 1))
    else:
        n_starts = xp.maximum(total - (block - 1), 1)
        position = random.below(random.bits(words, draw // block), n_starts) + draw % block
    return counts_of(position, cumulative_copies, like)


def _poisson(uniform: Array, mean: float) -> Array:
    """By inversion, for one small mean: the number of upper tails that exceed the uniform."""
    xp = namespace_of(uniform)
    # float32 is twice as fast, and holds exactly both the uniform and the tails, once rounded.
    single = xp.astype(uniform, xp.float32)
    count = xp.zeros_like(single)
    k = 0
    probability = math.exp(-mean)
    tail = 1 - probability
    while tail > _LEAST_UNIFORM:
        count += xp.astype(single < round(tail * 2**23) / 2**23, xp.float32)
        k += 1
        probability *= mean / k
        tail -= probability
    return xp.astype(count, uniform.dtype)


class _Inversion(NamedTuple):
    number: Array  # How many values of the distribution function so far lie below the uniform
    probability: Array  # Of exactly k
    cumulative: Array  # Of up to k


def _poisson_with_means(uniform: Array, mean: Array) -> Array:
    """By inversion for small means, and from the skew-corrected normal for large ones."""
    bk = backend_of(uniform)
    xp = bk.xp
    small_mean = xp.minimum(mean, _INVERT_UP_TO)

    def next_term(k: Array, state: _Inversion) -> _Inversion:
        probability = state.probability * small_mean / (k + 1)
        return _Inversion(
            number=state.number + xp.astype(uniform > state.cumulative, state.number.dtype),
            probability=probability,
            cumulative=state.cumulative + probability,
        )

    of_zero = xp.exp(-small_mean)
    start = _Inversion(
        number=xp.zeros_like(uniform * mean), probability=of_zero, cumulative=of_zero
    )
    inverted = bk.repeat(_INVERSION_TERMS, next_term, start).number
    # Cornish and Fisher's correction (z² − 1)/6, and a half for rounding
    z = bk.special.normal_quantile(uniform)
    normal = xp.maximum(xp.floor(mean + xp.sqrt(mean) * z + (z * z + 2) / 6), 0.0)
    return xp.where(mean > _INVERT_UP_TO, normal, inverted)


def poisson_counts(scheme: Scheme, design: Design, words: Array, place: Array) -> Array:
    """(B or 1, T, m), for rows whose units are at the (m,) positions `place`."""
    uniform = random.uniform(random.bits(words, place), design.y)
    if scheme.counted and scheme.clusters is None:
        assert design.counts is not None
        return _poisson_with_means(uniform, design.counts)
    return design.counted(_poisson(uniform, 1.0))


def poisson_block_counts(
    scheme: Scheme, design: Design, block: Array, words: Array, n: int
) -> Array:
    """(B or 1, T, m): each row's count, times the moving blocks of `block` rows that cover it."""
    assert scheme.block is not None
    bk = backend_of(words)
    xp = bk.xp
    m = design.y.shape[-1]
    longest = scheme.block
    length = xp.astype(block, design.y.dtype)
    # Blocks that start before these rows may reach into them.
    start = bk.arange(m + longest, words) + (design.start - longest)
    uniform = random.uniform(random.bits(words, start), design.y)
    # On average, n/length blocks are shared among the n − length + 1 possible starts.
    if scheme.shortest_block is None:
        starting = _poisson(uniform, n / (longest * (n - longest + 1)))
    else:
        starting = _poisson_with_means(uniform, n / (length * (n - length + 1)))
    begun = xp.cumulative_sum(xp.where((start >= 0) & (start <= n - block), starting, 0.0), axis=-1)
    earlier = xp.broadcast_to(bk.arange(m, words) + (longest - block), (*begun.shape[:-1], m))
    ended = xp.take_along_axis(begun, earlier, axis=-1)
    return design.counted(begun[..., longest:] - ended)
