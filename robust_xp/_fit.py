"""The result of a fit."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

from ._backends import Array, Backend, backend_of, register_tree, register_trees, to_host
from ._estimators import options
from ._estimators.cautions import cautions_of
from ._estimators.record import require_unchanged
from ._estimators.trouble import coefficient_names
from ._inference import intervals, per_row, settings
from ._inference.hypothesis_tests import TestResult, wald_test
from ._inference.statistics import Statistics
from ._solvers.levels import OUTLIER_CUTOFF
from ._status import Status
from ._stored import from_format_1

if TYPE_CHECKING:
    from ._backends.rows import Rows
    from ._estimators.finish import Stage
    from ._estimators.plan import Plan
    from ._estimators.program import Outcome
    from ._estimators.record import Record
    from ._estimators.stages import Given
    from ._front.summary import Summary
    from ._labels import Labels

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _on_device(
    method: Callable[Concatenate[Fit, Arguments], Result],
) -> Callable[Concatenate[Fit, Arguments], Result]:
    @functools.wraps(method)
    def wrapped(self: Fit, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with self._backend.working_on(self._key):
            return method(self, *args, **kwargs)

    return wrapped


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """An M, S or MM fit. Values are arrays of the input's library, with its leading axes."""

    _record: Record
    _outcome: Outcome
    _data: Rows
    _key: Array
    _given: Given
    _cache: dict[str, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        register_trees()

    # Estimates

    @property
    def coef(self) -> Array:
        """(..., p), any added constant first."""
        return self._public(self._if_determined(self._stage.coef))

    @property
    def scale(self) -> Array:
        return self._public(self._stage.scale)

    @property
    @_on_device
    def cov(self) -> Array:
        """(..., p, p), of the kind that `cov=` asked for."""
        rows = self._if_determined(self._backend.xp.ones_like(self._stage.coef))
        return self._public(self._stage.cov * (rows[..., :, None] * rows[..., None, :]))

    @property
    def stderr(self) -> Array:
        return self._public(self._if_determined(self._stage.stderr))

    @property
    @_on_device
    def zvalues(self) -> Array:
        """NaN for an exact fit, which has no sampling error to measure them by."""
        xp = self._backend.xp
        return self.coef / xp.where(self._stage.scale[..., None] == 0, xp.nan, self.stderr)

    @property
    @_on_device
    def pvalues(self) -> Array:
        """Two-sided, from the normal."""
        return 2 * self._backend.normal_cdf(-self._backend.xp.abs(self.zvalues))

    @property
    def names(self) -> tuple[str, ...]:
        return coefficient_names(self._labels, self._data.X.shape[-1], self._intercept)

    @property
    def aliased(self) -> Array:
        """(..., p): true for columns that are combinations of earlier ones, and were left out."""
        return self._public(self._outcome.basis.aliased)

    @property
    def n_obs(self) -> Array:
        """The rows used, each as often as its frequency weight."""
        return self._public(self._outcome.survey.n_obs)

    @property
    def n_dropped(self) -> Array:
        """The rows left out because they hold NaN or inf."""
        return self._public(self._outcome.survey.n_missing)

    @property
    def method(self) -> str:
        """Which estimator this is: "m", "s" or "mm"."""
        return self._plan.estimator.method

    # Per row. Rows that took no part keep their place, with weight zero.

    @property
    @_on_device
    def fitted(self) -> Array:
        return self._public(per_row.fitted(self))

    @property
    @_on_device
    def residuals(self) -> Array:
        return per_row.residuals(self)

    @property
    @_on_device
    def robust_weights(self) -> Array:
        """From 0 for a rejected row to 1."""
        return per_row.robust_weights(self)

    @_on_device
    def outliers(self, cutoff: float = OUTLIER_CUTOFF) -> Array:
        """A mask of the rows whose residual is more than `cutoff` scales."""
        return abs(self._standardised()) > options.number("cutoff", cutoff)

    # Outcome

    @property
    def status(self) -> Array:
        """Values of `Status`."""
        return self._public(self._stage.status)

    @property
    @_on_device
    def converged(self) -> Array:
        return self._public(self.status <= int(Status.EXACT_FIT))

    @property
    @_on_device
    def cautions(self) -> tuple[str, ...]:
        """What was found that needs attention, and what to do. Inside a JAX trace, nothing."""
        if self._backend.is_traced(self._stage.status):
            return ()
        return cautions_of(self._plan, self._outcome, self._labels, self.names)

    @property
    def n_iter(self) -> Array:
        """Iterations of the last stage."""
        return self._public(self._stage.n_iter)

    @property
    def stats(self) -> Statistics:
        """Robust R², deviance, information criteria and the test of all slopes."""
        return Statistics(self)

    @property
    def s_fit(self) -> Fit | None:
        """The S stage of an MM fit; None for the others."""
        estimator = self._plan.estimator
        if estimator.method != "mm" or estimator.search is None:
            return None
        estimator = replace(estimator, method="s", loss=estimator.search.loss)
        record = replace(self._record, plan=replace(self._plan, estimator=estimator))
        outcome = self._outcome._replace(stages=self._outcome.stages[:1])
        return Fit(record, outcome, self._data, self._key, self._given)

    # Inference

    def summary(self) -> Summary:
        """The fit as a table: text that also shows as HTML, and has `to_frame()`."""
        from ._front.summary import summarise

        return summarise(self)

    @_on_device
    def conf_int(self, level: float = 0.95) -> Array:
        """(..., p, 2): normal confidence intervals."""
        return intervals.around(self.coef, self.stderr, level)

    @_on_device
    def predict(self, X: Any) -> Array:
        """(..., m) predictions for new rows, given as X was: without any added constant."""
        return intervals.predict(self, X)

    @_on_device
    def predict_interval(self, X: Any, kind: str = "mean", level: float = 0.95) -> Array:
        """(..., m, 2): intervals for the "mean" at new rows, or for a new "observation"."""
        return intervals.predict_interval(self, X, kind, level)

    @_on_device
    def wald_test(self, R: Any, value: Any = 0) -> TestResult:
        """Test R·coef = value, for R of shape (q, p) or (p,)."""
        return wald_test(self, R, value)

    def __repr__(self) -> str:
        return f"<{self.method.upper()} fit: coef={self.coef!r}, scale={self.scale!r}>"

    # For the rest of the package

    @property
    def _plan(self) -> Plan:
        return self._record.plan

    @property
    def _labels(self) -> Labels:
        return self._record.labels

    @property
    def _stage(self) -> Stage:
        return self._outcome.stages[-1]

    @property
    def _backend(self) -> Backend:
        return backend_of(self._key)

    @property
    def _seed(self) -> Array:
        """The two words of the seed; `vmap` gives the key leading axes."""
        return self._key[(*[0] * (self._key.ndim - 1), ...)]

    @property
    def _batch(self) -> tuple[int, ...]:
        return tuple(self._stage.scale.shape)

    @property
    def _intercept(self) -> bool:
        return self._plan.layout.intercept

    @property
    def _cov_type(self) -> str:
        return str(self._plan.cov)

    @property
    @_on_device
    def _has_constant(self) -> Array:
        return self._backend.xp.any(self._outcome.constant, axis=-1)

    @property
    def _y(self) -> Array:
        return self._data.y

    def _regressors(self) -> Array:
        return self._rows().X

    def _rows(self) -> Rows:
        """The data, known to be as they were at the fit."""
        require_unchanged(self._record, self._data)
        return self._data

    @_on_device
    def _standardised(self) -> Array:
        return per_row.standardised(self)

    def _settings(self) -> dict[str, str]:
        clusters = self._outcome.clusters
        most = None if clusters is None else int(to_host(clusters).max())
        return settings.describe(self._plan, most)

    @_on_device
    def _if_determined(self, values: Array) -> Array:
        """NaN for the coefficients that only dropped rows could have determined."""
        if (aliasing := self._outcome.aliasing) is None or not self._plan.drop:
            return values
        return backend_of(values).xp.where(aliasing.undetermined, float("nan"), values)

    def _public(self, array: Array) -> Array:
        return backend_of(array).frozen(array)

    def _cached(self, name: str, compute: Callable[[], Array]) -> Array:
        if name in self._cache:
            return self._cache[name]
        value = compute()
        if not self._backend.is_traced(value):
            self._cache[name] = value
        return value

    def __reduce__(self) -> tuple[Any, ...]:
        return _assemble, (self._record, (self._outcome, self._data, self._key, self._given))


def _assemble(record: Record, arrays: tuple[Any, ...]) -> Fit:
    return Fit(record, *arrays)


def _rebuild(record: Record, arrays: tuple[Any, ...]) -> Fit:
    """The function that pickles of format 1 name."""
    return Fit(record, from_format_1(arrays[0]), *arrays[1:])


register_tree(
    Fit, lambda fit: ((fit._outcome, fit._data, fit._key, fit._given), fit._record), _assemble
)
register_tree(Statistics, lambda stats: ((stats._fit,), None), lambda _, fit: Statistics(*fit))
