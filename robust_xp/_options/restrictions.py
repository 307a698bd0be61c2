"""The restrictions of a Wald test, from the names of coefficients to R and its values."""

import ast
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._options.coefficient_names import Names, Parsed
from robust_xp._tables.table import as_frame, listed

_EXAMPLE = '"x1 = x2, x3 = 0"'


def _linear(node: ast.expr, parsed: Parsed) -> np.ndarray:
    """(q, p + 1): the multiples of the coefficients in an expression, and its number."""
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return np.array([[0.0] * parsed.names.p + [number]])
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _linear(operand, parsed) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left=left, op=operator, right=right):
            a, b = (_linear(part, parsed) for part in (left, right))
            if isinstance(operator, ast.Add | ast.Sub):
                return _joined(a, b if isinstance(operator, ast.Add) else -b)
            if isinstance(operator, ast.Mult) and not (a[:, :-1].any() and b[:, :-1].any()):
                return a * b[0, -1] if a[:, :-1].any() else b * a[0, -1]
            if isinstance(operator, ast.Div) and not b[:, :-1].any() and b[0, -1]:
                return a / b[0, -1]
        case ast.Name() | ast.Call() | ast.Subscript() | ast.Attribute() | ast.Set():
            return parsed.names.rows(parsed.text_of(node))
    raise ValueError(
        f"{parsed.text_of(node)} is not linear in the coefficients; estimate takes such a function"
    )


def _joined(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a[:, :-1].any() and b[:, :-1].any() and max(len(a), len(b)) > 1:
        raise ValueError(
            "a term of several coefficients can only be set to a number; to compare its "
            "coefficients with others, name them one by one"
        )
    return a + b


def _rows(text: str, names: Names) -> tuple[list[np.ndarray], bool]:
    """Rows that are zero under the hypothesis, and whether the text has an equation."""
    parsed = names.parse(text, f"the restrictions {text!r}; write them as {_EXAMPLE}")
    rows = []
    for left, right in parsed.equations:
        own = _linear(left, parsed)
        rows.append(own if right is None else _joined(own, -_linear(right, parsed)))
    return rows, any(right is not None for _, right in parsed.equations)


def _of_text(texts: Sequence[str], value: Any, names: Names) -> tuple[Any, Any]:
    rows: list[np.ndarray] = []
    equation = False
    for text in texts:
        own, has_equation = _rows(text, names)
        rows, equation = rows + own, equation or has_equation
    table = np.concatenate(rows)
    if not table[:, :-1].any(axis=1).all():
        raise ValueError(f"a restriction of {', '.join(texts)!r} involves no coefficient")
    if not (equation or table[:, -1].any()):
        return table[:, :-1], in_order(value, texts)
    if not (isinstance(value, int | float) and value == 0):
        raise ValueError("give the values in the equations or as value=, not both")
    return table[:, :-1], -table[:, -1]


def _is_labelled(index: pd.Index) -> bool:
    return not index.equals(pd.RangeIndex(len(index)))


def in_order(value: Any, labels: Sequence[Any]) -> Any:
    """A labelled Series of values follows the labels of the restrictions."""
    if not (isinstance(value, pd.Series) and _is_labelled(value.index)):
        return value
    if value.index.has_duplicates or set(value.index) != set(labels):
        raise ValueError(
            f"value is labelled {listed(value.index)} and the restrictions {listed(labels)}; "
            "give both the same labels, or pass value.to_numpy() to pair them by position"
        )
    return value.loc[list(labels)].to_numpy()


def _of_frame(frame: pd.DataFrame, names: Names) -> np.ndarray:
    """A coefficient that it does not name has the multiple zero."""
    R, seen = np.zeros((len(frame), names.p)), set()
    for at, label in enumerate(frame.columns):
        place, *more = names.find(str(label))
        if more or place in seen:
            trouble = "has several coefficients; name each" if more else "is named twice"
            raise ValueError(f"{label!r} {trouble} in R")
        seen.add(place)
        R[:, place] = frame.iloc[:, at].to_numpy(dtype=float, na_value=np.nan)
    return R


def as_texts(R: Any) -> list[str] | None:
    """None unless it is one text or several."""
    if isinstance(R, str):
        return [R]
    several = isinstance(R, list | tuple | pd.Index | pd.Series | np.ndarray) and len(R) > 0
    return list(map(str, R)) if several and all(isinstance(item, str) for item in R) else None


def by_name(names: Names, R: Any, value: Any) -> tuple[Any, Any]:
    """R and value as numbers, in the order of the coefficients."""
    if isinstance(R, Mapping):
        raise TypeError(
            f"a mapping could mean multiples or values; write the restrictions as {_EXAMPLE}, or "
            "pass a Series of multiples"
        )
    if (texts := as_texts(R)) is not None:
        return _of_text(texts, value, names)
    if isinstance(R, pd.Series):
        R = R.to_frame(0).T
    elif not isinstance(R, pd.DataFrame) and (table := as_frame(R)) is not None:
        R = pd.DataFrame({name: table.column(name) for name in table.names})
    if not isinstance(R, pd.DataFrame):
        return R, value
    value = in_order(value, R.index) if _is_labelled(R.index) else value
    return _of_frame(R, names) if _is_labelled(R.columns) else R.to_numpy(), value
