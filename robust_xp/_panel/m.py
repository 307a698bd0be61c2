"""An M fit with absorbed effects.

1. Fit least squares; or given the slopes, only the effects.
2. Move each main level to its median, since one gross value takes its mean away from all its rows.
   Likewise turn any varying slopes to their medians.
3. Descend under each of the estimator's losses in turn, with the scale following.
"""

from dataclasses import replace

from robust_xp._backends import Array, backend_of
from robust_xp._common.progress import announce
from robust_xp._descent.state import Limits, Solution
from robust_xp._descent.task import Given, is_unusable, working_start
from robust_xp._estimators.m import MEstimator
from robust_xp._maths.linalg import product
from robust_xp._panel.descent import Start, m_descent
from robust_xp._panel.moves import median_moves, with_changes, with_median_slopes
from robust_xp._panel.panel import Panel
from robust_xp._panel.preparation import PreparedPanel
from robust_xp._panel.scale import scale_rule_of
from robust_xp._panel.solver import fit_series


def _start(estimator: MEstimator, panel: Panel, given: Given) -> tuple[Array, Array]:
    """Steps 1 and 2: the coefficients and the scale."""
    bk, basis, weights = backend_of(panel.y), panel.basis, panel.times_weights(panel.counts)
    xp, y = bk.xp, panel.clipped_y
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
        effects = list(fit_series(panel.absorbed, y - product(slopes, panel.z), weights).coef)
    coef, clipped = xp.concat([*effects, slopes], axis=-1), replace(panel, y=y)
    residuals = clipped.residuals(coef)

    low, high = median_moves(panel, panel.main, residuals)
    coef = with_changes(panel, coef, 0, (0.5 * (low + high),))
    for which in range(len(panel.factors)):
        coef = with_median_slopes(clipped, which, coef)
    if (rule := scale_rule_of(estimator, panel, estimator.losses[0])) is None:
        assert given.scale is not None
        return coef, (given.scale / basis.scale_unit)[:, None]
    floor = panel.rounding.floor(coef)
    rough = xp.maximum(rule.of_values(panel, residuals, None, floor), floor)
    return coef, rule.estimate(panel, coef, rough, floor)


def m_fit(
    estimator: MEstimator, prepared: PreparedPanel, given: Given, wanted: Array, limits: Limits
) -> Solution:
    announce("start")
    panel = prepared.panel
    coef, scale = _start(estimator, panel, given)
    n_iter = backend_of(coef).full(wanted.shape, 0, coef, backend_of(coef).index_dtype)
    for loss in estimator.losses:
        announce(f"{loss.name} loss")
        start = Start(coef=coef, scale=scale, wanted=wanted, main_offset=prepared.main_shift(coef))
        fit = m_descent(panel, loss, start, limits, scale_rule_of(estimator, panel, loss))
        coef, scale, n_iter = fit.coef, fit.scale, fit.n_iter + n_iter
    return fit._replace(n_iter=n_iter)
