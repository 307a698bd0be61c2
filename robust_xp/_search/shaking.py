"""Look for better optima of a trimmed sum of squares near the best ones so far.

Such optima lie close together, since a subset's fit favours its own rows. A fit of only some of
those rows escapes that, and its concentration steps end in a neighbour.
"""

from robust_xp._backends import Array, backend_of, fused
from robust_xp._descent.concentration import STRETCH
from robust_xp._maths import random
from robust_xp._maths.random import Stream
from robust_xp._search.candidates import Candidates, Trial, best_distinct, joined

SHAKEN_UP_TO = 6000
"""Only the objective of all the rows is worth shaking. On more, its optima hardly differ."""
_STARTS, _STEPS, _KEPT = 96, 3, 16
_MOST_OF_SUBSET = 0.7
"""The starts of a round fit from this share of their subset down to about p of its rows."""
_FAINT = 1e-3
"""The weight of the subset's other rows, which fix whatever those leave open."""
_ROW_NUMBERS = 2**15
"""More than any sample has, so that padding changes no row's draw."""


@fused
def _shaken(trial: Trial, leaders: Candidates, key: Array, turn: Array) -> Array:
    bk = backend_of(key)
    xp = bk.xp
    design = trial.design
    _, p, m = design.z.shape
    place = bk.arange(_STARTS, key)
    parent = place % leaders.scale.shape[-1]
    cut = xp.take(trial.deciding_residual(leaders.coef), parent, axis=1)
    coef = xp.take(leaders.coef, parent, axis=1)
    residuals = design.residuals(coef)
    depth = xp.astype(place, coef.dtype)[:, None] / _STARTS
    fewest = xp.minimum(p / _MOST_OF_SUBSET / trial.rank, 1.0)
    position = (place + turn * _STARTS)[:, None] * _ROW_NUMBERS + bk.arange(m, key)
    luck = random.uniform(random.quick_bits(random.word_of(key, Stream.SHAKE), position), coef)
    drawn = luck < _MOST_OF_SUBSET * xp.exp(depth * xp.log(fewest))
    inside = xp.astype(xp.abs(residuals) <= (1 + _FAINT) * cut[..., None], coef.dtype)
    weights = xp.where(drawn, inside, _FAINT * inside)
    return coef + trial.weighted_step(design.counted(weights), residuals)


def shake(trial: Trial, leaders: Candidates, key: Array, rounds: int) -> Candidates:
    """As many of the best distinct optima, in rising order of scale."""

    def one_round(turn: Array, leaders: Candidates) -> Candidates:
        coef = _shaken(trial, leaders, key, turn)
        field = trial.refine(trial.resume(coef), _STEPS, STRETCH)
        field = best_distinct(trial.solve_scales(trial.refine(field, 1), 1), _KEPT)
        field = trial.solve_scales(trial.refine(joined(leaders, field), 1), 1)
        return best_distinct(field, leaders.scale.shape[-1], mark=True)

    return backend_of(key).repeat(rounds, one_round, leaders)
