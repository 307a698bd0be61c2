"""A column of the working copy, which arrives in parts whose types may differ in harmless ways.

Numbers and times are written as they come, and read in a dtype that holds them all. Any other
value is written as its number among the distinct ones.
"""

from collections.abc import Callable
from datetime import timezone
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._backends.blocks.array import BlockArray, Where, count_of
from robust_xp._backends.blocks.labels import Numbering
from robust_xp._backends.blocks.spool import Spool, SpooledColumn
from robust_xp._common.options import MOST_COLUMNS
from robust_xp._common.table_lock import locked
from robust_xp._tables.columns import kind_of, tidy

_NOT_A_TIME = np.iinfo(np.int64).min
_MOST_FIRST_ROWS = 2 * MOST_COLUMNS
"""A category with more levels than these cannot be fitted as dummies."""


class _Numbers:
    def __init__(self, spool: Spool) -> None:
        self._values, self._gaps = SpooledColumn(spool), SpooledColumn(spool)
        self._dtypes: set[np.dtype] = set()
        self._has_gaps, self._least, self._most = False, 0, 0

    def append(self, column: pd.Series) -> None:
        dtype = np.dtype(getattr(column.dtype, "numpy_dtype", column.dtype))
        self._dtypes.add(dtype)
        # Whole numbers have no NaN, and as floats long ones would lose digits.
        if dtype == column.dtype or not column.hasnans:
            values = column.to_numpy(dtype)
            self._gaps.repeat(False, len(column))
        else:
            values, self._has_gaps = column.to_numpy(dtype, na_value=0), True
            self._gaps.append(column.isna().to_numpy())
        if dtype.kind in "iu":
            self._least = min(self._least, int(values.min()))
            self._most = max(self._most, int(values.max()))
        self._values.append(values)

    def skip(self, count: int) -> None:
        self._has_gaps = self._has_gaps or count > 0
        self._values.repeat(False, count)
        self._gaps.repeat(True, count)

    @property
    def _dtype(self) -> np.dtype:
        kinds = {dtype.kind for dtype in self._dtypes}
        if "f" in kinds:
            return next(iter(self._dtypes)) if len(self._dtypes) == 1 else np.dtype(np.float64)
        if kinds == {"b"} and not self._has_gaps:
            return np.dtype(np.bool_)
        if self._most <= np.iinfo(np.int64).max:
            return np.dtype(np.int64)
        return np.dtype(np.uint64 if self._least >= 0 else np.float64)

    def read(self, rows: Where) -> Any:
        dtype = self._dtype
        if dtype.kind == "f":
            return self._floats(rows, dtype)
        values = self._values.read(rows, dtype)
        gaps = self._gaps.read(rows, np.bool_) if self._has_gaps else None
        return values if gaps is None else pd.arrays.IntegerArray(values, gaps)

    def _floats(self, rows: Where, dtype: Any = np.float64) -> np.ndarray:
        values = self._values.read(rows, dtype)
        if self._has_gaps:
            values[self._gaps.read(rows, np.bool_)] = np.nan
        return values

    def array(self) -> BlockArray:
        return self._values.array(np.float64, self._floats)


class _Times:
    """Dates, times or durations. Each part is kept in its own unit, and read in the finest."""

    def __init__(self, spool: Spool, first: pd.Series) -> None:
        self._ticks, self._units = SpooledColumn(spool), SpooledColumn(spool)
        self._dtypes: list[np.dtype] = []
        self._zone = getattr(first.dtype, "tz", None)

    def append(self, column: pd.Series) -> None:
        values = (column if self._zone is None else column.dt.tz_convert(None)).to_numpy()
        self._dtypes += [values.dtype] * (values.dtype not in self._dtypes)
        self._ticks.append(values.view(np.int64))
        self._units.repeat(self._dtypes.index(values.dtype), len(values))

    def skip(self, count: int) -> None:
        self._ticks.repeat(_NOT_A_TIME, count)
        self._units.repeat(0, count)

    def read(self, rows: Where) -> Any:
        ticks, units = self._ticks.read(rows, np.int64), self._units.read(rows, np.int8)
        times = np.empty(len(ticks), np.result_type(*self._dtypes))
        for at, dtype in enumerate(self._dtypes):
            # By pandas, which refuses a time beyond the range of the finer unit.
            own = pd.Series(ticks[units == at].view(dtype))
            times[units == at] = own.astype(times.dtype).to_numpy()
        if self._zone is None:
            return times
        return pd.DatetimeIndex(times, tz="UTC").tz_convert(self._zone).array


class _Labels:
    def __init__(self, spool: Spool) -> None:
        self.codes, self.numbering = SpooledColumn(spool), Numbering()
        self.first_rows: list[int] = []
        self.n_present = 0
        self.all_categories, self._ordered = True, True

    def append(self, column: pd.Series, is_text: bool = False) -> None:
        own = column.astype("category").array
        self.all_categories &= column.dtype == "category" and not is_text
        self._ordered &= bool(own.ordered)
        known = len(self.numbering)
        codes = self.numbering.of_distinct(own.categories)[own.codes]
        if len(self.first_rows) < _MOST_FIRST_ROWS and len(self.numbering) > known:
            new = pd.Series(codes)[codes >= known].drop_duplicates().index[:_MOST_FIRST_ROWS]
            self.first_rows += (new + len(self.codes)).tolist()
        self.n_present += int((codes >= 0).sum())
        self.codes.append(codes)

    def skip(self, count: int) -> None:
        self.codes.repeat(-1, count)

    @property
    def distinct(self) -> pd.Index:
        return self.numbering.labels

    def read(self, rows: Where) -> Any:
        codes = self.codes.read(rows, np.int64)
        if self.all_categories:
            return pd.Categorical.from_codes(codes, self.distinct, ordered=self._ordered)
        return self.distinct.infer_objects().array.take(codes, allow_fill=True)


def _kind(column: pd.Series) -> str:
    """Parts of a column go together if they are of one kind."""
    if column.dtype.kind in "biuf":
        return "numbers"
    if column.dtype.kind in "mM":
        if (zone := getattr(column.dtype, "tz", None)) is None:
            return "durations" if column.dtype.kind == "m" else "dates"
        offset = zone.utcoffset(None)  # A fixed one has several names.
        return f"dates in the time zone {zone if offset is None else timezone(offset)}"
    if column.dtype == "category":
        return "text" if (kind := _kind(column.cat.categories.to_series())) != "numbers" else kind
    return kind_of(column)


class CopiedColumn:
    def __init__(
        self, name: str, spool: Spool, are_gaps: Callable[[pd.Index], bool] | None = None
    ) -> None:
        """`are_gaps` is for a text file, where "None" is a gap among numbers, and else a level."""
        self.name, self._spool, self._are_gaps = name, spool, are_gaps
        self._store: _Numbers | _Times | _Labels | None = None
        """None while all its values are missing, since such a part may have any type."""
        self._kind = self._first_origin = ""
        self._n_rows = 0

    @locked
    def append(
        self, column: pd.Series, origin: str, where: Callable[[int], str], is_text: bool
    ) -> None:
        """`origin` names the file, and `where` a row. `is_text` marks text that comes as codes."""
        if column.dtype != "category" and column.dtype.kind not in "iu":
            column = tidy(column, as_labels=True)
        if self._is_all_missing(column):
            if self._store is not None:
                self._store.skip(len(column))
        else:
            self._prepare_for(column, origin, where)
            self._write(column, is_text)
        self._n_rows += len(column)

    def _is_all_missing(self, column: pd.Series) -> bool:
        if not len(column) or (pd.isna(column.iloc[0]) and column.isna().all()):
            return True
        among_numbers = isinstance(self._store, _Numbers) and column.dtype == "category"
        return bool(among_numbers and self._are_gaps and self._are_gaps(column.cat.categories))

    def _prepare_for(self, column: pd.Series, origin: str, where: Callable[[int], str]) -> None:
        kind = _kind(column)
        if kind == "nested values":
            raise TypeError(f"column {self.name!r} of {origin} holds nested values; unpack it")
        if (
            kind == "numbers"
            and self.text
            and self._are_gaps
            and self._are_gaps(self.text.distinct)
        ):
            self._store = None
        if self._store is None:
            self._kind, self._first_origin = kind, origin
            if column.dtype.kind in "mM":
                self._store = _Times(self._spool, column)
            else:
                self._store = (_Numbers if column.dtype.kind in "biuf" else _Labels)(self._spool)
            self._store.skip(self._n_rows)
        elif kind != self._kind:
            row = _telling_row(column)
            raise TypeError(
                f"column {self.name!r} changes its type: {self._first_origin} begins with "
                f"{self._kind}, but {where(row)} has {kind}, such as {str(column.iloc[row])!r}. "
                "Give it one type throughout"
            )

    def _write(self, column: pd.Series, is_text: bool) -> None:
        assert self._store is not None
        if isinstance(self._store, _Labels):
            self._store.append(column, is_text)
        elif column.dtype == "category":  # Of numbers, which earlier parts had as such
            self._store.append(tidy(column.astype(object), as_labels=True))
        else:
            self._store.append(column)

    @locked
    def read(self, rows: Where) -> pd.Series:
        values = np.full(count_of(rows), np.nan) if self._store is None else self._store.read(rows)
        return pd.Series(values, name=self.name, copy=False)

    def numbers(self) -> BlockArray | None:
        """As float64, with NaN where one is missing; None if it holds anything else."""
        return self._store.array() if isinstance(self._store, _Numbers) else None

    @property
    def text(self) -> _Labels | None:
        """Its distinct values and each row's code, if it holds text."""
        store = self._store
        if isinstance(store, _Labels) and self._kind == "text" and not store.all_categories:
            return store
        return None


def _telling_row(column: pd.Series) -> int:
    """The first that is present, and if possible one that does not read as a number."""
    present = column.notna().to_numpy()
    if column.dtype.kind != "O":
        return int(present.argmax())
    words = present & pd.to_numeric(column.astype(object), errors="coerce").isna().to_numpy()
    return int((words if words.any() else present).argmax())
