"""What a column holds, and columns of numbers as an array."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

_NUMBER_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_CODES = (
    "USD|EUR|GBP|JPY|CHF|CNY|RMB|CAD|AUD|NZD|HKD|SGD|TWD|KRW|INR|IDR|MYR|PHP|THB|VND|PKR|SEK|NOK|DKK"
    "|ISK|PLN|CZK|HUF|RON|RUB|UAH|TRY|ILS|AED|SAR|EGP|NGN|KES|ZAR|BRL|MXN|ARS|CLP|COP"
)
CURRENCY = rf"{_CODES}|[A-Z]{{0,2}}\$|[€£¥₹₩₽₺₪₫₦₱฿¢]|kr\.?|zł|Kč|Rs\.?"
"""The pattern of a currency's sign."""
CONSTANT = "const"
"""The name of the column of ones that statsmodels' `add_constant` adds."""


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


def is_ones(column: pd.Series) -> bool:
    return is_numeric(column) and len(column) > 0 and bool((column == 1).all())


def is_scattered(distinct: int, present: int) -> bool:
    """Whether text has too many values to be taken for a category unasked."""
    return distinct > max(10, present / 2)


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
