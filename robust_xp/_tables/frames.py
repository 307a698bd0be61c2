"""Data frames and series given in place of arrays: their numbers, and the labels to keep."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._common.labels import NO_LABELS, Labelled, Labels
from robust_xp._tables.table import (
    Table,
    as_frame,
    as_series,
    as_table,
    float_type,
    is_dask_table,
    is_numeric,
    kind_of,
    listed,
    row_labels,
    tidy,
)


def unpack(
    X: Any, y: Any, weights: Any, freq_weights: Any, groups: Any
) -> tuple[Any, Any, Any, Any, Any]:
    """Turn the arguments that are frames or series into arrays; X comes back with its labels."""
    rows = shared_rows(X=X, y=y, weights=weights, freq_weights=freq_weights, groups=groups)
    X, labels = X if isinstance(X, Labelled) else _regressors(X)
    y, response = _per_row(y, "y")
    if labels.rows is None and rows is not None:
        labels = replace(labels, rows=rows)
    if labels.response is None and response is not None:
        labels = replace(labels, response=response)
    return (
        X if labels is NO_LABELS else Labelled(X, labels),
        y,
        per_row_option("weights", weights),
        per_row_option("freq_weights", freq_weights),
        per_row_option("groups", groups),
    )


def per_row_option(name: str, value: Any) -> Any:
    """Weights or groups as an array, if they came as a frame or a series."""
    return _group_codes(value) if name == "groups" else _per_row(value, name)[0]


def groups_for(labels: Labels, groups: Any) -> Any:
    """Groups that are given after a fit, which must be in the order of the table it came from."""
    if labels.columns is not None and isinstance(groups, pd.Series | pd.DataFrame):
        rows = pd.RangeIndex(len(groups)) if labels.rows is None else labels.rows
        if not groups.index.equals(rows):
            raise ValueError(
                "groups has another index than the fit's table, so their rows may not belong "
                "together; align them, or pass groups.to_numpy() to pair rows by position"
            )
    return per_row_option("groups", groups)


@dataclass(frozen=True)
class ColumnsByName:
    """Picks the columns of a fit from a new table, in the fit's order. Arrays pass through."""

    names: tuple[str, ...]

    def __call__(self, new: Any) -> Any:
        if is_dask_table(new):
            if new.ndim == 2:
                header = Table(tuple(map(str, new.columns)), 0, pd.Series)
                new = new.iloc[:, [header.position(name) for name in self.names]]
            return _dask_numbers(new, "X")
        if isinstance(new, pd.Series) and len(self.names) > 1:
            new = new.to_dict()  # one row of a frame
        table = as_table(new)
        if table is not None:
            return _matrix([table.column(name) for name in self.names], table.n_rows, "X")
        series = as_series(new)
        return new if series is None else _matrix([tidy(series)], len(series), "X")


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
            raise ValueError(
                f"{first} has {len(index):,} rows but {name} has {len(other):,}; "
                "take both from the same rows"
            )
        if not other.equals(index):
            raise ValueError(
                f"{first} and {name} have different indexes, so their rows may not belong "
                f"together; align them with {name}.loc[{first}.index], or pass "
                f"{name}.to_numpy() to pair rows by position"
            )
    return row_labels(index)


def _regressors(X: Any) -> tuple[Any, Labels]:
    if is_dask_table(X):
        frame = X.to_frame() if X.ndim == 1 else X
        values, names = _dask_numbers(frame, "X"), tuple(map(str, frame.columns))
    elif (table := as_frame(X)) is not None:
        names = table.names
        values = _matrix([table.column(name) for name in names], table.n_rows, "X")
    elif (series := as_series(X)) is not None:
        names = ("x1" if series.name is None else str(series.name),)
        values = _matrix([tidy(series)], len(series), "X")
    else:
        return X, NO_LABELS
    return values, Labels(columns=names, encode=ColumnsByName(names))


def _per_row(value: Any, argument: str) -> tuple[Any, str | None]:
    """The numbers and the name of a column. The columns of a wider frame become a batch."""
    if is_dask_table(value):
        column = _only_column(value, argument)
        return _dask_numbers(column, argument), None if column.name is None else str(column.name)
    if (table := as_frame(value)) is not None:
        columns, n_rows = [tidy(table.read(at)) for at in range(len(table.names))], table.n_rows
    elif (series := as_series(value)) is not None:
        columns, n_rows = [tidy(series)], len(series)
    else:
        return value, None
    values = _matrix(columns, n_rows, argument)
    if len(columns) != 1:
        return values.T, None
    return values[:, 0], None if columns[0].name is None else str(columns[0].name)


def _group_codes(groups: Any) -> Any:
    """One integer a group; floats with NaN where some row has no label."""
    if is_dask_table(groups):
        column = _only_column(groups, "groups")
        if isinstance(column.dtype, np.dtype):
            return column.to_dask_array()
        as_objects = partial(pd.Series.to_numpy, dtype=object, na_value=None)
        return column.map_partitions(as_objects, meta=np.empty(0, dtype=object))
    if (table := as_frame(groups)) is not None:
        if len(table.names) != 1:
            raise ValueError(f"groups must be one column, but has {listed(table.names)}")
        groups = table.read(0)
    series = as_series(groups)
    if series is None:
        return groups
    codes, _ = pd.factorize(series, sort=True)
    return np.where(codes < 0, np.nan, codes) if (codes < 0).any() else codes


def _only_column(value: Any, argument: str) -> Any:
    if value.ndim == 1:
        return value
    if len(value.columns) != 1:
        raise ValueError(f"{argument} must be one column, but has {listed(value.columns)}")
    return value[value.columns[0]]


def _matrix(columns: list[pd.Series], n_rows: int, argument: str) -> np.ndarray:
    _refuse_non_numbers(columns, argument)
    values = np.empty((n_rows, len(columns)), float_type(column.dtype for column in columns))
    # Bands of rows keep the strided writes in cache.
    arrays = [column.to_numpy() for column in columns]
    for start in range(0, n_rows, 8192):
        band = slice(start, start + 8192)
        for at, array in enumerate(arrays):
            values[band, at] = array[band]
    return values


def _dask_numbers(value: Any, argument: str) -> Any:
    """A lazy array of the frame's numbers; nothing is read here."""
    dtypes = value.dtypes.items() if value.ndim == 2 else [(value.name, value.dtype)]
    columns = [tidy(pd.Series([], dtype=dtype, name=name)) for name, dtype in dtypes]
    _refuse_non_numbers(columns, argument)
    return value.astype(float_type(column.dtype for column in columns)).to_dask_array()


def _refuse_non_numbers(columns: list[pd.Series], argument: str) -> None:
    for column in columns:
        if is_numeric(column):
            continue
        what = argument if column.name is None else f"column {column.name!r} of {argument}"
        kind = kind_of(column)
        advice = "convert it to numbers"
        if argument == "X" and kind in ("text", "categories"):
            advice += (
                ", leave it out, or use robust_xp.fit with a formula, which encodes categories"
            )
        raise TypeError(f"{what} holds {kind}; {advice}")
