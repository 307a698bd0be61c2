"""How a factor's code uses each column: in a file, 01 is a number in log(a) and a label in C(a)."""

import ast
import re

from robust_xp._formula.functions import INDICATORS
from robust_xp._tables.columns import kind_of
from robust_xp._tables.table import Table, Use

_FIRST_ARGUMENT = {
    **dict.fromkeys(("C", "factor", INDICATORS, "groupby"), Use.LABELS),
    **dict.fromkeys(("to_datetime", "to_numeric"), Use.TEXT),
    **dict.fromkeys(("I", "lag"), Use.TERM),
}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d.*")
_UNSORTABLE_DATE = re.compile(
    r"\s*(\d\d?[/.-]\d\d?[/.-]\d\d(\d\d)?|\d\d?[ -][A-Za-z]{3,9}[ -]\d{2,4}"
    r"|[A-Za-z]{3,9} \d\d?, \d{4})\b.*"
)


def column_name(node: ast.AST) -> str | None:
    """The name that a node has if it is a column."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
        case ast.Name() | ast.Attribute():
            return ast.unparse(node)
    return None


def _strings(*nodes: ast.AST) -> list[ast.Constant]:
    parts = (part for node in nodes if column_name(node) is None for part in ast.walk(node))
    return [
        part for part in parts if isinstance(part, ast.Constant) and isinstance(part.value, str)
    ]


def _any_not_a_date(strings: list[ast.Constant]) -> bool:
    return any(not _ISO_DATE.fullmatch(str(string.value)) for string in strings)


def _as_column(node: ast.expr) -> ast.expr:
    return (
        ast.Call(ast.Name("Q", ast.Load()), [node], []) if isinstance(node, ast.Constant) else node
    )


def mark_uses(tree: ast.AST) -> dict[ast.AST, Use]:
    """The use of each node for which it is not `Use.VALUES`.

    This also rewrites the tree: a string after `by=` in `lag` or `diff` becomes a column.
    """
    uses: dict[ast.AST, Use] = {}
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(value=column, attr="str" | "cat"):
                uses[column] = Use.TEXT
            case ast.Compare(left=left, comparators=others) if _any_not_a_date(
                _strings(*others)
            ) or (isinstance(left, ast.Constant) and _any_not_a_date(_strings(left))):
                uses |= dict.fromkeys([left, *others], Use.TEXT)
            case ast.Call(func=ast.Attribute(value=column, attr=name), args=arguments):
                spelled = ast.unparse(ast.Tuple(arguments))
                if _any_not_a_date(_strings(*arguments)) or spelled == "(str,)":
                    uses[column] = Use.TEXT
                if arguments and name in _FIRST_ARGUMENT:
                    uses[arguments[0]] = _FIRST_ARGUMENT[name]
            case ast.Call(func=ast.Name(id=name), args=[first, *_], keywords=keywords):
                if name in _FIRST_ARGUMENT:
                    uses[first] = _FIRST_ARGUMENT[name]
                for by in (k for k in keywords if k.arg == "by" and name in ("lag", "diff")):
                    keys = [_as_column(key) for key in getattr(by.value, "elts", [by.value])]
                    by.value = ast.List(keys)
                    uses |= dict.fromkeys(keys, Use.LABELS)
    return uses


def rewrite_date_literals(tree: ast.AST, table: Table) -> None:
    """Rewrite in ISO form the dates that are compared with a file's column of dates.

    Raises where dates would be ordered as text.
    """
    for node in ast.walk(tree):
        match node:
            case ast.Compare(left=left, ops=operators, comparators=others):
                ordered = not all(isinstance(op, ast.Eq | ast.NotEq) for op in operators)
                _rewrite_dates([left, *others], table, ordered)
            case ast.Call(func=ast.Attribute(value=column, attr="between"), args=ends):
                _rewrite_dates([column, *ends], table, ordered=True)


def _rewrite_dates(sides: list[ast.expr], table: Table, ordered: bool) -> None:
    literals = [s for s in sides if isinstance(s, ast.Constant) and isinstance(s.value, str)]
    names = [name for name in map(column_name, sides) if name is not None and table.find(name)]
    if not names or not (literals or len(names) > 1):
        return
    if not any(re.search(r"\d\d", str(literal.value)) for literal in literals) and not ordered:
        return
    column = table.column(names[0])
    if kind_of(column) == "dates" and table.spell_date is not None:
        for literal in literals:
            literal.value = table.spell_date(str(literal.value), table.position(names[0]))
    elif ordered and column.dtype.kind == "O" and kind_of(column) == "text":
        texts = [*column.dropna()[:20], *(literal.value for literal in literals)]
        if found := next((text for text in texts if _UNSORTABLE_DATE.fullmatch(str(text))), None):
            raise ValueError(
                f"column {names[0]!r} is text, so dates such as {found!r} would be compared letter "
                "by letter; convert it to dates, or correct the cells that are not dates"
            )
