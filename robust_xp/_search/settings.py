"""The options of a search."""

from dataclasses import dataclass

from robust_xp._search.criterion import Criterion

USUAL_TRIALS = 500
_FEW_ROWS_PER_COEFFICIENT = 12
"""With fewer, optima are narrow, and trials are added."""
_MOST_EXTRA_WORK = 250_000
"""Of trials times p². Beyond it each trial costs too much, and is too unlikely to be clean."""


@dataclass(frozen=True, kw_only=True)
class Search:
    criterion: Criterion
    trials: int
    """How many random subsamples are fitted. With none, the fit descends from the user's start."""
    subsample: int
    """The rows in each."""
    refine: int
    """Refinement steps before candidates are compared."""
    compare: int
    """How many finalists descend on all the rows."""


def default_trials(n: int, p: int) -> int:
    if n >= _FEW_ROWS_PER_COEFFICIENT * p:
        return USUAL_TRIALS
    # Each coefficient halves the chance that a subsample is clean.
    return max(min(5 * 2**p, _MOST_EXTRA_WORK // p**2), USUAL_TRIALS)
