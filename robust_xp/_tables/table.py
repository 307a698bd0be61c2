"""One view of pandas, Polars and Arrow tables: named columns, converted when they are used."""

import difflib
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

_NUMBER_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


@dataclass(frozen=True)
class Table:
    """Columns by name, and the labels of the rows."""

    names: tuple[str, ...]
    n_rows: int
    read: Callable[[int], pd.Series]
    """The column at a position."""
    rows: pd.Index | None = None
    place: Callable[[int], str] | None = None
    """Where a row stands in the file it came from."""
    ignore_case: bool = False

    def find(self, name: str) -> str | None:
        """The table's own spelling of `name`, or None where it has no such column."""
        if name in self.names:
            return name
        # Python itself normalises the names in an expression.
        alike = [own for own in self.names if self._fold(own) == self._fold(name)]
        return alike[0] if len(alike) == 1 else None

    def position(self, name: str) -> int:
        own = self.find(name)
        if own is None:
            raise ValueError(self.describe_absence(name))
        if self.names.count(own) > 1:
            raise ValueError(f"the table has more than one column named {own!r}; rename them")
        return self.names.index(own)

    def column(self, name: str) -> pd.Series:
        return tidy(self.read(self.position(name)))

    def where(self, row: int) -> str:
        """A row's position, in words for a message."""
        if self.place is not None:
            return self.place(row)
        return f"row {row if self.rows is None else self.rows[row]}"

    def describe_absence(self, name: str) -> str:
        folded = {own.casefold(): own for own in self.names}
        close = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.75)
        close = close or [key for key in folded if name.casefold() in key.split()]
        advice = ""
        if close:
            own = folded[close[0]]
            advice = f" (did you mean {own if own.isidentifier() else f'`{own}`'}?)"
        return f"the table has no column {name!r}{advice}; its columns are {listed(self.names)}"

    def _fold(self, name: str) -> str:
        name = unicodedata.normalize("NFKC", name)
        return " ".join(name.casefold().split()) if self.ignore_case else name


def listed(items: Iterable[Any], most: int = 12) -> str:
    """The first few items, quoted, for a message."""
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def library_of(value: Any) -> str:
    """The top-level package that defines the value's type, found without importing it."""
    return type(value).__module__.partition(".")[0]


def is_dask_table(value: Any) -> bool:
    return hasattr(type(value), "to_dask_array")


def as_series(value: Any) -> pd.Series | None:
    """A pandas, Polars or Arrow column as a pandas one; None for anything else."""
    if isinstance(value, pd.Series):
        return value
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(value)
    if library_of(value) == "pyarrow":
        return value.to_pandas() if hasattr(value, "null_count") else None
    if nw.dependencies.is_into_series(value):
        return _from_narwhals(nw.from_native(value, series_only=True))
    return None


def as_frame(value: Any) -> Table | None:
    """A pandas, Polars or Arrow frame as a `Table`; None for anything else."""
    if library_of(value) == "pyarrow" and hasattr(value, "schema"):
        value = value.to_pandas()
    if isinstance(value, pd.DataFrame):
        names = tuple(str(name) for name in value.columns)
        return Table(names, len(value), lambda at: value.iloc[:, at], row_labels(value.index))
    if nw.dependencies.is_polars_lazyframe(value):
        raise TypeError("a Polars LazyFrame holds no values yet; call .collect() on it first")
    if nw.dependencies.is_into_dataframe(value):
        frame = nw.from_native(value, eager_only=True)
        return Table(tuple(frame.columns), len(frame), lambda at: _from_narwhals(frame[:, at]))
    return None


def as_table(value: Any) -> Table | None:
    """Like `as_frame`, but also for a mapping of columns, a list of records or a record array."""
    if isinstance(value, Table):
        return value
    if isinstance(value, Mapping):
        one_row = all(np.ndim(column) == 0 for column in value.values())
        value = pd.DataFrame([value] if one_row else dict(value))
    elif (isinstance(value, np.ndarray) and value.dtype.names) or (
        isinstance(value, list) and value and isinstance(value[0], Mapping)
    ):
        value = pd.DataFrame(value)
    return as_frame(value)


def row_labels(index: pd.Index) -> pd.Index | None:
    """The index, unless it only repeats the positions."""
    plain = isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index)))
    return None if plain else index.copy(deep=True)


def tidy(column: pd.Series) -> pd.Series:
    """The column by position, with numbers of any storage in a NumPy dtype and NaN if missing."""
    column = column.reset_index(drop=True)
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return tidy(column.sparse.to_dense())
    if isinstance(dtype, pd.CategoricalDtype):
        return column
    if isinstance(dtype, pd.ArrowDtype):
        native = column.array.__arrow_array__().to_pandas()
        return tidy(native.rename(column.name))
    if pd.api.types.is_object_dtype(dtype):
        found = pd.api.types.infer_dtype(column, skipna=True)
        if found not in _NUMBER_OBJECTS:
            return column.astype("datetime64[s]") if found == "date" else column
        column = column.mask(column.isna(), np.nan).infer_objects()
        return column.astype(np.float64) if column.dtype == object else column
    if dtype.kind in "biuf" and not isinstance(dtype, np.dtype):
        exact = dtype.kind == "f" or not column.hasnans
        plain = dtype.numpy_dtype if exact else np.float64
        values = (
            column.to_numpy(plain, na_value=np.nan) if column.hasnans else column.to_numpy(plain)
        )
        return pd.Series(values, name=column.name)
    return column


def is_numeric(column: Any) -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"


def kind_of(column: pd.Series) -> str:
    """What a column that is not numeric holds, in a word."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "categories"
    found = pd.api.types.infer_dtype(column, skipna=True)
    if found.startswith(("date", "period")):
        return "dates"
    if found.startswith("time"):
        return "times"
    if found.startswith("mixed") and not column.map(pd.api.types.is_hashable).all():
        return "nested values"
    return "complex numbers" if found == "complex" else "text"


def float_type(dtypes: Iterable[Any]) -> type[np.floating]:
    """float32 where some column is, and it holds all the others exactly; else float64."""
    single = np.result_type(np.bool_, *dtypes) in (np.float16, np.float32)
    return np.float32 if single else np.float64


def _from_narwhals(column: Any) -> pd.Series:
    # Polars' own to_pandas needs pyarrow, which is optional.
    dtype = column.dtype
    if dtype == nw.Enum or dtype == nw.Categorical:
        order = list(dtype.categories) if dtype == nw.Enum else None
        values = pd.Categorical(column.cast(nw.String).to_numpy(), categories=order)
        return pd.Series(values, name=column.name or None)
    gaps_in_integers = (dtype.is_integer() or dtype == nw.Boolean) and column.null_count()
    if gaps_in_integers or dtype == nw.Decimal or dtype == nw.Int128:
        column = column.cast(nw.Float64)
    values = column.to_list() if dtype.is_nested() else column.to_numpy()
    return pd.Series(values, name=column.name or None)
