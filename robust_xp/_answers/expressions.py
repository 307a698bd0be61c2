"""Expressions in the coefficients, with their gradients by the rules of differentiation.

The text is parsed into a syntax tree, which is walked here. It is never run as code.
"""

import ast
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robust_xp._answers.tables import Functions
from robust_xp._options.coefficient_names import Names, Parsed
from robust_xp._tables.table import listed

_EXAMPLE = '"a + b" or "-a / (2 * c)"'


class _Function(NamedTuple):
    value: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]


_FUNCTIONS = {
    "abs": _Function(value=np.abs, slope=np.sign),
    "exp": _Function(value=np.exp, slope=np.exp),
    "expm1": _Function(value=np.expm1, slope=np.exp),
    "log": _Function(value=np.log, slope=np.reciprocal),
    "log10": _Function(value=np.log10, slope=lambda x: 1 / (x * math.log(10))),
    "log1p": _Function(value=np.log1p, slope=lambda x: 1 / (1 + x)),
    "sqrt": _Function(value=np.sqrt, slope=lambda x: 0.5 / np.sqrt(x)),
}


def _chained(value: np.ndarray, *parts: tuple[np.ndarray | float, Functions]) -> Functions:
    """From the derivative by each part. A constant adds nothing, even where that is infinite."""
    terms = (
        np.where(part.gradient == 0, 0.0, np.asarray(slope)[..., None] * part.gradient)
        for slope, part in parts
    )
    return Functions(value=value, gradient=sum(terms, np.zeros(())))


def _combined(operator: ast.operator, a: Functions, b: Functions) -> Functions | None:
    x, y = a.value, b.value
    match operator:
        case ast.Add():
            return _chained(x + y, (1.0, a), (1.0, b))
        case ast.Sub():
            return _chained(x - y, (1.0, a), (-1.0, b))
        case ast.Mult():
            return _chained(x * y, (y, a), (x, b))
        case ast.Div():
            return _chained(x / y, (1 / y, a), (-x / y / y, b))
        case ast.Pow():
            return _chained(x**y, (y * x ** (y - 1), a), (x**y * np.log(x), b))
    return None


class Expression(NamedTuple):
    """One text. A term in it stands for each of its coefficients in turn."""

    text: str
    parsed: Parsed

    @classmethod
    def of(cls, text: str, names: Names) -> "Expression":
        if "_b[" in text:
            raise ValueError(f"name the coefficients without _b[], as in {_EXAMPLE}")
        return cls(text=text, parsed=names.parse(text, f"{text!r}; write it as {_EXAMPLE}"))

    def _sides(self) -> list[ast.expr]:
        """An equation stands for the difference of its sides."""
        return [
            left if right is None else ast.BinOp(left, ast.Sub(), right)
            for left, right in self.parsed.equations
        ]

    def _function(self, node: ast.expr) -> _Function | None:
        match node:
            case ast.Call(func=function, args=[_], keywords=[]):
                name = self.parsed.text_of(function).removeprefix("np.")
                is_coefficient = self.parsed.names.has(self.parsed.text_of(node))
                return None if is_coefficient else _FUNCTIONS.get(name)
        return None

    def _is_name(self, node: ast.expr) -> bool:
        """A call is one only if the fit has such a term, as it may have log(x)."""
        if isinstance(node, ast.Call):
            return self.parsed.names.has(self.parsed.text_of(node))
        return isinstance(node, ast.Name | ast.Subscript | ast.Attribute | ast.Set)

    def _walk(self, node: ast.expr, coef: np.ndarray, terms: dict[str, list[int]]) -> Functions:
        """It enters in `terms` the names that it meets, with their coefficients."""
        p, names = coef.shape[-1], self.parsed.names
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return Functions(value=np.full(1, float(number)), gradient=np.zeros((1, p)))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                inner, factor = self._walk(operand, coef, terms), 1.0 - 2 * (type(sign) is ast.USub)
                return _chained(factor * inner.value, (factor, inner))
            case ast.BinOp(left=left, op=operator, right=right):
                a, b = (self._walk(side, coef, terms) for side in (left, right))
                if (found := _combined(operator, a, b)) is not None:
                    return found
            case ast.Call(args=[argument]) if function := self._function(node):
                inner = self._walk(argument, coef, terms)
                return _chained(function.value(inner.value), (function.slope(inner.value), inner))
            case _ if self._is_name(node):
                name = self.parsed.text_of(node)
                terms[name] = places = names.find(name)
                if len(several := [own for own in terms if len(terms[own]) > 1]) > 1:
                    raise ValueError(
                        f"{several[0]} and {several[1]} each have several coefficients; name those "
                        "of one of them one by one"
                    )
                return Functions(value=coef[..., places], gradient=np.eye(p)[places])
        raise ValueError(
            f"cannot estimate {self.parsed.text_of(node)}: an expression may have numbers, "
            f"+ - * / **, the functions {', '.join(_FUNCTIONS)}, and the coefficients "
            f"{listed(names.coefficients)}"
        )

    def at(self, coef: np.ndarray) -> tuple[list[Functions], list[str]]:
        """For (..., p) coefficients; with the label of each row."""
        found, labels, sides = [], [], self._sides()
        for side in sides:
            terms: dict[str, list[int]] = {}
            with np.errstate(all="ignore"):
                found.append(self._walk(side, coef, terms))
            if not terms:
                raise ValueError(f"{self.text!r} involves no coefficient")
            is_whole = len(sides) == 1 and self.parsed.equations[0][1] is None
            label = self.text if is_whole else self.parsed.text_of(side)
            term = max(terms, key=lambda own: len(terms[own]))
            own_names = [self.parsed.names.coefficients[at] for at in terms[term]]
            if len(own_names) > 1:
                labels += [self.parsed.text_of(side, {term: name}) for name in own_names]
            else:
                labels.append(label)
        return found, labels


def evaluated(expressions: list[Expression], coef: np.ndarray) -> tuple[Functions, list[str]]:
    found = [expression.at(coef) for expression in expressions]
    parts = [part for own, _ in found for part in own]
    return Functions.joined(parts), [label for _, own in found for label in own]
