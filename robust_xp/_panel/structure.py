"""What the labels alone decide: singletons, connected sets, and how many effects are free.

1. A *singleton* is the only row of some level. Its effect fits it exactly, so it is removed, which
   may leave other rows alone in their levels. So is a row that its level's varying slopes fit
   exactly, as an effect and a slope do the two rows of a level.
2. Two levels are *connected* if a chain of rows links them through the levels of another factor.
   Within a connected set, one factor's effects can all rise as the other's fall.
3. So a factor has as many free effects as levels, less its connected sets with an earlier factor.
4. It has a free slope in each level where a variable varies. If another factor can give that
   variable, as the years give a trend, one slope in each of their connected sets is not free.

Shapes: B fits of a batch, F factors, G levels of a factor, n rows.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._panel.factors import Factor, least_by_code
from robust_xp._panel.varying import FactorWithSlopes

_FULL_LEVERAGE = 0.4
"""A leverage is one if it is within eps to this power of that."""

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


def _fitted_exactly(own: FactorWithSlopes, copies: Array) -> Array:
    """By the effect and the slopes of their own level."""
    if not own.variables:
        return (copies > 0) & own.factor.spread(own.factor.collect(copies) < 1.5)
    full = 1 - backend_of(copies).eps(copies) ** _FULL_LEVERAGE
    return (copies < 1.5) & (own.basis(copies).leverage() > full)


def find_singletons(factors: tuple[FactorWithSlopes, ...], copies: Array) -> Singletons:
    """Step 1. `copies` is how many observations each row is; zero for one that takes no part."""
    bk = backend_of(copies)
    xp = bk.xp

    def one_round(state: _Removing) -> _Removing:
        visit = state.singletons.visit
        rounds = state.singletons.rounds
        for number, factor in enumerate(factors, 1):
            alone = _fitted_exactly(factor, xp.where(visit == 0, copies, 0.0))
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

    may_peel = bk.sparse.available and not any(own.variables for own in factors)

    def too_many(state: _Removing) -> bool:
        return may_peel and state.turns == _MOST_ROUNDS

    last = bk.loop(lambda now: not too_many(now) and now.unfinished, one_round, start, eagerly=True)
    if not too_many(last):
        return last.singletons
    visit = bk.sparse.peel([own.factor.codes for own in factors], copies)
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


def first_varying_levels(
    factors: tuple[FactorWithSlopes, ...], which: int, number: int, other: int, weights: Array
) -> Array:
    """Step 4, for variable `number` of factor `which`, under (B, 1, n) weights.

    (B, G): for each level, the first of its connected set with the `other` factor in which the
    variable varies. It is G if there is none, or if the other factor cannot give the variable.
    """
    own, giver = factors[which], factors[other]
    bk, size = own.factor.backend, own.factor.size
    xp = bk.xp
    # Of two factors with the same variable, the later one has the slopes that are not free.
    of_giver = *(giver.variables if other < which else ()), own.variables[number]
    left = giver._replace(variables=of_giver).basis(weights).columns[-1].varies
    given = ~xp.any(left, axis=-1)
    varies = own.basis(weights).columns[number].varies[:, 0, :] & given
    candidates = xp.where(varies, bk.arange(size, own.factor.codes), size)

    def by_set() -> Array:
        sets = connected_sets(own.factor, giver.factor, weights[:, 0, :] > 0)
        return bk.pick(least_by_code(candidates, sets, size, size), sets)

    return bk.when(given, by_set, candidates)


def _free_slopes(factors: tuple[FactorWithSlopes, ...], which: int, weights: Array) -> Array:
    """(B,), by step 4."""
    own, bk = factors[which], backend_of(weights)
    xp, levels = bk.xp, bk.arange(own.factor.size, own.factor.codes)

    def count(flags: Array) -> Array:
        return xp.sum(xp.astype(flags, weights.dtype), axis=-1)

    total = none = xp.zeros_like(weights[:, 0, 0])
    for number, column in enumerate(own.basis(weights).columns if own.variables else ()):
        not_free = [
            count(first_varying_levels(factors, which, number, other, weights) == levels)
            for other in range(len(factors))
            if other != which
        ]
        total = total + count(column.varies[:, 0, :]) - xp.max(xp.stack([none, *not_free]), axis=0)
    return total


class Structure(NamedTuple):
    levels: Array  # (B, F): how many have rows in use
    redundant: Array  # (B, F): how many of those the earlier factors determine, at the least
    slopes: Array  # (B, F): how many free varying slopes it has, at the most
    sets: tuple[Array, ...]  # For each later factor, its `connected_sets` through the first

    @property
    def free(self) -> Array:
        return self.levels - self.redundant + self.slopes


def find_structure(with_slopes: tuple[FactorWithSlopes, ...], counts: Array) -> Structure:
    """Steps 3 and 4. The free effects are counted exactly for two factors, or else from above."""
    bk = backend_of(counts)
    xp = bk.xp
    factors, used = [own.factor for own in with_slopes], counts[:, 0, :] > 0
    levels, redundant, sets_with_first = [], [], []
    for number, factor in enumerate(factors):
        present = xp.astype(factor.count(used, counts) > 0, counts.dtype)
        n_sets = [xp.zeros_like(present[:, 0])]
        for earlier in range(number):
            first_level = connected_sets(factor, factors[earlier], used)
            begins_a_set = first_level == bk.arange(factor.size, first_level)
            n_sets.append(xp.vecdot(xp.astype(begins_a_set, counts.dtype), present))
            if earlier == 0:
                sets_with_first.append(first_level)
        levels.append(xp.sum(present, axis=-1))
        redundant.append(xp.max(xp.stack(n_sets), axis=0))
    slopes = [_free_slopes(with_slopes, which, counts) for which in range(len(factors))]
    return Structure(
        levels=xp.stack(levels, axis=-1),
        redundant=xp.stack(redundant, axis=-1),
        slopes=xp.stack(slopes, axis=-1),
        sets=tuple(sets_with_first),
    )
