"""Results with one value for each row. For rows on disk or in Dask they are lazy."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._backends.trees import tree_map, without
from robust_xp._covariance.final_fit import OFF_PLANE
from robust_xp._fitting.fitted import fitted_rows
from robust_xp._fitting.outcome import Outcome
from robust_xp._fitting.plan import Plan
from robust_xp._maths.losses import Loss, row_rho
from robust_xp._maths.scales import standardise
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.design import make_design
from robust_xp._preparation.layout import Layout, usable_rows
from robust_xp._results.passes import over_rows
from robust_xp._results.result import Result, unchanged_rows
from robust_xp._results.streamed import lazy_on_disk
from robust_xp._rows.batches import flat_rows, flattened, is_lazy_batch, unflattened
from robust_xp._rows.opening import open_rows
from robust_xp._rows.source import Block, Rows, RowSource


def _from_the_rows(fit: Result, work: Callable[..., Array], per_member: Any) -> Array:
    """`work(plan, source, per_member)` takes a flat batch, and gives (B, 1, n)."""
    of_rows, data = functools.partial(_of_batch, work, fit.plan), unchanged_rows(fit)
    if not is_lazy_batch(data):
        return of_rows(data, (fit.stage.scale, per_member))
    from robust_xp._rows.dask_batches import for_each_row  # It loads Dask.

    return for_each_row(of_rows, data, (fit.stage.scale, per_member), fit.stage.scale)


def _of_batch(work: Callable[..., Array], plan: Plan, data: Rows, per_member: Any) -> Array:
    scale, own = per_member
    batch = tuple(scale.shape)
    own = tree_map(lambda array: flattened(array, batch, shared=False), own)
    values = work(plan, open_rows(flat_rows(data, batch), plan.placement), own)
    return unflattened(values[:, 0, :], batch)


def _fitted_values(plan: Plan, source: RowSource, own: Any) -> Array:
    basis, stage, aliasing = own
    exact = backend_of(stage.scale).maybe(stage.solution.exact)
    return fitted_rows(source, plan.layout, basis, (stage,), aliasing, may_be_exact=exact)


@lazy_on_disk
def fitted(fit: Result) -> Array:
    if fit.stage.fitted is not None:
        return fit.stage.fitted
    stage = without(fit.stage, "cov", "unit_cov", "totals")
    return _from_the_rows(fit, _fitted_values, (fit.outcome.basis, stage, fit.outcome.aliasing))


def fitted_of_chunk(plan: Plan, data: Rows, outcome: Outcome) -> Array:
    """On a Dask worker, whose part of an outcome lacks them."""
    stage = outcome.stages[-1]
    own = outcome.basis, stage, outcome.aliasing
    return _of_batch(_fitted_values, plan, data, (stage.scale, own))


def _leverage_factors(plan: Plan, source: RowSource, basis: Basis) -> Array:
    return source.map(lambda block: make_design(block, basis, plan.layout).leverage_factor)


@lazy_on_disk
def _leverage_factor(fit: Result) -> Array:
    return _from_the_rows(fit, _leverage_factors, fit.outcome.basis)


def leverage_factor(fit: Result) -> Array | None:
    """√(1 − leverage), for a fit with `hmat`."""
    if fit.outcome.leverage_factor is not None or not fit.plan.estimator.adjusts_for_leverage:
        return fit.outcome.leverage_factor
    return _leverage_factor(fit)


def _like(values: Array, like: Array) -> Array:
    return values if values.dtype == like.dtype else namespace_of(like).astype(values, like.dtype)


@lazy_on_disk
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


@lazy_on_disk
def standardised(fit: Result) -> Array:
    """Residuals over the scale; NaN on rows that took no part, infinite off an exact fit."""
    u, used = _standardised(fit)
    return namespace_of(u).where(used, u, float("nan"))


@lazy_on_disk
def copies(fit: Result) -> Array:
    """How many observations each row is: none if it took no part, and else one or its frequency."""
    u, used = _standardised(fit)
    xp, counts = namespace_of(u), fit.data.counts
    if counts is None or fit.plan.layout.case_weights:
        return xp.astype(used, u.dtype)
    return xp.where(used, _like(counts, u), 0.0)


@lazy_on_disk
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


def total_loss(fit: Result, response: Rows, centre: Array) -> Array:
    """Σρ((y − centre)/s) with the fit's loss and scale, for rows from `as_response`."""
    data = response._replace(extra=leverage_factor(fit))
    return over_rows(fit, _sum_loss, data, fit.stage.scale, centre)
