"""Results with one value for each row. For Dask input they stay lazy."""

from dataclasses import replace
from typing import Any

from robust_xp._backends import Array, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._covariance.final_fit import OFF_PLANE
from robust_xp._fitting.fitted import fitted_rows
from robust_xp._fitting.plan import Plan
from robust_xp._maths.losses import Loss, row_rho
from robust_xp._maths.scales import standardise
from robust_xp._preparation.design import make_design
from robust_xp._preparation.layout import Layout, usable_rows
from robust_xp._results.passes import over_rows
from robust_xp._results.result import Result, unchanged_rows
from robust_xp._rows.batches import flat_rows, flattened
from robust_xp._rows.opening import open_rows
from robust_xp._rows.source import Block, Rows


def flat_parts(fit: Result, tree: Any) -> Any:
    """Arrays of a fit with their leading axes as one."""
    return tree_map(lambda array: flattened(array, fit.batch, shared=False), tree)


def fitted(fit: Result) -> Array:
    if fit.stage.fitted is not None:
        return fit.stage.fitted
    source = open_rows(flat_rows(unchanged_rows(fit), ()), fit.plan.placement)
    basis, stage, aliasing = flat_parts(fit, (fit.outcome.basis, fit.stage, fit.outcome.aliasing))
    exact = fit.backend.maybe(stage.solution.exact)
    values = fitted_rows(source, fit.plan.layout, basis, (stage,), aliasing, may_be_exact=exact)
    return values[0, 0, :]


def leverage_factor(fit: Result) -> Array | None:
    """√(1 − leverage), for a fit with `hmat`."""
    if fit.outcome.leverage_factor is not None or not fit.plan.estimator.adjusts_for_leverage:
        return fit.outcome.leverage_factor
    source = open_rows(flat_rows(unchanged_rows(fit), ()), fit.plan.placement)
    basis, layout = flat_parts(fit, fit.outcome.basis), fit.plan.layout
    return source.map(lambda block: make_design(block, basis, layout).leverage_factor)[0, 0, :]


def _like(values: Array, like: Array) -> Array:
    return values if values.dtype == like.dtype else namespace_of(like).astype(values, like.dtype)


def residuals(fit: Result) -> Array:
    values = fitted(fit)
    return _like(fit.data.y, values) - values


def _standardised(fit: Result) -> tuple[Array, Array]:
    """u, zero on the rows that took no part, and the mask of those that did."""
    raw, data = residuals(fit), fit.data
    xp = namespace_of(raw)
    used = xp.isfinite(_like(data.y, raw)) & ~xp.isnan(raw)
    if fit.outcome.absorbed is not None:
        used = used & ~fit.outcome.absorbed.singletons
    for weights in (data.weights, data.counts):
        if weights is not None:
            used = used & xp.isfinite(_like(weights, raw)) & (_like(weights, raw) > 0)
    raw = xp.where(used, raw, 0.0)
    if data.weights is not None:
        raw = raw * xp.sqrt(xp.where(used, _like(data.weights, raw), 1.0))
    scale = fit.stage.scale[..., None]
    exact = scale == 0
    u = xp.clip(raw / fit.backend.xp.where(exact, 1.0, scale), -1e18, 1e18)
    return xp.where(exact & (raw != 0), xp.copysign(xp.full_like(raw, xp.inf), raw), u), used


def standardised(fit: Result) -> Array:
    """Residuals over the scale; NaN on rows that took no part, infinite off an exact fit."""
    u, used = _standardised(fit)
    return namespace_of(u).where(used, u, float("nan"))


def copies(fit: Result) -> Array:
    """How many observations each row is: none if it took no part, and else one or its frequency."""
    u, used = _standardised(fit)
    xp, counts = namespace_of(u), fit.data.counts
    if counts is None or fit.plan.layout.case_weights:
        return xp.astype(used, u.dtype)
    return xp.where(used, _like(counts, u), 0.0)


def robust_weights(fit: Result) -> Array:
    u, used = _standardised(fit)
    xp, loss = namespace_of(u), fit.plan.estimator.loss
    used = used & xp.isfinite(u)
    u = xp.where(used, u, 0.0)
    if (factor := leverage_factor(fit)) is not None:
        u = u / factor
    weights = xp.where(used, loss.weight(u) / loss.peak_weight, 0.0)
    return xp.where(fit.backend.xp.isnan(fit.stage.scale[..., None]), float("nan"), weights)


def _loss_of_block(block: Block, layout: Layout, loss: Loss, scale: Array, centre: Array) -> Array:
    _, residuals, weights, counts, factor = usable_rows(block, layout)
    xp = namespace_of(residuals)
    residuals = residuals - centre[:, None]
    if weights is not None:
        residuals = residuals * xp.sqrt(weights)
    exact = scale == 0
    u = standardise(residuals, xp.where(exact, 1.0, scale))
    u = xp.where(exact[:, None], OFF_PLANE * xp.astype(residuals != 0, u.dtype), u)
    return xp.vecdot(row_rho(loss, u, factor), counts)


def as_response(fit: Result, values: Array) -> Rows:
    """The fit's weights around `values` as the response. X is only a placeholder."""
    return Rows(X=values[..., None], y=values, weights=fit.data.weights, counts=fit.data.counts)


def _sum_loss(plan: Plan, rows: Rows, scale: Array, centre: Array) -> Array:
    layout, loss = replace(plan.layout, has_missing_rows=True), plan.estimator.loss
    source = open_rows(rows, plan.placement)
    return source.reduce(lambda block: _loss_of_block(block, layout, loss, scale, centre))


def total_loss(fit: Result, values: Array, centre: Array) -> Array:
    """Σρ((values − centre)/s) with the fit's loss, scale and weights; NaN values do not count."""
    data = as_response(fit, values)._replace(extra=leverage_factor(fit))
    return over_rows(fit, _sum_loss, data, fit.stage.scale, centre)
