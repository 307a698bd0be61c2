"""What the labels alone decide: singletons, connected sets, and how many effects are free."""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._panel.factors import Factor, least_by_code


class Singletons(NamedTuple):
    """Rows that are alone in a level, or come to be once others are gone. They are fitted exactly.

    Each turn of the search takes those of one factor, and the factors take turns in order.
    """

    turn: Array  # (B, 1, n): the turn that took the row, from one; zero for all others
    rounds: Array  # Of all the factors


def find_singletons(factors: tuple[Factor, ...], copies: Array) -> Singletons:
    """`copies` is how many observations each row is, and zero for one that takes no part."""
    bk = backend_of(copies)
    xp = bk.xp

    def step(state: tuple[Singletons, Array]) -> tuple[Singletons, Array]:
        (turn, rounds), _ = state
        for number, factor in enumerate(factors, 1):
            left = xp.where(turn == 0, copies, 0.0)
            alone = (left > 0) & factor.spread(factor.collect(left) < 1.5)
            turn = xp.where(alone, rounds * len(factors) + number, turn)
        # What the first factor takes, the others have seen already.
        return Singletons(turn, rounds + 1), xp.any(turn > rounds * len(factors) + 1)

    zero = bk.full((), 0, copies, bk.index_dtype)
    first = Singletons(bk.full(copies.shape, 0, zero), zero), zero == 0
    return bk.loop(lambda state: state[1], step, first, eagerly=True)[0]


def connected_sets(factor: Factor, other: Factor, used: Array) -> Array:
    """(B, G): for each level of `factor`, the first that rows link it to through levels of `other`.

    Each set points to its first level. Sets that touch are joined, as Shiloach and Vishkin do.
    """
    bk = factor.backend
    xp = bk.xp
    size = factor.size

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        before = state[0]
        across = other.least(factor.spread(before), used, size)
        near = xp.minimum(factor.least(other.spread(across), used, size), before)
        now = xp.minimum(near, least_by_code(near, before, size, size))
        now = bk.pick(now, now)
        return now, xp.any(now != before)

    own = bk.arange(size, factor.codes) + bk.full((used.shape[0], 1), 0, factor.codes)
    return bk.loop(lambda state: state[1], step, (own, xp.all(own >= 0)), eagerly=True)[0]


def is_nested(factor: Factor, clusters: Array, bound: int, used: Array) -> Array:
    """(B,): whether each level lies within one cluster."""
    xp = factor.backend.xp
    first = factor.spread(factor.least(clusters[None, :], used, bound))
    return xp.all(~used | (first == clusters), axis=-1)


class Structure(NamedTuple):
    """With an entry for each factor on the last axis."""

    levels: Array  # (B, F): those with rows in use
    redundant: Array  # (B, F): how many of those the earlier factors determine, at the least
    sets: tuple[Array, ...]  # For each later factor, its `connected_sets` through the first

    @property
    def free(self) -> Array:
        return self.levels - self.redundant


def find_structure(factors: tuple[Factor, ...], used: Array, like: Array) -> Structure:
    """The count of free effects is exact for two factors. For more it may be too high."""
    bk = backend_of(like)
    xp = bk.xp
    levels, redundant, sets = [], [], []
    for number, factor in enumerate(factors):
        present = xp.astype(factor.count(used, like) > 0, like.dtype)
        found = [connected_sets(factor, other, used) for other in factors[:number]]
        firsts = (xp.astype(own == bk.arange(factor.size, own), like.dtype) for own in found)
        counts = [xp.zeros_like(present[:, 0]), *(xp.vecdot(first, present) for first in firsts)]
        levels.append(xp.sum(present, axis=-1))
        redundant.append(xp.max(xp.stack(counts), axis=0))
        sets += found[:1]
    return Structure(xp.stack(levels, axis=-1), xp.stack(redundant, axis=-1), tuple(sets))
