"""Intervals and p values, from the normal or Student's t."""

import math
import statistics
from typing import Any

from robust_xp._backends import Array, any_seen, backend_of, block_results, fused, namespace_of
from robust_xp._common import options
from robust_xp._common.cautions import warn
from robust_xp._inference.predictions import beside, mean_at, new_rows
from robust_xp._maths.linalg import safe_sqrt
from robust_xp._preparation.basis import Basis, centre_columns
from robust_xp._results.result import (
    Result,
    coefficient_df,
    coefficients,
    error_margins,
    joint_df,
    refuse_absorbed,
    standard_errors,
)
from robust_xp._rows.arguments import common_rank, with_rank
from robust_xp._rows.gradients import constant_where


def confidence_level(level: Any) -> float:
    level = options.number("level", level, below=1.0)
    if level < 0.5:
        warn(
            f"level={level:g} asks for a {100 * level:g}% interval. For a {100 - 100 * level:g}% "
            f"one, which statsmodels calls alpha={level:g}, pass level={1 - level:g}."
        )
    return level


def around(fit: Result, centre: Array, stderr: Array, df: Array | None, level: Any) -> Array:
    probability = 0.5 + confidence_level(level) / 2
    if df is None:
        half = statistics.NormalDist().inv_cdf(probability) * stderr
    else:
        df = fit.backend.xp.astype(df, fit.stage.scale.dtype)
        half = stderr * fit.backend.special.t_quantile(probability, df)
    # Not by stacking, which Dask cannot do where it has not counted the rows.
    sides = backend_of(half).asarray([-1, 1], half, half.dtype)
    return centre[..., None] + sides * half[..., None]


@fused
def _variance_of_mean(X: Array, basis: Basis, shape: Array, intercept: bool) -> Array:
    """In squared scales. On centred columns it does not cancel, however far X lies from zero."""
    xp, skip = namespace_of(X), int(intercept)
    columns = centre_columns(X, basis, intercept)[0] / basis.spread[..., None, skip:]
    variance = xp.sum((columns @ shape[..., skip:, skip:]) * columns, axis=-1)
    if intercept:
        cross = xp.sum(columns * shape[..., :1, 1:], axis=-1)
        variance = variance + 2 * cross + shape[..., 0, :1]
    return variance / basis.weight_unit[..., None]


def has_precisions(fit: Result) -> bool:
    """Weights of zero and one, such as a sample's, only choose the rows."""
    if (weights := fit.data.weights) is None or backend_of(weights).is_traced(weights):
        return weights is not None
    return any(block_results(lambda own: any_seen((own != 0) & (own != 1)), weights))


def _precisions(fit: Result, weights: Any, m: int) -> Array | float:
    if weights is None:
        if has_precisions(fit):
            warn(
                "this fit has weights, and these intervals are for new rows of weight one. Pass "
                "weights=, the precisions of the new rows on the same footing."
            )
        return 1.0
    weights = beside(fit, "weights", weights)
    length = weights.shape[-1] if weights.ndim else 1
    if length not in (1, m) and not math.isnan(length + m):  # Dask may not have counted the rows.
        raise ValueError(
            f"weights must be one number, or one for each of the {m} new rows; "
            f"got shape {tuple(weights.shape)}"
        )
    rank = common_rank({"the fit": fit.batch, "weights": weights.shape[:-1]})
    if any_seen(weights <= 0):
        raise ValueError("weights must be positive: they are the precisions of the new rows")
    failed = with_rank(fit.backend.xp.isnan(fit.stage.scale), rank, 0)
    return constant_where(failed, with_rank(weights, rank, 1))


def predict_interval(fit: Result, X: Any, kind: Any, level: Any, weights: Any) -> Array:
    refuse_absorbed(
        fit, "predict_interval", "their errors are not estimated, so give the levels as dummies"
    )
    kind = options.choice("kind", kind, ("mean", "observation"))
    X = new_rows(fit, X)
    stage, basis = fit.stage, fit.outcome.basis
    variance = _variance_of_mean(X, basis, stage.unit_cov, fit.intercept)
    xp = namespace_of(variance)
    for margin in error_margins(fit.outcome):
        lost = _variance_of_mean(X, basis, margin, fit.intercept) < 0
        variance = xp.where(lost | (variance < 0), float("nan"), variance)
    if kind == "observation":
        variance = variance + 1 / _precisions(fit, weights, X.shape[-2])
    stderr, df = stage.scale[..., None] * safe_sqrt(variance), joint_df(fit, ~basis.aliased)
    return around(fit, mean_at(fit, X), stderr, None if df is None else df[..., None], level)


def z_values(fit: Result) -> Array:
    """NaN for an exact fit, which has no sampling error to measure them by."""
    xp, stderr = fit.backend.xp, standard_errors(fit)
    # Masked before the division, whose derivative would be NaN.
    blank = (fit.stage.scale[..., None] == 0) | xp.isnan(stderr)
    return xp.where(blank, xp.nan, coefficients(fit) / xp.where(blank, 1.0, stderr))


def p_values(fit: Result) -> Array:
    return two_sided(z_values(fit), coefficient_df(fit))


def two_sided(z: Array, df: Array | None) -> Array:
    bk = backend_of(z)
    xp = bk.xp
    if df is None:
        return 2 * bk.special.normal_cdf(-xp.abs(z))
    return bk.special.f_tail(z * z, xp.ones_like(z), xp.astype(df, z.dtype))


def confidence_intervals(fit: Result, level: Any) -> Array:
    return around(fit, coefficients(fit), standard_errors(fit), coefficient_df(fit), level)
