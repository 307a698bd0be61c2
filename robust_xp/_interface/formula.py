"""`robust_xp.fit`: an estimator, a formula and a table."""

import functools
import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._common.labels import GROUP_KEYS, Labelled
from robust_xp._formula.design import build
from robust_xp._formula.encoding import columns_in_use
from robust_xp._formula.factors import refuse_numbers_as_text
from robust_xp._formula.parsing import parse
from robust_xp._interface.by_name import choose_estimator
from robust_xp._interface.fit import Fit
from robust_xp._interface.inputs import ways_of
from robust_xp._tables import frames
from robust_xp._tables.table import Table, Use, as_table, is_dask_table, table_of

_PER_ROW = ("weights", "freq_weights", "case_weights", *GROUP_KEYS)


def fit(formula: str, data: Any, *, method: str = "mm", **options: Any) -> Fit:
    """Fit a robust regression given by a formula, such as ``"y ~ x + log(z) + group"``.

    A formula runs Python code, so it must come from someone you trust.

    Parameters
    ----------
    formula
        In formulaic's grammar, which is close to R's. It has a constant unless it says ``- 1``.
    data
        A pandas, Polars or Arrow table, or a mapping of names to columns. On a Dask data frame,
        each term must depend on its own row alone.
    method
        ``"m"``, ``"s"`` or ``"mm"``.
    **options
        Those of `fit_m`, `fit_s` or `fit_mm`. Each kind of weights, and ``groups``, may name a
        column or a level of the index; ``groups`` also two. ``missing`` defaults to ``"drop"``;
        ``n_dropped`` counts the rows.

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
    labels = replace(X.labels, table=frames.snapshot(data))
    return estimator(X._replace(labels=labels), y, **options)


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
    ways = ways_of(options.pop("groups", None), "groups", names=True)
    options |= dict(zip(GROUP_KEYS, ways, strict=False))
    if is_dask_table(data):
        X, y, options = _prepare_lazily(formula, data, options, scope)
    else:
        X, y, options = _prepare_in_memory(formula, data, options, scope, labels)
    groups = tuple(options.pop(key) for key in GROUP_KEYS[: len(ways)])
    return X, y, options | {"groups": groups or None}


def _prepare_in_memory(
    formula: str, data: Any, options: dict[str, Any], scope: Mapping[str, Any], labels: str | None
) -> tuple[Labelled, Any, dict[str, Any]]:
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
        given[key] = table.column(name, Use.LABELS if key in GROUP_KEYS else Use.VALUES).rename(
            name
        )
        if key not in GROUP_KEYS:
            refuse_numbers_as_text(name, given[key], table)
    usable = np.ones(table.n_rows, dtype=bool)
    for key, value in given.items():
        if value is not None:
            options[key] = frames.per_row_option(key, value)
            usable &= frames.usable_rows(key, options[key], table.n_rows)

    drop = str(options["missing"]).lower() == "drop"
    X, y = build(model, table, usable, drop)
    for key in GROUP_KEYS:
        if drop and key in options:
            # The estimators want a label on every row, so one without is dropped through its y.
            labelled = frames.usable_rows(key, options[key], table.n_rows)
            y[~labelled] = np.nan
            codes, _ = pd.factorize(np.asarray(options[key])[labelled], sort=True)
            options[key] = np.zeros(table.n_rows, dtype=np.int64)
            options[key][labelled] = codes
    return X, y, options | {"intercept": model.intercept}


def _named_columns(table: Table, options: Mapping[str, Any]) -> dict[str, str]:
    """The options that name a column, and that column."""
    named = {key: options[key] for key in _PER_ROW if isinstance(options.get(key), str)}
    return {key: table.names[table.position(name)] for key, name in named.items()}


def _prepare_lazily(
    formula: str, data: Any, options: dict[str, Any], scope: Mapping[str, Any]
) -> tuple[Labelled, Any, dict[str, Any]]:
    # These load Dask.
    from robust_xp._formula.lazy import build_lazily
    from robust_xp._tables.dask_arguments import lazy_reader, only_column
    from robust_xp._tables.partitions import Partitions

    header = table_of(data._meta)
    named = _named_columns(header, options)
    model = parse(formula, header, scope, reserved=named.values())
    given = {
        key: options[key] for key in _PER_ROW if key not in named and options.get(key) is not None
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
