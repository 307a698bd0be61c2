"""Stratified resamples: each stratum draws as many of its own units as it has.

The *units* are rows or clusters, each with a number of *copies*: its frequency weight, or one.

1. Lay the copies end to end, stratum by stratum. There is one draw for each.
2. Each draw takes a random position within the stretch of its own stratum.
3. Count the draws that fall on each unit.

Shapes: B fits of a batch (its *members*), T replicates, U units, D draws.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._bootstrap.schemes import counts_of, histogram
from robust_xp._maths import random
from robust_xp._maths.linalg import swap_leading


class Strata(NamedTuple):
    """The result of step 1."""

    place: Array  # (U,): each unit's position, once they are sorted by stratum
    cumulative_copies: Array  # (B, U): the running total of their copies, in that order
    first: Array  # (B, D): where the stratum of each draw begins
    size: Array  # (B, D): its number of copies


def strata_of(copies: Array, codes: Array, bound: int, draws: int) -> Strata:
    """From each unit's (B, U) copies, and the (U,) code of its stratum, which is below `bound`."""
    bk = backend_of(copies)
    xp = bk.xp
    order = xp.argsort(codes)
    sizes = bk.segments.sum(copies, codes, bound)
    ends = xp.cumulative_sum(sizes, axis=-1)

    def size_of_strata_past(edges: Array) -> Array:
        """(B, D): the total size of the strata whose edge is at or before each draw."""
        at_edges = histogram(xp.minimum(edges, draws), sizes, draws + 1)
        return xp.cumulative_sum(at_edges, axis=-1)[:, :draws]

    ended = size_of_strata_past(ends)
    begun = size_of_strata_past(ends - sizes)
    return Strata(
        place=xp.argsort(order),
        cumulative_copies=xp.cumulative_sum(xp.take(copies, order, axis=-1), axis=-1),
        first=ended,
        size=begun - ended,
    )


def stratified_counts(strata: Strata, words: Array, like: Array) -> Array:
    """Steps 2 and 3: (B, T, U), how often each unit is drawn, for (B or 1, T, 1) random words."""
    bk = backend_of(words)
    xp = bk.xp
    members, draws = strata.first.shape

    def chunk(words: Array) -> Array:
        bits = random.bits(swap_leading(words), bk.arange(draws, words))
        within = random.below(bits, xp.maximum(strata.size, 1)[:, None, :])
        counts = counts_of(strata.first[:, None, :] + within, strata.cumulative_copies, like)
        return swap_leading(xp.take(counts, strata.place, axis=-1))

    size = max(bk.chunk_elements(words) // (members * max(draws, strata.place.shape[0])), 1)
    return swap_leading(bk.map_chunks(chunk, swap_leading(words), size))
