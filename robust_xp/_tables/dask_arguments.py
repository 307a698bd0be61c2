"""Dask frames and series given in place of arrays."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._common.labels import GROUP_KEYS, SHUFFLED, Labelled, Labels
from robust_xp._tables.by_name import labels_by_name
from robust_xp._tables.columns import CONSTANT, float_type, is_numeric, refuse_non_numbers, tidy
from robust_xp._tables.partitions import Partitions
from robust_xp._tables.table import listed


def unpack_lazily(lazy: dict[str, Any], arguments: dict[str, Any]) -> dict[str, Any]:
    if "X" in lazy and lazy["X"].ndim == 1:
        lazy["X"] = lazy["X"].to_frame()
    lazy |= {name: only_column(value, name) for name, value in lazy.items() if name != "X"}
    partitions = Partitions(lazy)
    readers = {name: lazy_reader(name, partitions.empty(name)) for name in lazy}
    others = {name: v for name, v in arguments.items() if name not in lazy and v is not None}
    ones = partitions.survey(others, _has_ones)
    arrays = {name: partitions.array(name, *reader) for name, reader in readers.items()}
    if "X" in arrays:
        labels = labels_by_name(tuple(map(str, lazy["X"].columns)), all(ones))
        arrays["X"] = Labelled(
            values=arrays["X"], labels=replace(labels, shuffled=partitions.shuffled)
        )
    return arrays


def lazy_groups(labels: Labels, groups: Any) -> Any:
    partitions = Partitions({"groups": groups})
    partitions.survey({})
    if labels.shuffled or partitions.shuffled:
        raise ValueError(f"give the groups to the fit itself: {SHUFFLED}")
    return partitions.array("groups", *lazy_reader("groups", partitions.empty("groups")))


def _has_ones(parts: dict[str, Any]) -> bool:
    X = parts.get("X", ())
    return CONSTANT in X and bool((X[CONSTANT] == 1).all(axis=None))


def lazy_reader(argument: str, empty: Any) -> tuple[Any, Any, int | None]:
    """The function that makes an array of a partition, the array's dtype, and its width if 2-D."""
    if argument in GROUP_KEYS:
        return _labels_of, empty.dtype if is_numeric(empty) else object, None
    dtype = float_type(column.dtype for column in _number_columns(empty, argument))
    width = None if empty.ndim == 1 else empty.shape[1]
    return partial(_numbers_of, argument=argument, dtype=dtype), dtype, width


def _number_columns(part: Any, argument: str) -> list[pd.Series]:
    frame = part.to_frame() if part.ndim == 1 else part
    columns = [tidy(frame.iloc[:, at]) for at in range(frame.shape[1])]
    refuse_non_numbers(columns, argument)
    return columns


def _labels_of(part: pd.Series) -> np.ndarray:
    return part.to_numpy() if is_numeric(part) else part.to_numpy(dtype=object, na_value=None)


def _numbers_of(part: Any, argument: str, dtype: Any) -> np.ndarray:
    # Only its values tell whether a column of objects holds numbers.
    if any(map(pd.api.types.is_object_dtype, [part.dtype] if part.ndim == 1 else part.dtypes)):
        _number_columns(part, argument)
    return part.astype(dtype).to_numpy()


def only_column(value: Any, argument: str) -> Any:
    if value.ndim == 1:
        return value
    if len(value.columns) != 1:
        raise ValueError(f"{argument} must be one column, but has {listed(value.columns)}")
    return value[value.columns[0]]
