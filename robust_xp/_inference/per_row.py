"""Results with one value for each row. For Dask input they stay lazy."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from .._backends import Array, backend_of
from .._backends.rows import Block, Rows
from .._backends.sources import open_rows
from .._backends.trees import tree_map
from .._estimators.finish import fitted_rows
from .._estimators.plan import Plan
from .._estimators.program import flat_rows, flattened, unflattened
from .._estimators.sums import OFF_PLANE
from .._kernels.design import Layout, make_design, standardise, usable_rows
from .._kernels.losses import Loss, row_rho

if TYPE_CHECKING:
    from .._fit import Fit


def flat_parts(fit: Fit, tree: Any) -> Any:
    """Arrays of a fit with their leading axes as one."""
    return tree_map(lambda array: flattened(array, fit._batch, shared=False), tree)


def fitted(fit: Fit) -> Array:
    if fit._stage.fitted is not None:
        return fit._stage.fitted
    source = open_rows(flat_rows(fit._rows(), ()), fit._plan.storage)
    basis, stage, aliasing = flat_parts(
        fit, (fit._outcome.basis, fit._stage, fit._outcome.aliasing)
    )
    return fitted_rows(source, fit._plan.layout, basis, [stage], aliasing and aliasing.relations)[
        0, 0, :
    ]


def damping(fit: Fit) -> Array | None:
    """√(1 − leverage), for a fit with `hmat`."""
    if fit._outcome.damping is not None or not fit._plan.estimator.hmat:
        return fit._outcome.damping
    source = open_rows(flat_rows(fit._rows(), ()), fit._plan.storage)
    basis, layout = flat_parts(fit, fit._outcome.basis), fit._plan.layout
    return source.map(lambda block: make_design(block, basis, layout).damping)[0, 0, :]


def _like(values: Array, like: Array) -> Array:
    return values if values.dtype == like.dtype else backend_of(like).xp.astype(values, like.dtype)


def residuals(fit: Fit) -> Array:
    values = fitted(fit)
    return _like(fit._data.y, values) - values


def _standardised(fit: Fit) -> tuple[Array, Array]:
    """u, zero on the rows that took no part, and the mask of those that did."""
    raw, data = residuals(fit), fit._data
    bk = backend_of(raw)
    xp = bk.xp
    used = xp.isfinite(_like(data.y, raw)) & ~xp.isnan(raw)
    for weights in (data.weights, data.counts):
        if weights is not None:
            used = used & xp.isfinite(_like(weights, raw)) & (_like(weights, raw) > 0)
    raw = xp.where(used, raw, 0.0)
    if data.weights is not None:
        raw = raw * xp.sqrt(xp.where(used, _like(data.weights, raw), 1.0))
    scale = fit._stage.scale[..., None]
    exact = scale == 0
    u = bk.clip(raw / fit._backend.xp.where(exact, 1.0, scale), -1e18, 1e18)
    return xp.where(exact & (raw != 0), xp.copysign(xp.full_like(raw, xp.inf), raw), u), used


def standardised(fit: Fit) -> Array:
    """Residuals over the scale; NaN on rows that took no part, infinite off an exact fit."""
    u, used = _standardised(fit)
    return backend_of(u).xp.where(used, u, float("nan"))


def robust_weights(fit: Fit) -> Array:
    u, used = _standardised(fit)
    xp, loss = backend_of(u).xp, fit._plan.estimator.loss
    used = used & xp.isfinite(u)
    u = xp.where(used, u, 0.0)
    if (factor := damping(fit)) is not None:
        u = u / factor
    weights = xp.where(used, loss.weight(u) / loss.peak_weight, 0.0)
    return xp.where(fit._backend.xp.isnan(fit._stage.scale[..., None]), float("nan"), weights)


def _loss_of_block(block: Block, layout: Layout, loss: Loss, scale: Array, centre: Array) -> Array:
    _, residuals, weights, counts, factor = usable_rows(block, layout)
    bk = backend_of(residuals)
    residuals = residuals - centre[:, None]
    if weights is not None:
        residuals = residuals * bk.xp.sqrt(weights)
    exact = scale == 0
    u = standardise(residuals, bk.xp.where(exact, 1.0, scale))
    u = bk.xp.where(exact[:, None], OFF_PLANE * bk.xp.astype(residuals != 0, u.dtype), u)
    return bk.dot(row_rho(loss, u, factor), counts)


def as_response(fit: Fit, values: Array) -> Rows:
    """The fit's weights around `values` as the response. X is only a placeholder."""
    return Rows(values[..., None], values, fit._data.weights, fit._data.counts)


def _sum_loss(plan: Plan, data: Rows, scale: Array, centre: Array) -> Array:
    batch = tuple(scale.shape)
    layout, loss = replace(plan.layout, dirty=True), plan.estimator.loss

    def work(rows: Rows, per_member: tuple[Array, Array], _: None) -> tuple[Array, None]:
        source = open_rows(rows, plan.storage)
        return source.reduce(lambda block: _loss_of_block(block, layout, loss, *per_member)), None

    flat = tree_map(lambda a: flattened(a, batch, shared=False), (scale, centre))
    total, _ = backend_of(scale).spread(plan.storage, work, flat_rows(data, batch), flat, None)
    return unflattened(total, batch)


def total_loss(fit: Fit, values: Array, centre: Array | None = None) -> Array:
    """Σρ((values − centre)/s) with the fit's loss, scale and weights; NaN values do not count."""
    bk, scale = fit._backend, fit._stage.scale
    data = as_response(fit, values)._replace(extra=damping(fit))
    centre = bk.xp.zeros_like(scale) if centre is None else centre
    return bk.compiled(_sum_loss)(fit._plan, data, scale, centre)
