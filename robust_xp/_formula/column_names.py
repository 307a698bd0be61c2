"""The names in a formula, found before there is a table to check them against.

The reader of a file needs them to recognise the header row.
"""

import ast
import contextlib
from typing import NamedTuple

from robust_xp._common.table_lock import locked
from robust_xp._formula.expressions import parse_code
from robust_xp._formula.formulaic_compat import explaining_syntax_errors, tokens_of
from robust_xp._formula.functions import INDICATORS
from robust_xp._formula.indicators import as_call_of_i
from robust_xp._formula.parsing import without_as_dot
from robust_xp._formula.terms import Token, TokenKind
from robust_xp._formula.uses import column_name, mark_uses
from robust_xp._tables.table import Use


class ColumnNames(NamedTuple):
    used: set[str]
    """All that may be columns. Without a table, that includes functions such as log."""
    labels: set[str]
    """Those that are used as labels, as in C(firm) or after the bar."""


@locked
def column_names(formula: str) -> ColumnNames:
    """A malformed formula gives the names that can be found. `parse` reports its error later."""
    found, after_bar = ColumnNames(used=set(), labels=set()), False
    with contextlib.suppress(ValueError), explaining_syntax_errors(formula):
        for token in tokens_of(without_as_dot(formula)):
            if token.kind is TokenKind.OPERATOR and "|" in token.text:
                after_bar = True
            for name, use in _names_in(token):
                found.used.add(name)
                if after_bar or use is Use.LABELS:
                    found.labels.add(name)
    return found


def _names_in(token: Token) -> list[tuple[str, Use | None]]:
    if token.kind is TokenKind.NAME and token.text != ".":
        return [(token.text, None)]
    if token.kind is not TokenKind.CODE:
        return []
    try:
        tree = parse_code(token.text)
    except SyntaxError:
        return []
    if call := as_call_of_i(tree):
        call.func = ast.Name(INDICATORS)
    uses = mark_uses(tree)
    return [(name, uses.get(node)) for node in ast.walk(tree) if (name := column_name(node))]
