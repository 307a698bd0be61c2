"""The rows between two labels, where those may be times: of a series or of a panel, or as text."""

import contextlib
import re
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._common.labels import label_text
from robust_xp._common.table_lock import locked
from robust_xp._tables.table import Table
from robust_xp._tables.time_order import MONTH, QUARTER, YEARS, labels_of, time_level

_NOT_LABELS = (KeyError, TypeError, ValueError, IndexError, pd.errors.InvalidIndexError)
"""What pandas raises for a key of another kind than its index."""


def _as_label(end: Any, labels: pd.Index, is_last: bool) -> Any:
    """In a form that pandas reads rightly. A year or a quarter stands for all its dates."""
    if labels.dtype.kind in "iuf":  # A year may come as text, as on the command line.
        return float(end) if isinstance(end, str) else end
    if not isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        if isinstance(end, str) and end not in labels:  # Text would be compared letter by letter.
            raise KeyError(end)
        return end
    if isinstance(end, int | np.integer) and YEARS[0] <= end <= YEARS[1]:
        return str(end)
    if isinstance(end, str) and (month := re.fullmatch(MONTH, end)):
        return f"{month[1]}-{int(month[2]):02}"
    is_period = isinstance(end, pd.Period) or (isinstance(end, str) and re.fullmatch(QUARTER, end))
    if is_period and isinstance(labels, pd.DatetimeIndex):
        # pandas would take the quarters of a series of their first days to end in January.
        period = pd.Period(end)
        return str(period.end_time.floor("s") if is_last else period.start_time)
    if isinstance(end, pd.Period):
        return end.asfreq(labels.freq, how="end" if is_last else "start")
    return end


def _sliced(labels: pd.Index, ends: slice) -> np.ndarray:
    first, last = _as_label(ends.start, labels, False), _as_label(ends.stop, labels, True)
    inside = np.zeros(len(labels), dtype=bool)
    inside[labels.slice_indexer(first, last, ends.step)] = True
    return inside


def _in_time(times: pd.Index, ends: slice) -> np.ndarray:
    """A table that runs backwards throughout has its ends in its own order, as for `.loc`."""
    if times.is_monotonic_decreasing and not times.is_monotonic_increasing:
        ends = slice(ends.stop, ends.start, ends.step)
    distinct = times.dropna().unique().sort_values()
    return np.asarray(times.isin(distinct[_sliced(distinct, ends)]))


def first_and_last(table: Table) -> str:
    """The labels of those rows, for a message."""
    labels = labels_of(table)
    return " to ".join(map(label_text, [*labels[:1], *labels[-1:]]))


@locked
def rows_between(table: Table, ends: slice) -> np.ndarray | None:
    """Flags the rows from one label to another, with both. None if those are no such labels."""
    labels, found = labels_of(table), None
    are_whole = isinstance(ends.start, tuple) or isinstance(ends.stop, tuple)
    if not are_whole and (times := time_level(labels)) is not None:
        with contextlib.suppress(*_NOT_LABELS):
            found = _in_time(times, ends)
        if labels.nlevels == 1 or (found is not None and found.any()):
            return found
    with contextlib.suppress(*_NOT_LABELS):
        found = _sliced(labels, ends)
    return found


def rows_from(table: Table, start: Any) -> np.ndarray | None:
    """Flags the row with this label and all later ones. None if no row has it."""
    own = rows_between(table, slice(start, start))
    return rows_between(table, slice(start, None)) if own is not None and own.any() else None
