"""Data frames and series given in place of arrays: their numbers, and the labels to keep."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._backends.host import warn_of_rounded_labels
from robust_xp._common.labels import GROUP_KEYS, NO_LABELS, WEIGHTS, Labelled, Labels
from robust_xp._common.table_lock import locked
from robust_xp._tables.by_name import labels_by_name
from robust_xp._tables.columns import CONSTANT, is_ones, matrix_of, tidy
from robust_xp._tables.rounding import rounding_of_columns
from robust_xp._tables.table import (
    Use,
    as_frame,
    as_series,
    as_table,
    different_indexes,
    different_lengths,
    is_dask_table,
    row_labels,
    table_of,
)


def unpack(**arguments: Any) -> dict[str, Any]:
    """Turn the arguments that are frames or series into arrays; X comes back with its labels."""
    rows = shared_rows(**arguments)
    lazy = {name: value for name, value in arguments.items() if is_dask_table(value)}
    unpacked = dict(arguments)
    if lazy:
        from robust_xp._tables.dask_arguments import unpack_lazily  # It loads Dask.

        unpacked |= unpack_lazily(lazy, arguments)
    labels: dict[str, Any] = {}
    X = unpacked.pop("X")
    labelled, columns = (X, []) if isinstance(X, Labelled) else _regressors(X)
    X, own = labelled.values, labelled.labels
    if own.rows is None and rows is not None:
        labels["rows"] = rows
    if own.response is None and (response := _name_of(arguments.get("y"))) is not None:
        labels["response"] = response
    if own.members is None and (members := members_of(arguments)) is not None:
        labels["members"] = members
    if own.lazy_rows is None and lazy:
        labels["lazy_rows"] = next(iter(lazy.values())).index
    unpacked = {name: per_row_option(name, value) for name, value in unpacked.items()}
    if columns and _may_be_fitted_in_double(X, unpacked.get("y")):
        labels["rounding"] = rounding_of_columns(columns)
    own = replace(own, **labels) if labels else own
    return {"X": X if own is NO_LABELS else Labelled(values=X, labels=own)} | unpacked


def members_of(arguments: Mapping[str, Any]) -> pd.Index | None:
    """The labels of a batch: the column names of y or of the weights, if there are several."""
    for name in ("y", *WEIGHTS):
        value = arguments.get(name)
        if not is_dask_table(value) and (table := as_frame(value)) and len(table.names) > 1:
            return (
                value.columns.copy() if isinstance(value, pd.DataFrame) else pd.Index(table.names)
            )
    return None


def usable_rows(key: str, value: Any, n_rows: int) -> Any:
    """The rows whose weight is neither zero nor missing, or whose group label is not missing."""
    if isinstance(value, pd.Series):
        value = per_row_option(key, value)
    values = np.ma.asarray(value)
    if values.shape[-1:] != (n_rows,) or (key in GROUP_KEYS and values.ndim > 1):
        raise ValueError(
            f"{key} must name a column or hold one value for each of the {n_rows:,} rows, "
            f"but has shape {values.shape}"
        )
    usable = ~np.ma.getmaskarray(values) & pd.notna(values.data)
    if key not in GROUP_KEYS:
        usable &= values.data != 0
    return usable.reshape(-1, n_rows).any(axis=0) if n_rows else True


def per_row_option(name: str, value: Any) -> Any:
    """Weights or groups as an array, if they came as a frame or a series."""
    return _group_codes(value) if name in GROUP_KEYS else _per_row(value, name)


def columns_of(labels: Any) -> tuple[Any, ...]:
    """The columns of a frame; anything else counts as a single column."""
    if is_dask_table(labels) and labels.ndim == 2:
        return tuple(labels[name] for name in labels.columns)
    if (table := as_frame(labels)) is None:
        return (labels,)
    return tuple(table.read(at, Use.LABELS) for at in range(len(table.names)))


def label_series(labels: Any, name: str) -> pd.Series:
    if (series := as_series(labels)) is None:
        advice = "compute it first" if is_dask_table(labels) else "give one label for each row"
        raise TypeError(f"{name} cannot be a {type(labels).__name__} here; {advice}")
    return series


def snapshot(data: Any) -> Any:
    """A table that shares its values with `data`, but not later changes to its columns or order."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    return copy.copy(data) if isinstance(data, dict | list) else data


def column_of_fit(labels: Labels, name: str) -> Any:
    """A column of labels from the table of a formula fit."""
    if is_dask_table(data := labels.table):
        header = table_of(data._meta)
        at = header.position(name)
        return data[data.columns[at]] if at < len(header.columns) else data.index.to_series()
    if (table := as_table(data)) is not None:
        return _group_codes(table.column(name, Use.LABELS))
    for factor in labels.factors:
        if factor.name in (name, f"C({name})"):
            return np.where(factor.codes < 0, np.nan, factor.codes)
    raise ValueError(
        "a stored fit has only the columns of its formula, and so has one group of by. "
        f"{name!r} is no category of that; pass the column itself"
    )


def groups_for(labels: Labels, groups: Any, name: str) -> Any:
    """Codes for labels that are given after a fit. Their index must be that of the fit's table."""
    if is_dask_table(groups):
        from robust_xp._tables.dask_arguments import lazy_groups  # It loads Dask.

        return lazy_groups(labels, groups)
    if labels.columns is not None and isinstance(groups, pd.Series):
        rows = pd.RangeIndex(len(groups)) if labels.rows is None else labels.rows
        if not groups.index.equals(rows):
            raise ValueError(
                f"{name} has another index than the fit's table, so their rows may not belong "
                f"together; align them, or pass {name}.to_numpy() to pair rows by position"
            )
    return _group_codes(groups)


def weights_for(X: Any, weights: Any) -> Any:
    """The precisions of the new rows X as an array, from a column or its name."""
    if isinstance(weights, str):
        if (table := table_of(X._meta) if is_dask_table(X) else as_table(X)) is None:
            raise TypeError(f"weights can be the name {weights!r} only if X is a table")
        at = table.position(weights)
        weights = (
            X[X.columns[at]]
            if is_dask_table(X)
            else table.column(weights).to_numpy(na_value=np.nan, dtype=float)
        )
    if is_dask_table(weights):
        return weights.astype(float).to_dask_array(lengths=True)
    shared_rows(X=X, weights=weights)
    return _per_row(weights, "weights")


def shared_rows(**arguments: Any) -> pd.Index | None:
    """The row labels of the pandas arguments, which must agree, as rows are paired by position."""
    indexes = {
        name: value.index
        for name, value in arguments.items()
        if isinstance(value, pd.Series | pd.DataFrame)
    }
    if not indexes:
        return None
    (first, index), *others = indexes.items()
    for name, other in others:
        if len(other) != len(index):
            raise different_lengths(first, len(index), name, len(other))
        if not other.equals(index):
            raise different_indexes(first, name)
    return row_labels(index)


def _may_be_fitted_in_double(X: np.ndarray, y: Any) -> bool:
    """Neither a fit in float32 nor a prediction has any use for the rounding errors of X."""
    return y is not None and not (isinstance(y, np.ndarray) and X.dtype == y.dtype == np.float32)


def _regressors(X: Any) -> tuple[Labelled, list[pd.Series]]:
    """X as an array with its labels; and its columns, if it is a frame or a series."""
    if (table := as_frame(X)) is not None:
        names, columns = table.names, [table.column(name) for name in table.names]
        ones = CONSTANT in names and is_ones(table.column(CONSTANT))
    elif (series := as_series(X)) is not None:
        names, columns = ("x1" if series.name is None else str(series.name),), [tidy(series)]
        ones = False
    else:
        return Labelled(values=X, labels=NO_LABELS), []
    values = matrix_of(columns, len(X), "X")
    return Labelled(values=values, labels=labels_by_name(names, ones)), columns


def _name_of(value: Any) -> str | None:
    """The name of a series, or of the one column of a frame."""
    if is_dask_table(value):
        value = value._meta
    if (table := as_frame(value)) is not None:
        return table.names[0] if len(table.names) == 1 else None
    series = as_series(value)
    return None if series is None or series.name is None else str(series.name)


def _per_row(value: Any, argument: str) -> Any:
    """The numbers of a column. The columns of a wider frame become a batch."""
    if (table := as_frame(value)) is not None:
        columns = [tidy(table.read(at, Use.VALUES)) for at in range(len(table.names))]
        values = matrix_of(columns, table.n_rows, argument)
        return values[:, 0] if len(columns) == 1 else values.T
    series = as_series(value)
    return value if series is None else matrix_of([tidy(series)], len(series), argument)[:, 0]


@locked
def _group_codes(groups: Any) -> Any:
    """One integer a group; floats with NaN where some row has no label."""
    series = as_series(groups)
    if series is None:
        return groups
    codes, distinct = pd.factorize(series, sort=True)
    warn_of_rounded_labels(distinct)
    return np.where(codes < 0, np.nan, codes) if (codes < 0).any() else codes
