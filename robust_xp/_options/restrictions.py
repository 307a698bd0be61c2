"""The restrictions of a Wald test, from the names of coefficients to R and its values."""

import ast
import difflib
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robust_xp._backends import backend_of, to_host
from robust_xp._common.labels import Labels
from robust_xp._common.table_lock import parse_expression
from robust_xp._tables.table import as_frame, listed

_EXAMPLE = '"x1 = x2, x3 = 0"'
_PLACE = "coefficient_"


class Coefficients(NamedTuple):
    """What a fit knows of them."""

    names: tuple[str, ...]
    intercept: bool
    labels: Labels
    aliased: Any


def _squeezed(text: str) -> str:
    return re.sub(r"[\s`]", "", text)


def _terms(fit: Coefficients) -> dict[str, list[int]]:
    """The coefficients of each term of a formula, under each order of its factors."""
    encoding: Any = fit.labels.encode
    model = getattr(encoding, "model", None)
    found: dict[str, list[int]] = {}
    free = dict(enumerate(fit.names))
    # The longest first, since the pattern of a factor also fits the interactions that it begins.
    for term in sorted(model.terms if model else (), key=len, reverse=True):
        pattern = re.compile(":".join(map(encoding.name_pattern, term)), re.DOTALL)
        places = [j for j, name in free.items() if pattern.fullmatch(name)]
        free = {j: name for j, name in free.items() if j not in places}
        orders = itertools.permutations(term) if len(term) <= 4 else [term]
        found |= {":".join(order): places for order in orders if places}
    return found


class _Names:
    """What a name may stand for: a coefficient, or all those of a term."""

    def __init__(self, fit: Coefficients) -> None:
        self.coefficients, aliased = fit.names, fit.aliased
        self.p = len(fit.names)
        unused = np.zeros(self.p, dtype=bool)
        if not backend_of(aliased).is_traced(aliased):
            unused = to_host(aliased).reshape(-1, self.p).all(axis=0)
        self.places = {"Intercept": [0]} if fit.intercept else {}
        for term, places in _terms(fit).items():
            self.places[term] = [j for j in places if not unused[j]] or places
        self.places |= {name: [j] for j, name in enumerate(fit.names)}

    def find(self, name: str) -> list[int]:
        alike = [own for own in self.places if _squeezed(own) == _squeezed(name)]
        if name not in self.places and len(alike) != 1:
            close = difflib.get_close_matches(name, self.places, n=1)
            close = [own for own in self.places if f"({name}" in own][:1] or close
            advice = f" (did you mean {close[0]!r}?)" if close else ""
            raise ValueError(
                f"the fit has no coefficient {name!r}{advice}; it has {listed(self.coefficients)}"
            )
        own = name if name in self.places else alike[0]
        if self.coefficients.count(own) > 1:
            raise ValueError(f"the fit has more than one coefficient named {own!r}; rename them")
        return self.places[own]

    def rows(self, name: str) -> np.ndarray:
        """(q, p + 1): one for each coefficient, and a last column for a number."""
        return np.eye(self.p + 1)[self.find(name)]

    def marked(self, text: str) -> tuple[str, list[str]]:
        """The text as Python, with each name replaced by one that gives its place in the list."""

        def spelled(name: str) -> str:
            letters = r"\s*".join(map(re.escape, re.findall(r"\w+|[^\s`]", name)))
            return (
                rf"(?<![\w.]){letters}(?![\w.(\[])" if letters and not _is_number(name) else "(?!)"
            )

        longest = sorted(self.places, key=len, reverse=True)
        found: list[str] = []

        def mark(match: re.Match[str]) -> str:
            found.append(match[0].strip("`"))
            return f" {_PLACE}{len(found) - 1} "

        return re.sub("|".join([*map(spelled, longest), "`[^`]*`"]), mark, text), found


def _is_number(text: str) -> bool:
    """A column of that name must be in backticks."""
    return re.fullmatch(r"[-+.\d]+", text) is not None


def _linear(node: ast.expr, names: _Names, found: list[str]) -> np.ndarray:
    """(q, p + 1): the multiples of the coefficients in an expression, and its number."""
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return np.array([[0.0] * names.p + [number]])
        case ast.Name(id=name) if name.startswith(_PLACE):
            return names.rows(found[int(name.removeprefix(_PLACE))])
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _linear(operand, names, found) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left=left, op=operator, right=right):
            a, b = (_linear(part, names, found) for part in (left, right))
            if isinstance(operator, ast.Add | ast.Sub):
                return _joined(a, b if isinstance(operator, ast.Add) else -b)
            if isinstance(operator, ast.Mult) and not (a[:, :-1].any() and b[:, :-1].any()):
                return a * b[0, -1] if a[:, :-1].any() else b * a[0, -1]
            if isinstance(operator, ast.Div) and not b[:, :-1].any() and b[0, -1]:
                return a / b[0, -1]
        case ast.Name() | ast.Call() | ast.Subscript() | ast.Attribute():
            names.find(_unmarked(ast.unparse(node), found))
    raise ValueError(f"{_unmarked(ast.unparse(node), found)} is not linear in the coefficients")


def _unmarked(code: str, found: list[str]) -> str:
    return re.sub(rf"{_PLACE}(\d+)", lambda match: found[int(match[1])], code)


def _joined(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a[:, :-1].any() and b[:, :-1].any() and max(len(a), len(b)) > 1:
        raise ValueError(
            "a term of several coefficients can only be set to a number; to compare its "
            "coefficients with others, name them one by one"
        )
    return a + b


def _parsed(text: str, names: _Names) -> tuple[list[np.ndarray], bool]:
    """Rows that are zero under the hypothesis, and whether the text has an equation."""
    code, found = names.marked(text)
    code = re.sub("(?<![<>!])==?", "==", code).replace("\n", ",").replace(";", ",")
    try:
        tree = parse_expression(f"({re.sub(r',[ ,]*', ',', code).strip(', ')},)").body
    except SyntaxError:
        if not found:
            names.find(text.partition("=")[0].strip())
        raise ValueError(
            f"cannot read the restrictions {text!r}; write them as {_EXAMPLE}, with the names "
            f"{listed(names.coefficients)}"
        ) from None
    rows, equation = [], False
    for item in getattr(tree, "elts", [tree]):
        if isinstance(item, ast.Compare) and all(isinstance(op, ast.Eq) for op in item.ops):
            *sides, last = (_linear(side, names, found) for side in (item.left, *item.comparators))
            rows += [_joined(side, -last) for side in sides]
            equation = True
        elif isinstance(item, ast.Compare):
            raise ValueError(f"a Wald test is of equations, and {text!r} has an inequality")
        else:
            rows.append(_linear(item, names, found))
    return rows, equation


def _of_text(texts: Sequence[str], value: Any, names: _Names) -> tuple[Any, Any]:
    rows: list[np.ndarray] = []
    equation = False
    for text in texts:
        own, has_equation = (
            ([names.rows(text)], False) if text in names.places else _parsed(text, names)
        )
        rows, equation = rows + own, equation or has_equation
    table = np.concatenate(rows)
    if not table[:, :-1].any(axis=1).all():
        raise ValueError(f"a restriction of {', '.join(texts)!r} involves no coefficient")
    if not (equation or table[:, -1].any()):
        return table[:, :-1], _in_order(value, texts)
    if not (isinstance(value, int | float) and value == 0):
        raise ValueError("give the values in the equations or as value=, not both")
    return table[:, :-1], -table[:, -1]


def _is_labelled(index: pd.Index) -> bool:
    return not index.equals(pd.RangeIndex(len(index)))


def _in_order(value: Any, labels: Sequence[Any]) -> Any:
    """A labelled Series of values follows the labels of the restrictions."""
    if not (isinstance(value, pd.Series) and _is_labelled(value.index)):
        return value
    if value.index.has_duplicates or set(value.index) != set(labels):
        raise ValueError(
            f"value is labelled {listed(value.index)} and the restrictions {listed(labels)}; "
            "give both the same labels, or pass value.to_numpy() to pair them by position"
        )
    return value.loc[list(labels)].to_numpy()


def _of_frame(frame: pd.DataFrame, names: _Names) -> np.ndarray:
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


def by_name(fit: Coefficients, R: Any, value: Any) -> tuple[Any, Any]:
    """R and value as numbers, in the order of the coefficients."""
    if isinstance(R, Mapping):
        raise TypeError(
            f"a mapping could mean multiples or values; write the restrictions as {_EXAMPLE}, or "
            "pass a Series of multiples"
        )
    several = isinstance(R, list | tuple | pd.Index | pd.Series | np.ndarray) and len(R) > 0
    if isinstance(R, str) or (several and all(isinstance(item, str) for item in R)):
        return _of_text([R] if isinstance(R, str) else list(map(str, R)), value, _Names(fit))
    if isinstance(R, pd.Series):
        R = R.to_frame(0).T
    elif not isinstance(R, pd.DataFrame) and (table := as_frame(R)) is not None:
        R = pd.DataFrame({name: table.column(name) for name in table.names})
    if not isinstance(R, pd.DataFrame):
        return R, value
    value = _in_order(value, R.index) if _is_labelled(R.index) else value
    return _of_frame(R, _Names(fit)) if _is_labelled(R.columns) else R.to_numpy(), value
