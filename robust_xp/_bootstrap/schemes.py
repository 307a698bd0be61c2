"""How each scheme turns a replicate's number into counts, or signs, for a block of rows.

Up to `EXACT_UNITS` rows or clusters, the counts are those of drawing with replacement. Beyond,
they are independent Poisson numbers, which have the same limit and which a block can make alone.
"""

import math
from dataclasses import dataclass, replace

from robust_xp._backends import Array, backend_of
from robust_xp._maths import random
from robust_xp._maths.random import Stream
from robust_xp._preparation.design import Design
from robust_xp._rows.source import RowSource

SCHEMES = ("pairs", "wild", "cluster", "block")
EXACT_UNITS = 20_000
_INVERT_UP_TO = 20.0


@dataclass(frozen=True)
class Scheme:
    name: str
    clusters: int | None
    """A bound on the cluster codes, where there are groups."""
    block: int | None
    draws: int | None
    """A bound on the draws of an exact resample; None for Poisson counts."""
    counted: bool
    """Whether counts are copies of a row, each drawn by itself. Case weights go with the row."""
    complete: bool = False
    """Whether every unit is in use once, so that all members share one draw."""


def units_of(scheme: Scheme, rows: RowSource) -> Array | None:
    """(B, U): the running total of the rows, or clusters, that an exact resample draws from."""
    if scheme.draws is None or scheme.complete:
        return None

    def present(design: Design) -> Array:
        counts = design.counted(design.ones())[:, 0, :]
        return counts if scheme.counted else design.backend.xp.astype(counts > 0, counts.dtype)

    if scheme.clusters is None:
        mass = rows.gather(present)
    else:
        mass = rows.reduce(
            lambda design: backend_of(design.y).segment_sum(
                present(design), design.codes, scheme.clusters or 0
            )
        )
        mass = mass > 0
    bk = backend_of(mass)
    return bk.running_total(bk.xp.astype(mass, bk.index_dtype))


def _exact_counts(scheme: Scheme, units: Array | None, words: Array, like: Array) -> Array:
    """(B, T, U): how often each unit is drawn."""
    bk = backend_of(words)
    xp, draws, stack = bk.xp, scheme.draws or 0, words.shape[0]
    draw = bk.arange(draws, words)
    total = bk.full((1, 1, 1), draws, draw) if units is None else units[:, -1:, None]
    members = total.shape[0]
    if scheme.block is None:
        position = random.below(random.bits(words, draw), bk.at_least(total, 1))
    else:
        starts = bk.at_least(total - (scheme.block - 1), 1)
        position = (
            random.below(random.bits(words, draw // scheme.block), starts) + draw % scheme.block
        )
    # Draws beyond a member's own number fall in a last place that nothing reads.
    position = xp.where(draw < total, position, draws)
    series = bk.arange(members * stack, words) * (draws + 1)
    places = xp.reshape(position + xp.reshape(series, (members, stack, 1)), (-1,))
    hits = bk.segment_sum(bk.full(places.shape, 1.0, like), places, members * stack * (draws + 1))
    hits = xp.reshape(hits, (members, stack, draws + 1))
    if units is None:
        return hits[..., :draws]
    hits = bk.running_total(hits)
    hits = xp.concat([xp.zeros_like(hits[..., :1]), hits], axis=-1)
    edges = xp.concat([xp.zeros_like(units[:, :1]), units], axis=-1)
    # `pick` works along the second axis.
    reached = bk.transposed(bk.pick(bk.transposed(hits), edges))
    return reached[..., 1:] - reached[..., :-1]


def _poisson(uniform: Array, mean: float) -> Array:
    xp = backend_of(uniform).xp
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
    xp, small = bk.xp, bk.at_most(mean, _INVERT_UP_TO)

    def step(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, term, total = state
        count = count + xp.astype(uniform > total, count.dtype)
        term = term * small / (k + 1)
        return count, term, total + term

    first = xp.exp(-small)
    inverted = bk.repeat(45, step, (xp.zeros_like(uniform * mean), first, first))[0]
    z = bk.normal_quantile(uniform)
    normal = bk.at_least(xp.floor(mean + xp.sqrt(mean) * z + (z * z + 2) / 6), 0.0)
    return xp.where(mean > _INVERT_UP_TO, normal, inverted)


def _poisson_counts(scheme: Scheme, design: Design, words: Array, place: Array, n: int) -> Array:
    bk = backend_of(words)
    xp, like = bk.xp, design.y
    if scheme.block is not None:
        length, m = scheme.block, place.shape[0]
        start = bk.arange(m + length, words) + (design.start - length)
        begun = _poisson(
            random.uniform(random.bits(words, start), like), n / (length * (n - length + 1))
        )
        begun = bk.running_total(xp.where((start >= 0) & (start <= n - length), begun, 0.0))
        return design.counted((begun[:, length:] - begun[:, :m])[None, ...])
    uniform = random.uniform(random.bits(words, place), like)[None, ...]
    if scheme.counted and scheme.clusters is None:
        return _poisson_of_counts(uniform, design.counts)
    return design.counted(_poisson(uniform, 1.0))


def resample(
    scheme: Scheme, design: Design, units: Array | None, key: Array, replicates: Array, n: int
) -> tuple[Array | None, Array | None]:
    """(B or 1, T, m) counts, or for the wild scheme (1, T, m) signs; the other is None."""
    bk = backend_of(key)
    xp, m = bk.xp, design.y.shape[-1]
    words = random.words_of(key, Stream.REPLICATE, replicates)[:, None]
    place = bk.arange(m, key) + design.start if scheme.clusters is None else design.codes
    if scheme.name == "wild":
        coin = xp.astype(random.bits(words, place) >> 30, design.y.dtype)
        return None, (2 * coin - 1)[None, ...]
    if scheme.draws is None:
        return _poisson_counts(scheme, design, words, place, n), None
    counts = _exact_counts(scheme, units, words, design.y)
    if scheme.clusters is not None:
        return design.counted(xp.take(counts, place, axis=-1)), None
    counts = counts if m == n else xp.take(counts, place, axis=-1)
    if scheme.counted:
        return xp.where(design.counted(design.ones()) > 0, counts, 0.0), None
    return design.counted(counts), None


def resampled(design: Design, counts: Array | None, signs: Array | None, coef: Array) -> Design:
    """The block as its T replicates see it; wild signs flip the residuals from `coef`."""
    if signs is None:
        return replace(design, counts=counts)
    fitted = design.fitted(coef)
    return replace(design, y=fitted + signs * (design.y - fitted))
