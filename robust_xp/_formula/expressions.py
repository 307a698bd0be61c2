"""Which names in a formula's Python code are columns, functions, or the caller's own values."""

import ast
import builtins
import copy
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from types import ModuleType
from typing import Any

from robust_xp._formula.functions import FUNCTION_NAMES, WATCH
from robust_xp._tables.table import Table

_STRING_OR_QUOTED_NAME = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`([^`]*)`""")
# These read other rows, so it is their result that may be missing, not their input.
_SHIFTS = {"lag", "shift", "diff", "pct_change", "rolling"}
_FILLS = {"fillna", "ffill", "bfill", "interpolate", "nan_to_num"}
_FILLS |= {"isna", "isnull", "isnan", "notna", "notnull", "isfinite"}
_TEXT_HANDLING = {"C", "str", "astype", "to_numeric", "to_datetime", "isin", "map", "replace"}


@dataclass(frozen=True)
class Module:
    """Stands for a module of the caller's, as modules do not pickle."""

    name: str


@dataclass
class Expression:
    """One factor of a formula, with every name in it settled."""

    text: str
    code: str | None = None
    """None where the factor is just a column."""
    columns: dict[str, str] = field(default_factory=dict)
    """The columns that it reads, by their names in `code`."""
    borrowed: dict[str, Any] = field(default_factory=dict)
    """The functions and constants that it takes from the caller."""
    expects_gaps: bool = False
    """Whether the code deals with missing values itself."""
    expects_text: bool = False
    """Whether the code shows that digits stored as text are no accident."""

    def borrowed_values(self) -> dict[str, Any]:
        return {
            name: import_module(value.name) if isinstance(value, Module) else value
            for name, value in self.borrowed.items()
        }


def resolve(text: str, is_code: bool, table: Table, scope: Mapping[str, Any]) -> Expression:
    """Settle the names in one factor against the table, and then the caller's `scope`."""
    if not is_code:
        return Expression(text, columns={text: table.names[table.position(text)]})
    quoted = _STRING_OR_QUOTED_NAME.sub(lambda m: m[0] if m[1] is None else f"Q({m[1]!r})", text)
    tree = ast.parse(quoted.strip(), mode="eval")
    nodes = list(ast.walk(tree))
    uses = {_called(node) or getattr(node, "attr", None) for node in nodes}
    # Comparing with a string is handling text too.
    compared = [part for n in nodes if isinstance(n, ast.Compare) for part in n.comparators]
    with_text = any(isinstance(getattr(part, "value", None), str) for part in compared)
    expression = Expression(
        text,
        expects_gaps=bool(uses & _FILLS),
        expects_text=with_text or bool(uses & _TEXT_HANDLING),
    )
    expression.code = ast.unparse(_Resolver(expression, table, scope, nodes).visit(tree))
    return expression


def _called(node: ast.AST) -> str | None:
    function = getattr(node, "func", None)
    return getattr(function, "id", None) or getattr(function, "attr", None)


class _Resolver(ast.NodeTransformer):
    """Gives columns private names, so that one called `lag` or `C` does not hide the function."""

    def __init__(
        self, expression: Expression, table: Table, scope: Mapping[str, Any], nodes: list[ast.AST]
    ) -> None:
        self.expression, self.table, self.scope = expression, table, scope
        self.watching = not expression.expects_gaps
        self.bound = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            node.id for node in nodes if isinstance(node, ast.Name) and type(node.ctx) is ast.Store
        }

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise ValueError(f"in {self.expression.text}, write ** for a power, not ^")
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return self._column(name)
        watching = self.watching
        shifts = _called(node) in _SHIFTS
        self.watching = watching and not shifts
        if isinstance(function, ast.Name):
            if not self._is_known(function.id):
                raise ValueError(f"{self.expression.text} calls the unknown function {function.id}")
        else:
            node.func = self.generic_visit(function)  # type: ignore[assignment]
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        self.watching = watching
        return self._watched(node) if shifts else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)  # a name in R's style, such as Air.Flow
        return self._column(dotted) if self.table.find(dotted) else self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = node.id
        if name in self.bound or (name in ("np", "contr") and name not in self.table.names):
            return node
        if self.table.find(name) is None and self._is_known(name):
            return node
        return self._column(name)

    def _column(self, name: str) -> ast.AST:
        position = self.table.position(name)
        alias = f"_column_{position}"
        self.expression.columns[alias] = self.table.names[position]
        return self._watched(ast.Name(alias))

    def _watched(self, node: ast.expr) -> ast.AST:
        return ast.Call(ast.Name(WATCH), [node], []) if self.watching else node

    def _is_known(self, name: str) -> bool:
        if name in FUNCTION_NAMES:
            return True
        if name not in self.scope:
            return hasattr(builtins, name)
        value = self.scope[name]
        if isinstance(value, ModuleType):
            value = Module(value.__name__)
        elif not callable(value):
            if getattr(value, "shape", ())[:1] == (self.table.n_rows,):
                return False  # data from outside the table could not follow it to `predict`
            value = copy.deepcopy(value)
        self.expression.borrowed[name] = value
        return True
