"""formulaic's expansion of a formula into terms, made to stop at the limit of coefficients."""

from collections.abc import Callable, Collection
from typing import Any

from formulaic import Formula
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet, Term

from robust_xp._common.options import MOST_COLUMNS
from robust_xp._common.status import no_fit_error

_MOST_TERMS = 2 * MOST_COLUMNS
"""On the way there may be more terms than at the end, since `-` removes some."""


def too_many(count: str) -> ValueError:
    return no_fit_error(
        "too many columns",
        f"the formula asks for {count} coefficients, and the limit is {MOST_COLUMNS:,}; "
        "use fewer terms, or interactions of a lower order",
    )


def _crossed(left: Collection[Term], right: Collection[Term]) -> Any:
    found: dict[frozenset[str], Term] = {}
    names = [(frozenset(factor.expr for factor in term.factors), term) for term in right]
    for term in left:
        own = frozenset(factor.expr for factor in term.factors)
        for others, other in names:
            if own | others not in found:
                found[own | others] = term * other
        if len(found) > _MOST_TERMS:
            raise too_many(f"over {_MOST_TERMS:,}")
    return OrderedSet(found.values())


def _power(plain: Callable[..., Any]) -> Callable[..., Any]:
    def power(terms: Any, exponent: Any) -> Any:
        plain(OrderedSet(), exponent)  # It checks the exponent.
        result = terms
        for _ in range(min(int(next(iter(exponent)).factors[0].expr), len(terms)) - 1):
            result = _crossed(result, terms)
        return result

    return power


def _bounded(plain: Operator) -> Operator:
    products: dict[str, Any] = {":": _crossed, "*": lambda a, b: a | b | _crossed(a, b)}
    products |= dict.fromkeys(("**", "^"), _power(plain.to_terms))
    if plain.symbol not in products:
        return plain
    rank: dict[str, Any] = {"precedence": plain.precedence, "associativity": plain.associativity}
    return Operator(plain.symbol, arity=2, to_terms=products[plain.symbol], **rank)


class _BoundedOperators(DefaultOperatorResolver):
    """formulaic's own products list every combination before they drop the repeated ones."""

    @property
    def operators(self) -> list[Operator]:
        return [_bounded(operator) for operator in super().operators]


def expanded(formula: str, available: Collection[str]) -> Any:
    """The formula's sides, with `.` standing for the `available` names."""
    return Formula.from_spec(
        formula,
        parser=DefaultFormulaParser(operator_resolver=_BoundedOperators()),
        context={"__formulaic_variables_available__": list(available)},
    )
