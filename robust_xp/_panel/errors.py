"""Covariances: with the effects taken out of X, those of a plain fit without a constant."""

from dataclasses import replace

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._covariance.covariances import (
    WholeGram,
    inverse_grams,
    outlier_error_ratio,
    whole_gram,
)
from robust_xp._covariance.density import gram_weight_of
from robust_xp._covariance.last_pass import Moments, final_fit, kept_sums, moments
from robust_xp._covariance.unequal_variance import variance_factors
from robust_xp._descent.descent import Solution
from robust_xp._estimators.settings import Estimator, Plan
from robust_xp._fitting.estimates import Estimates, finish
from robust_xp._maths.linalg import inverse, invert_lower, product, ridged
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import standardise
from robust_xp._panel.descent import small_factors
from robust_xp._panel.factors import ratio
from robust_xp._panel.lone_clusters import find_lone_directions
from robust_xp._panel.panel import Panel
from robust_xp._panel.preparation import Prepared, as_given
from robust_xp._panel.solver import without_effects
from robust_xp._panel.structure import is_nested
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._rows.opening import open_rows
from robust_xp._rows.source import Rows

_LEAST_CURVATURE = 0.1
"""A level whose Σψ′ is below this share of its Σw is near a saddle. Centring by ψ′ alone would
give its rows any leverage, so its weights are moved towards w."""


def _centring(panel: Panel, loss: Loss, weight: Array, slope: Array) -> Array:
    """ψ′, made safe to centre by."""
    bk = backend_of(slope)
    xp = bk.xp
    blend = bk.eps(slope) ** 0.5
    for factor in () if loss.convex else (panel.factors[at] for at in small_factors(panel)):
        has, most = factor.collect(slope), factor.collect(weight)
        needed = ratio(_LEAST_CURVATURE * most - has, most - has)
        blend = xp.maximum(factor.spread(needed), blend)
    return slope + blend * (weight - slope)


def plain_plan(plan: Plan) -> Plan:
    """That of the plain fit, whose scale is taken as known."""
    layout = replace(plan.layout, has_missing_rows=True, has_distant_rows=False)
    return replace(
        plan, estimator=Estimator("m", plan.estimator.loss, scale="fixed"), layout=layout
    )


def plain_problem(
    plan: Plan, prepared: Prepared, fit: Solution, residuals: Array, clusters: Array | None
) -> Problem:
    """The rows of which the slopes of the `fit` leave these residuals, and no effect is needed.

    X is centred under the weights of the matrix that the covariance inverts, as the theorem of
    Frisch, Waugh and Lovell asks. `clusters` are in the order of the rows as given.
    """
    xp = namespace_of(residuals)
    panel = prepared.panel
    loss = plan.estimator.loss
    basis = panel.basis
    plain = panel.precise(panel.counts)
    _, weight, slope = loss.terms(standardise(residuals, fit.scale))
    weights = guide = plain if plan.cov == "type1" else plain * gram_weight_of(loss, weight)
    if plan.cov not in ("type1", "weighted") and not loss.needs_density:
        weights = _centring(panel, loss, guide, plain * slope)
    z = without_effects(panel.factors, panel.z, weights, guide)
    y = product(fit.coef, z) + panel.unrooted(residuals)
    unwhiten = (
        xp.matrix_transpose(invert_lower(basis.whiten, basis.aliased)) * basis.spread[:, None, :]
    )

    rows = Rows(
        xp.matmul(xp.matrix_transpose(z), unwhiten),
        y[:, 0, :] * basis.y_unit[:, None],
        None
        if panel.sqrt_weights is None
        else panel.sqrt_weights[:, 0, :] ** 2 * basis.weight_unit[:, None],
        panel.counts[:, 0, :],
        None if clusters is None else xp.take(clusters, prepared.order, axis=1),
    )
    # A sandwich counts the effects in its own way.
    effects = None if plan.is_sandwich else xp.sum(prepared.structure.free, axis=-1)
    source = open_rows(rows, plan.placement)
    return Problem(source, plain_plan(plan).layout, basis, prepared.survey.total_count, effects)


def _sorted_ways(plan: Plan, prepared: Prepared, clusters: Array) -> tuple[Array, ...]:
    """For each way of clustering, the (n,) codes of the panel's rows."""
    codes = namespace_of(clusters).take(clusters, prepared.order, axis=1)
    return (codes[0, :, 0], codes[0, :, 1]) if plan.crossed else (codes[0, :],)


def nested_factors(plan: Plan, prepared: Prepared, clusters: Array | None) -> Array | None:
    """(B, ways, F): whether each level of the factor lies within one cluster of that way."""
    if clusters is None:
        return None
    panel, xp = prepared.panel, namespace_of(clusters)
    used, factors = panel.counts[:, 0, :] > 0, as_given(plan, panel.factors)
    ways = zip(_sorted_ways(plan, prepared, clusters), plan.groupings, strict=False)
    nested = [[is_nested(factor, *way, used) for factor in factors] for way in ways]
    return xp.stack([xp.stack(own, axis=-1) for own in nested], axis=1)


def sandwich_factor(prepared: Prepared, nested: Array | None) -> Array:
    """(B,): how many times too small fitting the effects leaves the variance of the scores.

    An effect that lies within a cluster takes nothing from the sum of that cluster's scores.
    """
    xp = prepared.panel.main.backend.xp
    panel = prepared.panel
    structure = prepared.structure
    effects = xp.sum(structure.free, axis=-1)
    free = 0.0
    if nested is not None:
        in_some_way = xp.any(nested, axis=1)
        most = xp.max(xp.where(in_some_way, structure.levels, 0.0), axis=-1)
        free = xp.maximum(xp.sum(xp.where(in_some_way, structure.free, 0.0), axis=-1), most)
    return 1 + ratio(effects - free, xp.sum(panel.copies, axis=-1)[:, 0] - effects)


def _moments(prepared: Prepared, loss: Loss, residuals: Array, scale: Array) -> Moments:
    """Of the fitted values with their effects, as a fit with dummies has them."""
    panel, u = prepared.panel, standardise(residuals, scale)
    y = panel.rooted(panel.y + panel.main.spread(prepared.y_levels))
    weight, fitted = panel.counts * loss.weight(u), standardise(y - residuals, scale)
    found = moments(Design(u, u, sqrt_weights=panel.sqrt_weights), weight, fitted, u)
    return Moments(*(total[:, 0] for total in found))


def _undetermined(problem: Problem, loss: Loss, fit: Solution) -> Array:
    """The slopes whose variance the rejection of rows has raised beyond all bounds."""
    bk = problem.backend
    xp = bk.xp
    basis = problem.basis
    if not loss.rejects:
        return xp.zeros_like(basis.aliased)

    def gram(design: Design) -> Array:
        return design.gram(
            design.counted(loss.weight(standardise(design.residuals(fit.coef), fit.scale)))
        )

    eps, kept = (
        bk.eps(fit.coef),
        problem.rows.reduce(gram)[:, 0, ...] / problem.total_count[:, None, None],
    )
    variance = inverse(ridged(kept, eps * bk.eye(kept.shape[-1], kept)), basis.aliased)
    columns = xp.matrix_transpose(basis.whiten)
    raised = xp.vecdot(columns @ variance, columns) > eps**-0.6 * xp.vecdot(columns, columns)
    return raised & ~fit.exact


def _lone_directions(
    plan: Plan, prepared: Prepared, problem: Problem, fit: Solution, clusters: Array, wanted: Array
) -> Array:
    bk = problem.backend
    if clusters is None:
        codes: tuple = (bk.arange(problem.source.n, prepared.order),)
    else:
        codes = _sorted_ways(plan, prepared, clusters)
    weights = final_fit(plain_plan(plan), problem, (fit,), exact=False).gram_weights
    return find_lone_directions(plan, prepared.panel, problem, weights, codes, wanted)


def _distortion(problem: Problem, weighted: Problem, gram: WholeGram, fit: Solution) -> Array:
    """The rows that are kept must be centred as in `weighted`, where outliers have no say."""

    def kept(design: Design) -> tuple[Array, Array]:
        return kept_sums(design, standardise(design.residuals(fit.coef), fit.scale))

    kept_gram, n_kept = weighted.rows.reduce(kept)
    whole, _ = inverse_grams(problem.basis, problem.size, gram)
    return outlier_error_ratio(problem.basis, problem.size, whole, kept_gram, n_kept, fit.exact)


def find_estimates(
    plan: Plan, prepared: Prepared, fit: Solution, residuals: Array, clusters: Array, valid: Array
) -> tuple[Estimates, Array]:
    """With the (B, p) slopes that are left undetermined."""
    xp, loss, plain = namespace_of(valid), plan.estimator.loss, plain_plan(plan)
    fit = fit._replace(coef=prepared.panel.split(fit.coef)[-1])

    def centred_for(cov: str | None) -> Problem:
        return plain_problem(replace(plan, cov=cov), prepared, fit, residuals, clusters)

    nested = nested_factors(plan, prepared, clusters)
    problem, inflation = centred_for(plan.cov), sandwich_factor(prepared, nested)
    gram = whole_gram(problem, problem.basis.whiten, True) if plan.cov == "type1" else None
    lone = None
    if plan.is_sandwich and not loss.needs_density:
        wanted = valid[:, None] & ~fit.exact
        if nested is not None:
            # Effects that lie within clusters are left out with their cluster, and hide nothing.
            wanted = wanted & ~xp.all(nested, axis=-1)
        lone = _lone_directions(plan, prepared, problem, fit, clusters, wanted)
    found = finish(plain, problem, (fit,), valid, None, gram, per_row=False, lone=lone)

    (stage,) = found.stages
    weighted = problem
    if gram is not None:  # Type I centres X by all the rows, the rejected ones too.
        weighted = centred_for("weighted")
        found = found._replace(type1_error_ratio=_distortion(problem, weighted, gram, fit))
    if not (plan.is_sandwich or loss.needs_density):
        shape = stage.unit_cov / inflation[:, None, None]
        factors = variance_factors(plain, centred_for("sandwich"), (fit,), shape, valid)
        found = found._replace(variance_factor=factors)
    factor = xp.full_like(stage.scale, xp.nan if loss.needs_density else 1.0)
    factor = factor * inflation if plan.is_sandwich else factor
    stage = stage._replace(
        cov=stage.cov * factor[:, None, None],
        unit_cov=stage.unit_cov * factor[:, None, None],
        stderr=stage.stderr * xp.sqrt(factor)[:, None],
        totals=stage.totals._replace(moments=_moments(prepared, loss, residuals, fit.scale)),
    )
    return found._replace(stages=(stage,)), _undetermined(weighted, loss, fit)
