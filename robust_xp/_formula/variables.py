"""The variables behind a formula's columns: x for `x + I(x**2)` and `bs(x)`, a and b for `a * b`.

A transform that keeps one column, such as `log(x)` or `I(a / b)`, is a variable itself.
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
from robust_xp._formula.functions import COUNT, KEEP, WATCH
from robust_xp._tables.columns import is_numeric
from robust_xp._tables.table import Table, Use

_BASES = ("bs", "cc", "cr", "cs", "ns", "poly", "square")


@dataclass(frozen=True, eq=False)
class _Form:
    """A way in which columns of the table enter the model."""

    expression: Expression
    state: dict[str, Any]
    reads: frozenset[str]
    """The numeric columns."""
    place: int | None
    """The column of X that holds it, if one does."""


def _is_power(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and node.value in range(2, 100)


def _unwrapped(node: Any) -> Any:
    while called(node) in ("I", COUNT, KEEP) and node.args:
        node = node.args[-1]
    return node


def _core(node: Any) -> Any:
    """What the powers and bases in an expression expand."""
    node = _unwrapped(node)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow) and _is_power(node.right):
        return _core(node.left)
    name, arguments = called(node), getattr(node, "args", [])
    expands = arguments and (name in _BASES or (name == "power" and _is_power(arguments[-1])))
    return _core(arguments[0]) if expands else node


def _as_given(name: str) -> Expression:
    return Expression(text=name, columns={name: name})


def _forms(encoding: Encoding, names: tuple[str, ...], table: Table) -> dict[str, _Form]:
    """By their code; a column as given, by its name."""
    found: dict[str, _Form] = {}
    for text, factor in encoding.model.factors.items():
        if text in encoding.levels:
            continue
        place = names.index(text) if text in names else None
        if factor.code is not None:
            whole = _unwrapped(parse_expression(factor.code).body)
            core = _core(whole)
            place = place if core is whole else None
            bare = core.args[0] if called(core) == WATCH else core
            if isinstance(bare, ast.Name) and bare.id in factor.columns:
                factor = _as_given(factor.columns[bare.id])
            else:
                factor = replace(factor, code=ast.unparse(core))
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
        expression=_as_given(name), state={}, reads=frozenset([name]), place=None
    )


def _independent(forms: dict[str, _Form]) -> list[_Form]:
    """No more forms of some columns than there are columns."""
    tied = [
        form
        for form in forms.values()
        if form.reads and not (form.expression.shifts or form.expression.expects_gaps)
    ]
    chosen: list[_Form] = []
    for form in sorted(tied, key=lambda form: len(form.reads)):
        if sum(other.reads <= form.reads for other in chosen) >= len(form.reads):
            continue
        rivals = len(form.reads) == 1 and sum(other.reads == form.reads for other in tied) > 1
        chosen.append(_column(min(form.reads), forms) if rivals else form)
    return chosen + [form for form in forms.values() if form not in tied]


def with_variables(labels: Labels, table: Table, kept: np.ndarray) -> Labels:
    """They are taken now, since a fit may outlive its table."""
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
