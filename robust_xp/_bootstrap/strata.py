"""Stratified resamples: each stratum draws as many of its own rows, or clusters, as it has."""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._bootstrap.schemes import counts_of, histogram
from robust_xp._maths import random
from robust_xp._maths.linalg import swap_leading


class Strata(NamedTuple):
    """The units in the order of their strata, so that each stratum's draws lie side by side."""

    place: Array  # (U,): of each unit in that order
    units: Array  # (B, U): their running total
    first: Array  # (B, D): where the stratum of each draw begins
    size: Array  # (B, D)


def strata_of(mass: Array, codes: Array, bound: int, draws: int) -> Strata:
    """From the (B, U) copies of each unit that are in use, and its code below `bound`."""
    bk = backend_of(mass)
    xp = bk.xp
    order, sizes = xp.argsort(codes), bk.segments.sum(mass, codes, bound)
    ends = xp.cumulative_sum(sizes, axis=-1)
    first, last = (
        xp.cumulative_sum(histogram(xp.minimum(edges, draws), sizes, draws + 1), axis=-1)[:, :draws]
        for edges in (ends, ends - sizes)
    )
    units = xp.cumulative_sum(xp.take(mass, order, axis=-1), axis=-1)
    return Strata(xp.argsort(order), units, first, last - first)


def stratified_counts(strata: Strata, words: Array, like: Array) -> Array:
    """(B, T, U): how often each unit is drawn, for (T, 1) words."""
    bk = backend_of(words)
    xp = bk.xp
    members, draws = strata.first.shape

    def chunk(words: Array) -> Array:
        bits = random.bits(words, bk.arange(draws, words))
        position = strata.first[:, None, :] + random.below(
            bits, xp.maximum(strata.size, 1)[:, None, :]
        )
        counts = counts_of(position, strata.units, like)
        return swap_leading(xp.take(counts, strata.place, axis=-1))

    size = max(bk.chunk_elements(words) // (members * max(draws, strata.place.shape[0])), 1)
    return swap_leading(bk.map_chunks(chunk, words, size))
