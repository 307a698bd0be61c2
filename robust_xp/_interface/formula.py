"""`robust_xp.fit`: an estimator, a formula and a table."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._common.cautions import warn
from robust_xp._common.labels import GROUP_KEYS, Labelled
from robust_xp._formula.encoding import columns_in_use
from robust_xp._formula.parsing import parse
from robust_xp._interface.catalogue import choose_estimator
from robust_xp._interface.fit import Fit, GroupedFit
from robust_xp._interface.packing import fit_groups
from robust_xp._interface.reading import PER_ROW, named_columns, read, with_groups
from robust_xp._options.inputs import ways_of
from robust_xp._tables import frames
from robust_xp._tables.table import Use, is_dask_table, table_of


def fit(formula: str, data: Any, *, method: str = "mm", by: Any = None, **options: Any) -> Fit:
    """Fit a robust regression given by a formula, such as `"y ~ x + log(z) + group"`.

    A formula runs Python code, so it must come from someone you trust.

    Args:
        formula: In formulaic's grammar, which is close to R's. It has a constant unless it says
            `- 1`. The effects of factors after a bar are absorbed, as in `"y ~ x | firm + year"`.
        data: A pandas, Polars or Arrow table, or a mapping of names to columns. On a Dask data
            frame, each term must depend on its own row alone.
        method: "m", "s", "mm", "smdm" or "lts".
        by: A column, several, or the labels themselves: the model is fitted to each group alone.
            The result is a batch, in the order of its `members`.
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
    estimator = choose_estimator(method, options)

    def with_table(X: Labelled, y: Any, **as_arrays: Any) -> Fit:
        labels = replace(
            X.labels,
            table=frames.snapshot(data),
            members=frames.members_of(options),
            lazy_rows=data.index if is_dask_table(data) else None,
        )
        return estimator(X._replace(labels=labels), y, **as_arrays)

    return fit_table(formula, data, with_table if by is None else estimator, options, scope, by=by)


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
    if "intercept" in options:
        raise TypeError('the formula decides on the constant: write "y ~ x - 1" to leave it out')
    if "absorb" in options:
        raise TypeError('the formula names the absorbed factors: write "y ~ x | firm + year"')
    options = {"missing": "drop", **options}
    ways = ways_of(options.pop("groups", None), "groups", names=True)
    options |= dict(zip(GROUP_KEYS, ways, strict=False))
    if is_dask_table(data):
        if by is not None:
            raise TypeError("by needs the table in memory; call .compute() on it first")
        X, y, options = _prepare_lazily(formula, data, options, scope)
        return estimator(X, y, **with_groups(options))
    reading = read(formula, data, options, scope, labels, by)
    if by is None:
        X, y = reading.design()
        options = reading.options
        del data, reading  # A file's table is held nowhere else, and the fit may need its memory.
        return estimator(X, y, **options)
    fit = GroupedFit(fit_groups(reading, estimator))
    for caution in fit.cautions:
        warn(caution)
    return fit


def _prepare_lazily(
    formula: str, data: Any, options: dict[str, Any], scope: Mapping[str, Any]
) -> tuple[Labelled, Any, dict[str, Any]]:
    # These load Dask.
    from robust_xp._formula.lazy import build_lazily
    from robust_xp._tables.dask_arguments import lazy_reader, only_column
    from robust_xp._tables.partitions import Partitions

    header = table_of(data._meta)
    named = named_columns(header, options)
    model = parse(formula, header, scope, reserved=named.values())
    if model.absorbed:
        raise TypeError("absorbed effects need the table in memory; call .compute() on it first")
    given = {
        key: options[key] for key in PER_ROW if key not in named and options.get(key) is not None
    }
    lazy = {key: only_column(v, key) for key, v in given.items() if is_dask_table(v)}
    data = columns_in_use(data, model.expressions.values(), *named.values())
    partitions = Partitions({"data": data} | lazy)
    others = {key: value for key, value in given.items() if key not in lazy}
    X, y = build_lazily(model, partitions, named, others, str(options["missing"]).lower() == "drop")
    per_row = {key: frames.per_row_option(key, value) for key, value in others.items()}
    for key in lazy:
        per_row[key] = partitions.array(key, *lazy_reader(key, partitions.empty(key)))
    for key, name in named.items():
        convert, dtype, _ = lazy_reader(key, _column(name, data._meta))
        per_row[key] = partitions.array("data", functools.partial(_read, convert, name), dtype)
    return X, y, options | per_row | {"intercept": model.intercept}


def _column(name: str, part: pd.DataFrame) -> pd.Series:
    table = table_of(part)
    return table.read(table.position(name), Use.VALUES)


def _read(convert: Any, name: str, part: pd.DataFrame) -> np.ndarray:
    return convert(_column(name, part))
