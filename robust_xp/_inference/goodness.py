"""The statistics of the EViews manual, each computed when it is asked for."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from robust_xp._backends import Array, backend_of, by_block, namespace_of
from robust_xp._common import stored
from robust_xp._covariance.totals import Moments
from robust_xp._descent.task import Given
from robust_xp._fitting.calling import fit_arrays
from robust_xp._fitting.outcome import Stage
from robust_xp._inference.hypotheses import TestResult, wald_statistic
from robust_xp._maths.tuning import at_normal
from robust_xp._panel.within import within_squares
from robust_xp._results import per_row
from robust_xp._results.result import Result, for_small_statistics, rank, unchanged_rows
from robust_xp._rows.source import Rows

NAMES = (
    "r2",
    "adj_r2",
    "rw2",
    "adj_rw2",
    "rw2_consistent",
    "within_r2",
    "rn2",
    "rn2_pvalue",
    "deviance",
    "aicr",
    "bicr",
)


def _lacks(fit: Result, name: str) -> bool:
    return (
        name in fit.plan.estimator.lacks_statistics
        or (name == "within_r2" and not fit.plan.absorbed)
        or (name.startswith("rn2") and not fit.stage.coef.shape[-1])
    )


def _statistic(formula: Callable[[Statistics], Array]) -> Any:
    """A property that is computed once, and is None for a fit that lacks it."""
    name = formula.__name__

    @functools.wraps(formula)
    def value(self: Statistics) -> Array | None:
        fit, bk = self._fit, self._fit.backend
        if _lacks(fit, name):
            return None
        if (on_host := for_small_statistics(fit)) is not fit:
            return bk.memory.placed(value(Statistics(on_host)), fit.stage.scale)
        with fit.on_device():
            if (found := fit.cache.get(name)) is None:
                found = bk.xp.where(bk.xp.isnan(fit.stage.scale), bk.xp.nan, formula(self))
                # A value that was first read under no_grad would lack its gradient later.
                if not (bk.is_traced(found) or fit.plan.differentiable):
                    fit.cache[name] = found
            return backend_of(found).memory.frozen(found)

    return property(value)


def robust_aic(rho: Array, psi_squared: Array, slope: Array, p: Array) -> Array:
    """From the sums of ρ, ψ² and ψ′."""
    return 2 * rho + 2 * p * psi_squared / slope


def robust_bic(rho: Array, n: Array, p: Array) -> Array:
    return 2 * rho + p * namespace_of(n).log(n)


def _has_constant(fit: Result) -> Array:
    return fit.backend.xp.any(fit.outcome.constant, axis=-1) | bool(fit.plan.absorbed)


def _where_finite(X: Array, y: Array, dtype: Any) -> Array:
    xp = namespace_of(y)
    return xp.where(xp.all(xp.isfinite(X), axis=-1), xp.astype(y, dtype), float("nan"))


def _streamed_response(fit: Result) -> Rows:
    """It takes one reading of the source, and the many passes of the second fit take none."""
    data = unchanged_rows(fit)
    y = data.y
    if fit.backend.maybe(fit.outcome.survey.n_missing > 0):
        y = by_block(functools.partial(_where_finite, dtype=fit.stage.scale.dtype), data.X, y)
    y, weights, counts = backend_of(y).memory.computed_once((y, data.weights, data.counts))
    return per_row.as_response(fit, y)._replace(weights=weights, counts=counts)


def _response(fit: Result) -> Array:
    """y, with NaN on the rows that missing regressors took out of the fit."""
    y = fit.data.y
    if (absorbed := fit.outcome.absorbed) is not None:
        xp = namespace_of(y)
        y = xp.where(absorbed.singletons, float("nan"), xp.astype(y, fit.stage.scale.dtype))
    if not fit.plan.layout.has_missing_rows or not fit.backend.maybe(
        fit.outcome.survey.n_missing > 0
    ):
        return y
    fitted = per_row.fitted(fit)
    xp = namespace_of(fitted)
    return xp.where(xp.isnan(fitted), float("nan"), xp.astype(y, fitted.dtype))


def _null_fit(fit: Result, response: Rows) -> Stage:
    """The same estimator on a constant alone, or on a column of zeros for a fit without one."""
    xp = fit.backend.xp
    plan = fit.plan
    layout = replace(plan.layout, intercept=False, has_distant_rows=True)
    plan = replace(
        plan.without_errors(), estimator=plan.estimator.for_constant_alone(), layout=layout
    )
    if plan.absorbed:  # Singletons are missing.
        plan = replace(plan, layout=replace(layout, has_missing_rows=True), drop=True, absorbed=())
    level = xp.astype(_has_constant(fit), fit.stage.scale.dtype)[..., None, None]
    data = response._replace(X=backend_of(response.y).memory.constant_column(level, response.y))
    given = Given(scale=fit.given.scale)
    return fit_arrays(plan, data, fit.seed, given).stages[-1]


def _explained_within(fit: Result) -> Array:
    """In scales: the weighted sum of squares of the fitted values, less their effects."""
    xp, data, fitted = fit.backend.xp, fit.data, per_row.fitted(fit)
    weights = per_row.robust_weights(fit) * fit.plan.estimator.loss.peak_weight
    for given in (data.weights, data.counts):
        weights = weights if given is None else weights * xp.astype(given, weights.dtype)
    scale = xp.where(fit.stage.scale == 0, 1.0, fit.stage.scale)
    values = (fitted - fit.outcome.absorbed.predictor.y_centre[..., None]) / scale[..., None]
    both = values, xp.where(weights > 0, weights, 0.0)
    flat = (xp.reshape(own, (-1, own.shape[-1])) for own in both)
    return xp.reshape(within_squares(fit.plan, fit.absorbed_columns, *flat), fit.batch)


@dataclass(frozen=True, eq=False, repr=False)
class Statistics:
    """A fit's robust statistics. One that its method does not have is None.

    Attributes:
        r2 (Array): The share of the constant-only model's loss that the fit removes. It runs a
            second fit when first asked for.
        adj_r2 (Array): The same, adjusted for the number of coefficients.
        rw2 (Array): The squared correlation of y and the fitted values, under the robust weights.
        adj_rw2 (Array): The same, adjusted.
        rw2_consistent (Array): Renaud and Victoria-Feser's R², which R's lmrob reports.
        within_r2 (Array): The same, of what the absorbed effects leave of y. None without such.
        rn2 (Array): The Wald statistic that all coefficients but the constant are zero.
        rn2_pvalue (Array): Its p value.
        deviance (Array): The robust counterpart of the residual sum of squares.
        aicr (Array): A robust AIC. It is at the fit's own scale, so use `compare` to choose a fit.
        bicr (Array): Likewise a robust BIC.

    Examples:
        >>> import robust_xp as rxp
        >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
        >>> round(fit.stats.r2, 2)
        0.72
    """

    _fit: Result

    @property
    def _xp(self) -> Any:
        return self._fit.backend.xp

    @property
    def _n(self) -> Array:
        return self._fit.outcome.survey.total_count

    @property
    def _p(self) -> Array:
        return self._xp.astype(rank(self._fit), self._n.dtype)

    @property
    def _null_freedom(self) -> Array:
        return self._n - self._xp.astype(_has_constant(self._fit), self._n.dtype)

    @property
    def _totals(self) -> Any:
        return self._fit.stage.totals

    def _adjusted(self, r2: Array) -> Array:
        return 1 - (1 - r2) * self._null_freedom / (self._n - self._p)

    def _centred_moments(self) -> tuple[Array, Array, Array]:
        """Weighted sums of squares and products of fitted values and residuals."""
        m: Moments = self._totals.moments
        share = self._xp.astype(_has_constant(self._fit), m.cc.dtype) / m.cc
        slopes = self._null_freedom > self._n - self._p
        ff = self._xp.where(slopes, m.ff - share * m.cf * m.cf, 0.0)
        return (
            ff,
            self._xp.where(slopes, m.fu - share * m.cf * m.cu, 0.0),
            m.uu - share * m.cu * m.cu,
        )

    @_statistic
    def r2(self) -> Array:
        fit = self._fit
        if fit.plan.placement.streams:
            response = _streamed_response(fit)
        else:
            response = per_row.as_response(fit, _response(fit))
        null = _null_fit(fit, response)
        if fit.plan.estimator.equations[-1].solves_scale:
            ratio = fit.stage.scale / null.scale
            return 1 - (self._n - self._p) / self._null_freedom * ratio * ratio
        return 1 - self._totals.rho / per_row.total_loss(fit, response, null.coef[..., 0])

    @_statistic
    def adj_r2(self) -> Array:
        return self._adjusted(self.r2)

    @_statistic
    def rw2(self) -> Array:
        ff, fu, uu = self._centred_moments()
        return (ff + fu) / self._xp.where(ff == 0, 1.0, ff) * ((ff + fu) / (ff + 2 * fu + uu))

    @_statistic
    def adj_rw2(self) -> Array:
        return self._adjusted(self.rw2)

    def _consistent(self, explained: Array) -> Array:
        """From a weighted sum of squares of the fitted values, in scales."""
        normal = at_normal(self._fit.plan.estimator.loss)
        return explained / (explained + normal.weight / normal.slope * self._totals.moments.uu)

    @_statistic
    def rw2_consistent(self) -> Array:
        return self._consistent(self._centred_moments()[0])

    @_statistic
    def within_r2(self) -> Array:
        found = self._xp.where(
            self._fit.stage.scale == 0, 1.0, self._consistent(_explained_within(self._fit))
        )
        has_slopes = self._xp.any(~self._fit.outcome.basis.aliased, axis=-1)
        return self._xp.where(has_slopes, found, 0.0)

    def _all_slopes(self) -> TestResult:
        fit, basis = self._fit, self._fit.outcome.basis
        slopes = fit.stage.centred_coef * (basis.spread / basis.y_unit[..., None])
        absent = basis.aliased | fit.outcome.constant
        return wald_statistic(fit, slopes, lambda same: same, absent, involved=~absent)

    @_statistic
    def rn2(self) -> Array:
        return self._all_slopes().statistic

    @_statistic
    def rn2_pvalue(self) -> Array:
        return self._all_slopes().pvalue

    @_statistic
    def deviance(self) -> Array:
        scale = self._fit.stage.scale
        return (
            scale
            * scale
            * (1.0 if self._fit.plan.estimator.equations[-1].solves_scale else 2 * self._totals.rho)
        )

    @_statistic
    def aicr(self) -> Array:
        totals = self._totals
        return robust_aic(totals.rho, totals.psi_squared, totals.slope, self._p)

    @_statistic
    def bicr(self) -> Array:
        return robust_bic(self._totals.rho, self._n, self._p)

    def __reduce__(self) -> tuple[Any, ...]:
        return stored.reduced("statistics", self)

    def __repr__(self) -> str:
        return f"Statistics({', '.join(f'{name}={getattr(self, name)}' for name in NAMES)})"
