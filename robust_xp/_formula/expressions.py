"""Which names in a formula's Python code are columns, functions, or the caller's own values."""

import ast
import builtins
import copy
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from types import ModuleType
from typing import Any

from robust_xp._common.cautions import Caution
from robust_xp._common.table_lock import parse_expression
from robust_xp._formula.functions import (
    BOOL_TO_FLOAT,
    FUNCTION_NAMES,
    INDICATORS,
    OVERRIDABLE_NAMES,
    REMEMBER_SUMMARY,
    TRACK_MISSING,
)
from robust_xp._formula.uses import column_name, mark_uses, rewrite_date_literals
from robust_xp._tables.table import Table, Use

_STRING_OR_QUOTED_NAME = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`([^`]*)`""")
# These read other rows, so it is their result that may be missing, not their input.
_SHIFTS = {"lag", "shift", "diff", "pct_change", "rolling"}
_MISSING_HANDLING = {"fillna", "ffill", "bfill", "interpolate", "nan_to_num"}
_MISSING_HANDLING |= {"isna", "isnull", "isnan", "notna", "notnull", "isfinite"}
_TEXT_HANDLING = {"C", "factor", INDICATORS, "str", "astype", "to_numeric", "to_datetime"}
_TEXT_HANDLING |= {"isin", "map", "replace", "groupby"}
# On booleans, NumPy would treat these as logical operations, or compute them in float16.
_ARITHMETIC = {"add", "subtract", "sub", "dot", "exp", "expm1", "log1p", "sin", "cos", "tanh"}
_LENGTHS = {"len", "size", "shape"}


@dataclass(frozen=True)
class Module:
    """Stands for a module of the caller's, as modules do not pickle."""

    name: str


@dataclass
class Expression:
    """One factor of a formula, with every name in it resolved."""

    text: str
    code: str | None = None
    """None where the factor is just a column."""
    columns: dict[str, str] = field(default_factory=dict)
    """The columns that it reads, by their aliases in `code`: _labels_3 is column 3 as labels."""
    borrowed: dict[str, Any] = field(default_factory=dict)
    """The functions and constants that it takes from the caller."""
    handles_missing: bool = False
    """Whether the code deals with missing values itself."""
    expects_text: bool = False
    """Whether the code handles text, so that a column of digits stored as text is no mistake."""
    shifts: bool = False
    """Whether it reads neighbouring rows on purpose."""
    shifts_by_method: bool = False
    """Whether it does so by a method of pandas, and without groups."""
    cautions: tuple[Caution, ...] = ()

    def use_of(self, alias: str, whole_use: Use = Use.TERM) -> Use:
        return whole_use if self.code is None else Use(alias.split("_")[1])

    def read(self, table: Table, whole_use: Use = Use.TERM) -> dict[str, Any]:
        """Its columns by alias. `whole_use` applies if the factor is just a column."""
        if self.code is None:
            return {alias: table.column(name, whole_use) for alias, name in self.columns.items()}
        return {
            alias: table.for_code(name, self.use_of(alias)) for alias, name in self.columns.items()
        }

    def borrowed_values(self) -> dict[str, Any]:
        return {
            name: import_module(value.name) if isinstance(value, Module) else value
            for name, value in self.borrowed.items()
        }


def resolve(text: str, code: str | None, table: Table, scope: Mapping[str, Any]) -> Expression:
    """Resolve the names in one factor against the table, and then the caller's `scope`."""
    if code is None:
        return Expression(text=text, columns={text: table.own_name(text)})
    tree = parse_code(code)
    nodes = list(ast.walk(tree))
    methods = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    calls = methods | {called(node) for node in nodes}
    # Comparing with a string is handling text too, and so is grouping.
    compared = [part for n in nodes if isinstance(n, ast.Compare) for part in n.comparators]
    with_text = any(isinstance(getattr(part, "value", None), str) for part in compared)
    grouped = any(isinstance(node, ast.keyword) and node.arg == "by" for node in nodes)
    expression = Expression(
        text=text,
        handles_missing=bool(calls & _MISSING_HANDLING),
        expects_text=with_text or grouped or bool(calls & _TEXT_HANDLING),
        shifts=bool(calls & _SHIFTS),
        shifts_by_method=bool(methods & _SHIFTS) and "groupby" not in methods,
    )
    rewrite_date_literals(tree, table)
    expression.code = ast.unparse(_Resolver(expression, table, scope, tree).visit(tree))
    return expression


def parse_code(code: str) -> ast.Expression:
    """The syntax tree of a factor's code, in which a name in backticks becomes Q("name")."""
    quoted = _STRING_OR_QUOTED_NAME.sub(lambda m: m[0] if m[1] is None else f"Q({m[1]!r})", code)
    return parse_expression(quoted.strip())


def called(node: ast.AST) -> str | None:
    """The name of the function or method, if the node is a call."""
    function = getattr(node, "func", None)
    return getattr(function, "id", None) or getattr(function, "attr", None)


def _call(name: str, *arguments: Any) -> ast.Call:
    return ast.Call(ast.Name(name), list(arguments), [])


class _Resolver(ast.NodeTransformer):
    """Rewrites a factor's code, and notes in the `expression` what the code reads.

    Columns get aliases, so that one called `lag` or `C` does not hide the function. The calls
    `TRACK_MISSING`, `REMEMBER_SUMMARY` and `BOOL_TO_FLOAT` are inserted.
    """

    def __init__(
        self, expression: Expression, table: Table, scope: Mapping[str, Any], tree: ast.AST
    ) -> None:
        self.expression = expression
        self.table = table
        self.scope = scope
        self.tracks_missing = not expression.handles_missing
        self.uses = mark_uses(tree)
        self.n_summaries = 0
        nodes = list(ast.walk(tree))
        # The arguments of lambdas, and the variables of comprehensions.
        self.local_names = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            node.id for node in nodes if isinstance(node, ast.Name) and type(node.ctx) is ast.Store
        }
        self.reads_columns = any(column_name(node) in table.columns for node in nodes)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise ValueError(f"in {self.expression.text}, write ** for a power, not ^")
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub):
            node.left = _call(BOOL_TO_FLOAT, node.left)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub) and not isinstance(node.operand, ast.Constant):
            node.operand = _call(BOOL_TO_FLOAT, node.operand)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function, name = node.func, called(node)
        if name == "Q" and (quoted := column_name(node)) is not None:
            return self._column(quoted, node)
        shifts = name in _SHIFTS
        tracks_missing = self.tracks_missing
        self.tracks_missing = tracks_missing and not shifts
        if isinstance(function, ast.Name):
            self._resolve_function(function.id)
        else:
            node.func = self.generic_visit(function)  # type: ignore[assignment]
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        self.tracks_missing = tracks_missing
        if name in _ARITHMETIC and name not in self.expression.borrowed:
            node.args = [_call(BOOL_TO_FLOAT, argument) for argument in node.args]
        if shifts:
            return self._tracking_missing(node)
        return (
            node if name in _LENGTHS or name in FUNCTION_NAMES else self._remembering_summary(node)
        )

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        length = getattr(node.value, "attr", called(node.value)) in _LENGTHS
        self.generic_visit(node)
        return node if length else self._remembering_summary(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)  # a name in R's style, such as Air.Flow
        return self._column(dotted, node) if self.table.find(dotted) else self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = node.id
        if name in self.local_names or (name in ("np", "contr") and name not in self.table.names):
            return node
        is_column = self.table.find(name) is not None and not self._hides_index_level(node)
        if not is_column and self._resolve_outside_table(name):
            return node
        return self._column(name, node)

    def _hides_index_level(self, node: ast.Name) -> bool:
        """Whether the name means the caller's scalar, though a level of the index has it too."""
        hides = (
            self.table.find(node.id) not in self.table.columns
            and isinstance(self.scope.get(node.id), numbers.Number | str)
            and self.reads_columns
            and self.uses.get(node) is not Use.LABELS
        )
        if hides:
            words = (
                f"in {self.expression.text}, {node.id} is your variable, and not the level of the "
                f"index. For the level write Q({node.id!r})."
            )
            self.expression.cautions += (
                Caution(text=words, kind="hidden index level", subject=(node.id,)),
            )
        return hides

    def _column(self, name: str, node: ast.AST) -> ast.AST:
        position = self.table.position(name)
        alias = f"_{self.uses.get(node, Use.VALUES).value}_{position}"
        self.expression.columns[alias] = self.table.names[position]
        return self._tracking_missing(ast.Name(alias))

    def _tracking_missing(self, node: ast.expr) -> ast.AST:
        return _call(TRACK_MISSING, node) if self.tracks_missing else node

    def _remembering_summary(self, node: ast.expr) -> ast.AST:
        """What may be a summary of columns, such as a mean, is remembered for new rows."""
        names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        if names & self.local_names or not names & self.expression.columns.keys():
            return node
        self.n_summaries += 1
        return _call(REMEMBER_SUMMARY, ast.Constant(self.n_summaries), node)

    def _resolve_function(self, name: str) -> None:
        if name in OVERRIDABLE_NAMES and not callable(self.scope.get(name)):
            return
        if name == "offset" and not callable(self.scope.get(name)):
            raise ValueError(f"in {self.expression.text}, offset() must be a term by itself")
        if name == "i" and not callable(self.scope.get(name)):
            raise ValueError(
                f"in {self.expression.text}, i() must be among the regressors, before any bar and "
                "not inside other code"
            )
        is_value = (
            name in self.scope and name not in FUNCTION_NAMES and not callable(self.scope[name])
        )
        if is_value or not self._resolve_outside_table(name):
            raise ValueError(f"{self.expression.text} calls the unknown function {name}")

    def _resolve_outside_table(self, name: str) -> bool:
        """Whether the name is a known function or the caller's; the caller's value is kept."""
        if name in FUNCTION_NAMES:
            return True
        if name not in self.scope:
            return hasattr(builtins, name)
        value = self.scope[name]
        if isinstance(value, ModuleType):
            value = Module(value.__name__)
        elif not callable(value):
            if getattr(value, "shape", ())[:1] == (self.table.n_rows,):
                return False  # A column from outside the table would not fit new rows.
            value = copy.deepcopy(value)
        self.expression.borrowed[name] = value
        return True
