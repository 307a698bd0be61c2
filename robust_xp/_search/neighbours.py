"""Starts near known optima, which lead to the optima next to those.

An optimum holds on to the rows that it fits, and never returns to one that it has rejected. So its
neighbours are fits with the weights of that optimum, but changed in one of two ways:

1. Keep a random part of its rows, from most of them down to about p.
2. Add one of its rejected rows, with so much weight that the fit passes through it. Rows of high
   leverage are drawn more often, since they can be reached at the least cost to the others.

Shapes: B fits of a batch, T starts for each, p coefficients, m rows.
"""

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._maths import random
from robust_xp._maths.random import Stream
from robust_xp._search.candidates import Candidates
from robust_xp._search.refinement import Refiner

_LARGEST_PART = 0.7
_WEIGHT_OF_OTHERS = 1e-3
"""That of the rows outside a part. They determine whatever the part leaves open."""
_WEIGHT_OF_ADDED = 100.0
_ROW_NUMBERS = 2**15
"""More than any sample has, so that a row's random number does not depend on the number of rows."""


def _in_parts(refiner: Refiner, weights: Array, uniform: Array) -> Array:
    """Way 1. The parts' shares fall geometrically."""
    bk, count, p = backend_of(weights), weights.shape[1], refiner.design.z.shape[1]
    xp = bk.xp
    exponent = bk.arange(count, weights, weights.dtype)[:, None] / count
    last_over_first = xp.minimum(p / _LARGEST_PART / refiner.cutoff_rank, 1.0)
    in_part = uniform < _LARGEST_PART * xp.exp(exponent * xp.log(last_over_first))
    return xp.where(in_part, weights, _WEIGHT_OF_OTHERS * weights)


def _with_a_rejected_row(refiner: Refiner, weights: Array, uniform: Array) -> Array:
    """Way 2."""
    xp, design = namespace_of(weights), refiner.design
    length = xp.sqrt(xp.sum(design.z * design.z, axis=1, keepdims=True))
    if design.counts is not None:
        length = xp.where(design.counts > 0, length, 0.0)
    priority = xp.where(weights > 0, 0.0, length / uniform)
    is_added = (priority == xp.max(priority, axis=-1, keepdims=True)) & (priority > 0)
    return xp.where(is_added, _WEIGHT_OF_ADDED * xp.max(weights, axis=-1, keepdims=True), weights)


@fused
def neighbours(
    refiner: Refiner,
    optima: Candidates,
    key: Array,
    number: Array | int,
    *,
    parts: int,
    additions: int,
) -> Candidates:
    """So many starts of each way, from the `optima` in turn. Each `number` gives other ones."""
    bk, design = backend_of(key), refiner.design
    xp = bk.xp
    start = bk.arange(parts + additions, key)
    coef = xp.take(optima.coef, start % optima.scale.shape[-1], axis=1)
    scale = optima.scale[:, :1] + xp.zeros_like(coef[..., 0])  # Duplicates have no scale.
    residuals = design.residuals(coef)
    _, old = refiner.reweigh(residuals * residuals, scale)

    first_position = (start + number * start.shape[0])[:, None] * _ROW_NUMBERS
    position = first_position + bk.arange(residuals.shape[-1], key)
    uniform = random.uniform(
        random.quick_bits(random.word_of(key, Stream.PERTURBATION), position), coef
    )
    weights = _in_parts(refiner, old[:, :parts, :], uniform[:parts, :])
    if additions:
        added = _with_a_rejected_row(refiner, old[:, parts:, :], uniform[parts:, :])
        weights = xp.concat([weights, added], axis=1)
    return Candidates(coef=coef + refiner.weighted_fit(weights, residuals), scale=scale)
