"""Data frames and series given in place of arrays: their numbers, and the labels to keep."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._common.labels import NO_LABELS, SHUFFLED, Labelled, Labels
from robust_xp._tables.table import (
    Table,
    Use,
    as_frame,
    as_series,
    as_table,
    different_indexes,
    different_lengths,
    float_type,
    is_dask_table,
    is_numeric,
    is_ones,
    kind_of,
    listed,
    row_labels,
    side_by_side,
    table_of,
    tidy,
)

_CONSTANT = "const"
"""The name of the column of ones that statsmodels' `add_constant` adds."""


def unpack(**arguments: Any) -> dict[str, Any]:
    """Turn the arguments that are frames or series into arrays; X comes back with its labels."""
    rows = shared_rows(**arguments)
    lazy = {name: value for name, value in arguments.items() if is_dask_table(value)}
    unpacked = arguments | (_unpack_lazily(lazy, arguments) if lazy else {})
    labels: dict[str, Any] = {}
    X = unpacked.pop("X")
    X, own = X if isinstance(X, Labelled) else _regressors(X)
    if own.rows is None and rows is not None:
        labels["rows"] = rows
    if own.response is None and (response := _name_of(arguments.get("y"))) is not None:
        labels["response"] = response
    unpacked = {name: per_row_option(name, value) for name, value in unpacked.items()}
    own = replace(own, **labels) if labels else own
    return {"X": X if own is NO_LABELS else Labelled(X, own)} | unpacked


def _unpack_lazily(lazy: dict[str, Any], arguments: dict[str, Any]) -> dict[str, Any]:
    from robust_xp._tables.partitions import Partitions  # It loads Dask.

    if "X" in lazy and lazy["X"].ndim == 1:
        lazy["X"] = lazy["X"].to_frame()
    lazy |= {name: only_column(value, name) for name, value in lazy.items() if name != "X"}
    partitions = Partitions(lazy)
    readers = {name: lazy_reader(name, partitions.empty(name)) for name in lazy}
    others = {name: v for name, v in arguments.items() if name not in lazy and v is not None}
    ones = partitions.survey(others, _has_ones)
    arrays = {name: partitions.array(name, *reader) for name, reader in readers.items()}
    if "X" in arrays:
        labels = _labels(tuple(map(str, lazy["X"].columns)), all(ones))
        arrays["X"] = Labelled(arrays["X"], replace(labels, shuffled=partitions.shuffled))
    return arrays


def _has_ones(parts: dict[str, Any]) -> bool:
    X = parts.get("X", ())
    return _CONSTANT in X and bool((X[_CONSTANT] == 1).all(axis=None))


def lazy_reader(argument: str, empty: Any) -> tuple[Any, Any, int | None]:
    """For the partitions of a Dask table: what makes an array of each, its type and its width."""
    if argument == "groups":
        return _labels_of, empty.dtype if is_numeric(empty) else object, None
    frame = empty.to_frame() if empty.ndim == 1 else empty
    columns = [tidy(frame.iloc[:, at]) for at in range(frame.shape[1])]
    _refuse_non_numbers(columns, argument)
    dtype = float_type(column.dtype for column in columns)
    return partial(_numbers_of, dtype=dtype), dtype, None if empty.ndim == 1 else len(columns)


def _labels_of(part: pd.Series) -> np.ndarray:
    return part.to_numpy() if is_numeric(part) else part.to_numpy(dtype=object, na_value=None)


def _numbers_of(part: Any, dtype: Any) -> np.ndarray:
    return part.astype(dtype).to_numpy()


def usable_rows(key: str, value: Any, n_rows: int) -> Any:
    """The rows that a weight or a group label does not remove."""
    if isinstance(value, pd.Series):
        value = per_row_option(key, value)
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


def per_row_option(name: str, value: Any) -> Any:
    """Weights or groups as an array, if they came as a frame or a series."""
    return _group_codes(value) if name == "groups" else _per_row(value, name)


def groups_for(labels: Labels, groups: Any) -> Any:
    """Groups that are given after a fit, which must be in the order of the table it came from."""
    if is_dask_table(groups):
        return _lazy_groups(labels, only_column(groups, "groups"))
    if labels.columns is not None and isinstance(groups, pd.Series | pd.DataFrame):
        rows = pd.RangeIndex(len(groups)) if labels.rows is None else labels.rows
        if not groups.index.equals(rows):
            raise ValueError(
                "groups has another index than the fit's table, so their rows may not belong "
                "together; align them, or pass groups.to_numpy() to pair rows by position"
            )
    return per_row_option("groups", groups)


def _lazy_groups(labels: Labels, groups: Any) -> Any:
    from robust_xp._tables.partitions import Partitions  # It loads Dask.

    partitions = Partitions({"groups": groups})
    partitions.survey({})
    if labels.shuffled or partitions.shuffled:
        raise ValueError(f"give the groups to the fit itself: {SHUFFLED}")
    return partitions.array("groups", *lazy_reader("groups", partitions.empty("groups")))


@dataclass(frozen=True)
class ColumnsByName:
    """Picks the columns of a fit from a new table, in the fit's order. Arrays pass through."""

    names: tuple[str, ...]
    has_constant: bool = False
    """Whether the column const is ones, which new rows need not bring."""

    def __call__(self, new: Any) -> Any:
        if is_dask_table(new):
            return self._lazily(new)
        if isinstance(new, pd.Series) and len(self.names) > 1:
            new = new.to_dict()  # one row of a frame
        if (table := as_table(new)) is not None:
            return self._of(table)
        series = as_series(new)
        return new if series is None else _matrix([tidy(series)], len(series), "X")

    def _of(self, table: Table) -> np.ndarray:
        def column(name: str) -> pd.Series:
            implied = self.has_constant and name == _CONSTANT and table.find(name) is None
            return pd.Series(np.ones(table.n_rows, bool)) if implied else table.column(name)

        return _matrix(list(map(column, self.names)), table.n_rows, "X")

    def _of_partition(self, part: pd.DataFrame) -> np.ndarray:
        return self._of(table_of(part)).astype(np.float64, copy=False)

    def _lazily(self, new: Any) -> Labelled:
        from robust_xp._tables.partitions import for_prediction  # It loads Dask.

        new = new.to_frame(self.names[0]) if new.ndim == 1 else new
        self._of(header := table_of(new._meta))  # It names what is absent.
        used = set(map(header.find, self.names))
        partitions = for_prediction(new[[own for own in new.columns if str(own) in used]])
        X = partitions.array("X", self._of_partition, np.float64, len(self.names))
        return Labelled(X, Labels(shuffled=partitions.shuffled))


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


def _labels(names: tuple[str, ...], has_constant: bool) -> Labels:
    return Labels(names, encode=ColumnsByName(names, has_constant), has_constant=has_constant)


def _regressors(X: Any) -> tuple[Any, Labels]:
    if (table := as_frame(X)) is not None:
        names, columns = table.names, [table.column(name) for name in table.names]
        ones = _CONSTANT in names and is_ones(table.column(_CONSTANT))
        return _matrix(columns, table.n_rows, "X"), _labels(names, ones)
    if (series := as_series(X)) is not None:
        names = ("x1" if series.name is None else str(series.name),)
        return _matrix([tidy(series)], len(series), "X"), _labels(names, False)
    return X, NO_LABELS


def _name_of(value: Any) -> str | None:
    """That of a series, or of the one column of a frame."""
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
        values = _matrix(columns, table.n_rows, argument)
        return values[:, 0] if len(columns) == 1 else values.T
    series = as_series(value)
    return value if series is None else _matrix([tidy(series)], len(series), argument)[:, 0]


def _group_codes(groups: Any) -> Any:
    """One integer a group; floats with NaN where some row has no label."""
    if (table := as_frame(groups)) is not None:
        if len(table.names) != 1:
            raise ValueError(f"groups must be one column, but has {listed(table.names)}")
        groups = table.read(0, Use.LABELS)
    series = as_series(groups)
    if series is None:
        return groups
    codes, _ = pd.factorize(series, sort=True)
    return np.where(codes < 0, np.nan, codes) if (codes < 0).any() else codes


def only_column(value: Any, argument: str) -> Any:
    if value.ndim == 1:
        return value
    if len(value.columns) != 1:
        raise ValueError(f"{argument} must be one column, but has {listed(value.columns)}")
    return value[value.columns[0]]


def _matrix(columns: list[pd.Series], n_rows: int, argument: str) -> np.ndarray:
    _refuse_non_numbers(columns, argument)
    dtype = float_type(column.dtype for column in columns)
    return side_by_side([column.to_numpy() for column in columns], n_rows, dtype)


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
