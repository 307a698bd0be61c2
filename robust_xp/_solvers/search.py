"""Fast-S's search: from many starts to a few finalists, on growing parts of the sample."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from .._backends import Array, backend_of
from .._kernels.design import Design
from .._kernels.linalg import choose
from .._kernels.losses import Bisquare
from . import subsamples
from .screen import Candidates, Screen, best, best_distinct, joined, screen_on
from .starts import half_sample_fits
from .subsamples import Pool

_EXTRA_STEPS = 4
_STRETCH = 1.9
"""Reweighting minimises a quadratic that lies above the objective, so any step short of twice its
length still descends. Near an optimum that almost doubles its pace."""
_SAME_START = 0.3
"""Candidates whose fitted values are within so many scales are taken to share an optimum."""
_MOST_REFINED = 4000


@dataclass(frozen=True)
class Search:
    loss: Bisquare
    trials: int
    subsample: int
    refine: int
    compare: int


def default_trials(n: int, p: int) -> int:
    """500, and more as p grows; many more with few rows a coefficient, where optima are narrow."""
    usual = min(500 + 10 * max(p - 10, 0), 2000)
    if n >= 12 * p:
        return usual
    # Each coefficient halves the chance of a good draw, until no affordable number would help.
    return max(usual, min(5 * 2**p, 5000, 2_000_000 // (p * p)))


class Arena(NamedTuple):
    """The sample in working coordinates, and what the search must know about it."""

    z: Array  # (B, p, m)
    y: Array  # (B, 1, m)
    counts: Array | None  # (B, 1, m)
    aliased: Array  # (B, p)
    rare_levels: Array  # (B,): whether subsamples must be built to be nonsingular
    drawn: Array  # (B, 1)
    n_rows: Array  # (B, 1): rows in use in the whole data
    share: Array  # (B, 1): (n − p)B / n


def _first_rows(p: int) -> int:
    return max(128, 10 * p)


def _best_of(
    count: int, keep: int, size: int, make: Callable[[Array], Candidates], pool: Pool
) -> Candidates:
    """The best `keep` of `count` numbered candidates, which are made at most `size` at a time."""
    bk = backend_of(pool.y)
    xp, (members, _, p) = bk.xp, pool.z.shape
    chunks = -(-count // size)
    if chunks == 1:
        return best(make(bk.arange(count, pool.y)), keep)
    size = -(-count // chunks)

    def chunk(index: Array, leaders: Candidates) -> Candidates:
        numbers = bk.arange(size, pool.y) + index * size
        found = make(bk.at_most(numbers, count - 1))
        found = found._replace(scale=xp.where(numbers < count, found.scale, xp.inf))
        return best(joined(leaders, found), keep)

    nobody = Candidates(
        bk.full((members, keep, p), 0.0, pool.y), bk.full((members, keep), xp.inf, pool.y)
    )
    return bk.repeat(chunks, chunk, nobody)


def _first_round(
    screen: Screen, pool: Pool, rare: Array, search: Search, key: Array, keep: int
) -> Candidates:
    """Fit every subsample, refine the best third of them once, and keep the best."""
    bk = backend_of(key)
    members, p, m = screen.design.z.shape
    size = max(bk.chunk_elements(key) // (members * max(m, p * search.subsample // 4)), 16)
    constructing = bk.decide(rare)

    def fitted(trials: Array) -> Candidates:
        rows = plain = subsamples.plain_draws(pool, key, trials, search.subsample)
        if constructing is not False:
            build = functools.partial(subsamples.nonsingular_draws, pool, key, trials, plain)
            rows = choose(rare, bk.when(constructing, build, plain), plain)
        return screen.start(subsamples.fit_subsamples(pool, rows))

    promising = max(min(search.trials // 3, _MOST_REFINED), keep)
    field = _best_of(search.trials, promising, size, fitted, pool)

    def refined(numbers: Array) -> Candidates:
        part = Candidates(*(bk.xp.take(values, numbers, axis=1) for values in field))
        return screen.solve_scales(screen.refine(part, min(search.refine, 1)), 2)

    return _best_of(promising, keep, size, refined, pool)


def _rounds(arena: Arena, search: Search, key: Array) -> Candidates:
    design = Design(arena.z, arena.y, arena.counts)
    p, m = arena.z.shape[1:]

    @functools.cache
    def screen(rows: int) -> Screen:
        return screen_on(design, rows, search.loss, arena.share, arena.drawn, arena.n_rows)

    pool = subsamples.make_pool(design, arena.drawn[:, 0], arena.aliased)
    rare = arena.rare_levels
    keep = min(max(min(search.trials // 10, 400), 2 * search.compare), search.trials)
    leaders = _first_round(screen(min(m, _first_rows(p))), pool, rare, search, key, keep)

    whole = screen(m)
    field = whole.start(backend_of(key).xp.concat([leaders.coef, half_sample_fits(whole)], axis=1))
    field = whole.solve_scales(whole.refine(field, search.refine + 1, _STRETCH), 2)
    field = best_distinct(field, max(4 * search.compare, keep // 8), _SAME_START)
    field = whole.solve_scales(whole.refine(field, _EXTRA_STEPS, _STRETCH), 1)
    return best_distinct(field, search.compare, _SAME_START)


def find_finalists(arena: Arena, search: Search, key: Array) -> Candidates:
    """The best `compare` starts, in rising order of scale."""
    bk, (_, p, m) = backend_of(key), arena.z.shape
    per_member = min(search.trials, 500) * min(m, _first_rows(p))
    together = max(2 * bk.chunk_elements(key) // per_member, 1)
    return bk.map_chunks(lambda part: _rounds(part, search, key), arena, together)
