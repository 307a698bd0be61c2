"""The variables behind a formula's columns: x for `x + I(x**2)` and `bs(x)`, a and b for `a * b`.

A transform that keeps one column, such as `log(x)` or `I(a / b)`, is a variable itself. The outlier
map measures distances among these variables, since x and x² lie on a curve and not in an ellipse.
"""

import ast
import contextlib
import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robust_xp._common.labels import Labels
from robust_xp._common.table_lock import parse_expression
from robust_xp._formula.encoding import Encoding
from robust_xp._formula.expressions import Expression, called
from robust_xp._formula.factors import evaluate
from robust_xp._formula.functions import BOOL_TO_FLOAT, REMEMBER_SUMMARY, TRACK_MISSING
from robust_xp._tables.columns import is_numeric
from robust_xp._tables.table import Table, Use

_BASES = ("bs", "cc", "cr", "cs", "ns", "poly", "square")


@dataclass(frozen=True, eq=False)
class _Form:
    """A form in which columns enter the model: a factor, without its powers and spline bases."""

    expression: Expression
    state: dict[str, Any]
    reads: frozenset[str]
    """The numeric columns of the table that it is computed from."""
    place: int | None
    """The column of X that holds it, if one does."""


def _is_exponent(node: ast.AST) -> bool:
    """Whether it is that of a polynomial term: a whole number from 2."""
    return isinstance(node, ast.Constant) and node.value in range(2, 100)


def _unwrapped(node: Any) -> Any:
    while called(node) in ("I", BOOL_TO_FLOAT, REMEMBER_SUMMARY) and node.args:
        node = node.args[-1]
    return node


def _expanded_variable(node: Any) -> Any:
    """The expression inside any powers and bases: log(x) for bs(log(x)) and log(x)**2."""
    node = _unwrapped(node)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow) and _is_exponent(node.right):
        return _expanded_variable(node.left)
    name, arguments = called(node), getattr(node, "args", [])
    expands = arguments and (name in _BASES or (name == "power" and _is_exponent(arguments[-1])))
    return _expanded_variable(arguments[0]) if expands else node


def _bare_column(name: str) -> Expression:
    return Expression(text=name, columns={name: name})


def _forms(encoding: Encoding, names: tuple[str, ...], table: Table) -> dict[str, _Form]:
    """Keyed by their code, or by its name for a bare column."""
    found: dict[str, _Form] = {}
    for text, factor in encoding.model.factors.items():
        if text in encoding.levels:
            continue
        place = names.index(text) if text in names else None
        if factor.code is not None:
            whole = _unwrapped(parse_expression(factor.code).body)
            variable = _expanded_variable(whole)
            place = place if variable is whole else None
            bare = variable.args[0] if called(variable) == TRACK_MISSING else variable
            if isinstance(bare, ast.Name) and bare.id in factor.columns:
                factor = _bare_column(factor.columns[bare.id])
            else:
                factor = replace(factor, code=ast.unparse(variable))
        read = factor.read(table, Use.TERM)
        reads = frozenset(
            factor.columns[alias] for alias in read if read[alias].dtype.kind in "biuf"
        )
        key = factor.code or next(iter(factor.columns.values()))
        if key not in found or place is not None:
            found[key] = _Form(
                expression=factor, state=encoding.states[text], reads=reads, place=place
            )
    return found


def _column(name: str, forms: dict[str, _Form]) -> _Form:
    return forms.get(name) or _Form(
        expression=_bare_column(name), state={}, reads=frozenset([name]), place=None
    )


def _independent(forms: dict[str, _Form]) -> list[_Form]:
    """At most k of the forms that are computed from the same k columns.

    A column with several transforms, such as log(x) and sqrt(x), is taken itself.
    """
    comparable = [
        form
        for form in forms.values()
        if form.reads and not (form.expression.shifts or form.expression.handles_missing)
    ]
    chosen: list[_Form] = []
    for form in sorted(comparable, key=lambda form: len(form.reads)):
        if sum(other.reads <= form.reads for other in chosen) >= len(form.reads):
            continue
        is_ambiguous = (
            len(form.reads) == 1 and sum(other.reads == form.reads for other in comparable) > 1
        )
        chosen.append(_column(min(form.reads), forms) if is_ambiguous else form)
    return chosen + [form for form in forms.values() if form not in comparable]


def with_variables(labels: Labels, table: Table, kept: np.ndarray) -> Labels:
    """The labels with `variables` set. They are computed now, as a fit may outlive its table."""
    encoding, names = labels.encode, labels.columns or ()
    assert isinstance(encoding, Encoding)
    model = encoding.model
    if all(len(term) == 1 and model.factors[term[0]].code is None for term in model.terms):
        return labels
    forms = _forms(encoding, names, table)

    def values(form: _Form) -> list[Any]:
        if form.place is not None:
            return [form.place]
        with contextlib.suppress(ValueError):
            found = evaluate(form.expression, table, copy.deepcopy(form.state), kept).values
            if np.ndim(found) == 1:
                return [np.array(found, dtype=np.float64)] if is_numeric(found) else []
        # A basis of the user's own, whose first argument may be anything.
        return [own for name in sorted(form.reads) for own in values(_column(name, forms))]

    found = tuple(own for form in _independent(forms) for own in values(form))
    return replace(labels, variables=found)
