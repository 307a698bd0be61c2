"""The values of one factor of a formula on a table: numbers or a category, and where missing."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._common.table_lock import TABLE_LOCK, locked
from robust_xp._formula.expressions import Expression
from robust_xp._formula.formulaic_compat import (
    has_metadata,
    run_code,
    with_metadata_of,
    without_metadata,
)
from robust_xp._formula.functions import REMEMBER_SUMMARY, TRACK_MISSING, Category, functions
from robust_xp._formula.shifts import Shifts
from robust_xp._tables.columns import CURRENCY, is_numeric, is_scattered, kind_of, series_of, tidy
from robust_xp._tables.table import Table, Use

# A number, perhaps with a sign, a currency, separators or a short unit.
_NUMBER_LIKE = re.compile(
    rf"\W?(?:{CURRENCY})?\W{{0,3}}"
    r"\d[\d\s.,'’]*(?:[eE][-+]?\d+)?\s*(?:[^\w\s]{0,2}|\s[^\d\s]{1,3})"
)


@dataclass(frozen=True)
class Evaluated:
    values: Any
    """A `Category` of a pandas series, or numbers in one or more columns."""
    missing: np.ndarray
    undefined: np.ndarray
    """The rows that are missing although no input is, as for the logarithm of zero."""
    shifted_within: tuple[np.ndarray | None, ...] = ()
    """For each lag in the factor, the rows' group numbers; None for a lag without groups."""

    @classmethod
    def without_gaps(cls, values: Any, n_rows: int) -> "Evaluated":
        none = np.zeros(n_rows, dtype=bool)
        return cls(values=values, missing=none, undefined=none)

    def take(self, rows: np.ndarray) -> "Evaluated":
        return Evaluated(
            values=_taken(self.values, rows),
            missing=self.missing[rows],
            undefined=self.undefined[rows],
        )


def _taken(values: Any, rows: np.ndarray) -> Any:
    if isinstance(values, Category):
        return replace(values, data=values.data.iloc[rows].reset_index(drop=True))
    if has_metadata(values):
        return with_metadata_of(values, _taken(without_metadata(values), rows))
    if isinstance(values, dict):
        return {key: column[rows] for key, column in values.items()}
    return values[rows]


def numeric_columns(values: Any) -> dict[Any, np.ndarray]:
    """The columns of a factor that is numbers, by their names or positions."""
    values = without_metadata(values)
    if isinstance(values, dict):
        return {key: np.asarray(own) for key, own in values.items()}
    return {None: values} if values.ndim == 1 else dict(enumerate(values.T))


def with_numeric_columns(values: Any, columns: list[np.ndarray]) -> Any:
    """A factor of the same form, with other numbers."""
    if has_metadata(values):
        return with_metadata_of(values, with_numeric_columns(without_metadata(values), columns))
    if isinstance(values, dict):
        return dict(zip(values, columns, strict=True))
    return columns[0] if values.ndim == 1 else np.column_stack(columns)


def evaluate(
    expression: Expression,
    table: Table,
    state: dict[str, Any],
    kept: np.ndarray,
    use: Use = Use.TERM,
) -> Evaluated:
    """Evaluate a factor. Transforms learn from the `kept` rows what `state` does not yet hold."""
    input_missing = np.zeros(table.n_rows, dtype=bool)

    def track_missing(value: Any) -> Any:
        # Without this, x > 0 would quietly be False where x is missing.
        if isinstance(value, pd.Series | np.ndarray) and value.shape == input_missing.shape:
            input_missing[_is_missing(value)] = True
        return value

    def remember_summary(place: int, value: Any) -> Any:
        if (key := f"{REMEMBER_SUMMARY}{place}") not in state and _is_summary(value, table.n_rows):
            state[key] = value
        return state.get(key, value)

    columns, shifts = expression.read(table, use), Shifts(table.series)
    if expression.code is None:
        values = track_missing(*columns.values())
    else:
        if not expression.expects_text:
            for alias, name in expression.columns.items():
                refuse_numbers_as_text(name, columns[alias], table)
        names = functions(kept, shifts, expression.borrowed_values()) | {
            TRACK_MISSING: track_missing,
            REMEMBER_SUMMARY: remember_summary,
        }
        names |= {alias: _safe_for_arithmetic(column) for alias, column in columns.items()}
        try:
            with np.errstate(all="ignore"), TABLE_LOCK:
                values = run_code(expression.code, names, state)
        except Exception as error:
            raise ValueError(f"cannot evaluate {expression.text}: {error}") from error

    values = _one_value_a_row(values, expression.text, table.n_rows, use is Use.LABELS)
    missing = _is_missing(values.data if isinstance(values, Category) else values)
    undefined = missing & ~input_missing & (not expression.handles_missing)
    within = (*shifts.groups, *[None] * expression.shifts_by_method)
    return Evaluated(
        values=values, missing=missing | input_missing, undefined=undefined, shifted_within=within
    )


def _is_summary(value: Any, n_rows: int) -> bool:
    """Whether a value describes the whole table, such as a mean or some quantiles."""
    value = without_metadata(value)
    if isinstance(value, pd.Series | pd.Index | np.ndarray):
        return value.shape[:1] != (n_rows,)
    return pd.api.types.is_scalar(value)


def as_category(factor: Evaluated, text: str, table: Table) -> Evaluated:
    """Treat text as a category. Raises if it is mostly numbers, or mostly distinct like names."""
    column = factor.values
    if not isinstance(column, pd.Series):
        return factor
    kind = kind_of(column)
    if kind not in ("text", "categories"):
        raise TypeError(
            f"{text} holds {kind}; convert it to numbers, or write C({text}) for a category"
        )
    coded = column.astype("category")
    if kind == "text" and not table.text_is_checked and len(levels := coded.cat.categories):
        codes = coded.cat.codes.to_numpy()
        _refuse_numbers(text, codes, levels, table, could_be_category=True)
        refuse_scattered_text(text, len(levels), int((codes >= 0).sum()), levels[0])
    return replace(factor, values=Category(data=coded))


def refuse_scattered_text(name: str, distinct: int, present: int, example: Any) -> None:
    if is_scattered(distinct, present):
        raise ValueError(
            f"{name} holds {distinct:,} different texts in {present:,} rows, such as {example!r}; "
            f"convert it to numbers, leave it out, or write C({_quoted(name)}) if it is a category"
        )


def numbers_of(factor: Evaluated) -> np.ndarray:
    return np.where(factor.missing, np.nan, np.asarray(factor.values, dtype=np.float64))


def require_numbers(text: str, factor: Evaluated, table: Table) -> None:
    if isinstance(factor.values, Category):
        raise TypeError(f"{text} must be numbers, not a category")
    if isinstance(factor.values, pd.Series):
        refuse_numbers_as_text(text, factor.values, table)
        raise TypeError(f"{text} must be numbers, but holds {kind_of(factor.values)}")


def refuse_numbers_as_text(name: str, column: pd.Series, table: Table) -> None:
    """Raise for text that is mostly numbers, naming the first value that is not one."""
    if not table.text_is_checked and not is_numeric(column) and kind_of(column) == "text":
        codes, texts = pd.factorize(column)
        _refuse_numbers(name, codes, texts, table)


@locked
def _refuse_numbers(
    name: str, codes: np.ndarray, texts: pd.Index, table: Table, could_be_category: bool = False
) -> None:
    words = pd.Series([str(text).strip() for text in texts], dtype=object)
    number_like = np.array([bool(_NUMBER_LIKE.fullmatch(word)) for word in words], dtype=bool)
    # By distinct values too: a column may be mostly one word that stands for "missing".
    if (
        not number_like.any()
        or max(number_like[codes[codes >= 0]].mean(), number_like.mean()) < 0.5
    ):
        return
    advice = f", or write C({_quoted(name)}) if it is a category" if could_be_category else ""
    not_numbers = np.flatnonzero(~number_like)
    if not len(not_numbers):
        not_numbers = np.flatnonzero(pd.to_numeric(words, errors="coerce").isna())
    if not len(not_numbers):
        raise ValueError(f"column {name!r} holds numbers stored as text; convert it{advice}")
    row = int(np.argmax(np.isin(codes, not_numbers)))
    raise ValueError(
        f"column {name!r} looks numeric, but {table.where(row)} holds {texts[codes[row]]!r}, which "
        f"is not a plain number; correct it{advice}"
    )


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _safe_for_arithmetic(column: pd.Series) -> pd.Series:
    """In float64, since powers of integers overflow and those of float32 lose digits.

    Integers too long for float64 arrive in a nullable dtype of pandas, and are left in it.
    """
    if not is_numeric(column) or column.dtype.kind == "b":
        return column
    # Given the class np.float64, pandas would set a warning filter, which is not thread-safe.
    return column.astype(np.dtype(np.float64))


def _one_value_a_row(values: Any, text: str, n_rows: int, as_labels: bool = False) -> Any:
    """Numbers as arrays, with any metadata of formulaic's; other columns as series."""
    if isinstance(values, Category):
        _check_length(values.data, text, n_rows)
        return replace(values, data=tidy(series_of(values.data), as_labels=True))
    if has_metadata(values):
        return with_metadata_of(values, _one_value_a_row(without_metadata(values), text, n_rows))
    if isinstance(values, dict | pd.DataFrame):
        for _, column in values.items():
            _check_length(column, text, n_rows)
        return {key: np.asarray(column, dtype=np.float64) for key, column in values.items()}
    _check_length(values, text, n_rows)
    if np.ndim(values) > 1:
        return np.asarray(values, dtype=np.float64)
    column = tidy(series_of(values), as_labels=as_labels)
    return column.to_numpy() if is_numeric(column) else column


def _check_length(values: Any, text: str, n_rows: int) -> None:
    if np.shape(values)[:1] != (n_rows,):
        raise ValueError(f"{text} must give one value for each of the table's {n_rows:,} rows")


def _is_missing(values: Any) -> np.ndarray:
    values = without_metadata(values)
    if isinstance(values, dict):
        return np.any([_is_missing(column) for column in values.values()], axis=0)
    if not is_numeric(values):
        return np.asarray(pd.isna(values))
    return ~np.isfinite(np.asarray(values)).all(axis=tuple(range(1, values.ndim)))
