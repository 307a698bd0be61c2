"""The cluster bootstrap of a fit with absorbed effects.

Shapes: T replicates, n rows. Refits take one fit at a time, with its replicates as the panel's
batch.
"""

from dataclasses import replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._bootstrap.replicates import Replicates, Resampler, inverse_if_regular
from robust_xp._descent.state import Limits, Solution
from robust_xp._estimators.mm import MMEstimator
from robust_xp._fitting.plan import Plan
from robust_xp._maths import random
from robust_xp._maths.linalg import swap_leading
from robust_xp._maths.scales import standardise
from robust_xp._panel.descent import Start, m_descent
from robust_xp._panel.mm import s_then_m
from robust_xp._panel.panel import Panel
from robust_xp._panel.partialling import AbsorbedFit
from robust_xp._panel.preparation import prepare
from robust_xp._panel.scale import scale_rule_of
from robust_xp._panel.solver import without_effects
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._preparation.survey import survey_rows
from robust_xp._rows.absorbed import AbsorbedColumns
from robust_xp._rows.opening import open_rows
from robust_xp._rows.source import Rows

_S_LIMITS = Limits(tol=0.003, max_iter=12)
"""Of a replicate's S stage. A few replicates would go on for long, and hold up all the others.
That takes four times as long or more, and changes a standard error by about 1%."""


class PanelAtFit(NamedTuple):
    panel: Panel
    """Its y is the fit's residuals, so that coefficients are departures from the fit."""
    problem: Problem
    """With the effects taken out of X, for the fast method and for drawing the counts."""
    absorbed: AbsorbedFit
    inflation: Array
    """(B, 1, 1): the factor by which holding the effects shrinks a replicate's departure."""


def panel_at_fit(
    plan: Plan,
    rows: Rows,
    fit: Solution,
    *,
    columns: AbsorbedColumns,
    fitted: Array,
    seed: Array,
    rounding: Array | None,
) -> PanelAtFit:
    """`plan` has the clusters of the bootstrap, which the rows carry."""
    xp, survey = backend_of(seed).xp, survey_rows(open_rows(rows, plan.placement), plan.layout)
    prepared = prepare(plan, rows, columns, survey, random.streams(seed), rounding)
    panel, far = prepared.panel, plan.layout.far
    residuals = (xp.astype(rows.y, fitted.dtype) - fitted) / panel.basis.y_unit[:, None]
    residuals = xp.take(residuals, prepared.order, axis=-1)[:, None, :]
    panel = replace(panel, y=xp.where(panel.counts > 0, xp.clip(residuals, -far, far), 0.0))
    absorbed = AbsorbedFit(
        plan=plan,
        prepared=prepared,
        slopes=fit,
        residuals=panel.times_sqrt_weights(panel.y),
        clusters=rows.extra,
    )
    return PanelAtFit(
        panel=panel,
        problem=absorbed.plain_problem(plan.covariance.inverts, counts_effects=False),
        absorbed=absorbed,
        inflation=xp.sqrt(absorbed.sandwich_factor(absorbed.nested_factors()))[:, None, None],
    )


def refitted(
    plan: Plan, at_fit: PanelAtFit, fit: Solution, resampler: Resampler, replicates: Array
) -> Replicates:
    """Each replicate descends from the fit, in slopes, effects and scale."""
    bk, loss = backend_of(fit.coef), plan.estimator.loss
    xp = bk.xp
    counts = at_fit.problem.rows.map(lambda design: resampler.draw(design, replicates).counts)
    panel = replace(at_fit.panel, counts=swap_leading(counts))
    zeros = bk.full((replicates.shape[0], 1, sum(panel.sizes)), 0.0, fit.coef)
    scale = fit.scale + zeros[..., 0]
    wanted = xp.isfinite(scale) & ~fit.exact
    start = Start(coef=zeros, scale=scale, wanted=wanted, main_offset=zeros[..., :1])
    if isinstance(plan.estimator, MMEstimator):
        last = s_then_m(plan.estimator, panel, start, plan.limits, enough=_S_LIMITS)
    else:
        last = m_descent(
            panel, loss, start, plan.limits, scale_rule_of(plan.estimator, panel, loss)
        )

    weight = panel.times_weights(panel.counts)
    if not loss.convex:
        u = standardise(panel.residuals(last.coef), last.scale)
        weight = weight * (loss.weight(u) / loss.peak_weight)
    z = without_effects(panel.absorbed, panel.z + xp.zeros_like(weight), weight, weight)
    gram = swap_leading(Design(columns=z, y=weight).gram(weight))
    _, determined = inverse_if_regular(gram, at_fit.problem)
    return Replicates(
        coef=fit.coef + swap_leading(panel.split(last.coef)[-1]),
        scale=xp.matrix_transpose(xp.where(last.exact, 0.0, last.scale)),
        converged=xp.matrix_transpose(wanted & ~last.not_converged) & determined,
    )
