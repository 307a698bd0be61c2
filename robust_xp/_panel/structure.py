"""What the labels alone decide: singletons, connected sets, and how many effects are free.

1. A *singleton* is the only row of some level. Its effect fits it exactly, so it is removed, which
   may leave other rows alone in their levels.
2. Two levels are *connected* if a chain of rows links them through the levels of another factor.
   Within a connected set, one factor's effects can all rise as the other's fall.
3. So a factor has as many free effects as levels, less its connected sets with an earlier factor.

Shapes: B fits of a batch, F factors, G levels of a factor, n rows.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._panel.factors import Factor, least_by_code

_MOST_ROUNDS = 20
"""Each reads all the rows, and a loose end of a chain takes one for each link. After so many it is
faster to follow the links."""


class Singletons(NamedTuple):
    """The search goes round the factors in order, and each visit removes one factor's singletons.

    Visits are numbered from one: that to factor f in round r, both from zero, is r·F + f + 1.
    """

    visit: Array  # (B, 1, n): the visit that removed the row; zero for all other rows
    rounds: Array  # How many were made

    @property
    def flags(self) -> Array:
        return self.visit > 0


class _Removing(NamedTuple):
    singletons: Singletons
    unfinished: Array
    turns: int  # The rounds again, counted on the host, where reading them costs no wait


def find_singletons(factors: tuple[Factor, ...], copies: Array) -> Singletons:
    """Step 1. `copies` is how many observations each row is; zero for one that takes no part."""
    bk = backend_of(copies)
    xp = bk.xp

    def one_round(state: _Removing) -> _Removing:
        visit = state.singletons.visit
        rounds = state.singletons.rounds
        for number, factor in enumerate(factors, 1):
            remaining = xp.where(visit == 0, copies, 0.0)
            alone = (remaining > 0) & factor.spread(factor.collect(remaining) < 1.5)
            visit = xp.where(alone, rounds * len(factors) + number, visit)
        # Rows that the first factor removed need no new round, since the others came after it.
        return _Removing(
            singletons=Singletons(visit=visit, rounds=rounds + 1),
            unfinished=xp.any(visit > rounds * len(factors) + 1),
            turns=state.turns + 1,
        )

    zero = bk.full((), 0, copies, bk.index_dtype)
    none = Singletons(visit=bk.full(copies.shape, 0, zero), rounds=zero)
    start = _Removing(singletons=none, unfinished=zero == 0, turns=0)

    def too_many(state: _Removing) -> bool:
        return bk.sparse.available and state.turns == _MOST_ROUNDS

    last = bk.loop(lambda now: not too_many(now) and now.unfinished, one_round, start, eagerly=True)
    if not too_many(last):
        return last.singletons
    visit = bk.sparse.peel([factor.codes for factor in factors], copies)
    return Singletons(visit=visit, rounds=(xp.max(visit) + len(factors) - 1) // len(factors))


class _Linking(NamedTuple):
    first_level: Array  # (B, G): the lowest level that each is known to be connected with
    changed: Array


def connected_sets(factor: Factor, other: Factor, used: Array) -> Array:
    """Step 2: (B, G), for each level of `factor`, the first level of its connected set.

    Only the (B, n) rows `used` make links. Sets are joined as Shiloach and Vishkin do.
    """
    bk = factor.backend
    xp = bk.xp
    size = factor.size

    def step(state: _Linking) -> _Linking:
        before = state.first_level
        # Each level learns the lowest label among its neighbours, by way of the other factor.
        of_other = other.least(factor.spread(before), used, size)
        lowest = xp.minimum(factor.least(other.spread(of_other), used, size), before)
        # It passes that on to the level that it pointed to, and then points where its label does.
        label = xp.minimum(lowest, least_by_code(lowest, before, size, size))
        label = bk.pick(label, label)
        return _Linking(first_level=label, changed=xp.any(label != before))

    itself = bk.arange(size, factor.codes) + bk.full((used.shape[0], 1), 0, factor.codes)
    start = _Linking(first_level=itself, changed=xp.all(itself >= 0))
    return bk.loop(lambda state: state.changed, step, start, eagerly=True).first_level


def is_nested(factor: Factor, clusters: Array, bound: int, used: Array) -> Array:
    """(B,): whether each level lies within one cluster. The (n,) clusters are below `bound`."""
    xp = factor.backend.xp
    first = factor.spread(factor.least(clusters[None, :], used, bound))
    return xp.all(~used | (first == clusters), axis=-1)


class Structure(NamedTuple):
    levels: Array  # (B, F): how many have rows in use
    redundant: Array  # (B, F): how many of those the earlier factors determine, at the least
    sets: tuple[Array, ...]  # For each later factor, its `connected_sets` through the first

    @property
    def free(self) -> Array:
        return self.levels - self.redundant


def find_structure(factors: tuple[Factor, ...], used: Array, like: Array) -> Structure:
    """Step 3. The count of free effects is exact for two factors. For more it may be too high."""
    bk = backend_of(like)
    xp = bk.xp
    levels, redundant, sets_with_first = [], [], []
    for number, factor in enumerate(factors):
        present = xp.astype(factor.count(used, like) > 0, like.dtype)
        n_sets = [xp.zeros_like(present[:, 0])]
        for earlier in range(number):
            first_level = connected_sets(factor, factors[earlier], used)
            begins_a_set = first_level == bk.arange(factor.size, first_level)
            n_sets.append(xp.vecdot(xp.astype(begins_a_set, like.dtype), present))
            if earlier == 0:
                sets_with_first.append(first_level)
        levels.append(xp.sum(present, axis=-1))
        redundant.append(xp.max(xp.stack(n_sets), axis=0))
    return Structure(
        levels=xp.stack(levels, axis=-1),
        redundant=xp.stack(redundant, axis=-1),
        sets=tuple(sets_with_first),
    )
