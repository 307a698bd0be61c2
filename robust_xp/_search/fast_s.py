"""Fast-S (Salibian-Barrera and Yohai 2006), with pruning: from many starts to a few finalists.

Ever fewer candidates are refined on ever more rows of the sample: on a *small* part, its first
max(128, 10p) rows; on a *medium* part of three times as many; and on the whole. A refinement step
is one of reweighted least squares, lengthened by `OVER_RELAXATION` after the first round.

1. Fit random subsamples of the whole sample. Rank them on the small part, give the best one step
   there, and keep a tenth (`subsample_starts.py`).
2. Only if few subsamples can be free of outliers, by default from seven coefficients on: add fits
   of halves of the rows (`half_samples.py`), take round 3's first step, and keep two fifths.
3. Take `refine` + 1 steps on the medium part, and keep the best distinct *semifinalists*.
4. Take four steps on the whole sample. The best `compare` distinct ones are the finalists.

Shapes: B fits of a batch, T candidates for each, p coefficients, m rows of the sample.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._descent.step import OVER_RELAXATION
from robust_xp._search.candidates import Candidates, best_distinct, joined
from robust_xp._search.half_samples import half_sample_fits
from robust_xp._search.precision import in_single_if_safe
from robust_xp._search.refinement import Refiner
from robust_xp._search.sample import SearchSample
from robust_xp._search.settings import USUAL_TRIALS, Search
from robust_xp._search.subsample_starts import CHUNK_MULTIPLE, subsample_starts
from robust_xp._search.subsamples import Points, points_of, singular_share

_CLEAN_SUBSAMPLES = 5
"""If fewer are to be expected when half the rows are outliers, round 2 is run."""
_MOSTLY_SINGULAR = 0.6
"""From this share of singular plain draws, some subsamples are built to be nonsingular."""
_OFTEN_SINGULAR = 0.2
"""This share shows that the design has rare levels."""
_LAST_STEPS = 4


class _Members(NamedTuple):
    """What the search needs of each fit of a batch."""

    sample: SearchSample
    points: Points
    mostly_singular: Array  # (B,)


def _first_rows(p: int) -> int:
    return max(128, 10 * p)


def _refined(refiner: Refiner, candidates: Candidates, steps: int) -> Candidates:
    return refiner.rescale(refiner.refine(candidates, steps, OVER_RELAXATION))


def _rounds(members: _Members, search: Search, key: Array, all_rows: bool) -> Candidates:
    sample, criterion = members.sample, search.criterion
    _, p, m = sample.z.shape
    whole = sample.refiner(sample.design.with_pair_products(), criterion)
    # A part of more than three quarters saves too little.
    small, medium = (
        whole if rows > 0.75 * m else sample.refiner(whole.design.first(rows), criterion)
        for rows in (_first_rows(p), 3 * _first_rows(p))
    )

    candidates = subsample_starts(small, members.points, members.mostly_singular, search, key)
    n_semifinalists = max(
        criterion.semifinalists_for_each * search.compare, candidates.scale.shape[-1] // 8
    )

    steps = search.refine + 1
    if min(search.trials, USUAL_TRIALS) * 0.5**search.subsample < _CLEAN_SUBSAMPLES:
        coef = backend_of(key).xp.concat([candidates.coef, half_sample_fits(medium)], axis=1)
        candidates = _refined(medium, medium.to_refine(coef), 1)
        candidates = best_distinct(candidates, max(2 * coef.shape[1] // 5, n_semifinalists))
        steps -= 1
    elif medium is not small:
        candidates = medium.to_refine(candidates.coef)

    candidates = best_distinct(_refined(medium, candidates, steps), n_semifinalists)

    if whole is not medium:
        candidates = whole.to_refine(candidates.coef)
    candidates = _refined(whole, candidates, criterion.last_steps(_LAST_STEPS, all_rows=all_rows))
    finalists = best_distinct(candidates, search.compare, drop_duplicates=True)
    return criterion.polished(whole, finalists, key) if all_rows else finalists


def find_finalists(
    sample: SearchSample, missed_rare_rows: Array, search: Search, key: Array, *, all_rows: bool
) -> tuple[Candidates, Array]:
    """The finalists, in rising order of scale; and (B,) whether the design has rare levels.

    `missed_rare_rows` flags the fits whose random rows lacked a direction, such as a rare dummy's.
    """
    bk = backend_of(key)
    _, p, m = sample.z.shape
    elements_each = search.trials * min(m, _first_rows(p))
    at_once = max(CHUNK_MULTIPLE * bk.chunk_elements(key) // elements_each, 1)

    def searched(sample: SearchSample) -> tuple[Candidates, Array]:
        points = points_of(sample)
        singular = singular_share(points, key)
        mostly_singular = missed_rare_rows | (singular > _MOSTLY_SINGULAR)
        members = _Members(sample=sample, points=points, mostly_singular=mostly_singular)
        found = bk.map_chunks(lambda part: _rounds(part, search, key, all_rows), members, at_once)
        return found, missed_rare_rows | (singular > _OFTEN_SINGULAR)

    return in_single_if_safe(sample, searched)


def with_start(finalists: Candidates, refiner: Refiner, start: Array) -> Candidates:
    """With the user's (B, 1, p) start as one more finalist, refined as in round 4."""
    return joined(_refined(refiner, refiner.to_rank(start), _LAST_STEPS), finalists)
