"""The options of a search, and their defaults."""

from dataclasses import dataclass
from typing import NamedTuple

from robust_xp._search.criterion import Criterion

_CLEAN_SUBSAMPLES = 5
"""So many subsamples should be free of outliers when half the rows are outliers. A search in
rounds expects them of two rounds."""
_FEWEST_TRIALS, _MOST_TRIALS = 80, 200
"""Of a round. Fewer save next to nothing, and more are better spent on further rounds."""
_MOST_WORK = 250_000
"""Of trials times p². Beyond it each trial costs too much, and is too unlikely to be clean."""
_FEWEST_ROUNDS, _MOST_ROUNDS, _MOST_WORK_OF_ROUNDS = 2, 8, 32_000
"""Of a search that is in doubt. The last bounds the rounds times p², so wide models get few."""
_ONE_ROUND_TRIALS = 500
_FEW_ROWS_PER_COEFFICIENT = 12
"""With fewer, optima are narrow, and a round gets more trials."""


@dataclass(frozen=True, kw_only=True)
class Search:
    criterion: Criterion
    trials: int
    """Random subsamples in each round. With none, the fit descends from the user's start."""
    rounds: int
    """At most. One, if the user has given `trials`."""
    subsample: int
    """The rows in each."""
    refine: int
    """Refinement steps before candidates are compared."""
    compare: int
    """How many finalists descend on all the rows."""


class Effort(NamedTuple):
    trials: int
    rounds: int


def _useful_trials(p: int) -> int:
    # Each coefficient halves the chance that a subsample is clean.
    return min(_CLEAN_SUBSAMPLES * 2**p, _MOST_WORK // p**2)


def efforts(n: int, p: int) -> tuple[Effort, Effort]:
    """The defaults for a search in rounds, and for one that has a single round."""
    useful, has_few_rows = _useful_trials(p), n < _FEW_ROWS_PER_COEFFICIENT * p
    in_rounds = Effort(
        trials=min(max(useful // 2, _FEWEST_TRIALS), _MOST_TRIALS * (2 if has_few_rows else 1)),
        rounds=min(max(_MOST_WORK_OF_ROUNDS // p**2, _FEWEST_ROUNDS), _MOST_ROUNDS),
    )
    at_once = max(useful, _ONE_ROUND_TRIALS) if has_few_rows else _ONE_ROUND_TRIALS
    return in_rounds, Effort(trials=at_once, rounds=1)


def default_effort(criterion: Criterion, n: int, p: int, *, absorbs: bool = False) -> Effort:
    """A panel's search is of differences of rows, most of which it may reject. Like those of LTS,
    its optima are then too many to recur."""
    in_rounds, at_once = efforts(n, p)
    return in_rounds if criterion.has_recurring_optima and not absorbs else at_once
