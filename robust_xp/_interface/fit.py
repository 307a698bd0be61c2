"""The result of a fit.

A `Fit` holds one `Result`, which may be a batch, or with `by` the `Groups`, which hold several. An
attribute is a function of one `Result`, passed through `_by_member` or `_by_row`. These say what
its axes are, which is all that is needed to put it together for groups.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar, cast

from robust_xp._backends import (
    LibraryArray,
    any_seen,
    backend_of,
    by_block,
    is_array,
    register_tree,
    register_trees,
)
from robust_xp._cautions.table import cautions_of
from robust_xp._common import options, stored
from robust_xp._common.cautions import Caution, warn
from robust_xp._common.labels import SHUFFLED, Labelled
from robust_xp._common.status import Status
from robust_xp._common.types import Seed, Values
from robust_xp._groups.cautions import group_cautions, group_notes
from robust_xp._groups.groups import Blank, Groups, Pack
from robust_xp._groups.inference import GroupStatistics, group_effects, group_test
from robust_xp._groups.windows import Windows
from robust_xp._inference import intervals, predictions
from robust_xp._inference.bias import bias_test
from robust_xp._inference.goodness import Statistics
from robust_xp._inference.hypotheses import TestResult, wald_test
from robust_xp._inference.intervals import confidence_intervals, p_values, z_values
from robust_xp._interface.new_levels import new_columns
from robust_xp._interface.new_rows import blocks_of_rows, encoded_rows, plain_rows, with_offset
from robust_xp._interface.null_testing import TestOptions, bootstrap_test
from robust_xp._interface.predictor import LinearPredictor
from robust_xp._interface.tabulating import Tabulated, hide_from_maketables
from robust_xp._maths.scales import OUTLIER_CUTOFF
from robust_xp._options.absorbing import labelled_effects
from robust_xp._options.inputs import is_plain
from robust_xp._options.members import place_of
from robust_xp._results import per_row
from robust_xp._results.leaves import from_leaves, to_leaves
from robust_xp._results.members import member_of
from robust_xp._results.result import (
    Result,
    batch_labels,
    coefficients,
    covariance,
    degrees_of_freedom,
    raw_stage,
    refuse_absorbed,
    s_stage,
    standard_errors,
)
from robust_xp._rows.arguments import number_kind

if TYPE_CHECKING:
    import pandas as pd

    from robust_xp._options.coefficient_names import Names
    from robust_xp._report.summary import Summary

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def _on_device(
    method: Callable[Concatenate[Fit, Arguments], Value],
) -> Callable[Concatenate[Fit, Arguments], Value]:
    @functools.wraps(method)
    def wrapped(self: Fit, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        if self._groups is not None:  # Their results are put together on the host.
            return method(self, *args, **kwargs)
        with self._result.on_device():
            value: Any = method(self, *args, **kwargs)
            if is_array(value):
                value = backend_of(value).memory.handed_over(value)
            return cast(Value, value)

    return wrapped


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Tabulated):
    """A robust fit, which cannot be changed.

    Values are arrays of the input's library, on its device. In their shapes, p is the number of
    coefficients, n that of the rows, and ... the leading axes of a batch. `params`, `bse` and
    `to_frame()` give them with labels. `maketables.ETable` takes a list of fits.

    Examples:
        >>> import robust_xp as rxp
        >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
        >>> fit.coef.round(2)
        array([15.82,  0.72, -0.54])
        >>> print(fit.params["lag"].round(2), fit.bse["lag"].round(2), round(fit.scale, 2))
        0.72 0.07 0.96
        >>> int(fit.n_obs), bool(fit.converged), fit.cautions
        (28, True, ())
    """

    _source: Result | Groups

    def __post_init__(self) -> None:
        register_trees()

    @property
    def _groups(self) -> Groups | None:
        return self._source if isinstance(self._source, Groups) else None

    @property
    def _result(self) -> Result:
        """For what needs a single result, such as `compare`."""
        if isinstance(self._source, Groups):
            raise ValueError(
                "this is not offered for a fit with by or window; take one of its fits, by member()"
            )
        return self._source

    def _by_member(
        self,
        value: Callable[[Result], LibraryArray],
        coefficient_axes: tuple[int, ...] = (),
        blank: Blank = None,
    ) -> LibraryArray:
        """A value for each member of the batch. For groups, the members are axis 0.

        A group without a fit, or a coefficient that a group lacks, has the `blank`: by default
        NaN, 0 or False.
        """
        if (groups := self._groups) is None:
            return value(self._result)
        return groups.by_member(groups.over_results(value), coefficient_axes, blank)

    def _by_row(
        self, value: Callable[[Result], LibraryArray], without_group: float | None = None
    ) -> LibraryArray:
        """A value for each row, in the order in which the rows were given."""
        self._refuse_shuffled_rows()
        if (groups := self._groups) is None:
            return value(self._result)
        return groups.by_row(groups.over_results(value), without_group)

    def _refuse_shuffled_rows(self) -> None:
        if self._source.labels.shuffled:
            raise ValueError(f"results for each row could not be matched to it: {SHUFFLED}")

    # Estimates

    @property
    def coef(self) -> LibraryArray:
        """(..., p): the coefficients, any added constant first."""
        return _frozen(self._by_member(coefficients, coefficient_axes=(1,)))

    @property
    def scale(self) -> LibraryArray:
        """The robust counterpart of the residuals' standard deviation."""
        return _frozen(self._by_member(lambda fit: fit.stage.scale))

    @property
    @_on_device
    def cov(self) -> LibraryArray:
        """(..., p, p): their covariance, of the kind that `cov=` asked for."""
        return _frozen(self._by_member(covariance, coefficient_axes=(1, 2)))

    @property
    def stderr(self) -> LibraryArray:
        """(..., p): the standard errors."""
        return _frozen(self._by_member(standard_errors, coefficient_axes=(1,)))

    @property
    @_on_device
    def zvalues(self) -> LibraryArray:
        """`coef` over `stderr`. NaN for an exact fit, which has no sampling error."""
        return self._by_member(z_values, coefficient_axes=(1,))

    @property
    @_on_device
    def pvalues(self) -> LibraryArray:
        """Two-sided: from the normal, or with `small_sample=True` from Student's t."""
        return self._by_member(p_values, coefficient_axes=(1,))

    @property
    @_on_device
    def df(self) -> LibraryArray | None:
        """Degrees of freedom: n − p, or the clusters less one. None without `small_sample`.

        With `small_sample="effective"` they are (..., p), each coefficient's own.
        """
        return self._by_member(degrees_of_freedom, coefficient_axes=(1,))

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the coefficients."""
        return self._source.names

    @property
    def aliased(self) -> LibraryArray:
        """(..., p): true for columns that are combinations of earlier ones, and were left out."""
        return _frozen(
            self._by_member(
                lambda fit: fit.outcome.basis.aliased, coefficient_axes=(1,), blank=True
            )
        )

    @property
    @_on_device
    def effects(self) -> dict[str, Any]:
        """For each absorbed factor, its levels' effects as a pandas Series; a frame for a batch.

        The first factor's hold the constant, and each later factor's first level is zero. Varying
        slopes are under a key such as "firm[t]". Inside a JAX trace all are arrays, in the sorted
        order of the labels.
        """
        if self._groups is not None:
            return group_effects(self._groups)
        return labelled_effects(self._result)

    @property
    def members(self) -> Any:
        """The names of a batch's fits as a pandas index, or None where they have none.

        They are the groups of `by`, the last rows of windows, or the columns of a frame of y.
        """
        named = batch_labels(self._result) if self._groups is None else self._groups.index
        return None if named is None else named.copy()

    def member(self, key: Any) -> Fit:
        """One fit of a batch, such as a group or a window, as a single fit.

        The `key` is one of the `members`, or a position; for several leading axes, a tuple. If any
        label is a number that could be a position, as 1 is, all numbers are taken for labels.

        Examples:
            >>> import robust_xp as rxp
            >>> data = rxp.datasets.load("salinity")
            >>> fits = rxp.fit_mm(data["discharge"], data[["salinity", "lag"]])
            >>> fits.member("lag").coef.shape, fits.member(0).residuals.shape
            ((2,), (28,))
        """
        if (groups := self._groups) is not None:
            return Fit(groups.member(*place_of(key, (len(groups.index),), groups.index)))
        fit = self._result
        return Fit(member_of(fit, place_of(key, fit.batch, batch_labels(fit))))

    @property
    def n_obs(self) -> LibraryArray:
        """The rows used, each as often as its frequency weight."""
        return _frozen(self._by_member(lambda fit: fit.outcome.survey.n_obs))

    @property
    def n_dropped(self) -> LibraryArray:
        """The rows left out because they hold NaN or inf."""
        without_fit = None if self._groups is None else self._groups.dropped
        return _frozen(self._by_member(lambda fit: fit.outcome.survey.n_missing, blank=without_fit))

    @property
    def method(self) -> str:
        """Which estimator this is: "m", "s", "mm", "smdm", "lts" or "ols"."""
        return self._source.method

    # Per row. Rows that took no part keep their place, with weight zero.

    @property
    @_on_device
    def fitted(self) -> LibraryArray:
        """(..., n): one for each row given, as are `residuals` and `robust_weights`."""
        values = self._by_row(lambda fit: _frozen(per_row.fitted(fit)))
        offset = self._result.labels.offset if self._groups is None else self._groups.row_offsets()
        return with_offset(values, offset)

    @property
    @_on_device
    def residuals(self) -> LibraryArray:
        """y less `fitted`, not scaled by any weights. NaN for a row with a missing value."""
        return self._by_row(per_row.residuals)

    @property
    @_on_device
    def robust_weights(self) -> LibraryArray:
        """From 0, for a row that is rejected or took no part, to 1."""
        return self._by_row(per_row.robust_weights, without_group=0.0)

    @_on_device
    def outliers(self, cutoff: float = OUTLIER_CUTOFF) -> LibraryArray:
        """A mask of the rows whose |residual|, times √weight, is over `cutoff` times the scale.

        Examples:
            >>> import robust_xp as rxp
            >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
            >>> fit.outliers().nonzero()
            (array([15]),)
        """
        standardised, cutoff = self._by_row(per_row.standardised), options.number("cutoff", cutoff)
        return by_block(lambda own: abs(own) > cutoff, standardised)

    # Labelled

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """`coef` as a pandas Series by name. For a batch it is a frame, with a row for each fit.

        Examples:
            >>> import robust_xp as rxp
            >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
            >>> fit.params.round(2)
            const        15.82
            lag           0.72
            discharge    -0.54
            dtype: float64
        """
        hide_from_maketables("params")
        return _frames().by_coefficient(self.coef, self.names, self._index(), "params", "coef")

    @property
    def bse(self) -> pd.Series | pd.DataFrame:
        """`stderr`, labelled as `params` is.

        Examples:
            >>> import robust_xp as rxp
            >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
            >>> fit.bse.round(2).to_dict()
            {'const': 2.22, 'lag': 0.07, 'discharge': 0.08}
        """
        return _frames().by_coefficient(self.stderr, self.names, self._index(), "bse", "stderr")

    def to_frame(self) -> pd.DataFrame:
        """Each row's `fitted`, `residual`, `robust_weight` and `outlier`, on the table's own index.

        For a batch, each of the four has a column for each fit. Windows come one after another.

        Examples:
            >>> import robust_xp as rxp
            >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
            >>> fit.to_frame().query("outlier").round(2)
                fitted  residual  robust_weight  outlier
            15    5.21      5.29            0.0     True
        """
        columns = {
            "fitted": self.fitted,
            "residual": self.residuals,
            "robust_weight": self.robust_weights,
            "outlier": self.outliers(),
        }
        if isinstance(self._groups, Windows):
            return self._groups.long_frame(columns)
        # With `by`, each row belongs to one fit, so one column holds them all.
        members = self._index() if self._groups is None else None
        return _frames().by_row(columns, self._source.labels, members)

    def to_frames(
        self, rows: int = 1_000_000, *, columns: str | Sequence[str] = ()
    ) -> Iterator[pd.DataFrame]:
        """`to_frame()` in batches of so many rows, for data that are larger than memory.

        `columns` adds those of a formula's table, such as an identifier. Files are read again for
        one that the fit did not use, which a query or a stream cannot be.

        Examples:
            >>> import robust_xp as rxp
            >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
            >>> [part.query("outlier").index.tolist() for part in fit.to_frames(10)]
            [[], [15], []]
        """
        from robust_xp._interface import row_batches  # It loads pandas.

        size = options.whole("rows", rows, 1)
        self._refuse_shuffled_rows()
        names = [columns] if isinstance(columns, str) else list(columns)
        if names and isinstance(self._groups, Windows):
            raise ValueError("windows share their rows, so join the columns by the index")
        readers = row_batches.column_readers(self._source.labels, names)
        if self._groups is None and self._result.plan.placement.streams:
            found = row_batches.streamed_batches(
                self._result, size, lambda own: Fit(own).to_frame()
            )
        else:
            found = row_batches.batches_of(self.to_frame(), size)
        return row_batches.with_columns(found, readers)

    def to_xarray(self, *, rows: bool = True) -> Any:
        """The results as an xarray Dataset, under their names here, with the input's coordinates.

        It has `coef`, `stderr`, `zvalues` and `pvalues` along "coefficient"; `scale`, `n_obs`,
        `n_dropped`, `status` and `converged`; and unless `rows` is false, `fitted`, `residuals`,
        `robust_weights` and `outliers`.

        Examples:
            >>> import robust_xp as rxp
            >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
            >>> fit.to_xarray().coef.sel(coefficient="lag").round(2).item()
            0.72
        """
        from robust_xp._report.datasets import dataset, dimensions_of_table  # It loads pandas.

        def values(*names: str) -> dict[str, Any]:
            return {name: getattr(self, name) for name in names}

        labels, batch, by_row = self._source.labels, tuple(self.scale.shape), {}
        if options.flag("rows", rows):
            by_row = values("fitted", "residuals", "robust_weights") | {"outliers": self.outliers()}
        if (dimensions := labels.dimensions) is None or len(dimensions.batch) != len(batch):
            own_rows = None if isinstance(self._groups, Windows) else labels.rows
            dimensions = dimensions_of_table(batch, self.members, own_rows)
        return dataset(
            dimensions,
            self.names,
            by_coefficient=values("coef", "stderr", "zvalues", "pvalues"),
            by_member=values("scale", "n_obs", "n_dropped", "status", "converged"),
            by_row=by_row,
        )

    def _index(self) -> pd.Index | None:
        """The members of a batch in flat order, by name or else by position."""
        return _frames().member_index(self._result) if self._groups is None else self.members

    # Outcome

    @property
    def status(self) -> LibraryArray:
        """Values of `Status`."""
        return _frozen(self._by_member(lambda fit: fit.stage.status, blank=Status.INVALID))

    @property
    @_on_device
    def converged(self) -> LibraryArray:
        """Whether the status is `CONVERGED` or `EXACT_FIT`."""
        return _frozen(self.status <= int(Status.EXACT_FIT))

    @property
    @_on_device
    def cautions(self) -> tuple[Caution, ...]:
        """What was found that needs attention, and what to do. Inside a JAX trace, nothing.

        Each is a string, whose `kind` names it for programs, such as "unequal variance".
        """
        return cautions_of(self._result) if self._groups is None else group_cautions(self._groups)

    @property
    def n_iter(self) -> LibraryArray:
        """Iterations of the last stage; for SMDM of the last three, and for LTS of the raw fit."""
        return _frozen(self._by_member(lambda fit: fit.stage.n_iter))

    @property
    def stats(self) -> Statistics | GroupStatistics:
        """Robust R², deviance, information criteria and the test of all slopes."""
        return Statistics(self._result) if self._groups is None else GroupStatistics(self._groups)

    @property
    def s_fit(self) -> Fit | None:
        """The S stage of an MM or SMDM fit; None for the others, and with absorbed effects."""
        return self._at_stage(s_stage)

    @property
    def raw_fit(self) -> Fit | None:
        """An LTS fit before reweighting, which has no standard errors; None for the others."""
        return self._at_stage(raw_stage)

    def _at_stage(self, stage_of: Callable[[Result], Result | None]) -> Fit | None:
        stage = stage_of(self._result) if self._groups is None else self._groups.at_stage(stage_of)
        return None if stage is None else type(self)(stage)

    # Inference

    def summary(self) -> Summary:
        """The fit as a table: text that also shows as HTML, and has `to_frame()`.

        Examples:
            >>> import robust_xp as rxp
            >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
            >>> fit.summary().splitlines()[0]
            'Robust regression of salinity: MM-estimation'
        """
        return self._summary(in_full=False)

    def _summary(self, in_full: bool) -> Summary:
        """`in_full` lists the coefficients of all groups, however many they are."""
        from robust_xp._report.summary import summarise, summarise_groups  # It loads pandas.

        if self._groups is not None:
            return summarise_groups(self, group_notes(self._groups), in_full)
        return summarise(self._result)

    @_on_device
    def conf_int(self, level: float = 0.95) -> LibraryArray:
        """(..., p, 2): confidence intervals, from the normal or Student's t as `pvalues` are.

        Examples:
            >>> import robust_xp as rxp
            >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
            >>> fit.conf_int(0.9).round(2)
            array([[12.17, 19.46],
                   [ 0.6 ,  0.84],
                   [-0.67, -0.41]])
        """
        return self._by_member(lambda fit: confidence_intervals(fit, level), coefficient_axes=(1,))

    @_on_device
    def predict(
        self, X: Values, *, absorb: Values | None = None, unseen: str = "raise"
    ) -> LibraryArray:
        """(..., m) predictions for new rows, given as X was: without any added constant.

        `absorb` has their labels, for a fit that was given such. A formula reads them from X.
        A prediction that the data do not determine is NaN. A level or a group that the fit has not
        seen is an error; with `unseen="nan"`, its rows are NaN.

        Examples:
            >>> import robust_xp as rxp
            >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
            >>> new = {"lag": [8.0, 12.0], "discharge": [23.0, 25.0]}
            >>> fit.predict(new).round(1)
            array([ 9.1, 10.9])
        """
        strict, X = options.refuses_unseen(unseen), self._plain_rows(X)
        if absorb is None and (blocks := blocks_of_rows(X)) is not None:
            parts = [self.predict(block) for block in blocks]
            return backend_of(parts[0]).xp.concat(parts, axis=-1)
        if self._groups is not None:
            from robust_xp._groups.predictions import group_predictions  # It loads pandas.

            def of_group(fit: Result, rows: Labelled, _: LibraryArray) -> LibraryArray:
                return Fit(fit).predict(rows, absorb=absorb, unseen=unseen)

            return group_predictions(self._groups, X, of_group, strict=strict)
        fit = self._result
        rows, labels = encoded_rows(X, fit.labels.encode, strict)
        rows = predictions.new_rows(fit, rows)
        columns = new_columns(fit, X, labels, absorb, rows, strict)
        return with_offset(predictions.predict(fit, rows, columns), labels.offset)

    def _plain_rows(self, X: Any, *others: Any) -> Any:
        """`others` may name further columns that a source is to give."""
        keys = getattr(self._groups and self._groups.keys, "names", ())
        return plain_rows(X, self._source.labels, [*keys, *others])

    @_on_device
    def predictor(self) -> LinearPredictor:
        """`predict` as a small callable whose only array is its `coef`, for an optimiser to train.

        Examples:
            >>> import robust_xp as rxp
            >>> data = rxp.datasets.load("salinity").to_numpy()
            >>> head = rxp.fit_mm(data[:, 1:], data[:, 0]).predictor()
            >>> head(data[:2, 1:]).round(1)
            array([9.1, 7.9])
        """
        if self._groups is not None:
            raise ValueError(
                "a fit with by has no predictor, as each row needs its group; use predict"
            )
        fit = self._result
        refuse_absorbed(fit, "predictor", "use predict, or give the levels as dummies")
        if any_seen(fit.outcome.basis.aliased):
            warn(
                "this predictor takes the coefficients of aliased columns as 0, and so gives "
                "numbers for rows that the data do not determine. predict gives NaN for those."
            )
        coef = _frozen(fit.stage.coef)
        return LinearPredictor(coef=coef, _intercept=fit.intercept, _encode=fit.labels.encode)

    @_on_device
    def predict_interval(
        self,
        X: Values,
        kind: str = "mean",
        level: float = 0.95,
        *,
        weights: Any = None,
        unseen: str = "raise",
    ) -> LibraryArray:
        """(..., m, 2): intervals for the "mean" at new rows, or for a new "observation".

        `weights` are the precisions of new observations: one number, one for each row, or the
        name of a column of X. `unseen` is as for `predict`.

        Examples:
            >>> import robust_xp as rxp
            >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
            >>> new = {"lag": [8.0, 12.0], "discharge": [23.0, 25.0]}
            >>> fit.predict_interval(new, kind="observation").round(1)
            array([[ 7.2, 11.1],
                   [ 9. , 12.9]])
        """
        strict, X = options.refuses_unseen(unseen), self._plain_rows(X, weights)
        if not (is_plain(weights) or isinstance(weights, int | float)):
            from robust_xp._tables.frames import weights_for  # It loads pandas.

            weights = weights_for(X, weights)
        if self._groups is not None:
            from robust_xp._groups.predictions import group_predictions  # It loads pandas.

            def of_group(fit: Result, rows: Labelled, own_weights: LibraryArray) -> LibraryArray:
                return Fit(fit).predict_interval(rows, kind, level, weights=own_weights)

            return group_predictions(
                self._groups, X, of_group, strict=strict, weights=weights, last_axes=(2,)
            )
        rows, labels = encoded_rows(X, self._result.labels.encode, strict)
        ends = intervals.predict_interval(self._result, rows, kind, level, weights)
        return with_offset(ends, None if labels.offset is None else labels.offset[:, None])

    @_on_device
    def wald_test(self, R: Any, value: Any = 0) -> TestResult:
        """Test R·coef = value.

        R may be text, as in "x1 = x2, x3 = 0"; a list of names, where a formula's term stands for
        all its columns; a Series or frame labelled by names; or numbers of shape (q, p) or (p,).

        Examples:
            >>> import robust_xp as rxp
            >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
            >>> round(fit.wald_test("lag = 0.8").pvalue, 2)
            0.27
        """
        R, value = self._as_numbers(R, value)
        if self._groups is None:
            return wald_test(self._result, R, value)
        return group_test(self._groups, R, value, lambda pack, own: wald_test(pack.fit, own, value))

    def _as_numbers(self, R: Any, value: Any) -> tuple[Any, Any]:
        if is_array(R) and number_kind(R) != "other":
            return R, value
        from robust_xp._options.restrictions import by_name  # It loads pandas.

        return by_name(self._names(), R, value)

    def _names(self) -> Names:
        from robust_xp._options.coefficient_names import Names  # It loads pandas.

        intercept, encoding = self._source.intercept, self._source.labels.encode
        return Names(self.names, intercept=intercept, encoding=encoding, aliased=self.aliased)

    @_on_device
    def bootstrap_test(
        self,
        R: Any,
        value: Any = 0,
        *,
        replicates: int = 1999,
        shared: bool = True,
        seed: Seed = 0,
        progress: bool | None = None,
    ) -> TestResult:
        """Test R·coef = value by the wild bootstrap under the null, by clusters or else by rows.

        It takes what `wald_test` takes, and has its statistic. The other options are as for
        `bootstrap`.

        Examples:
            >>> import robust_xp as rxp
            >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
            >>> round(float(fit.bootstrap_test("lag = 0.8").pvalue), 1)
            0.2
        """
        chosen = TestOptions.checked(replicates, shared, seed, progress)
        R, value = self._as_numbers(R, value)
        if self._groups is None:
            return bootstrap_test(self._result, R, value, chosen)

        def of_pack(pack: Pack, own: LibraryArray) -> TestResult:
            return bootstrap_test(pack.fit, own, value, chosen, pack.members)

        return group_test(self._groups, R, value, of_pack)

    @_on_device
    def bias_test(self, against: str = "ols") -> TestResult:
        """Test that another estimator has the slopes of this MM fit.

        Args:
            against: "ols" asks whether outliers have moved least squares. "s" asks whether they
                have moved this fit from its S stage, which resists them better.

        Examples:
            >>> import robust_xp as rxp
            >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
            >>> round(fit.bias_test().pvalue, 3)
            0.003
        """
        return self._by_member(lambda fit: bias_test(fit, against))

    # Answers

    def estimate(self, *expressions: Any, value: Any = 0, level: float = 0.95) -> pd.DataFrame:
        """Functions of the coefficients, with their errors by the delta method.

        One that the data do not determine, as when it involves an aliased column, is NaN.

        Args:
            *expressions: Text of names, numbers, + - * / ** and abs, exp, expm1, log, log10, log1p
                and sqrt, which is never run as code. Or whatever `wald_test` takes: an equation
                then stands for the difference of its sides. By default, each coefficient.
            value: What to subtract from each, and so what its p value tests.
            level: That of the intervals, from the normal or Student's t as `pvalues` are.

        Returns:
            A row for each, with `estimate`, `stderr`, `zvalue`, `pvalue`, `lower` and `upper`. For
                a batch, the index starts with the member.

        Examples:
            >>> import robust_xp as rxp
            >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
            >>> fit.estimate("discharge / (1 - lag)").iloc[:, :2].round(2)
                                   estimate  stderr
            discharge / (1 - lag)     -1.94    0.51
        """
        return _answering().estimate(self._source, self._names(), expressions, value, level)

    def margins(
        self,
        *variables: str,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        data: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Average slopes of a formula's response, through interactions, polynomials and splines.

        A category has a contrast of each level with its base, and so has a variable of 0 and 1.

        Args:
            *variables: Columns of the table; by default all on the right side that are not lagged.
            by: A column or several, within whose values to average.
            at: Values that all rows get in turn, as in `{"age": [30, 50]}`.
            data: The rows to average over. By default they are those that the fit used, outliers
                too, each as often as its frequency or case weight.
            level: That of the intervals.

        Returns:
            The columns of `estimate`. The index has any member, the term, `at` and then `by`.

        Examples:
            >>> import robust_xp as rxp
            >>> fit = rxp.fit("salinity ~ lag * discharge", rxp.datasets.load("salinity"))
            >>> fit.margins("lag", at={"discharge": [22, 26]})["estimate"].round(2).to_dict()
            {('lag', 22): 0.79, ('lag', 26): 0.67}
        """
        read = None if data is None else functools.partial(self._plain_rows, data)
        return _answering().average_margins(self._source, variables, by, at, read, level)

    def design(self, data: Any = None) -> pd.DataFrame:
        """The design matrix of new rows, or else of the fit's own, with a column for each name.

        It has any added constant, and neither offsets nor absorbed effects.

        Examples:
            >>> import robust_xp as rxp
            >>> fit = rxp.fit("salinity ~ lag + I(lag**2)", rxp.datasets.load("salinity"))
            >>> fit.design({"lag": [2.0, 3.0]})
               const  lag  I(lag ** 2)
            0    1.0  2.0          4.0
            1    1.0  3.0          9.0
        """
        if data is None:
            self._refuse_shuffled_rows()
        return _answering().design(self._source, None if data is None else self._plain_rows(data))

    def robust_distances(self) -> LibraryArray:
        """(..., n): how far each row's regressors lie from the bulk, as in the outlier map.

        A row that took no part has NaN. They need scikit-learn.

        Examples:
            >>> import robust_xp as rxp
            >>> fit = rxp.fit("y ~ x1 + x2 + x3", rxp.datasets.load("hbk"))
            >>> (fit.robust_distances() > 10).nonzero()[0].tolist() == list(range(14))
            True
        """
        self._refuse_shuffled_rows()
        return _answering().robust_distances(self._source)

    def forecast(self, data: Any, start: Any = None, *, of: str | None = None) -> LibraryArray:
        """(..., m): `predict`, but from `start` on, lags of the response are earlier forecasts.

        Args:
            data: A table with the periods that the lags need, and the other regressors' values in
                those to forecast. The response's own values there are ignored.
            start: The label of the first row to forecast; in a panel, a label of the time. By
                default the rows whose response is missing are forecast.
            of: A column of the response, such as "gdp" of `diff(log(gdp))`, to get in its place.
                Before `start` it has its actual values.

        Examples:
            >>> import robust_xp as rxp
            >>> data = rxp.datasets.load("salinity")
            >>> fit = rxp.fit("salinity ~ lag(salinity) + discharge", data)
            >>> fit.forecast(data, start=25)[25:].round(1)
            array([13. , 13.9, 14.3])
        """
        response = getattr(getattr(self._source.labels.encode, "model", None), "response", None)
        data = self._plain_rows(data, *(response.columns.values() if response else ()))
        return _answering().forecast(
            self._source, lambda fit, X: Fit(fit).predict(X, unseen="nan"), data, start, of
        )

    def residual_tests(self, lags: int = 2) -> pd.DataFrame:
        """Test the residuals for serial correlation up to so many `lags`, and for unequal variance.

        These are the tests of Breusch and Godfrey and of Koenker, in which outliers have no say.

        Returns:
            A row for each, with the χ² `statistic`, its `df` and its `pvalue`.

        Examples:
            >>> import robust_xp as rxp
            >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
            >>> fit.residual_tests(lags=1).round(2)
                                statistic  df  pvalue
            serial correlation       0.02   1    0.89
            unequal variance         0.21   2    0.90
        """
        return _answering().tests_of_residuals(self._source, lags)

    def __repr__(self) -> str:
        title = f"{self.method.upper()} fit"
        if (groups := self._groups) is None:
            return f"<{title}: coef={self.coef!r}, scale={self.scale!r}>"
        shown = f"{len(self.names):,} coefficients" if groups.is_sparse else f"coef={self.coef!r}"
        return f"<{title} of {len(groups.index):,} {groups.noun}s: {shown}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return stored.reduced("fit" if self._groups is None else "grouped fit", self)


class GroupedFit(Fit):
    """Values have one entry for each of the `members`, or for each row of the table.

    A coefficient that a group does not have, as for a level that it lacks, is NaN and aliased.
    `effects` are indexed by group and level. `predict` gives (m,), each row by its own group's fit,
    or (groups, m) if X lacks the columns of `by`.

    Windows overlap, so their values for each row are (windows, rows of the longest), and their
    predictions (windows, m).
    """

    # It adds nothing. It is a class apart so that JAX, to which `Fit` is a pytree, leaves it whole.


def _frames() -> ModuleType:
    from robust_xp._report import frames  # It loads pandas.

    return frames


def _answering() -> ModuleType:
    from robust_xp._interface import answering  # It loads pandas and formulaic.

    return answering


def _frozen(array: LibraryArray) -> LibraryArray:
    return backend_of(array).memory.frozen(array)


register_tree(Fit, lambda fit: to_leaves(fit._result), lambda *parts: Fit(from_leaves(*parts)))
register_tree(
    Statistics, lambda own: to_leaves(own._fit), lambda *parts: Statistics(from_leaves(*parts))
)
