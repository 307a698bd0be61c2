"""fixest's `i(period, treated, ref=-1)`: how the call is read, and what its columns are.

The period is a category like any other, which knows its references. The *partner*, here `treated`,
is a factor of the model that need not be in any term. So both get their levels, their missing
values and their checks on new rows as all factors do, and meet only when the columns are made.
"""

import ast
import contextlib
import datetime
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robust_xp._backends.host import matching
from robust_xp._formula.expressions import Expression, parse_code, resolve
from robust_xp._formula.functions import INDICATORS
from robust_xp._formula.terms import TermFactor
from robust_xp._formula.uses import column_name
from robust_xp._tables.table import Table, listed

_ARGUMENTS = ("period", "var", "ref")
"""In fixest's order."""
_KEYWORDS = {"var": "var", "var2": "var", "ref": "ref", "ref2": "ref2"}
"""pyfixest says var2 for fixest's var."""


class IndicatorCall(NamedTuple):
    name: str
    """Of the period, as it begins the names of the coefficients."""
    partner: str | None
    """The partner's text among the model's factors."""
    partner_name: str | None


class Cell(NamedTuple):
    """A column that `i()` may have, by positions among the levels."""

    level: int
    partner_level: int | None
    """None unless the partner is a category."""


# Reading the call


def as_call_of_i(tree: ast.Expression) -> ast.Call | None:
    match tree.body:
        case ast.Call(func=ast.Name(id="i")) as call:
            return call
    return None


def _arguments(text: str, call: ast.Call) -> dict[str, ast.expr]:
    found = dict(zip(_ARGUMENTS, call.args, strict=False))
    found |= {_KEYWORDS[own.arg]: own.value for own in call.keywords if own.arg in _KEYWORDS}
    if "period" not in found or len(found) != len(call.args) + len(call.keywords):
        raise ValueError(
            f"cannot read {text}: i() takes a category, perhaps a variable to multiply it by, and "
            "ref= and ref2= for the levels to leave out, as in i(period, treated, ref=-1)"
        )
    if "var" in found and not any(map(column_name, ast.walk(found["var"]))):
        raise ValueError(
            f"in {text}, the second argument is a variable to multiply by; for a reference "
            f"level write ref={ast.unparse(found['var'])}"
        )
    if "ref2" in found and "var" not in found:
        raise ValueError(f"in {text}, ref2 is a level of the second variable, and there is none")
    return found


def _name(node: ast.expr) -> str:
    return column_name(node) or ast.unparse(node)


def _partner_text(arguments: dict[str, ast.expr]) -> str | None:
    if "ref2" in arguments:
        return f"i({ast.unparse(arguments['var'])}, ref={ast.unparse(arguments['ref2'])})"
    return _name(arguments["var"]) if "var" in arguments else None


def resolve_indicators(
    factor: TermFactor, table: Table, scope: Mapping[str, Any]
) -> dict[str, Expression]:
    """The factors that a call of the built-in `i` stands for; none for any other factor."""
    call = as_call_of_i(parse_code(factor.text)) if factor.is_code else None
    if call is None or callable(scope.get("i")):
        return {}
    arguments = _arguments(factor.text, call)
    kept = (ast.unparse(arguments[key]) for key in ("period", "ref") if key in arguments)
    found = {factor.text: resolve(factor.text, f"{INDICATORS}({', '.join(kept)})", table, scope)}
    if (partner := _partner_text(arguments)) is None:
        return found
    if "ref2" in arguments:
        return found | resolve_indicators(TermFactor(text=partner, is_code=True), table, scope)
    is_column = column_name(arguments["var"]) is not None and table.find(partner) is not None
    code = None if is_column else ast.unparse(arguments["var"])
    return found | {partner: resolve(partner, code, table, scope)}


def indicator_call(expression: Expression) -> IndicatorCall | None:
    """None unless the factor is a call of the built-in `i`."""
    if not (expression.code or "").startswith(f"{INDICATORS}("):
        return None
    call = as_call_of_i(parse_code(expression.text))
    assert call is not None
    arguments = _arguments(expression.text, call)
    return IndicatorCall(
        name=_name(arguments["period"]),
        partner=_partner_text(arguments),
        partner_name=_name(arguments["var"]) if "var" in arguments else None,
    )


# Levels and references


def level_text(level: Any) -> str:
    """The same whatever the other levels are, so that the groups of `by` agree on it."""
    if isinstance(level, float) and level.is_integer():
        return str(int(level))
    if isinstance(level, pd.Timestamp) and level == level.normalize():
        return str(level.date())
    return str(level)


def _position(ref: Any, levels: pd.Index) -> int:
    """By its value, or else by its spelling: "2020-01-31" finds a date, and -1 the text "-1"."""
    is_time = isinstance(levels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
    if is_time and isinstance(ref, str | datetime.date | np.datetime64):
        with contextlib.suppress(TypeError, ValueError):
            ref = pd.array([str(ref)], dtype=levels.dtype)[0]
    if (found := int(matching(levels, pd.Index([ref], dtype=object))[0])) >= 0:
        return found
    spelled = list(map(level_text, levels))
    return spelled.index(level_text(ref)) if level_text(ref) in spelled else -1


def reference_positions(refs: tuple[Any, ...], levels: pd.Index) -> list[int]:
    """In the order given. A group of `by` that lacks them all takes its first level."""
    found = [at for ref in refs if (at := _position(ref, levels)) >= 0]
    return found or [0] * bool(refs)


def refuse_bad_references(text: str, refs: tuple[Any, ...], levels: pd.Index) -> None:
    if absent := [ref for ref in refs if _position(ref, levels) < 0]:
        shown = levels if levels.dtype.kind in "biuf" else map(level_text, levels)
        raise ValueError(
            f"the reference {listed(absent)} of {text} is not among its levels on the rows in "
            f"use, which are {listed(shown, most=40)}"
        )
    if len(set(reference_positions(refs, levels))) == len(levels):
        raise ValueError(f"every level of {text} is a reference, so it has no effect to estimate")


# Columns


def cells(call: IndicatorCall, text: str, levels: Mapping[str, pd.Index]) -> dict[str, Cell]:
    """By the names that fixest gives them. The references are among them."""
    endings: dict[int | None, str] = {None: f":{call.partner_name}" if call.partner else ""}
    if call.partner is not None and call.partner in levels:
        others = enumerate(levels[call.partner])
        endings = {at: f":{call.partner_name}::{level_text(level)}" for at, level in others}
    pairs = itertools.product(enumerate(levels[text]), endings.items())
    return {
        f"{call.name}::{level_text(level)}{ending}": Cell(level=at, partner_level=other)
        for (at, level), (other, ending) in pairs
    }
