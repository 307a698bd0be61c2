"""From the text of a formula to its response and terms."""

import itertools
import keyword
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term, Token

from robust_xp._formula.expressions import Expression, resolve
from robust_xp._tables.table import Table

_EXAMPLE = '"y ~ x1 + x2"'


@dataclass(frozen=True)
class Model:
    response: Expression
    factors: dict[str, Expression]
    terms: tuple[tuple[str, ...], ...]
    """Each term as the texts of its factors, without the constant."""
    intercept: bool


def parse(formula: str, table: Table, scope: Mapping[str, Any], reserved: Collection[str]) -> Model:
    """Parse a formula, in which `.` stands for all columns but the response and the `reserved`."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text such as {_EXAMPLE}, not {type(formula).__name__}")
    left, _ = _sides(formula, table.names)
    if len(left) != 1 or len(left[0].factors) != 1 or not left[0].degree:
        raise ValueError(
            f"a formula has one response, but {formula!r} has {len(left)} terms before the ~; "
            "write arithmetic inside I(), as in I(a + b) ~ x"
        )
    response = _resolve(left[0].factors[0], table, scope)
    taken = {*response.columns.values(), *reserved}
    # Every name is looked up, and spelled as the formula does, so that `. - name` cannot miss.
    words = [token.token for token in tokenize(formula) if token.kind is Token.Kind.NAME]
    spelled = {table.names[table.position(word)]: word for word in words if word.strip(".")}
    _, right = _sides(formula, [spelled.get(own, own) for own in table.names if own not in taken])

    factors: dict[str, Expression] = {}
    terms = []
    for term in right:
        if not term.degree:
            continue
        if term.degree != len(term.factors):
            raise ValueError(f"the term {term} holds a number; write arithmetic inside I()")
        factors |= {factor.expr: _resolve(factor, table, scope) for factor in term.factors}
        terms.append(tuple(factor.expr for factor in term.factors))
    if (response.text,) in terms:
        raise ValueError(f"{response.text} is on both sides of the formula")
    if not len(right) or formula.rstrip().endswith("~"):
        raise ValueError(f"{formula!r} has no regressor and no constant")
    return Model(response, factors, tuple(terms), intercept=len(terms) < len(right))


def _resolve(factor: Factor, table: Table, scope: Mapping[str, Any]) -> Expression:
    return resolve(factor.expr, factor.eval_method is Factor.EvalMethod.PYTHON, table, scope)


def _sides(formula: str, available: Collection[str]) -> tuple[list[Term], list[Term]]:
    try:
        _refuse_idle_powers(formula)
        parsed: Any = Formula.from_spec(
            _quote_keywords(formula), context={"__formulaic_variables_available__": list(available)}
        )
    except (FormulaicError, SyntaxError) as error:
        # formulaic follows its reason with a coloured copy of the formula.
        reason = str(getattr(error, "msg", error)).partition("\n")[0].rstrip(".")
        raise ValueError(
            f"cannot parse the formula {formula!r}: {reason}. A name with spaces or symbols "
            "goes in backticks"
        ) from error
    sides = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not isinstance(sides[0], SimpleFormula) or not isinstance(sides[1], SimpleFormula):
        raise ValueError(
            f"a formula is a response, a ~ and one set of terms, such as {_EXAMPLE}; "
            f"got {formula!r}"
        )
    return list(sides[0]), list(sides[1])


def _quote_keywords(formula: str) -> str:
    """formulaic drops the backticks of a name such as `yield` in code, and then cannot parse it."""
    for token in tokenize(formula):
        if token.kind is Token.Kind.PYTHON:
            code = token.token
            for word in keyword.kwlist:
                code = code.replace(f"`{word}`", f"Q({word!r})")
            formula = formula.replace(token.token, code)
    return formula


def _refuse_idle_powers(formula: str) -> None:
    """In a formula x**2 means x crossed with itself, which is x: never what its writer meant."""
    for base, operator in itertools.pairwise(tokenize(formula)):
        if operator.token in ("**", "^") and base.kind in (Token.Kind.NAME, Token.Kind.PYTHON):
            raise ValueError(
                f"{operator.token} crosses terms in a formula; for a power write I({base.token}**2)"
            )
