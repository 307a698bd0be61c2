"""The first stage of Fast-S: from many random subsamples to a tenth as many candidates.

1. Draw `trials` subsamples, and fit least squares to each. If plain draws are mostly singular, as
   with rare dummies, build some of them row by row to be nonsingular.
2. Give the best third one refinement step.
3. Keep the best tenth, preferring those that differ from each other.

Shapes: B fits of a batch, T candidates for each, p coefficients, m rows.
"""

import math
from collections.abc import Callable

from robust_xp._backends import Array, backend_of
from robust_xp._backends.trees import tree_map
from robust_xp._search.candidates import Candidates, best, best_distinct, joined
from robust_xp._search.refinement import Refiner
from robust_xp._search.settings import Search
from robust_xp._search.subsamples import Points, fit_subsamples, nonsingular_draws, plain_draws

_BUILDING_WORK = 2_000_000
"""A bound on p³ times the number of subsamples that are built row by row. So with many levels few
are built, and moving levels does the rest."""
_FEWEST_BUILT, _MOST_BUILT, _LEAST_SHARE_BUILT = 100, 250, 0.1
_MOST_SHARE_BUILT = 0.5
"""Building favours rows of high leverage, so the other subsamples stay plain."""
_MOST_REFINED, _MOST_KEPT = 4000, 400
"""Bounds on memory, however many trials there are."""


def _best_in_chunks(
    make: Callable[[Array], Candidates], like: Array, *, count: int, keep: int, chunk_size: int
) -> Candidates:
    """The best `keep` of `make(numbers)`, for the numbers below `count`. `like` is (B, p, m)."""
    bk = backend_of(like)
    xp = bk.xp
    members, p, _ = like.shape
    chunks = -(-count // chunk_size)
    if chunks == 1:
        made = make(bk.arange(count, like))
        return made if keep == count else best(made, keep)
    size = -(-count // chunks)

    def chunk(index: Array) -> Candidates:
        numbers = bk.arange(size, like) + index * size
        made = make(xp.minimum(numbers, count - 1))
        return made._replace(scale=xp.where(numbers < count, made.scale, xp.inf))

    none_yet = Candidates(
        coef=bk.full((members, keep, p), 0.0, like), scale=bk.full((members, keep), xp.inf, like)
    )
    return bk.fold(chunks, chunk, lambda so_far, new: best(joined(so_far, new), keep), none_yet)


def _with_built_subsamples(
    plain: Array, points: Points, trials: Array, search: Search, key: Array
) -> Array:
    """The (B, T, subsample) rows of `plain` draws, of which the first are made nonsingular."""
    xp, p = backend_of(key).xp, points.z.shape[-1]
    affordable = min(max(_BUILDING_WORK / p**3, _FEWEST_BUILT), _MOST_BUILT)
    share = min(max(affordable / search.trials, _LEAST_SHARE_BUILT), _MOST_SHARE_BUILT)
    count = math.ceil(share * trials.shape[0])
    rows = nonsingular_draws(points, key, trials[:count])
    if search.subsample > p:
        rows = xp.concat([rows, plain[:, :count, p:]], axis=-1)
    if count < trials.shape[0]:
        rows = xp.concat([rows, plain[:, count:, :]], axis=1)
    return rows


def subsample_starts(
    refiner: Refiner,
    points: Points,
    mostly_singular: Array,
    search: Search,
    key: Array,
    first_trial: Array | int,
) -> Candidates:
    """The trials are numbered from `first_trial`, and a trial's number decides its rows."""
    bk, z = backend_of(key), refiner.design.z
    xp = bk.xp
    members, p, m = z.shape
    elements_each = members * max(m, p * search.subsample // 4)
    chunk_size = max(bk.trial_elements(key) // elements_each, 16)

    def fitted(numbers: Array) -> Candidates:
        trials = numbers + first_trial
        plain = plain_draws(points, key, trials, search.subsample)

        def built(own: tuple[Array, Points]) -> Array:
            return _with_built_subsamples(*own, trials, search, key)

        rows = bk.for_flagged(mostly_singular, built, (plain, points), plain, rare=True)
        return refiner.to_rank(fit_subsamples(points, rows))

    n_kept = min(max(min(search.trials // 10, _MOST_KEPT), 2 * search.compare), search.trials)
    n_refined = max(min(search.trials // 3, _MOST_REFINED), n_kept)
    promising = _best_in_chunks(
        fitted, z, count=search.trials, keep=n_refined, chunk_size=chunk_size
    )

    def refined(numbers: Array) -> Candidates:
        part = promising
        if numbers.shape[0] < n_refined:
            part = tree_map(lambda values: xp.take(values, numbers, axis=1), promising)
        return refiner.rescale(refiner.refine(part, min(search.refine, 1)))

    all_refined = _best_in_chunks(
        refined, z, count=n_refined, keep=n_refined, chunk_size=chunk_size
    )
    # Distinct ones, since many may have reached the optimum that these few rows happen to favour.
    return best_distinct(all_refined, n_kept)
