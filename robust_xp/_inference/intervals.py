"""Predictions, and normal intervals."""

import statistics
from typing import Any

from robust_xp._backends import NUMPY, Array, backend_of, fused
from robust_xp._common import options
from robust_xp._inference.result import Result, coefficients, standard_errors
from robust_xp._maths.linalg import safe_sqrt
from robust_xp._preparation.aliasing import if_determined
from robust_xp._preparation.basis import Basis, centre_columns, fitted_values
from robust_xp._rows.arguments import common_rank, numeric


def around(centre: Array, stderr: Array, level: Any) -> Array:
    level = options.number("level", level, below=1.0)
    half = statistics.NormalDist().inv_cdf(0.5 + level / 2) * stderr
    # Not by stacking, which Dask cannot do where it has not counted the rows.
    sides = backend_of(half).asarray([-1, 1], half, half.dtype)
    return centre[..., None] + sides * half[..., None]


def beside(fit: Result, name: str, value: Any) -> Array:
    """An argument of a method, as an array of the fit's library and precision."""
    array, bk, like = numeric(name, value), fit.backend, fit.stage.coef
    own = backend_of(array)
    if own is NUMPY:
        return bk.asarray(array, like, like.dtype)
    if bk is NUMPY and own.is_traced(array):
        return array  # To a JAX transformation, a NumPy fit is a constant.
    if own is bk or own.name == "dask":
        return array if array.dtype == like.dtype else own.xp.astype(array, like.dtype)
    raise TypeError(f"{name} is a {own.name} array but the fit holds {bk.name} arrays; convert it")


def _new_rows(fit: Result, X: Any) -> Array:
    X = beside(fit, "X", X)
    k = fit.data.X.shape[-1]
    if X.ndim == 1:
        X = X[:, None] if k == 1 else X[None, :]
    if X.ndim == 0 or X.shape[-1] != k:
        advice = "; leave out the constant, which the fit adds" if fit.intercept else ""
        raise ValueError(
            f"X must have the fit's {k} columns, but has shape {tuple(X.shape)}{advice}"
        )
    common_rank({"the fit": fit.batch, "X": X.shape[:-2]})
    return X


def _mean(fit: Result, X: Array) -> Array:
    coef = fit.stage.centred_coef[..., None, :]
    basis, aliasing = fit.outcome.basis, fit.outcome.aliasing
    mean = fitted_values(X, coef, basis, fit.intercept)[..., 0, :]
    if aliasing is None or not backend_of(basis.aliased).maybe(basis.aliased):
        return mean
    return if_determined(mean, X, basis, aliasing.relations, fit.intercept)


def predict(fit: Result, X: Any) -> Array:
    return _mean(fit, _new_rows(fit, X))


@fused
def _variance_of_mean(X: Array, basis: Basis, shape: Array, intercept: bool) -> Array:
    """In squared scales. On centred columns it does not cancel, however far X lies from zero."""
    xp, skip = backend_of(X).xp, int(intercept)
    columns = centre_columns(X, basis, intercept)[0] / basis.spread[..., None, skip:]
    variance = xp.sum((columns @ shape[..., skip:, skip:]) * columns, axis=-1)
    if intercept:
        cross = xp.sum(columns * shape[..., :1, 1:], axis=-1)
        variance = variance + 2 * cross + shape[..., 0, :1]
    return variance / basis.weight_unit[..., None]


def predict_interval(fit: Result, X: Any, kind: Any, level: Any) -> Array:
    kind = options.choice("kind", kind, ("mean", "observation"))
    X = _new_rows(fit, X)
    stage = fit.stage
    variance = _variance_of_mean(X, fit.outcome.basis, stage.shape, fit.intercept)
    if kind == "observation":
        variance = variance + 1
    return around(_mean(fit, X), stage.scale[..., None] * safe_sqrt(variance), level)


def z_values(fit: Result) -> Array:
    """NaN for an exact fit, which has no sampling error to measure them by."""
    xp, exact = fit.backend.xp, fit.stage.scale[..., None] == 0
    return coefficients(fit) / xp.where(exact, xp.nan, standard_errors(fit))


def p_values(fit: Result) -> Array:
    return 2 * fit.backend.normal_cdf(-fit.backend.xp.abs(z_values(fit)))


def confidence_intervals(fit: Result, level: Any) -> Array:
    return around(coefficients(fit), standard_errors(fit), level)
