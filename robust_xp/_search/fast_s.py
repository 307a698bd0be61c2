"""Fast-S's search: from many starts to a few finalists, on growing parts of the sample."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._descent.concentration import STRETCH
from robust_xp._maths.linalg import choose
from robust_xp._maths.losses import Bisquare, Loss
from robust_xp._maths.trimming import subset_size
from robust_xp._maths.tuning import breakdown_of, with_breakdown
from robust_xp._preparation.sampling import sample_size
from robust_xp._search.candidates import Candidates, Pool, Trial, best, best_distinct, joined
from robust_xp._search.half_samples import half_sample_fits
from robust_xp._search.precision import in_single_if_safe
from robust_xp._search.shaking import shake
from robust_xp._search.subsamples import (
    Points,
    fit_subsamples,
    nonsingular_draws,
    plain_draws,
    points_of,
    singular_share,
)

_USUAL_TRIALS = 500
_FEW_ROWS_EACH = 12
_EXTRA_WORK = 250_000
"""With few rows a coefficient, optima are narrow, and trials are added up to this over p². Beyond
that each costs too much, and is too unlikely to be clean."""
_CLEAN_DRAWS = 5
"""With fewer clean subsamples to expect among half bad rows, starts that need no luck are added."""
_MOSTLY_SINGULAR = 0.6
"""From this share of singular plain draws, subsamples are built row by row."""
_BUILDING_WORK = 2_000_000
_FEWEST_BUILT, _LEAST_SHARE_BUILT = 100, 0.1
"""Few are built, since that favours long rows. Each costs p³, so with many levels fewer still are,
and moving the levels does more good."""
_MOST_REFINED, _MOST_KEPT = 4000, 400
"""Bounds on memory, however many trials there are."""
_CHUNKS = 4
"""Trials have few temporaries, mostly float32, and so may take this many usual chunks."""
_LAST_STEPS = 4
_SHAKES = 4
"""Rounds for least trimmed squares. On more rows than the usual sample, half as many."""


@dataclass(frozen=True)
class Search:
    loss: Loss
    trials: int
    """With none, the fit descends from the user's start."""
    subsample: int
    refine: int
    compare: int
    keep: float | None = None
    """For least trimmed squares, whose `loss` trims as much at the normal."""

    @property
    def breakdown(self) -> float:
        return breakdown_of(self.loss) if self.keep is None else 1 - self.keep

    def allowance(self, n: Array, p: Array) -> Array:
        """How many rows may be anywhere while the scale stays bounded."""
        return self.breakdown * (n - p) if self.keep is None else n - subset_size(n, p, self.keep)

    @property
    def ranking(self) -> Loss:
        """The loss that starts are ranked by. The bisquare stands in for dearer smooth ones."""
        if self.keep is not None or isinstance(self.loss, Bisquare):
            return self.loss
        return with_breakdown(self.breakdown)


def default_trials(n: int, p: int) -> int:
    # Each coefficient halves the chance of a good draw.
    wanted = min(5 * 2**p, _EXTRA_WORK // p**2) if n < _FEW_ROWS_EACH * p else 0
    return max(wanted, _USUAL_TRIALS)


def _first_rows(p: int) -> int:
    return max(128, 10 * p)


def _best_of(
    count: int, keep: int, size: int, make: Callable[[Array], Candidates], like: Array
) -> Candidates:
    """The best `keep` of `count` numbered candidates, which are made at most `size` at a time."""
    bk = backend_of(like)
    xp = bk.xp
    members, p, _ = like.shape
    chunks = -(-count // size)
    if chunks == 1:
        made = make(bk.arange(count, like))
        return made if keep == count else best(made, keep)
    size = -(-count // chunks)

    def chunk(index: Array) -> Candidates:
        numbers = bk.arange(size, like) + index * size
        coef, scale = make(xp.minimum(numbers, count - 1))
        return Candidates(coef, xp.where(numbers < count, scale, xp.inf))

    nobody = Candidates(
        bk.full((members, keep, p), 0.0, like), bk.full((members, keep), xp.inf, like)
    )
    return bk.fold(chunks, chunk, lambda leaders, new: best(joined(leaders, new), keep), nobody)


def _subsample_starts(
    trial: Trial, points: Points, singular: Array, search: Search, key: Array
) -> Candidates:
    """Fit the subsamples, refine the best third once, and keep a tenth."""
    bk = backend_of(key)
    xp = bk.xp
    z = trial.design.z
    members, p, m = z.shape
    elements = members * max(m, p * search.subsample // 4)
    size = max(_CHUNKS * bk.chunk_elements(key) // elements, 16)
    (building,) = bk.prefetch(singular)
    affordable = min(max(_BUILDING_WORK / p**3, _FEWEST_BUILT), _USUAL_TRIALS / 2)
    share = min(max(affordable / search.trials, _LEAST_SHARE_BUILT), 0.5)

    def fitted(trials: Array) -> Candidates:
        plain = plain_draws(points, key, trials, search.subsample)

        def built() -> Array:
            count = math.ceil(share * trials.shape[0])
            rows = nonsingular_draws(points, key, trials[:count])
            if search.subsample > p:
                rows = xp.concat([rows, plain[:, :count, p:]], axis=-1)
            if count < trials.shape[0]:
                rows = xp.concat([rows, plain[:, count:, :]], axis=1)
            return choose(singular, rows, plain)

        return trial.start(fit_subsamples(points, bk.when(building, built, plain, rare=True)))

    keep = min(max(min(search.trials // 10, _MOST_KEPT), 2 * search.compare), search.trials)
    promising = max(min(search.trials // 3, _MOST_REFINED), keep)
    field = _best_of(search.trials, promising, size, fitted, z)

    def refined(numbers: Array) -> Candidates:
        part = Candidates(*(xp.take(values, numbers, axis=1) for values in field))
        return trial.solve_scales(trial.refine(part, min(search.refine, 1)), 1)

    # Distinct ones, since many may have reached the optimum that these rows happen to favour.
    return best_distinct(_best_of(promising, promising, size, refined, z), keep)


def _advanced(trial: Trial, field: Candidates, steps: int) -> Candidates:
    return trial.solve_scales(trial.refine(field, steps, STRETCH), 1)


def _search(
    pool: Pool, points: Points, singular: Array, search: Search, shakes: int, key: Array
) -> Candidates:
    xp = namespace_of(key)
    _, p, m = pool.z.shape
    whole = pool.trial(pool.design.with_pair_products(), search.ranking)
    first, second = (
        whole if rows > 0.75 * m else pool.trial(whole.design.first(rows), search.ranking)
        for rows in (_first_rows(p), 3 * _first_rows(p))
    )
    field = _subsample_starts(first, points, singular, search, key)
    spare = 4 if search.keep is None else 2  # Least trimmed squares compares more by default.
    last, steps = max(spare * search.compare, field.scale.shape[-1] // 8), search.refine + 1
    if min(search.trials, _USUAL_TRIALS) * 0.5**search.subsample < _CLEAN_DRAWS:
        field = second.resume(xp.concat([field.coef, half_sample_fits(second)], axis=1))
        field, steps = _advanced(second, field, 1), search.refine
        field = best_distinct(field, max(2 * field.scale.shape[-1] // 5, last))
    elif second is not first:
        field = second.resume(field.coef)
    field = best_distinct(_advanced(second, field, steps), last)
    field = field if second is whole else whole.resume(field.coef)
    # A sample's own trimmed optimum is too noisy to be worth reaching.
    steps = _LAST_STEPS if search.keep is None or shakes else _LAST_STEPS // 2
    field = best_distinct(_advanced(whole, field, steps), search.compare, mark=True)
    return shake(whole, field, key, shakes) if shakes else field


def with_start(finalists: Candidates, pool: Pool, search: Search, start: Array) -> Candidates:
    """With a (B, 1, p) start as one more of them, refined as they were."""
    trial = pool.trial(pool.design, search.ranking)
    return joined(_advanced(trial, trial.start(start), _LAST_STEPS), finalists)


def _finalists(
    pool: Pool, lacking: Array, search: Search, shakes: int, key: Array
) -> tuple[Candidates, Array]:
    bk, (_, p, m) = backend_of(key), pool.z.shape
    points = points_of(pool)
    singular = singular_share(points, key)
    parts = pool, points, lacking | (singular > _MOSTLY_SINGULAR)
    per_member = search.trials * min(m, _first_rows(p))
    together = max(_CHUNKS * bk.chunk_elements(key) // per_member, 1)
    finalists = bk.map_chunks(
        lambda a: _search(a[0], a[1], a[2], search, shakes, key), parts, together
    )
    return finalists, lacking | (singular > _MOSTLY_SINGULAR / 3)


def find_finalists(
    pool: Pool, lacking: Array, search: Search, key: Array, *, all_rows: bool
) -> tuple[Candidates, Array]:
    """The best `compare` starts, in rising order of scale, and whether there are rare levels."""
    (_, p, m), shakes = pool.z.shape, 0
    if all_rows and search.keep is not None:
        shakes = _SHAKES if m <= sample_size(p) else _SHAKES // 2
    return in_single_if_safe(pool, lambda rows: _finalists(rows, lacking, search, shakes, key))
