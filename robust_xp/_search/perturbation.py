"""Look for better optima of a trimmed sum of squares near the best ones so far.

Such optima lie close together, since the fit of a subset favours that subset's own rows.
In each round:

1. Fit random parts of the best optima's subsets, from most of a subset down to about p of its rows.
2. Give those fits a few concentration steps, which take them to neighbouring optima.
3. Keep the best distinct optima, old or new.

Shapes: B fits of a batch, T candidates for each, p coefficients, m rows.
"""

from robust_xp._backends import Array, backend_of, fused
from robust_xp._descent.step import OVER_RELAXATION
from robust_xp._maths import random
from robust_xp._maths.random import Stream
from robust_xp._search.candidates import Candidates, best_distinct, joined
from robust_xp._search.refinement import Refiner

_PARTS, _STEPS, _KEPT = 96, 3, 16
"""In each round: the parts fitted, their steps, and how many then meet the old optima."""
_LARGEST_PART = 0.7
_WEIGHT_OF_OTHERS = 1e-3
"""That of a subset's rows outside the part. They determine whatever the part leaves open."""
_ROW_NUMBERS = 2**15
"""More than any sample has, so that a row's random number does not depend on the number of rows."""


@fused
def _fits_of_parts(refiner: Refiner, optima: Candidates, key: Array, round_number: Array) -> Array:
    bk, design = backend_of(key), refiner.design
    xp = bk.xp
    _, p, m = design.z.shape
    part = bk.arange(_PARTS, key)
    parent = part % optima.scale.shape[-1]
    cutoff = xp.take(refiner.cutoff(optima.coef), parent, axis=1)
    coef = xp.take(optima.coef, parent, axis=1)
    residuals = design.residuals(coef)

    # The parts' shares of their subsets fall geometrically.
    exponent = xp.astype(part, coef.dtype)[:, None] / _PARTS
    last_over_first = xp.minimum(p / _LARGEST_PART / refiner.cutoff_rank, 1.0)
    position = (part + round_number * _PARTS)[:, None] * _ROW_NUMBERS + bk.arange(m, key)
    uniform = random.uniform(
        random.quick_bits(random.word_of(key, Stream.PERTURBATION), position), coef
    )
    in_part = uniform < _LARGEST_PART * xp.exp(exponent * xp.log(last_over_first))

    # The cutoff is only good to a thousandth.
    in_subset = xp.astype(xp.abs(residuals) <= 1.001 * cutoff[..., None], coef.dtype)
    weights = xp.where(in_part, in_subset, _WEIGHT_OF_OTHERS * in_subset)
    return coef + refiner.weighted_fit(design.counted(weights), residuals)


def perturb_and_refine(refiner: Refiner, optima: Candidates, key: Array, rounds: int) -> Candidates:
    """As many optima as were given, in rising order of scale."""

    def one_round(number: Array, optima: Candidates) -> Candidates:
        new = refiner.to_refine(_fits_of_parts(refiner, optima, key, number))
        new = refiner.refine(refiner.refine(new, _STEPS, OVER_RELAXATION), 1)
        new = best_distinct(refiner.rescale(new), _KEPT)
        both = refiner.rescale(refiner.refine(joined(optima, new), 1))
        return best_distinct(both, optima.scale.shape[-1], drop_duplicates=True)

    return backend_of(key).repeat(rounds, one_round, optima)
