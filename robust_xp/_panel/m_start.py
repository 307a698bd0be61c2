"""The start of an M fit with absorbed effects.

1. Fit least squares; or given the slopes, only the effects.
2. Move each main level to its median, since one gross value takes its mean away from all its rows.
"""

from dataclasses import replace

from robust_xp._backends import backend_of
from robust_xp._descent.task import Given, is_unusable, working_start
from robust_xp._estimators.m import MEstimator
from robust_xp._maths.linalg import product
from robust_xp._panel.descent import Start
from robust_xp._panel.moves import median_moves
from robust_xp._panel.panel import Panel
from robust_xp._panel.scale import scale_rule_of
from robust_xp._panel.solver import fit_series


def m_start(estimator: MEstimator, panel: Panel, given: Given) -> Start:
    bk, basis, weights = backend_of(panel.y), panel.basis, panel.times_weights(panel.counts)
    xp = bk.xp
    # Effects that began at an absurd size would never regain their digits.
    limit = bk.eps(weights) ** -0.3
    y = xp.clip(panel.y, -limit, limit)
    if given.start is None:
        *effects, slopes = fit_series(panel.terms, y, weights).coef
    else:
        least_squares = bk.when(
            is_unusable(given.start),
            lambda: fit_series(panel.terms, y, weights).coef[-1],
            xp.zeros_like(given.start[:, None, :]),
            rare=True,
        )
        slopes = working_start(given.start, basis, least_squares)
        effects = list(fit_series(panel.factors, y - product(slopes, panel.z), weights).coef)
    residuals = replace(panel, y=y).residuals(xp.concat([*effects, slopes], axis=-1))

    low, high = median_moves(panel, panel.main, residuals)
    effects[0] = effects[0] + 0.5 * (low + high)
    coef = xp.concat([*effects, slopes], axis=-1)
    if (rule := scale_rule_of(estimator, panel, estimator.losses[0])) is None:
        assert given.scale is not None
        return Start(coef=coef, scale=(given.scale / basis.scale_unit)[:, None])
    floor = rule.rounding.floor(coef)
    rough = xp.maximum(rule.of_values(panel, residuals, panel.counts, None, floor), floor)
    return Start(coef=coef, scale=rule.estimate(panel, coef, rough, floor))
