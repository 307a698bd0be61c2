"""How each scheme turns a replicate's number into counts for a block of rows.

Up to `EXACT_UNITS` rows or clusters, the counts are those of drawing with replacement. Beyond,
they are independent Poisson numbers, which have the same limit and which a block can make alone.
"""

import math
from dataclasses import dataclass

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._maths import random
from robust_xp._preparation.design import Design
from robust_xp._rows.source import RowSource

SCHEMES = ("pairs", "residual", "wild", "cluster", "block")
EXACT_UNITS = 20_000
_INVERT_UP_TO = 20.0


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
    """Whether every unit is in use once, so that all members share one draw."""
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
    # The factor keeps a whole number whole, whichever way the power is rounded.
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

    def present(design: Design) -> Array:
        counts = design.counted(design.ones())[:, 0, :]
        return counts if scheme.counted else design.backend.xp.astype(counts > 0, counts.dtype)

    if scheme.clusters is None:
        mass = rows.gather(present)
    else:
        mass = rows.reduce(
            lambda design: backend_of(design.y).segments.sum(
                present(design), design.codes, scheme.clusters or 0
            )
        )
        mass = mass > 0
    bk = backend_of(mass)
    return bk.xp.astype(mass, bk.index_dtype)


def histogram(position: Array, values: Array, length: int) -> Array:
    """(..., length): the sums of the values at each position, series by series."""
    bk = backend_of(position)
    xp = bk.xp
    leading = position.shape[:-1]
    starts = xp.reshape(bk.arange(math.prod(leading), position) * length, (*leading, 1))
    places, values = (xp.reshape(part, (-1,)) for part in (position + starts, values))
    return xp.reshape(
        bk.segments.sum(values, places, math.prod(leading) * length), (*leading, length)
    )


def counts_of(position: Array, units: Array | None, like: Array) -> Array:
    """(B, T, U): how often each unit is drawn, from (B, T, D) positions among the copies.

    `units` is the running total of those; None if each unit is one.
    """
    bk = backend_of(position)
    xp = bk.xp
    draws = position.shape[-1]
    if units is None:
        return histogram(position, bk.full(position.shape, 1.0, like), draws)
    # Draws beyond a member's own number fall in a last place that nothing reads.
    position = xp.where(bk.arange(draws, position) < units[:, -1:, None], position, draws)
    hits = xp.cumulative_sum(
        histogram(position, bk.full(position.shape, 1.0, like), draws + 1), axis=-1
    )
    hits = xp.concat([xp.zeros_like(hits[..., :1]), hits], axis=-1)
    edges = xp.concat([xp.zeros_like(units[:, :1]), units], axis=-1)
    # `pick` works along the second axis.
    reached = xp.matrix_transpose(bk.pick(xp.matrix_transpose(hits), edges))
    return reached[..., 1:] - reached[..., :-1]


def exact_counts(
    scheme: Scheme, units: Array | None, block: Array | None, words: Array, like: Array
) -> Array:
    """(B, T, U), without strata."""
    bk = backend_of(words)
    xp = bk.xp
    draws = scheme.draws or 0
    draw = bk.arange(draws, words)
    total = bk.full((1, 1, 1), draws, draw) if units is None else units[:, -1:, None]
    if block is None:
        position = random.below(random.bits(words, draw), xp.maximum(total, 1))
    else:
        starts = xp.maximum(total - (block - 1), 1)
        position = random.below(random.bits(words, draw // block), starts) + draw % block
    return counts_of(position, units, like)


def _poisson(uniform: Array, mean: float) -> Array:
    xp = namespace_of(uniform)
    count, term = xp.zeros_like(uniform), math.exp(-mean)
    tail, k = 1 - term, 0
    while tail > 2.0**-24:
        count = count + xp.astype(uniform < tail, uniform.dtype)
        k += 1
        term *= mean / k
        tail -= term
    return count


def _poisson_of_counts(uniform: Array, mean: Array) -> Array:
    """By inversion for small means, and from the skew-corrected normal for large ones."""
    bk = backend_of(uniform)
    xp = bk.xp
    small = xp.minimum(mean, _INVERT_UP_TO)

    def step(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, term, total = state
        count = count + xp.astype(uniform > total, count.dtype)
        term = term * small / (k + 1)
        return count, term, total + term

    first = xp.exp(-small)
    inverted = bk.repeat(45, step, (xp.zeros_like(uniform * mean), first, first))[0]
    z = bk.special.normal_quantile(uniform)
    normal = xp.maximum(xp.floor(mean + xp.sqrt(mean) * z + (z * z + 2) / 6), 0.0)
    return xp.where(mean > _INVERT_UP_TO, normal, inverted)


def _poisson_blocks(scheme: Scheme, design: Design, block: Array, words: Array, n: int) -> Array:
    """(B or 1, T, m): how many blocks cover each row, where each may begin at any of the n."""
    assert scheme.block is not None
    bk = backend_of(words)
    xp = bk.xp
    like = design.y
    m = design.y.shape[-1]
    longest = scheme.block
    length = xp.astype(block, like.dtype)
    start = bk.arange(m + longest, words) + (design.start - longest)
    uniform = random.uniform(random.bits(words, start), like)[None, ...]
    if scheme.shortest_block is None:
        begun = _poisson(uniform, n / (longest * (n - longest + 1)))
    else:
        begun = _poisson_of_counts(uniform, n / (length * (n - length + 1)))
    begun = xp.cumulative_sum(xp.where((start >= 0) & (start <= n - block), begun, 0.0), axis=-1)
    earlier = xp.broadcast_to(bk.arange(m, words) + (longest - block), (*begun.shape[:-1], m))
    return begun[..., longest:] - xp.take_along_axis(begun, earlier, axis=-1)


def poisson_counts(
    scheme: Scheme, design: Design, block: Array | None, words: Array, place: Array, n: int
) -> Array:
    like = design.y
    if block is not None:
        return design.counted(_poisson_blocks(scheme, design, block, words, n))
    uniform = random.uniform(random.bits(words, place), like)[None, ...]
    if scheme.counted and scheme.clusters is None:
        return _poisson_of_counts(uniform, design.counts)
    return design.counted(_poisson(uniform, 1.0))
