"""`robust_xp.fit`: an estimator, a formula and a table."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._common.labels import Labelled
from robust_xp._formula.design import build
from robust_xp._formula.factors import refuse_numbers_as_text
from robust_xp._formula.parsing import parse
from robust_xp._interface.by_name import choose_estimator
from robust_xp._interface.fit import Fit
from robust_xp._tables import frames
from robust_xp._tables.table import Table, as_table, is_dask_table

_PER_ROW = ("weights", "freq_weights", "groups")


def fit(formula: str, data: Any, *, method: str = "mm", **options: Any) -> Fit:
    """Fit a robust regression given by a formula, such as ``"y ~ x + log(z) + group"``.

    A formula runs Python code, so it must come from someone you trust.

    Parameters
    ----------
    formula
        In formulaic's grammar, which is close to R's. It has a constant unless it says ``- 1``.
    data
        A pandas, Polars or Arrow table, or a mapping of names to columns. A Dask data frame
        works where every term is a numeric column.
    method
        ``"m"``, ``"s"`` or ``"mm"``.
    **options
        Those of `fit_m`, `fit_s` or `fit_mm`. ``weights``, ``freq_weights`` and ``groups`` may
        name columns. ``missing`` defaults to ``"drop"``; ``n_dropped`` counts the rows.

    Returns
    -------
    Fit
        Its `predict` takes a table, and encodes it as `data` was.
    """
    frame = inspect.currentframe()
    caller = frame.f_back if frame else None
    scope = {**caller.f_globals, **caller.f_locals} if caller else {}
    estimator = choose_estimator(method, options)
    X, y, options = prepare(formula, data, options, scope)
    return estimator(X, y, **options)


def prepare(
    formula: str,
    data: Any,
    options: Mapping[str, Any],
    scope: Mapping[str, Any],
    labels: str | None = None,
) -> tuple[Labelled, Any, dict[str, Any]]:
    """X, y and the options, as an estimator takes them. The column `labels` names the rows."""
    if "intercept" in options:
        raise TypeError('the formula decides on the constant: write "y ~ x - 1" to leave it out')
    options = {"missing": "drop", **options}
    if is_dask_table(data):
        return _prepare_lazily(formula, data, options, scope)
    table = as_table(data)
    if table is None:
        raise TypeError(
            "data must be a pandas, Polars or Arrow table, or a mapping of names to columns, "
            f"not {type(data).__name__}"
        )
    named = _named_columns(table, options)
    reserved = [*named.values(), *([table.names[table.position(labels)]] if labels else [])]
    model = parse(formula, table, scope, reserved)

    frames.shared_rows(data=data, **{key: options.get(key) for key in _PER_ROW})
    given = {key: options.get(key) for key in _PER_ROW}
    for key, name in named.items():
        given[key] = table.column(name).rename(name)
        if key != "groups":
            refuse_numbers_as_text(name, given[key], table)
    usable = np.ones(table.n_rows, dtype=bool)
    for key, value in given.items():
        if value is not None:
            options[key] = frames.per_row_option(key, value)
            usable &= _usable_rows(key, options[key], table.n_rows)

    drop = str(options["missing"]).lower() == "drop"
    X, y = build(model, table, usable, drop)
    if drop and options.get("groups") is not None:
        # The estimators want a label on every row, so one without is dropped through its response.
        labelled = _usable_rows("groups", options["groups"], table.n_rows)
        y[~labelled] = np.nan
        codes, _ = pd.factorize(np.asarray(options["groups"])[labelled], sort=True)
        options["groups"] = np.zeros(table.n_rows, dtype=np.int64)
        options["groups"][labelled] = codes
    return X, y, options | {"intercept": model.intercept}


def _named_columns(table: Table, options: Mapping[str, Any]) -> dict[str, str]:
    """The options that name a column, and that column."""
    named = {key: options[key] for key in _PER_ROW if isinstance(options.get(key), str)}
    return {key: table.names[table.position(name)] for key, name in named.items()}


def _usable_rows(key: str, value: Any, n_rows: int) -> Any:
    """The rows that a weight or a group label does not remove."""
    values = np.ma.asarray(value)
    if values.shape[-1:] != (n_rows,) or (key == "groups" and values.ndim > 1):
        raise ValueError(
            f"{key} must name a column or hold one value for each of the {n_rows:,} rows, "
            f"but has shape {values.shape}"
        )
    usable = ~np.ma.getmaskarray(values) & pd.notna(values.data)
    if key != "groups":
        usable &= values.data != 0
    return usable.reshape(-1, n_rows).any(axis=0) if n_rows else True


def _prepare_lazily(
    formula: str, data: Any, options: dict[str, Any], scope: Mapping[str, Any]
) -> tuple[Labelled, Any, dict[str, Any]]:
    """Select the columns of a Dask data frame, without reading it."""
    data = data.rename(columns=str)
    header = Table(tuple(data.columns), 0, pd.Series)
    named = _named_columns(header, options)
    model = parse(formula, header, scope, reserved=named.values())
    for term in [(model.response.text,), *model.terms]:
        name = header.find(term[0])
        if len(term) > 1 or name is None or not pd.api.types.is_numeric_dtype(data.dtypes[name]):
            raise ValueError(
                f"on a Dask data frame every term must be a numeric column, and {':'.join(term)} "
                "is not; add it first with data.assign(...) or dask.dataframe.get_dummies(...), "
                "or pass data.compute() if the table fits in memory"
            )
    given = options | {key: data[name] for key, name in named.items()}
    X, y, *per_row = frames.unpack(
        data[[header.find(name) for (name,) in model.terms]],
        data[header.find(model.response.text)],
        *(given.get(key) for key in _PER_ROW),
    )
    return X, y, options | dict(zip(_PER_ROW, per_row, strict=True), intercept=model.intercept)
