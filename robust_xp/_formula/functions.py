"""The functions that a formula may call: formulaic's, made safe for missing values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._common.options import MOST_COLUMNS
from robust_xp._formula.formulaic_compat import (
    BUILT_IN_TRANSFORMS,
    as_basis,
    has_metadata,
    with_metadata_of,
    with_state,
    without_metadata,
)
from robust_xp._formula.shifts import Shifts
from robust_xp._formula.splines import natural_spline

# `expressions.py` inserts calls of these three into a factor's code. Stored fits contain that code,
# so the strings must not change.
TRACK_MISSING = "_watch"
"""Wraps each input, to record the rows on which it is missing."""
REMEMBER_SUMMARY = "_keep"
"""Wraps what may be a summary of all rows, such as x.mean(), to use the same value on new rows."""
BOOL_TO_FLOAT = "_count"
"""Wraps an operand of arithmetic, so that True + True is 2 and not True."""
INDICATORS = "_indicators"
"""Stands for the built-in `i`, so that a column or a variable may have that name. Stored too."""


@dataclass(frozen=True)
class Category:
    """What `C(...)` returns. Encoding waits until it is known which rows are kept."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


@dataclass(frozen=True)
class Indicators(Category):
    """What `i(...)` returns: a category with a dummy for each level but its references."""

    refs: tuple[Any, ...] = ()


def _indicators(data: Any, ref: Any = None) -> Indicators:
    refs = tuple(ref) if pd.api.types.is_list_like(ref) else () if ref is None else (ref,)
    if isinstance(ref, pd.Series) or not all(map(pd.api.types.is_hashable, refs)):
        raise ValueError("ref must be one level or a list of levels")
    if isinstance(data, Category):
        return Indicators(data=data.data, levels=data.levels, refs=refs)
    return Indicators(data=data, refs=refs)


_SCALING = ("center", "scale", "standardize")
_LEARNING = ("bs", "poly", *_SCALING)
_RESERVED = {
    name: value for name, value in BUILT_IN_TRANSFORMS.items() if name not in ("Q", "hashed")
} | {
    "C": Category,
    INDICATORS: _indicators,
    "exp10": lambda x: np.power(10.0, x),
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "sin", "cos")},
}
FUNCTION_NAMES = frozenset(_RESERVED)
OVERRIDABLE_NAMES = frozenset({"diff", "factor", "ns"})
"""A function or a constant of the caller's with one of these common names takes precedence."""
_SPAN_THE_CONSTANT = ("cc", "cr", "cs")


def functions(kept: np.ndarray, shifts: Shifts, borrowed: dict[str, Any]) -> dict[str, Any]:
    """The functions by name, with those `borrowed` from the caller.

    Those that learn a mean or knots learn it from the `kept` rows.
    """
    learning = {name: BUILT_IN_TRANSFORMS[name] for name in _LEARNING}
    learning |= {
        name: _spanning_the_constant(BUILT_IN_TRANSFORMS[name]) for name in _SPAN_THE_CONSTANT
    }
    overridable = {
        "diff": shifts.diff,
        "factor": _factor,
        "ns": _learning_from(kept, natural_spline),
    }
    own = {name: _learning_from(kept, transform) for name, transform in learning.items()}
    return (
        overridable
        | borrowed
        | _RESERVED
        | own
        | {"lag": shifts.lag, BOOL_TO_FLOAT: _bool_to_float}
    )


def _factor(data: Any, levels: Any = None) -> Category:
    return Category(data=data, levels=levels)


def _bool_to_float(value: Any) -> Any:
    is_bool = isinstance(value, pd.Series | np.ndarray) and pd.api.types.is_bool_dtype(value.dtype)
    return value.astype(np.float64) if is_bool else value


def _spanning_the_constant(transform: Callable[..., Any]) -> Callable[..., Any]:
    """For a basis that sums to one: like a category, it loses a column if there is a constant."""

    def apply(*args: Any, _state: dict[str, Any], **options: Any) -> Any:
        if not _state:  # An older stored fit lacks this entry, and keeps all the columns.
            _state["spans_intercept"] = options.get("constraints") is None
        basis = transform(*args, _state=_state, **options)
        return as_basis(basis, spans_intercept=_state.get("spans_intercept", False))

    return apply


def _learning_from(kept: np.ndarray, transform: Callable[..., Any]) -> Callable[..., Any]:
    """The transform, made to learn from the finite values of the `kept` rows alone."""
    is_basis = not any(transform is BUILT_IN_TRANSFORMS[name] for name in _SCALING)

    def apply(data: Any, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
        sizes = options.get("df"), options.get("degree"), *args[:1]
        if is_basis and any(isinstance(size, int) and size > MOST_COLUMNS for size in sizes):
            raise ValueError(f"the limit is {MOST_COLUMNS:,} coefficients")
        values = np.asarray(data, dtype=np.float64)
        finite: Any = np.isfinite(values) if values.ndim == 1 else np.isfinite(values).all(axis=1)

        def on(rows: np.ndarray) -> Any:
            return _at_rows(transform(values[rows], *args, _state=_state, **options), rows)

        if not _state:
            learnt = on(finite & kept)
            if not (finite & ~kept).any():
                return learnt
        try:
            return on(finite)
        except ValueError:
            # A spline refuses a value beyond its knots. That matters only on a row that is kept.
            low, high = _state.get("lower_bound", np.inf), _state.get("upper_bound", -np.inf)
            return on(finite & (kept | ((values >= low) & (values <= high))))

    return with_state(apply)


def _at_rows(values: Any, rows: np.ndarray) -> Any:
    """Put values back on the `rows` they came from, with NaN on the others."""
    if has_metadata(values):
        return with_metadata_of(values, _at_rows(without_metadata(values), rows))
    if isinstance(values, dict):
        return {key: _at_rows(column, rows) for key, column in values.items()}
    full = np.full((len(rows), *np.shape(values)[1:]), np.nan)
    full[rows] = values
    return full
