"""The only module that imports formulaic, so that a change in its inner parts is mended here.

formulaic does four things for us:

1. It splits a formula into tokens, and expands its operators into terms.
2. It runs a factor's code, with transforms such as `scale` and `bs` that remember what they learnt.
3. It wraps the values of some transforms in metadata, such as the names of their columns.
4. It applies contrasts to categories, and multiplies out interactions.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, Formula, ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver, types
from formulaic.parser.algos.tokenize import tokenize
from formulaic.transforms import TRANSFORMS, C, stateful_transform
from formulaic.transforms.contrasts import UNSET, SASContrasts, TreatmentContrasts
from formulaic.utils.stateful_transforms import stateful_eval

from robust_xp._common.options import MOST_COLUMNS
from robust_xp._formula.terms import Term, TermFactor, Token, TokenKind, too_many_columns

# 1. Tokens and terms

_TOKEN_KINDS = {
    types.Token.Kind.NAME: TokenKind.NAME,
    types.Token.Kind.PYTHON: TokenKind.CODE,
    types.Token.Kind.OPERATOR: TokenKind.OPERATOR,
    types.Token.Kind.CONTEXT: TokenKind.BRACKET,
}
_MOST_TERMS = 2 * MOST_COLUMNS
"""During the expansion there may be more terms than at its end, since `-` removes some."""


@contextmanager
def explaining_syntax_errors(formula: str) -> Iterator[None]:
    """Turns a failure to parse `formula`, or the code in it, into a ValueError with advice."""
    try:
        yield
    except (FormulaicError, SyntaxError) as error:
        # formulaic follows its reason with a coloured copy of the formula.
        reason = str(getattr(error, "msg", error)).partition("\n")[0].rstrip(".")
        raise ValueError(
            f"cannot parse the formula {formula!r}: {reason}. A name with spaces or symbols "
            "goes in backticks"
        ) from error


def tokens_of(formula: str) -> Iterator[Token]:
    for token in tokenize(formula):
        kind = _TOKEN_KINDS.get(token.kind, TokenKind.LITERAL)
        yield Token(text=token.token, kind=kind, start=token.source_start or 0)


def response_factor(left: str) -> TermFactor:
    """For a left side that is a single name or a single call."""
    (term,) = _expanded(f"{left} ~ 1", available=()).lhs
    return _plain_term(term).factors[0]


def terms_of(right: str, available: Collection[str]) -> list[Term] | None:
    """The terms of a right side, with `.` for the `available` names. None if it has a ~ or a |."""
    # formulaic takes the response out of `.`, so it is given one that no column is named.
    terms = _expanded(f"`\0` ~ {right}", available).rhs
    return list(map(_plain_term, terms)) if isinstance(terms, SimpleFormula) else None


def _expanded(formula: str, available: Collection[str]) -> Any:
    return Formula.from_spec(
        formula,
        parser=DefaultFormulaParser(operator_resolver=_BoundedOperators()),
        context={"__formulaic_variables_available__": list(available)},
    )


def _plain_term(term: types.Term) -> Term:
    factors = tuple(
        TermFactor(text=factor.expr, is_code=factor.eval_method is types.Factor.EvalMethod.PYTHON)
        for factor in term.factors
    )
    return Term(text=str(term), factors=factors, degree=term.degree)


class _BoundedOperators(DefaultOperatorResolver):
    """Products and powers of terms that stop at `_MOST_TERMS`.

    formulaic's own list every combination before they drop the repeated ones, which can exhaust
    the memory.
    """

    @property
    def operators(self) -> list[types.Operator]:
        return [_bounded(operator) for operator in super().operators]


def _bounded(original: types.Operator) -> types.Operator:
    products: dict[str, Any] = {":": _crossed, "*": lambda a, b: a | b | _crossed(a, b)}
    products |= dict.fromkeys(("**", "^"), _bounded_power(original.to_terms))
    if original.symbol not in products:
        return original
    return types.Operator(
        original.symbol,
        arity=2,
        precedence=original.precedence,
        associativity=original.associativity,
        to_terms=products[original.symbol],
    )


def _crossed(left: Collection[types.Term], right: Collection[types.Term]) -> Any:
    found: dict[frozenset[str], types.Term] = {}
    names = [(frozenset(factor.expr for factor in term.factors), term) for term in right]
    for term in left:
        own = frozenset(factor.expr for factor in term.factors)
        for others, other in names:
            if own | others not in found:
                found[own | others] = term * other
        if len(found) > _MOST_TERMS:
            raise too_many_columns(f"over {_MOST_TERMS:,}")
    return types.OrderedSet(found.values())


def _bounded_power(original: Callable[..., Any]) -> Callable[..., Any]:
    def power(terms: Any, exponent: Any) -> Any:
        original(types.OrderedSet(), exponent)  # Only to check the exponent.
        result = terms
        for _ in range(min(int(next(iter(exponent)).factors[0].expr), len(terms)) - 1):
            result = _crossed(result, terms)
        return result

    return power


# 2. Code and transforms

BUILT_IN_TRANSFORMS: Mapping[str, Any] = TRANSFORMS


def with_state(transform: Callable[..., Any]) -> Callable[..., Any]:
    """Marks a transform, so that `run_code` passes each call of it a dict `_state` of its own."""
    return stateful_transform(transform)


def run_code(code: str, names: dict[str, Any], state: dict[str, Any]) -> Any:
    """The value of a factor's code. Its transforms use what `state` holds, or else fill it."""
    return stateful_eval(code, names, None, state, None)


def has_learnt(state: dict[str, Any]) -> bool:
    """Whether `state` holds more than the empty dict that each call of a transform is given."""
    return any(not isinstance(entry, dict) or entry for entry in state.values())


# 3. Values with metadata


def has_metadata(values: object) -> bool:
    return isinstance(values, FactorValues)


def without_metadata(values: Any) -> Any:
    return getattr(values, "__wrapped__", values)


def with_metadata_of(original: Any, values: Any) -> Any:
    return FactorValues(values, metadata=original.__formulaic_metadata__)


def as_basis(columns: Mapping[int, np.ndarray], spans_intercept: bool) -> Any:
    """Columns numbered from 1. If they span the constant, the last is dropped beside one."""
    return FactorValues(
        columns, kind="numerical", spans_intercept=spans_intercept, drop_field=len(columns)
    )


def as_named_columns(columns: Mapping[str, np.ndarray], spans_intercept: bool) -> Any:
    """Columns that keep their names. If they span the constant, the first is dropped beside one."""
    return FactorValues(
        columns,
        kind="numerical",
        spans_intercept=spans_intercept,
        drop_field=next(iter(columns), None),
        format="{field}",
    )


def spans_intercept(values: Any) -> bool:
    return has_metadata(values) and values.__formulaic_metadata__.spans_intercept


# 4. Contrasts and interactions


def with_contrasts(column: pd.Series, contrasts: Any, spans_intercept: bool) -> Any:
    """A categorical column, as `columns_of_terms` takes it."""
    return C(column, contrasts, spans_intercept=spans_intercept)


def _given_base(contrasts: Any) -> Any:
    return contrasts.base if isinstance(contrasts, TreatmentContrasts) else UNSET


def base_is_absent(contrasts: Any, levels: pd.Index) -> bool:
    """Whether the contrasts name a base level that is not among the `levels`."""
    return _given_base(contrasts) not in (UNSET, *levels)


def base_position(contrasts: Any, levels: pd.Index) -> int | None:
    """The position of the level that the others are compared with, if the contrasts have one."""
    contrasts = contrasts() if isinstance(contrasts, type) else contrasts
    if contrasts is not None and not isinstance(contrasts, TreatmentContrasts):
        return None
    if (base := _given_base(contrasts)) is UNSET:
        return len(levels) - 1 if isinstance(contrasts, SASContrasts) else 0
    return list(levels).index(base) if base in list(levels) else 0


ENCODING_ERRORS = (FormulaicError, IndexError, TypeError, ValueError)
"""What `columns_of_terms` raises for contrasts that do not suit the levels."""


def columns_of_terms(
    terms: Sequence[tuple[str, ...]], values: dict[str, Any], n_rows: int, intercept: bool
) -> dict[tuple[str, ...], dict[str, np.ndarray]]:
    """Each term's columns by name, from the `values` of its factors.

    The constant is not returned, but `intercept` decides whether a category loses a column.
    """
    own = [types.Term(types.Factor(text, eval_method="lookup") for text in term) for term in terms]
    constant = [types.Term([types.Factor("1", eval_method="literal")])] if intercept else []
    spec = ModelSpec(formula=SimpleFormula(constant + own), na_action="ignore", output="numpy")
    matrix = spec.get_model_matrix(pd.DataFrame(index=range(n_rows)), context=values)
    columns = iter(matrix.__wrapped__.T[len(constant) :])
    structure = matrix.model_spec.structure[len(constant) :]
    return {
        term: {name: next(columns) for name in encoded.columns}
        for term, encoded in zip(terms, structure, strict=True)
    }
