"""Predictions for new rows. They follow `coef`, also after an optimiser has changed a fit."""

from typing import Any

from robust_xp._backends import NUMPY, Array, backend_of, fused, namespace_of
from robust_xp._panel.predictor import Predictor
from robust_xp._preparation.aliasing import if_determined
from robust_xp._preparation.basis import Basis, fitted_values
from robust_xp._results.result import Result
from robust_xp._rows.absorbed import AbsorbedColumns
from robust_xp._rows.arguments import common_rank, numeric, with_rank
from robust_xp._rows.gradients import constant_unless_wanted, constant_where, warn_if_detached

_ROUNDING = 4
"""Units of the last digit that each term of a level may be off by."""


def _like(name: str, value: Any, like: Array) -> Array:
    array, bk = numeric(name, value), backend_of(like)
    own = backend_of(array)
    if own is NUMPY:
        return bk.asarray(array, like, like.dtype)
    if bk is NUMPY and own.is_traced(array):
        return array  # To a JAX transformation, a NumPy fit is a constant.
    if own.name == "dask":
        return own.asarray(array, like, like.dtype)
    if own is bk:
        return array if array.dtype == like.dtype else own.xp.astype(array, like.dtype)
    raise TypeError(f"{name} is a {own.name} array but the fit holds {bk.name} arrays; convert it")


def beside(fit: Result, name: str, value: Any) -> Array:
    """An argument of a method, as an array of the fit's library and precision."""
    array = _like(name, value, fit.stage.coef)
    bk, differentiable = backend_of(array), fit.plan.differentiable
    warn_if_detached(bk, array, differentiable)
    return constant_unless_wanted(bk, array, differentiable)


def _shaped_for(X: Array, coef: Array, intercept: bool) -> Array:
    """(..., m, k), with at least the leading axes of the coefficients."""
    k = coef.shape[-1] - intercept
    if X.ndim == 1:
        X = X[:, None] if k == 1 else X[None, :]
    if X.ndim == 0 or X.shape[-1] != k:
        advice = "; leave out the constant, which the fit adds" if intercept else ""
        raise ValueError(
            f"X must have the fit's {k} columns, but has shape {tuple(X.shape)}{advice}"
        )
    rank = common_rank({"the fit": coef.shape[:-1], "X": X.shape[:-2]})
    if not backend_of(X).autodiff.differentiates(X):
        return X
    xp = namespace_of(coef)
    failed = with_rank(xp.any(xp.isnan(coef), axis=-1), rank, 0)
    return constant_where(failed, with_rank(X, rank, 2))


def new_rows(fit: Result, X: Any) -> Array:
    return _shaped_for(beside(fit, "X", X), fit.stage.coef, fit.intercept)


def plain_mean(coef: Array, X: Any, intercept: bool) -> Array:
    """From the coefficients alone."""
    X = _shaped_for(_like("X", X, coef), coef, intercept)
    mean = (coef[..., None, int(intercept) :] @ namespace_of(X).matrix_transpose(X))[..., 0, :]
    return mean + coef[..., :1] if intercept else mean


@fused
def _about_the_centre(
    coef: Array, centred_coef: Array, basis: Basis, intercept: bool
) -> tuple[Array, Basis]:
    """The model as its slopes, and a basis whose `y_centre` is its level at the centre of X.

    Where X lies far from zero, the constant has lost digits of that level. The fit has kept them,
    and they are put back unless `coef` has been changed since.
    """
    bk = backend_of(coef)
    xp = bk.xp
    basis = bk.autodiff.stop_gradient(basis)
    unit = 1.0 if intercept else basis.spread[..., 0]  # The value of the constant column
    constant, terms = coef[..., 0] * unit, coef[..., 1:] * basis.centre[..., 1:]
    level = constant + xp.sum(terms, axis=-1)
    lost = bk.autodiff.stop_gradient(basis.y_centre + centred_coef[..., 0] * unit - level)
    size = xp.abs(constant) + xp.sum(xp.abs(terms), axis=-1) + xp.abs(basis.y_centre)
    level = level + xp.where(xp.abs(lost) <= _ROUNDING * bk.eps(coef) * size, lost, 0.0)
    first = xp.where(basis.starts_with_constant[..., None], 0.0, coef[..., :1])
    slopes = xp.concat([first, coef[..., 1:]], axis=-1)
    return slopes, basis._replace(y_centre=xp.where(basis.starts_with_constant, level, 0.0))


def mean_at(fit: Result, X: Array) -> Array:
    """Of `new_rows`, for a fit without absorbed effects."""
    stage, aliasing = fit.stage, fit.outcome.aliasing
    slopes, basis = _about_the_centre(
        stage.coef, stage.centred_coef, fit.outcome.basis, fit.intercept
    )
    mean = fitted_values(X, slopes[..., None, :], basis, fit.intercept)[..., 0, :]
    if aliasing is None or not backend_of(basis.aliased).maybe(basis.aliased):
        return mean
    return if_determined(mean, X, basis, aliasing.relations, fit.intercept)


def with_effects(fit: Result) -> Predictor:
    """For a fit with absorbed effects."""
    own = fit.backend.autodiff.stop_gradient(fit.outcome.absorbed.predictor)
    return own._replace(model=own.model._replace(slopes=fit.stage.coef))


def predict(fit: Result, X: Array, columns: AbsorbedColumns) -> Array:
    """Of `new_rows`, with their `columns` of the absorbed factors."""
    if fit.outcome.absorbed is None:
        return mean_at(fit, X)
    return with_effects(fit).predict(X, columns, fit.plan.varying)
