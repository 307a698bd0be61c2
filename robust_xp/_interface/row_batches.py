"""A fit's results for each row, a batch of rows at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._backends import backend_of, to_host
from robust_xp._backends.blocks.array import stretches
from robust_xp._backends.trees import tree_map
from robust_xp._common.labels import Labels
from robust_xp._common.table_lock import TABLE_LOCK
from robust_xp._results.result import Result, unchanged_rows
from robust_xp._results.streamed import with_rows
from robust_xp._tables.frames import column_of_fit
from robust_xp._tables.table import Use, as_table, is_dask_table
from robust_xp._tables.working_copy import WorkingCopy

Batch = tuple[slice, pd.DataFrame]


def _slicer(lazy: Any) -> Callable[[slice], Any]:
    """For a Dask series or index. Counting its rows takes a reading of its own."""
    dtype = lazy.dtype
    values = (lazy if isinstance(dtype, np.dtype) else lazy.astype(object)).to_dask_array(
        lengths=True
    )
    if dtype == "category" and not lazy.cat.known:
        dtype = object
    return lambda rows: pd.Series(to_host(values[rows])).astype(dtype).array


def streamed_batches(
    fit: Result, size: int, to_frame: Callable[[Result], pd.DataFrame]
) -> Iterator[Batch]:
    """For a fit whose rows stream. Each batch reads its own rows, once."""
    data, labels = unchanged_rows(fit)._replace(extra=None), fit.labels
    lazy_index = None if labels.lazy_rows is None else _slicer(labels.lazy_rows)
    for rows in stretches(data.y.shape[-1], size):
        if lazy_index is not None:
            index = pd.Index(lazy_index(rows), name=labels.lazy_rows.name)
        else:
            index = (
                pd.RangeIndex(rows.start, rows.stop) if labels.rows is None else labels.rows[rows]
            )
        own = tree_map(lambda array, rows=rows: array[rows, ...], data)
        part = with_rows(fit, backend_of(own.y).memory.in_memory(own))
        offset = None if labels.offset is None else to_host(labels.offset[rows])
        own_labels = replace(labels, rows=index, lazy_rows=None, offset=offset)
        yield rows, to_frame(replace(part, record=replace(part.record, labels=own_labels)))


def batches_of(frame: pd.DataFrame, size: int) -> Iterator[Batch]:
    return ((rows, frame.iloc[rows].copy()) for rows in stretches(len(frame), size))


def _in_turn(parts: Iterator[pd.Series]) -> Callable[[slice], Any]:
    """For rows that are asked for in their order."""
    held: list[pd.Series] = []

    def read(rows: slice) -> Any:
        count = rows.stop - rows.start
        while sum(map(len, held)) < count:
            held.append(next(parts))
        with TABLE_LOCK:
            joined = pd.concat(held)
        held[:] = [joined.iloc[count:]]
        return joined.array[:count]

    return read


def column_readers(labels: Labels, names: Sequence[str]) -> dict[str, Callable[[slice], Any]]:
    """For each of these columns of the fit's table, a function that gives some of its rows."""
    if is_dask_table(labels.table):
        return {name: _slicer(column_of_fit(labels, name)) for name in names}
    if (table := as_table(labels.table)) is None and names:
        raise ValueError(
            "columns are read from the table of a formula, which this fit does not have: it was "
            "stored, or fitted to arrays or by groups on Dask. Join them by the index"
        )

    def reader(name: str) -> Callable[[slice], Any]:
        assert table is not None
        at = table.position(name)
        if isinstance(table, WorkingCopy) and at not in table.copied:
            return _in_turn(table.read_again(at))
        return lambda rows: table.take(rows).read(at, Use.TEXT).array

    return {name: reader(name) for name in names}


def with_columns(
    batches: Iterator[Batch], readers: dict[str, Callable[[slice], Any]]
) -> Iterator[pd.DataFrame]:
    for rows, frame in batches:
        columns = {name: read(rows) for name, read in readers.items()}
        with TABLE_LOCK:
            for at, (name, values) in enumerate(columns.items()):
                if name in frame:
                    raise ValueError(f"the column {name!r} has the name of a result; rename it")
                frame.insert(at, name, values)
        yield frame
