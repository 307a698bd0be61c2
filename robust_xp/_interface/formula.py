"""`robust_xp.fit`: an estimator, a formula and a table."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from robust_xp._common.cautions import warn
from robust_xp._common.labels import SAMPLE, Labelled
from robust_xp._formula.samples import lazy_sample, rows_in_sample, sample_words
from robust_xp._groups.groups import Groups
from robust_xp._interface.catalogue import choose_estimator
from robust_xp._interface.fit import Fit, GroupedFit
from robust_xp._interface.grouping import fit_groups
from robust_xp._interface.reading import checked_table, read, with_ways
from robust_xp._interface.sources import copied, explaining_flags
from robust_xp._interface.streaming import streamed_design
from robust_xp._interface.windowing import WindowOptions, fit_windows
from robust_xp._tables import frames
from robust_xp._tables.table import is_dask_table, library_of
from robust_xp._tables.working_copy import WorkingCopy

_SAMPLE_COLUMN = "\0sample"
"""Where a Dask frame gets the flags of its sample, so that they stay with their rows."""


def fit(
    formula: str,
    data: Any,
    *,
    method: str = "mm",
    by: Any = None,
    sample: Any = None,
    window: int | str | None = None,
    step: int = 1,
    min_rows: int | None = None,
    spool: Any = None,
    **options: Any,
) -> Fit:
    """Fit a robust regression given by a formula, such as `"y ~ x + log(z) + group"`.

    A formula runs Python code, so it must come from someone you trust.

    Args:
        formula: In formulaic's grammar, which is close to R's. It has a constant unless it says
            `- 1`. The effects of factors after a bar are absorbed, as in `"y ~ x | firm + year"`.
        data: A pandas, Polars, Arrow or Dask table, an xarray Dataset, or a mapping of names to
            columns. Or a source of any size, whose columns in use are read once: a path, folder,
            glob or list of Parquet or CSV files, a Polars LazyFrame, a DuckDB relation, or an Arrow
            dataset or stream.
        method: "m", "s", "mm", "smdm" or "lts"; or "ols", for least squares with the same options.
        by: A column, several, or the labels themselves: the model is fitted to each group alone.
            The result is a batch, in the order of its `members`.
        sample: The rows to fit: a mask, a query as for `DataFrame.query`, or a slice of index
            labels with both its ends. Lags are taken first, and so may reach outside it.
        window: A number of rows, or "expanding": a batch with a fit for each window, labelled by
            its last row. Windows lie within the groups of `by`, and lags may reach before them.
        step: How many rows each window ends after the one before.
        min_rows: The fewest rows in use that a window may have. Rolling windows then begin before
            they are full. Expanding ones have by default four for each of the p coefficients, and
            at least p + 15.
        spool: The folder for a source's working copy; by default the system's temporary folder.
        **options: Those of `fit_mm` or its kin. Each kind of weights, and `groups`, may name a
            column or a level of the index; `groups` also two. `missing` defaults to "drop", and
            `n_dropped` counts the rows.

    Examples:
        >>> import robust_xp as rxp
        >>> data = rxp.datasets.load("salinity")
        >>> fit = rxp.fit("salinity ~ lag + log(discharge)", data)
        >>> fit.params.round(2).to_dict()
        {'const': 45.5, 'lag': 0.72, 'log(discharge)': -13.43}
    """
    frame = inspect.currentframe()
    caller = frame.f_back if frame else None
    scope = {**caller.f_globals, **caller.f_locals} if caller else {}
    del frame, caller  # A frame that holds itself would keep the data alive after the fit.
    estimator = choose_estimator(method, options)
    windows = WindowOptions.checked(window, step, min_rows)
    if library_of(data) == "xarray" and len(data.dims) > 1:
        from robust_xp._interface.cube_formulas import fit_cube  # It loads xarray.

        if by is not None or windows is not None:
            raise TypeError(
                "a cube is a batch already, and takes no by or window; use data.to_dataframe()"
            )
        estimator = _with_labels(estimator, sample=_words(sample))
        return fit_cube(formula, data, estimator, with_ways(options), scope, sample)
    if options.get("dim") is not None and options.pop("dim") not in getattr(data, "dims", ()):
        raise ValueError("dim names the dimension of the rows, and the table has no such dimension")

    reading = {"by": by, "sample": sample, "is_windowed": windows is not None, "spool": spool}
    with explaining_flags(), copied(formula, data, estimator, options, scope, **reading) as table:
        if by is None and windows is None:
            estimator = _with_labels(
                estimator,
                table=frames.snapshot(table),
                members=frames.members_of(options),
                lazy_rows=table.index if is_dask_table(table) else None,
            )
        rows = Selection(by=by, sample=sample, windows=windows)
        return fit_table(formula, table, estimator, options, scope, rows, keeps_table=True)


class Selection(NamedTuple):
    """The options that say which rows each fit has."""

    by: Any = None
    sample: Any = None
    windows: WindowOptions | None = None


def _words(sample: Any) -> str | None:
    return None if sample is None else sample_words(sample)


def _labelled_call(
    estimator: Callable[..., Fit], changes: dict[str, Any], X: Labelled, y: Any, **options: Any
) -> Fit:
    return estimator(X._replace(labels=replace(X.labels, **changes)), y, **options)


def _with_labels(estimator: Callable[..., Fit], **changes: Any) -> Callable[..., Fit]:
    return functools.partial(_labelled_call, estimator, changes)


def _fit_dask_frame(
    formula: str,
    data: Any,
    estimator: Callable[..., Fit],
    options: dict[str, Any],
    scope: Mapping[str, Any],
    rows: Selection,
) -> Fit:
    from robust_xp._interface import dask_frames, dask_groups  # These load Dask.

    if rows.windows is not None:
        raise TypeError("windows need the table in memory; call .compute() on it first")
    if rows.sample is not None:
        data = data.assign(**{_SAMPLE_COLUMN: lazy_sample(rows.sample, data, scope)})
        options = options | {SAMPLE: _SAMPLE_COLUMN}
    if rows.by is not None:
        return _grouped(dask_groups.fit_groups(formula, data, estimator, options, scope, rows.by))
    X, y, options = dask_frames.lazy_design(formula, data, options, scope)
    return estimator(X, y, **options)


def fit_table(
    formula: str,
    data: Any,
    estimator: Callable[..., Fit],
    options: Mapping[str, Any],
    scope: Mapping[str, Any],
    rows: Selection,
    *,
    labels: str | None = None,
    keeps_table: bool = False,
) -> Fit:
    """The `estimator` gets X, y and the options as arrays. The column `labels` names the rows.

    `keeps_table` is whether groups and windows remember the table.
    """
    options, estimator = with_ways(options), _with_labels(estimator, sample=_words(rows.sample))
    if is_dask_table(data):
        return _fit_dask_frame(formula, data, estimator, options, scope, rows)
    if rows.sample is not None:
        options[SAMPLE] = rows_in_sample(rows.sample, data, checked_table(data), scope)
    is_single = rows.by is None and rows.windows is None
    table = frames.snapshot(data) if keeps_table and not is_single else None
    if isinstance(data, WorkingCopy):
        if is_single and (design := streamed_design(formula, data, options, scope, labels)):
            X, y, options = design
            return estimator(X, y, **options)
        data = data.cached()
    reading = read(formula, data, options, scope, labels, rows.by)
    if rows.windows is not None:
        return _grouped(fit_windows(reading, estimator, rows.windows), table)
    if rows.by is not None:
        return _grouped(fit_groups(reading, estimator), table)
    X, y = reading.design()
    options = reading.options
    del data, reading  # A file's table is held nowhere else, and the fit may need its memory.
    return estimator(X, y, **options)


def _grouped(groups: Groups, table: Any = None) -> Fit:
    sample = groups.packs[0].fit.labels.sample
    fit = GroupedFit(replace(groups, labels=replace(groups.labels, table=table, sample=sample)))
    for caution in fit.cautions:
        warn(caution)
    return fit
