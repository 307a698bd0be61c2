"""The cluster bootstrap of a fit with absorbed effects."""

from dataclasses import replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._bootstrap.replicates import Replicates, Resampler, inverse_if_regular
from robust_xp._descent.descent import Solution
from robust_xp._estimators.settings import Plan
from robust_xp._maths import random
from robust_xp._maths.linalg import swap_leading
from robust_xp._maths.scales import standardise
from robust_xp._panel.descent import converge
from robust_xp._panel.errors import nested_factors, plain_problem, sandwich_factor
from robust_xp._panel.panel import Panel
from robust_xp._panel.preparation import prepare
from robust_xp._panel.solver import without_effects
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._preparation.survey import survey_rows
from robust_xp._rows.opening import open_rows
from robust_xp._rows.source import Rows


class AtFit(NamedTuple):
    """One member's rows, seen from its fit."""

    panel: Panel
    """Its y is the residuals, so that coefficients are departures from the fit."""
    problem: Problem
    """With the effects taken out of X, for the fast method and the counts."""
    stretch: Array
    """(1, 1, 1): what the fast method's departures lack, since it holds the effects."""


def at_fit(
    plan: Plan, rows: Rows, codes: tuple, fitted: Array, fit: Solution, seed: Array, rounding: Array
) -> AtFit:
    """`plan` has the clusters of the bootstrap, which the rows carry."""
    xp = namespace_of(seed)
    survey = survey_rows(open_rows(rows, plan.placement), plan.layout)
    prepared = prepare(plan, rows, codes, survey, random.streams(seed), rounding)
    panel = prepared.panel
    far = plan.layout.far
    left = (xp.astype(rows.y, fitted.dtype) - fitted) / panel.basis.y_unit[:, None]
    left = xp.take(left, prepared.order, axis=-1)[:, None, :]
    panel = replace(panel, y=xp.where(panel.counts > 0, xp.clip(left, -far, far), 0.0))
    problem = plain_problem(plan, prepared, fit, panel.rooted(panel.y), rows.extra)
    stretch = xp.sqrt(sandwich_factor(prepared, nested_factors(plan, prepared, rows.extra)))
    return AtFit(panel, problem, stretch[:, None, None])


def refitted(
    plan: Plan, at: AtFit, fit: Solution, resampler: Resampler, replicates: Array
) -> Replicates:
    """Each replicate descends from the fit, in slopes, effects and scale."""
    bk = backend_of(fit.coef)
    xp = bk.xp
    loss = plan.estimator.loss
    stack = replicates.shape[0]
    counts = at.problem.rows.map(lambda design: resampler.draw(design, replicates).counts)
    panel = replace(at.panel, counts=swap_leading(counts))
    coef = bk.full((stack, 1, sum(panel.sizes)), 0.0, fit.coef)
    scale = fit.scale + coef[..., 0]
    running = xp.isfinite(scale) & ~fit.exact
    last = converge(plan, panel, loss, (coef, scale), running, coef[..., :1])

    weight = panel.precise(panel.counts)
    if not loss.convex:
        u = standardise(panel.residuals(last.coef), last.scale)
        weight = weight * (loss.weight(u) / loss.peak_weight)
    z = without_effects(panel.factors, panel.z + xp.zeros_like(weight), weight, weight)
    gram = swap_leading(Design(z, weight).gram(weight))
    _, determined = inverse_if_regular(gram, at.problem)
    return Replicates(
        fit.coef + swap_leading(panel.split(last.coef)[-1]),
        xp.matrix_transpose(xp.where(last.exact, 0.0, last.scale)),
        xp.matrix_transpose(running & ~last.stopped) & determined,
    )
