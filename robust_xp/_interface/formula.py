"""`robust_xp.fit`: an estimator, a formula and a table."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from robust_xp._common.cautions import warn
from robust_xp._common.labels import Labelled
from robust_xp._groups.groups import Groups
from robust_xp._interface.catalogue import choose_estimator
from robust_xp._interface.fit import Fit, GroupedFit
from robust_xp._interface.packing import fit_groups
from robust_xp._interface.reading import read, with_ways
from robust_xp._interface.sources import copied, explaining_flags
from robust_xp._interface.streaming import streamed_design
from robust_xp._tables import frames
from robust_xp._tables.table import is_dask_table, library_of
from robust_xp._tables.working_copy import WorkingCopy


def fit(
    formula: str,
    data: Any,
    *,
    method: str = "mm",
    by: Any = None,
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
    if library_of(data) == "xarray" and len(data.dims) > 1:
        from robust_xp._interface.cube_formulas import fit_cube  # It loads xarray.

        return fit_cube(formula, data, estimator, with_ways(options), scope, by)
    if options.get("dim") is not None and options.pop("dim") not in getattr(data, "dims", ()):
        raise ValueError("dim names the dimension of the rows, and the table has no such dimension")

    with (
        explaining_flags(),
        copied(formula, data, estimator, options, scope, by=by, spool=spool) as table,
    ):

        def with_table(X: Labelled, y: Any, **as_arrays: Any) -> Fit:
            labels = replace(
                X.labels,
                table=frames.snapshot(table),
                members=frames.members_of(options),
                lazy_rows=table.index if is_dask_table(table) else None,
            )
            return estimator(X._replace(labels=labels), y, **as_arrays)

        chosen = with_table if by is None else estimator
        return fit_table(formula, table, chosen, options, scope, by=by)


def fit_table(
    formula: str,
    data: Any,
    estimator: Callable[..., Fit],
    options: Mapping[str, Any],
    scope: Mapping[str, Any],
    *,
    by: Any = None,
    labels: str | None = None,
) -> Fit:
    """The `estimator` gets X, y and the options as arrays. The column `labels` names the rows."""
    options = with_ways(options)
    if is_dask_table(data):
        from robust_xp._interface import dask_frames, dask_groups  # These load Dask.

        if by is not None:
            return _grouped(dask_groups.fit_groups(formula, data, estimator, options, scope, by))
        X, y, options = dask_frames.lazy_design(formula, data, options, scope)
        return estimator(X, y, **options)
    if isinstance(data, WorkingCopy):
        if by is None and (design := streamed_design(formula, data, options, scope, labels)):
            X, y, options = design
            return estimator(X, y, **options)
        data = data.cached()
    reading = read(formula, data, options, scope, labels, by)
    if by is not None:
        return _grouped(fit_groups(reading, estimator))
    X, y = reading.design()
    options = reading.options
    del data, reading  # A file's table is held nowhere else, and the fit may need its memory.
    return estimator(X, y, **options)


def _grouped(groups: Groups) -> Fit:
    fit = GroupedFit(groups)
    for caution in fit.cautions:
        warn(caution)
    return fit
