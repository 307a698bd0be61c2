"""Fast-S's search: from many starts to a few finalists, on growing parts of the sample."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._maths.linalg import choose
from robust_xp._maths.losses import Bisquare
from robust_xp._search.candidates import Candidates, Pool, Trial, best, best_distinct, joined
from robust_xp._search.half_samples import half_sample_fits
from robust_xp._search.precision import in_single_if_safe
from robust_xp._search.subsamples import (
    Points,
    fit_subsamples,
    nonsingular_draws,
    plain_draws,
    points_of,
    singular_share,
)

ROUND = 500
"""The usual number of trials. By default more are run only in further rounds of so many."""
_AGREEING_ROUNDS = 3
"""Further rounds stop once so many have reached the best optimum."""
_SAME_SCALE = 0.002
"""Candidates this near in scale have reached the same optimum, as far as refinement can tell."""
_MANY_LEVELS = 12
"""With so many coefficients and rare levels, optima are too many for rounds to meet one twice."""
_CLEAN_DRAWS = 5
"""With fewer clean subsamples to expect among half bad rows, starts that need no luck are added."""
_MOSTLY_SINGULAR = 0.6
"""From this share of singular plain draws, subsamples are built row by row."""
_BUILDING_WORK = 2_000_000
_FEWEST_BUILT = 100
"""At most half are built, since that favours long rows. Each costs p³, so with many levels fewer
are, and moving the levels does more good."""
_MOST_REFINED, _MOST_KEPT = 4000, 400
"""Bounds on memory, however many trials there are."""
_CHUNKS = 4
"""Trials have few temporaries, mostly float32, and so may take this many usual chunks."""
_LAST_STEPS = 4
_STRETCH = 1.9
"""Reweighting minimises a quadratic that lies above the objective, so any step short of twice its
length still descends. Near an optimum that almost doubles its pace."""


@dataclass(frozen=True)
class Search:
    loss: Bisquare
    trials: int
    subsample: int
    refine: int
    compare: int
    may_stop: bool = False
    """Whether `trials` is only a limit, as it is by default."""


def default_trials(n: int, p: int) -> int:
    """One round, and more with few rows a coefficient, where optima are narrow."""
    if n >= 12 * p:
        return ROUND
    # Each coefficient halves the chance of a good draw, until no affordable number would help.
    return ROUND * math.ceil(min(5 * 2**p, 5000, 2e6 / p**2) / ROUND)


def _first_rows(p: int) -> int:
    return max(128, 10 * p)


def _best_of(
    count: int, keep: int, size: int, make: Callable[[Array], Candidates], like: Array
) -> Candidates:
    """The best `keep` of `count` numbered candidates, which are made at most `size` at a time."""
    bk = backend_of(like)
    xp, (members, p, _), chunks = bk.xp, like.shape, -(-count // size)
    if chunks == 1:
        return best(make(bk.arange(count, like)), keep)
    size = -(-count // chunks)

    def chunk(index: Array) -> Candidates:
        numbers = bk.arange(size, like) + index * size
        coef, scale = make(bk.at_most(numbers, count - 1))
        return Candidates(coef, xp.where(numbers < count, scale, xp.inf))

    nobody = Candidates(
        bk.full((members, keep, p), 0.0, like), bk.full((members, keep), xp.inf, like)
    )
    return bk.fold(chunks, chunk, lambda leaders, new: best(joined(leaders, new), keep), nobody)


def _subsample_starts(
    trial: Trial, points: Points, singular: Array, search: Search, first: Array | int, key: Array
) -> Array:
    """Fit the subsamples numbered from `first`, refine the best third once, and keep a tenth."""
    bk, z = backend_of(key), trial.design.z
    xp, (members, p, m) = bk.xp, z.shape
    elements = members * max(m, p * search.subsample // 4)
    size = max(_CHUNKS * bk.chunk_elements(key) // elements, 16)
    building = bk.decide(singular)
    share = min(max(_BUILDING_WORK / p**3, _FEWEST_BUILT) / ROUND, 0.5)

    def fitted(trials: Array) -> Candidates:
        plain = plain_draws(points, key, trials + first, search.subsample)

        def built() -> Array:
            count = math.ceil(share * trials.shape[0])
            rows = nonsingular_draws(points, key, trials[:count] + first)
            if search.subsample > p:
                rows = xp.concat([rows, plain[:, :count, p:]], axis=-1)
            if count < trials.shape[0]:
                rows = xp.concat([rows, plain[:, count:, :]], axis=1)
            return choose(singular, rows, plain)

        return trial.start(fit_subsamples(points, bk.when(building, built, plain)))

    keep = min(max(min(search.trials // 10, _MOST_KEPT), 2 * search.compare), search.trials)
    promising = max(min(search.trials // 3, _MOST_REFINED), keep)
    field = _best_of(search.trials, promising, size, fitted, z)

    def refined(numbers: Array) -> Candidates:
        part = Candidates(*(xp.take(values, numbers, axis=1) for values in field))
        return trial.solve_scales(trial.refine(part, min(search.refine, 1)), 2)

    # Distinct ones, since many may have reached the optimum that these rows happen to favour.
    return best_distinct(_best_of(promising, min(3 * keep, promising), size, refined, z), keep).coef


class _Rounds(NamedTuple):
    finalists: Candidates
    agreeing: Array  # (B,): how many rounds have reached the best of them
    wanted: Array  # (B,): whether another is to be run
    count: Array


def _search(pool: Pool, points: Points, singular: Array, search: Search, key: Array) -> Candidates:
    bk, (members, p, m) = backend_of(key), pool.z.shape
    xp, whole = bk.xp, pool.trial(m, search.loss)
    # A part that is most of the rows is not worth its own table of products.
    first, second = (
        whole if rows > 0.75 * m else pool.trial(rows, search.loss)
        for rows in (_first_rows(p), 3 * _first_rows(p))
    )
    rounds = search.trials // ROUND if search.may_stop else 1
    each = replace(search, trials=search.trials // rounds)
    sure = half_sample_fits(second) if each.trials * 0.5**search.subsample < _CLEAN_DRAWS else None

    def one_round(count: Array | int, sure: Array | None) -> Candidates:
        coef = _subsample_starts(first, points, singular, each, count * each.trials, key)
        field = second.start(coef if sure is None else xp.concat([coef, sure], axis=1))
        field = second.solve_scales(second.refine(field, search.refine + 1, _STRETCH), 1)
        field = best_distinct(field, max(4 * search.compare, coef.shape[1] // 8))
        field = field if second is whole else whole.start(field.coef)
        return whole.solve_scales(whole.refine(field, _LAST_STEPS, _STRETCH), 1)

    if rounds == 1:
        return best_distinct(one_round(0, sure), search.compare)

    def another(now: _Rounds) -> _Rounds:
        # A later round must not agree just because it has the same sure starts.
        new = one_round(now.count, None if sure is None else xp.where(now.count == 0, sure, xp.nan))
        ratio = xp.min(new.scale, axis=-1) / now.finalists.scale[:, 0]
        agreeing = now.agreeing + xp.astype(ratio < 1 + _SAME_SCALE, now.count.dtype)
        agreeing = xp.where(ratio < 1 - _SAME_SCALE, 1, agreeing)
        finalists = best_distinct(joined(now.finalists, new), search.compare)
        more = now.wanted & (agreeing < _AGREEING_ROUNDS) & (now.count + 1 < rounds)
        if p >= _MANY_LEVELS:
            more = more & ~singular
        return _Rounds(choose(now.wanted, finalists, now.finalists), agreeing, more, now.count + 1)

    shape, zero = (members, search.compare), bk.full((members,), 0, key, bk.index_dtype)
    nobody = Candidates(bk.full((*shape, p), 0.0, pool.y), bk.full(shape, xp.inf, pool.y))
    start = _Rounds(nobody, zero, zero == 0, zero[0])
    return bk.loop(lambda now: now.wanted, another, start).finalists


def _finalists(pool: Pool, lacking: Array, search: Search, key: Array) -> tuple[Candidates, Array]:
    bk, (_, p, m) = backend_of(key), pool.z.shape
    points = points_of(pool)
    singular = singular_share(points, key)
    parts = pool, points, lacking | (singular > _MOSTLY_SINGULAR)
    per_member = min(search.trials, ROUND) * min(m, _first_rows(p))
    together = max(_CHUNKS * bk.chunk_elements(key) // per_member, 1)
    finalists = bk.map_chunks(lambda a: _search(a[0], a[1], a[2], search, key), parts, together)
    return finalists, lacking | (singular > _MOSTLY_SINGULAR / 3)


def find_finalists(
    pool: Pool, lacking: Array, search: Search, key: Array
) -> tuple[Candidates, Array]:
    """The best `compare` starts, in rising order of scale, and whether there are rare levels."""
    return in_single_if_safe(pool, lambda rows: _finalists(rows, lacking, search, key))
