"""How EViews, Stata and fixest write what a formula here writes otherwise.

They are looked for only once a formula has been refused, so they never hide a user's own names.
"""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

from robust_xp._formula.functions import FUNCTION_NAMES, OVERRIDABLE_NAMES
from robust_xp._tables.table import Table

_NAME = r"([^\W\d][\w.]*)"
_START = r"(?<![\w.`])"
_SHIFTED = re.compile(rf"{_START}{_NAME}\s*\(\s*([-+]?\d+)(?:\s+to\s+([-+]?\d+))?\s*\)", re.I)
_CALLED = re.compile(rf"{_START}(@?\w+)\s*\(|(@\w+)")
_PREFIXED = re.compile(rf"{_START}([LFDSlfdsic])(\d*)\.{_NAME}")

_FUNCTIONS = {
    "dlog": "diff(log(x))",
    "d": "diff(x), and for d(x, 2) write diff(x, differences=2)",
    "l": "lag(x, 1), and in a panel lag(x, 1, by=firm)",
    "f": "lag(x, -1)",
    "ln": "log(x)",
    "@log": "log(x)",
    "@lag": "lag(x, 1)",
    "@pch": "I(x / lag(x) - 1)",
    "@pc": "I(100 * (x / lag(x) - 1))",
    "@sqrt": "sqrt(x)",
    "@trend": "the name of a column that counts the periods",
    "@expand": "C(x)",
    "@seas": "C(quarter), with a column of the quarters",
}
_ERROR_TERMS = ("ar", "ma", "sar", "sma")


def _lag(name: str, rows: int) -> str:
    return name if rows == 0 else f"lag({name})" if rows == 1 else f"lag({name}, {rows})"


def _advice(formula: str, table: Table, scope: Mapping[str, Any]) -> Iterator[str]:
    def is_function(name: str) -> bool:
        return name in FUNCTION_NAMES | OVERRIDABLE_NAMES or callable(scope.get(name))

    for match in _SHIFTED.finditer(formula):
        name, first, last = match.groups()
        if table.find(name) and not is_function(name):
            ends = [_lag(name, -int(own)) for own in (first, last) if own]
            yield f"For {match[0]} write {' + ... + '.join(ends)}"
    for match in _CALLED.finditer(formula):
        name = match[1] or match[2]
        if name.lower() in _FUNCTIONS and not is_function(name):
            yield f"For {name} write {_FUNCTIONS[name.lower()]}"
        elif name.lower() in _ERROR_TERMS and not is_function(name):
            yield 'ARMA errors are not offered; add lags of the response, or pass cov="hac"'
    for match in _PREFIXED.finditer(formula):
        operator, order, name = match[1].lower(), int(match[2] or 1), match[3]
        if table.find(name) and not table.find(match[0]):
            ours = {
                "l": _lag(name, order),
                "f": _lag(name, -order),
                "d": f"diff({name})" if order == 1 else f"diff({name}, differences={order})",
                "s": f"diff({name}, {order})",
                "i": f"C({name})",
                "c": name,
            }
            yield f"For {match[0]} write {ours[operator]}"
    if "#" in formula:
        yield "For a#b write a:b, and for a##b write a * b"
    if re.search(r"(^|[\s~+])c(?=$|\s*[+|]|\s+\w)", formula) and not table.find("c"):
        yield "The constant is added for you, so leave out c"


@contextlib.contextmanager
def explaining_habits(formula: str, table: Table, scope: Mapping[str, Any]) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if not (advice := dict.fromkeys(_advice(formula, table, scope))):
            raise
        raise ValueError(". ".join([str(error), *advice])) from error
