"""Predictions, and normal intervals."""

from __future__ import annotations

import statistics
from typing import TYPE_CHECKING, Any

from .._backends import NUMPY, Array, backend_of, is_array
from .._estimators import options
from .._estimators.inputs import common_rank, from_tables, numeric
from .._kernels.aliasing import if_determined
from .._kernels.basis import centre_columns, fitted_values
from .._kernels.linalg import safe_sqrt
from .._labels import Labelled

if TYPE_CHECKING:
    from .._fit import Fit


def around(centre: Array, stderr: Array, level: Any) -> Array:
    level = options.number("level", level, below=1.0)
    half = statistics.NormalDist().inv_cdf(0.5 + level / 2) * stderr
    return backend_of(centre).xp.stack([centre - half, centre + half], axis=-1)


def beside(fit: Fit, name: str, value: Any) -> Array:
    """An argument of a method, as an array of the fit's library and precision."""
    array, bk, like = numeric(name, value), fit._backend, fit._stage.coef
    own = backend_of(array)
    if own is NUMPY:
        return bk.asarray(array, like, like.dtype)
    if bk is NUMPY and own.is_traced(array):
        return array  # To a JAX transformation, a NumPy fit is a constant.
    if own is bk or own.name == "dask":
        return array if array.dtype == like.dtype else own.xp.astype(array, like.dtype)
    raise TypeError(f"{name} is a {own.name} array but the fit holds {bk.name} arrays; convert it")


def _new_rows(fit: Fit, X: Any) -> Array:
    if fit._labels.encode is not None:
        X = fit._labels.encode(X)
    elif not is_array(X):
        X = from_tables(X, None, None, None, None)[0]
    X = beside(fit, "X", X.values if isinstance(X, Labelled) else X)
    k = fit._data.X.shape[-1]
    if X.ndim == 1:
        X = X[:, None] if k == 1 else X[None, :]
    if X.ndim == 0 or X.shape[-1] != k:
        advice = "; leave out the constant, which the fit adds" if fit._intercept else ""
        raise ValueError(
            f"X must have the fit's {k} columns, but has shape {tuple(X.shape)}{advice}"
        )
    common_rank({"the fit": fit._batch, "X": X.shape[:-2]})
    return X


def _mean(fit: Fit, X: Array) -> Array:
    coef = fit._stage.centred_coef[..., None, :]
    basis, aliasing = fit._outcome.basis, fit._outcome.aliasing
    mean = fitted_values(X, coef, basis, fit._intercept)[..., 0, :]
    if aliasing is None or not backend_of(basis.aliased).maybe(basis.aliased):
        return mean
    return if_determined(mean, X, basis, aliasing.relations, fit._intercept)


def predict(fit: Fit, X: Any) -> Array:
    return _mean(fit, _new_rows(fit, X))


def predict_interval(fit: Fit, X: Any, kind: Any, level: Any) -> Array:
    kind = options.choice("kind", kind, ("mean", "observation"))
    X = _new_rows(fit, X)
    xp, basis, stage = backend_of(X).xp, fit._outcome.basis, fit._stage
    # On centred columns the quadratic form does not cancel, however far X lies from zero.
    columns, _ = centre_columns(X, basis, fit._intercept)
    skip = int(fit._intercept)
    columns = columns / basis.spread[..., None, skip:]
    variance = xp.sum((columns @ stage.shape[..., skip:, skip:]) * columns, axis=-1)
    if fit._intercept:
        cross = xp.sum(columns * stage.shape[..., :1, 1:], axis=-1)
        variance = variance + 2 * cross + stage.shape[..., 0, :1]
    variance = variance / basis.weight_unit[..., None]
    if kind == "observation":
        variance = variance + 1
    return around(_mean(fit, X), stage.scale[..., None] * safe_sqrt(variance), level)
