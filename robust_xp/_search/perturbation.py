"""Look for better optima of a trimmed sum of squares near the best ones so far.

Such optima lie close together, since the fit of a subset favours that subset's own rows.
In each round:

1. Fit random parts of the best optima's subsets (`neighbours.py`).
2. Give those fits a few concentration steps, which take them to neighbouring optima.
3. Keep the best distinct optima, old or new.
"""

from robust_xp._backends import Array, backend_of
from robust_xp._descent.step import OVER_RELAXATION
from robust_xp._search.candidates import Candidates, best_distinct, joined
from robust_xp._search.neighbours import neighbours
from robust_xp._search.refinement import Refiner

_PARTS, _STEPS, _KEPT = 96, 3, 16
"""In each round: the parts fitted, their steps, and how many then meet the old optima."""


def perturb_and_refine(refiner: Refiner, optima: Candidates, key: Array, rounds: int) -> Candidates:
    """As many optima as were given, in rising order of scale."""

    def one_round(number: Array, optima: Candidates) -> Candidates:
        new = neighbours(refiner, optima, key, number, parts=_PARTS, additions=0)
        new = refiner.refine(refiner.refine(new, _STEPS, OVER_RELAXATION), 1)
        new = best_distinct(refiner.rescale(new), _KEPT)
        both = refiner.rescale(refiner.refine(joined(optima, new), 1))
        return best_distinct(both, optima.scale.shape[-1], drop_duplicates=True)

    return backend_of(key).repeat(rounds, one_round, optima)
