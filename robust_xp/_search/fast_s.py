"""One round of Fast-S (Salibian-Barrera and Yohai 2006), with pruning.

Ever fewer candidates are refined on ever more rows of the sample: on a *small* part, its first
max(128, 10p) rows; on a *medium* part of three times as many; and on the whole. A refinement step
is one of reweighted least squares, lengthened by `OVER_RELAXATION` after the first stage.

1. Fit random subsamples of the whole sample. Rank them on the small part, give the best one step
   there, and keep a tenth (`subsample_starts.py`).
2. Unless there are so many subsamples that some are surely free of outliers: add fits of halves of
   the rows (`half_samples.py`), take stage 3's first step, and keep two fifths.
3. Take `refine` + 1 steps on the medium part, and keep the best distinct *semifinalists*.
4. After the first round, add starts near the best optima so far (`neighbours.py`). Take four steps
   on the whole sample.

Shapes: B fits of a batch, T candidates for each, p coefficients, m rows of the sample.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._descent.step import OVER_RELAXATION
from robust_xp._search.candidates import Candidates, best_distinct, joined
from robust_xp._search.criterion import Criterion
from robust_xp._search.half_samples import half_sample_fits
from robust_xp._search.neighbours import neighbours
from robust_xp._search.refinement import Refiner
from robust_xp._search.sample import SearchSample
from robust_xp._search.settings import Search
from robust_xp._search.subsample_starts import subsample_starts
from robust_xp._search.subsamples import Points

_LAST_STEPS = 4
_AMPLE_TRIALS, _MOST_ROWS_FOR_AMPLE = 500, 6
"""Of so many subsamples of up to so many rows, eight are clean even if half the rows are bad."""
_WORTH_A_CUT = 0.75
"""Keeping more than this share of the rows, or of the candidates, saves less than it costs."""
_PARTS, _ADDITIONS = 24, 24
"""The starts of each kind in stage 4. On hard real models, more find no more."""


class Members(NamedTuple):
    """What the search needs of each fit of a batch."""

    sample: SearchSample
    points: Points
    mostly_singular: Array  # (B,)


class RoundEnds(NamedTuple):
    candidates: Candidates
    scale_of_semifinalists: Array  # (B, T): of those that owe nothing to an earlier round


class _Parts(NamedTuple):
    """A part that would have nearly all the rows is the whole."""

    small: Refiner
    medium: Refiner
    whole: Refiner


def small_rows(p: int) -> int:
    return max(128, 10 * p)


def _parts(sample: SearchSample, criterion: Criterion) -> _Parts:
    _, p, m = sample.z.shape
    whole = sample.refiner(sample.design.with_pair_products(), criterion)
    small, medium = (
        whole if rows > _WORTH_A_CUT * m else sample.refiner(whole.design.first(rows), criterion)
        for rows in (small_rows(p), 3 * small_rows(p))
    )
    return _Parts(small=small, medium=medium, whole=whole)


def _refined(refiner: Refiner, candidates: Candidates, steps: int) -> Candidates:
    return refiner.rescale(refiner.refine(candidates, steps, OVER_RELAXATION))


def _pruned(refiner: Refiner, candidates: Candidates, steps: int, keep: int) -> Candidates:
    """The best distinct ones after so many steps; or all of them, if few would be dropped."""
    if keep > _WORTH_A_CUT * candidates.scale.shape[-1]:
        return refiner.refine(candidates, steps, OVER_RELAXATION)
    return best_distinct(_refined(refiner, candidates, steps), keep)


def _semifinalists(
    members: Members, parts: _Parts, search: Search, key: Array, number: Array | int
) -> Candidates:
    """Stages 1 to 3, with scales for the whole sample."""
    small, medium, whole = parts
    candidates = subsample_starts(
        small, members.points, members.mostly_singular, search, key, number * search.trials
    )
    keep = max(
        search.criterion.semifinalists_for_each * search.compare, candidates.scale.shape[-1] // 8
    )

    steps = search.refine + 1
    if search.trials < _AMPLE_TRIALS or search.subsample > _MOST_ROWS_FOR_AMPLE:
        halves = half_sample_fits(medium, number)
        coef = backend_of(key).xp.concat([candidates.coef, halves], axis=1)
        candidates = _pruned(medium, medium.to_refine(coef), 1, max(2 * coef.shape[1] // 5, keep))
        steps -= 1
    elif medium is not small:
        candidates = medium.to_refine(candidates.coef)

    candidates = _pruned(medium, candidates, steps, keep)
    return candidates if medium is whole else whole.to_refine(candidates.coef)


def one_round(
    members: Members,
    known: Candidates | None,
    search: Search,
    key: Array,
    number: Array | int,
    *,
    all_rows: bool,
) -> RoundEnds:
    """Each `number` has starts of its own. `known` are the best optima of earlier rounds."""
    criterion, parts = search.criterion, _parts(members.sample, search.criterion)
    starts = _semifinalists(members, parts, search, key, number)
    n_semifinalists = starts.scale.shape[-1]
    if known is not None:
        near = neighbours(parts.whole, known, key, number, parts=_PARTS, additions=_ADDITIONS)
        starts = joined(starts, near)
    ends = _refined(parts.whole, starts, criterion.last_steps(_LAST_STEPS, all_rows=all_rows))
    return RoundEnds(
        candidates=criterion.polished(parts.whole, ends, search.compare, key) if all_rows else ends,
        scale_of_semifinalists=ends.scale[:, :n_semifinalists],
    )


def with_start(finalists: Candidates, refiner: Refiner, start: Array) -> Candidates:
    """With the user's (B, 1, p) start as one more finalist, refined as in stage 4."""
    return joined(_refined(refiner, refiner.to_rank(start), _LAST_STEPS), finalists)
