"""One view of pandas, Polars and Arrow tables: named columns, converted when they are used."""

import difflib
import enum
import functools
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from robust_xp._backends.blocks.array import count_of
from robust_xp._backends.host import warn_of_rounded_labels
from robust_xp._common.cautions import Caution
from robust_xp._common.table_lock import locked
from robust_xp._tables.columns import EXACT_WHOLES, from_arrow, series_of, tidy


class Use(enum.Enum):
    """What a column is wanted for. That matters in a file, where 01 is a number or a code."""

    VALUES = "column"
    TERM = "term"
    """Numbers, or a category if that is what it is."""
    TEXT = "text"
    """As it is spelled, unless it is plain numbers or ISO dates."""
    LABELS = "labels"
    """As `TEXT`, but numbers stay text too if different ones are equal in value, as 01 and 1."""


@dataclass(frozen=True)
class Table:
    """Columns by name, and the labels of the rows."""

    names: tuple[str, ...]
    n_rows: int
    read: Callable[[int, Use], pd.Series]
    """The column at a position."""
    rows: pd.Index | None = None
    place: Callable[[int], str] | None = None
    """Where a row stands in the file it came from."""
    ignore_case: bool = False
    index_levels: int = 0
    """How many of the last names are levels of the index, and not columns."""
    spell_date: Callable[[str, int], str] | None = None
    """For a file: a date in ISO form, read with the order of day and month of a given column."""
    looks_like_dates: Callable[[int], bool] | None = None
    """For a file: whether the column at a position may be dates, without converting it."""
    text_is_checked: bool = False
    """For a group of `by`: whether text is a category has been judged on the whole table."""
    cautions: tuple[Caution, ...] = ()
    """What is doubtful in how its rows were read."""
    series: np.ndarray | None = None
    """Each row's group, where lags are to stay within the groups."""

    @staticmethod
    def of_names(
        names: tuple[str, ...], *, ignore_case: bool = False, index_levels: int = 0
    ) -> "Table":
        """A header: a table without rows, against which names can be resolved."""
        return Table(
            names=names,
            n_rows=0,
            read=lambda at, _: pd.Series([], dtype=np.float64, name=names[at]),
            ignore_case=ignore_case,
            index_levels=index_levels,
        )

    @property
    def columns(self) -> tuple[str, ...]:
        return self.names[: len(self.names) - self.index_levels]

    def take(self, rows: np.ndarray | slice) -> "Table":
        def read(at: int, use: Use) -> pd.Series:
            return self.read(at, use).iloc[rows]

        series = None if self.series is None else self.series[rows]
        return replace(self, n_rows=count_of(rows), read=read, rows=None, place=None, series=series)

    def take_with_places(self, rows: np.ndarray) -> "Table":
        """The same, but an error names a row by its place in the whole table."""
        return replace(self.take(rows), place=lambda row: self.where(int(rows[row])))

    def with_column(self, name: str, values: Any) -> "Table":
        """The same table, with other values in one column."""
        place, column = self.position(name), pd.Series(values, name=name)
        return replace(self, read=lambda at, use: column if at == place else self.read(at, use))

    def cached(self) -> "Table":
        """The same table, converting each column only once. For taking many subsets of its rows."""
        return replace(self, read=functools.cache(self.read))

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

    def own_name(self, name: str) -> str:
        """As `find`, but with an error unless exactly one column has the name."""
        return self.names[self.position(name)]

    def column(self, name: str, use: Use = Use.VALUES) -> pd.Series:
        return tidy(self.read(self.position(name), use), as_labels=use in (Use.TEXT, Use.LABELS))

    def for_code(self, name: str, use: Use) -> pd.Series:
        """As `column`, but long whole numbers stay whole: the code may make labels of them."""
        column = tidy(self.read(self.position(name), use), as_labels=True)
        if use is Use.LABELS:
            warn_of_rounded_labels(column)
        return (
            column if use in (Use.TEXT, Use.LABELS) or column.dtype.kind in "iu" else tidy(column)
        )

    def where(self, row: int) -> str:
        """A row's position, in words for a message."""
        if self.place is not None:
            return self.place(row)
        return f"row {row if self.rows is None else self.rows[row : row + 1].tolist()[0]}"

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


def different_lengths(first: str, length: int, name: str, other: int) -> ValueError:
    return ValueError(
        f"{first} has {length:,} rows but {name} has {other:,}; take both from the same rows"
    )


def different_indexes(first: str, name: str, lazy: bool = False) -> ValueError:
    advice = f"align them with {name}.loc[{first}.index], or pass {name}.to_numpy()"
    advice = f"join them in one frame, or pass {name}.to_dask_array()" if lazy else advice
    return ValueError(
        f"{first} and {name} have different indexes, so their rows may not belong together; "
        f"{advice} to pair rows by position"
    )


def library_of(value: Any) -> str:
    """The top-level package that defines the value's type, found without importing it."""
    return type(value).__module__.partition(".")[0]


def is_dask_table(value: Any) -> bool:
    return hasattr(type(value), "to_dask_array")


def table_in_memory(value: Any, needed_by: str) -> Table:
    """Ready for taking many subsets of its rows. `needed_by` begins the error: "margins takes"."""
    if (table := as_table(value)) is None:
        kind = "a Dask frame; compute it first" if is_dask_table(value) else type(value).__name__
        raise TypeError(f"{needed_by} a table in memory, not {kind}")
    return table.cached()


def as_series(value: Any) -> pd.Series | None:
    """A pandas, Polars or Arrow column as a pandas one; None for anything else."""
    if isinstance(value, pd.Series):
        return value
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(value)
    if library_of(value) == "pyarrow":
        return from_arrow(value) if hasattr(value, "null_count") else None
    if nw.dependencies.is_into_series(value):
        return _from_narwhals(nw.from_native(value, series_only=True))
    return None


def as_frame(value: Any) -> Table | None:
    """A pandas, Polars or Arrow frame as a `Table`; None for anything else."""
    if library_of(value) == "pyarrow" and hasattr(value, "num_rows"):
        value = from_arrow(value)
    if isinstance(value, pd.DataFrame):
        table = table_of(value)
        return replace(table, names=table.columns, index_levels=0)
    if nw.dependencies.is_polars_lazyframe(value):
        raise TypeError(
            "a Polars LazyFrame holds no values yet; fit it with a formula, or call .collect() on "
            "it first"
        )
    if nw.dependencies.is_into_dataframe(value):
        frame = nw.from_native(value, eager_only=True)
        return Table(
            names=tuple(frame.columns),
            n_rows=len(frame),
            read=lambda at, _: _from_narwhals(frame[:, at]),
        )
    return None


def _as_column(values: Any) -> Any:
    """A column for `pd.DataFrame`: a pandas series is aligned by index, all else by position."""
    if isinstance(values, list | tuple | np.ma.MaskedArray):
        return series_of(values).array
    series = None if isinstance(values, pd.Series) else as_series(values)
    return values if series is None else series.array


def as_table(value: Any) -> Table | None:
    """Like `as_frame`, but also for a mapping of columns, a list of records or a record array.

    The named levels of an index can be read like columns.
    """
    if isinstance(value, Table):
        return value
    if isinstance(value, Mapping):
        one_row = all(np.ndim(column) == 0 for column in value.values())
        value = pd.DataFrame([value] if one_row else {k: _as_column(v) for k, v in value.items()})
    elif isinstance(value, np.ndarray) and value.dtype.names:
        value = pd.DataFrame(value)
    elif isinstance(value, list) and value and isinstance(value[0], Mapping):
        names = dict.fromkeys(name for record in value for name in record)
        value = pd.DataFrame({n: series_of([record.get(n) for record in value]) for n in names})
    return table_of(value) if isinstance(value, pd.DataFrame) else as_frame(value)


def table_of(frame: pd.DataFrame) -> Table:
    names = tuple(str(name) for name in frame.columns)
    table = Table(
        names=names,
        n_rows=len(frame),
        read=lambda at, _: frame.iloc[:, at],
        rows=row_labels(frame.index),
    )
    return _with_index_levels(table, frame.index)


def index_alone(rows: pd.Index) -> Table:
    return table_of(pd.DataFrame(index=rows))


def _with_index_levels(table: Table, index: pd.Index) -> Table:
    named = {str(name): j for j, name in enumerate(index.names) if name is not None}
    levels = {name: j for name, j in named.items() if name not in table.names}
    names = (*table.names, *levels)

    def read(at: int, use: Use) -> pd.Series:
        if at < len(table.names):
            return table.read(at, use)
        return pd.Series(index.get_level_values(levels[names[at]]))

    return replace(table, names=names, read=read, index_levels=len(levels))


def row_labels(index: pd.Index) -> pd.Index | None:
    """The index, unless it only repeats the positions."""
    plain = isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index)))
    return None if plain and index.name is None else index.copy(deep=True)


@locked
def _from_narwhals(column: Any) -> pd.Series:
    # Polars' own to_pandas needs pyarrow, which is optional.
    dtype = column.dtype
    if dtype == nw.Enum or dtype == nw.Categorical:
        order = list(dtype.categories) if dtype == nw.Enum else None
        values = pd.Categorical(column.cast(nw.String).to_numpy(), categories=order)
        return pd.Series(values, name=column.name or None)
    if dtype in (nw.Int64, nw.UInt64) and column.null_count():
        values = pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
        return pd.Series(values, name=column.name or None)
    gaps_in_integers = (dtype.is_integer() or dtype == nw.Boolean) and column.null_count()
    if gaps_in_integers or dtype == nw.Decimal or dtype == nw.Int128:
        floats = column.cast(nw.Float64)
        if (floats.abs().max() or 0) >= EXACT_WHOLES:
            return pd.Series(column.to_list(), dtype=object, name=column.name or None)
        column = floats
    values = column.to_list() if dtype.is_nested() else column.to_numpy()
    return pd.Series(values, name=column.name or None)
