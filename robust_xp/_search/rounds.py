"""Rounds of Fast-S, until the least scale has been reached often enough.

1. Run a round (`fast_s.py`). The best `compare` distinct candidates of all rounds so far are the
   *finalists*.
2. Count the semifinalists, of all rounds, that have come within 1% of the least scale. They were
   chosen to differ from each other, so if five have, a better optimum is unlikely to be left.
3. If they are fewer, run another round, with new subsamples and with starts near the finalists.
   Give up after three rounds in a row that have not lowered the scale.

Shapes: B fits of a batch, T candidates for each, p coefficients, m rows of the sample.
"""

from functools import partial
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused
from robust_xp._search.candidates import Candidates, best_distinct, joined
from robust_xp._search.fast_s import Members, RoundEnds, one_round, small_rows
from robust_xp._search.precision import in_single_if_safe
from robust_xp._search.sample import SearchSample
from robust_xp._search.settings import Search
from robust_xp._search.subsamples import Points, points_of, singular_share

_MOSTLY_SINGULAR = 0.6
"""From this share of singular plain draws, some subsamples are built to be nonsingular."""
_OFTEN_SINGULAR = 0.2
"""This share shows that the design has rare levels."""
_NEARLY_LEAST, _ENOUGH_ARRIVALS = 1.01, 5
_LOWERED, _MOST_IDLE_ROUNDS = 0.999, 3
"""Those of steps 2 and 3. On real models, stricter rules take longer and miss no less."""


class _Found(NamedTuple):
    finalists: Candidates
    n_arrivals: Array  # (B,): the count of step 2
    n_idle: Array  # (B,): rounds since the scale was last lowered
    n_rounds: Array  # (B,)


@fused
def _nothing_found(like: Array, compare: int) -> _Found:
    """`like` is (B, p, m)."""
    bk, (members, p, _) = backend_of(like), like.shape
    zero = bk.full((members,), 0, like, bk.index_dtype)
    none = Candidates(
        coef=bk.full((members, compare, p), 0.0, like),
        scale=bk.full((members, compare), bk.xp.inf, like),
    )
    return _Found(finalists=none, n_arrivals=zero, n_idle=zero, n_rounds=zero)


@fused
def _with_round(before: _Found, ends: RoundEnds) -> _Found:
    """Steps 1 and 2."""
    bk, old = backend_of(before.n_rounds), before.finalists.scale
    xp = bk.xp
    finalists = best_distinct(
        joined(before.finalists, ends.candidates), old.shape[-1], drop_duplicates=True
    )
    least = finalists.scale[:, :1]
    # The scales of exact fits are rounding errors, which differ by more than any factor near one.
    limit = _NEARLY_LEAST * least + bk.eps(least) ** 0.75
    n_new = xp.sum(xp.astype(ends.scale_of_semifinalists < limit, bk.index_dtype), axis=-1)
    return _Found(
        finalists=finalists,
        n_arrivals=n_new + xp.where((old < limit)[:, 0], before.n_arrivals, 0),
        n_idle=xp.where((least < _LOWERED * old)[:, 0], 0, before.n_idle + 1),
        n_rounds=before.n_rounds + 1,
    )


def _next_round(
    members: Members,
    before: _Found,
    *,
    search: Search,
    key: Array,
    all_rows: bool,
    is_first: bool = False,
) -> _Found:
    bk = backend_of(key)
    _, p, m = members.sample.z.shape
    elements_each = search.trials * min(m, small_rows(p))
    at_once = max(bk.trial_elements(key) // elements_each, 1)
    # All fits that are still searching have had the same number of rounds.
    number = 0 if is_first else bk.xp.max(before.n_rounds)

    def of_chunk(chunk: tuple[Members, _Found]) -> _Found:
        members, before = chunk
        known = None if is_first else before.finalists
        return _with_round(
            before, one_round(members, known, search, key, number, all_rows=all_rows)
        )

    return bk.map_chunks(of_chunk, (members, before), at_once)


@fused
def _in_doubt(now: _Found, most_rounds: int) -> Array:
    """Step 3: (B,) the fits that get another round."""
    may_go_on = (now.n_rounds < most_rounds) & (now.n_idle < _MOST_IDLE_ROUNDS)
    return may_go_on & (now.n_arrivals < _ENOUGH_ARRIVALS)


def _in_rounds(members: Members, search: Search, key: Array, all_rows: bool) -> Candidates:
    bk, in_doubt = backend_of(key), partial(_in_doubt, most_rounds=search.rounds)
    next_round = partial(_next_round, search=search, key=key, all_rows=all_rows)

    def step(now: _Found) -> _Found:
        return bk.for_flagged(in_doubt(now), lambda own: next_round(*own), (members, now), now)

    found = _nothing_found(members.sample.z, search.compare)
    if search.rounds == 1:
        return next_round(members, found, is_first=True).finalists
    # Under XLA the first round is a turn of the loop, so that only one is compiled.
    if not bk.programs.compiles:
        found = next_round(members, found, is_first=True)
    return bk.loop(in_doubt, step, found).finalists


@fused
def _signs_of_rare_levels(
    points: Points, missed_rare_rows: Array, key: Array
) -> tuple[Array, Array]:
    """(B,): whether plain draws are mostly singular, and whether they often are."""
    share = singular_share(points, key)
    mostly, often = share > _MOSTLY_SINGULAR, share > _OFTEN_SINGULAR
    return missed_rare_rows | mostly, missed_rare_rows | often


def find_finalists(
    sample: SearchSample, missed_rare_rows: Array, search: Search, key: Array, *, all_rows: bool
) -> tuple[Candidates, Array]:
    """The finalists, in rising order of scale; and (B,) whether the design has rare levels.

    `missed_rare_rows` flags the fits whose random rows lacked a direction, such as a rare dummy's.
    """

    def searched(sample: SearchSample) -> tuple[Candidates, Array]:
        points = points_of(sample)
        mostly_singular, has_rare_levels = _signs_of_rare_levels(points, missed_rare_rows, key)
        members = Members(sample=sample, points=points, mostly_singular=mostly_singular)
        return _in_rounds(members, search, key, all_rows), has_rare_levels

    return in_single_if_safe(sample, searched)
