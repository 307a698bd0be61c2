"""What a column holds, and columns of numbers as an array."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._common.table_lock import locked

_NUMBER_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
EXACT_WHOLES = 2.0**53
"""From here on, float64 cannot keep whole numbers apart."""
_CURRENCY_CODES = (
    "USD|EUR|GBP|JPY|CHF|CNY|RMB|CAD|AUD|NZD|HKD|SGD|TWD|KRW|INR|IDR|MYR|PHP|THB|VND|PKR|SEK|NOK|DKK"
    "|ISK|PLN|CZK|HUF|RON|RUB|UAH|TRY|ILS|AED|SAR|EGP|NGN|KES|ZAR|BRL|MXN|ARS|CLP|COP"
)
CURRENCY = rf"{_CURRENCY_CODES}|[A-Z]{{0,2}}\$|[€£¥₹₩₽₺₪₫₦₱฿¢]|kr\.?|zł|Kč|Rs\.?"
"""The pattern of a currency's sign."""
CONSTANT = "const"
"""The name of the column of ones that statsmodels' `add_constant` adds."""


@locked
def _too_long_for_float(values: pd.Series) -> bool:
    return bool((np.abs(values.to_numpy(np.float64, na_value=np.nan)) >= EXACT_WHOLES).any())


@locked
def from_arrow(values: Any) -> Any:
    """An Arrow table or column in pandas. 64-bit integers stay integers, even with nulls."""
    if hasattr(getattr(values, "type", None), "extension_name"):
        return values.to_pandas()  # With a mapper, a column of periods would be whole numbers.
    kinds = {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()}
    return values.to_pandas(types_mapper=lambda kind: kinds.get(str(kind)))


@functools.cache
def teach_arrow_the_types_of_pandas(pyarrow: Any) -> None:
    """Until pandas has converted a period, Arrow reads those of a file as whole numbers."""
    pyarrow.array(pd.array([], dtype="period[D]"))


def _whole_numbers(column: pd.Series) -> pd.Series:
    """Objects as nullable integers, if they are all whole and fit 64 bits; else unchanged."""
    gaps, present = column.isna().to_numpy(), column.dropna()
    if not all(np.isfinite(float(value)) and value == int(value) for value in present):
        return column
    for kind in (np.int64, np.uint64):
        if np.iinfo(kind).min <= present.min() and present.max() <= np.iinfo(kind).max:
            values = np.zeros(len(column), kind)
            values[~gaps] = np.array(list(map(int, present)), kind)
            return pd.Series(pd.arrays.IntegerArray(values, gaps), name=column.name)
    return column


@locked
def tidy(column: pd.Series, *, as_labels: bool = False) -> pd.Series:
    """The column without its index. Numbers get a NumPy dtype, with NaN where they are missing.

    With `as_labels`, integers too long for float64 get a nullable dtype, so that they stay apart.
    """
    column = column.reset_index(drop=True)
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return tidy(column.sparse.to_dense(), as_labels=as_labels)
    if isinstance(dtype, pd.CategoricalDtype):
        return column
    if isinstance(dtype, pd.ArrowDtype):
        native = from_arrow(column.array.__arrow_array__())
        return tidy(native.rename(column.name), as_labels=as_labels)
    if pd.api.types.is_object_dtype(dtype):
        found = pd.api.types.infer_dtype(column, skipna=True)
        if found not in _NUMBER_OBJECTS:
            return column.astype("datetime64[s]") if found == "date" else column
        if as_labels and _too_long_for_float(column):
            return _whole_numbers(column)
        column = column.mask(column.isna(), np.nan).infer_objects()
        return column.astype(np.float64) if column.dtype == object else column
    if as_labels and dtype.kind in "iu" and _too_long_for_float(column):
        return column.convert_dtypes()
    if dtype.kind in "biuf" and not isinstance(dtype, np.dtype):
        exact = dtype.kind == "f" or not column.hasnans
        plain = dtype.numpy_dtype if exact else np.float64
        values = (
            column.to_numpy(plain, na_value=np.nan) if column.hasnans else column.to_numpy(plain)
        )
        return pd.Series(values, name=column.name)
    return column


def series_of(values: Any) -> pd.Series:
    """Like `pd.Series`, but a missing value does not turn long integers into floats."""
    series = pd.Series(values)
    inferred = isinstance(values, list | tuple | np.ma.MaskedArray)
    if not (inferred and series.dtype == np.float64 and _too_long_for_float(series)):
        return series
    return pd.Series(np.ma.asarray(values, dtype=object).filled(np.nan), dtype=object)


def is_numeric(column: Any) -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"


def is_ones(column: pd.Series) -> bool:
    return is_numeric(column) and len(column) > 0 and bool((column == 1).all())


def is_scattered(distinct: int, present: int) -> bool:
    """Whether text has too many distinct values to be treated as a category without C()."""
    return distinct > max(10, present / 2)


def kind_of(column: pd.Series) -> str:
    """What a column that is not numeric holds, in a word."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "categories"
    if column.dtype.kind in "iu":
        return "whole numbers"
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


def side_by_side(columns: list[np.ndarray], n_rows: int, dtype: Any) -> np.ndarray:
    values = np.empty((n_rows, len(columns)), dtype)
    # Bands of rows keep the strided writes in cache.
    for start in range(0, n_rows, 8192):
        band = slice(start, start + 8192)
        for at, column in enumerate(columns):
            values[band, at] = column[band]
    return values


def matrix_of(columns: list[pd.Series], n_rows: int, argument: str) -> np.ndarray:
    refuse_non_numbers(columns, argument)
    dtype = float_type(column.dtype for column in columns)
    return side_by_side([column.to_numpy() for column in columns], n_rows, dtype)


def refuse_non_numbers(columns: list[pd.Series], argument: str) -> None:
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
