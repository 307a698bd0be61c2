"""From the text of a formula to its response and terms."""

import itertools
import keyword
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from robust_xp._common.cautions import Caution
from robust_xp._common.options import MOST_COLUMNS, MOST_FACTORS
from robust_xp._common.table_lock import TABLE_LOCK
from robust_xp._formula.expressions import Expression, resolve
from robust_xp._formula.formulaic_compat import (
    explaining_syntax_errors,
    response_factor,
    terms_of,
    tokens_of,
)
from robust_xp._formula.habits import explaining_habits
from robust_xp._formula.indicators import resolve_indicators
from robust_xp._formula.terms import Term, TermFactor, Token, TokenKind, too_many_columns
from robust_xp._formula.varying_slopes import QUOTED, Bracket, without_varying_slopes
from robust_xp._tables.columns import is_ones
from robust_xp._tables.table import Table

_EXAMPLE = '"y ~ x1 + x2"'
_OFFSET = re.compile(r"offset\((.*)\)", re.DOTALL)
_ByTerm = tuple[tuple[Expression, ...], ...]


@dataclass(frozen=True)
class Model:
    """A parsed formula, with its names resolved against a table."""

    response: Expression
    factors: dict[str, Expression]
    terms: tuple[tuple[str, ...], ...]
    """Each term as the texts of its factors, without the constant."""
    intercept: bool
    offsets: tuple[Expression, ...] = ()
    cautions: tuple[Caution, ...] = ()
    absorbed: tuple[tuple[Expression, ...], ...] = ()
    """The terms after the bar: each a factor, or the crossing of several."""
    slope_variables: tuple[tuple[Expression, ...], ...] = ()
    """For each of those, the variables in which its levels have their own slopes."""

    @property
    def inputs(self) -> dict[str, Expression]:
        """All that a prediction needs."""
        numbers = (*self.offsets, *itertools.chain(*self.slope_variables))
        return self.factors | {own.text: own for own in numbers}

    @property
    def absorbed_factors(self) -> dict[str, Expression]:
        return {factor.text: factor for term in self.absorbed for factor in term}

    @property
    def expressions(self) -> dict[str, Expression]:
        return self.inputs | {self.response.text: self.response}

    @property
    def shifts(self) -> bool:
        """Whether anything in it reads neighbouring rows, as a lag does."""
        return any(own.shifts for own in self.expressions.values())

    @property
    def all_cautions(self) -> tuple[Caution, ...]:
        """Its own, and those of its expressions."""
        of_expressions = (own.cautions for own in self.expressions.values())
        return (*self.cautions, *itertools.chain(*of_expressions))

    def readers(self, column: str) -> list[str]:
        """The `inputs` that are computed from a column of the table."""
        return [text for text, own in self.inputs.items() if column in own.columns.values()]

    def repeats_constant(self, table: Table) -> bool:
        """Whether a term is the column of ones that statsmodels' `add_constant` adds."""
        return self.intercept and ("const",) in self.terms and is_ones(table.column("const"))

    def without_const(self) -> "Model":
        terms = tuple(term for term in self.terms if term != ("const",))
        interacts = any("const" in term for term in terms)
        factors = {text: own for text, own in self.factors.items() if text != "const" or interacts}
        return replace(self, terms=terms, factors=factors)


def parse(formula: str, table: Table, scope: Mapping[str, Any], reserved: Collection[str]) -> Model:
    """Parse a formula, in which `.` stands for all columns but the response and the `reserved`."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text such as {_EXAMPLE}, not {type(formula).__name__}")
    with explaining_habits(formula, table, scope):
        return _model(formula, table, scope, reserved)


def _model(
    formula: str, table: Table, scope: Mapping[str, Any], reserved: Collection[str]
) -> Model:
    with TABLE_LOCK, explaining_syntax_errors(formula):
        left, right = _sides(formula)
        response = _arithmetic(left, table, scope, "the response")
        right, absorbed, variables = _without_absorbed(formula, right, table, scope)
        tokens = list(tokens_of(right))
        read = [response, *(factor for term in (*absorbed, *variables) for factor in term)]
        taken = {*(name for expression in read for name in expression.columns.values()), *reserved}
        terms = _terms(formula, right, tokens, table, taken)
    # Absorbed effects include a constant, so categories are coded as in a model with one.
    intercept = any(not term.degree for term in terms) or bool(absorbed)
    is_offset = _no_offset if callable(scope.get("offset")) else _OFFSET.fullmatch

    factors: dict[str, Expression] = {}
    offsets, kept = [], []
    for term in (term for term in terms if term.degree):
        texts = tuple(factor.text for factor in term.factors)
        if term.degree != len(texts):
            raise ValueError(f"the term {term.text} holds a number; write arithmetic inside I()")
        if len(texts) == 1 and (match := is_offset(texts[0])):
            offsets.append(resolve(texts[0], match[1], table, scope))
        else:
            for f in (f for f in term.factors if f.text not in factors):
                factors |= resolve_indicators(f, table, scope) or {
                    f.text: _resolve(f, table, scope)
                }
            kept.append(texts)
    if len(offsets) < sum(bool(is_offset(token.text)) for token in tokens):
        raise ValueError("an offset must be added, and only once; to subtract z write offset(-z)")
    if (response.text,) in kept or any(v.text == response.text for own in variables for v in own):
        raise ValueError(f"{response.text} is on both sides of the formula")
    if not (kept or intercept) or not right.strip():
        raise ValueError(f"{formula!r} has no regressor and no constant")
    if len(kept) + intercept > MOST_COLUMNS:
        raise too_many_columns(f"{len(kept) + intercept:,} or more")
    cautions = _self_product_cautions(tokens)
    model = Model(
        response=response,
        factors=factors,
        terms=tuple(kept),
        intercept=intercept,
        offsets=tuple(offsets),
        cautions=cautions,
        absorbed=absorbed,
        slope_variables=variables,
    )
    return model.without_const() if model.repeats_constant(table) else model


def _no_offset(_: str) -> None:
    """Matches nothing: if the caller has a function `offset`, its calls are ordinary terms."""


def _resolve(factor: TermFactor, table: Table, scope: Mapping[str, Any]) -> Expression:
    return resolve(factor.text, factor.text if factor.is_code else None, table, scope)


def _malformed(formula: str) -> ValueError:
    return ValueError(
        f"a formula is a response, a ~ and one set of terms, such as {_EXAMPLE}; got {formula!r}"
    )


def _sides(formula: str) -> tuple[str, str]:
    for token in tokens_of(formula):
        if token.kind is TokenKind.OPERATOR and "~" in token.text:
            at = formula.index("~", token.start)
            if formula[:at].strip():
                return formula[:at].strip(), formula[at + 1 :]
    raise _malformed(formula)


def _without_absorbed(
    formula: str, right: str, table: Table, scope: Mapping[str, Any]
) -> tuple[str, _ByTerm, _ByTerm]:
    """The right side up to its bar; the terms after that; and the variables of their slopes."""
    bars: list[int] = []
    depth, bar_in_brackets = 0, False
    for token in tokens_of(right):
        if token.kind is TokenKind.BRACKET:
            depth += 1 if token.text in "([" else -1
        elif token.kind is TokenKind.OPERATOR and "|" in token.text:
            bars += [right.index("|", token.start)] * token.text.count("|")
            bar_in_brackets |= depth != 0
    if not bars:
        return right, (), ()
    if len(bars) > 1 or bar_in_brackets:
        raise ValueError(
            'one bar sets off the absorbed factors, as in "y ~ x | firm + year"; random effects '
            f"and instruments are not offered, and an 'or' goes inside I(). Got {formula!r}"
        )
    right, (after, slopes) = right[: bars[0]], without_varying_slopes(right[bars[0] + 1 :])
    after = _with_colons(after)
    tokens = list(tokens_of(after))
    plain = tokens and not any(token.text in (".", "-") for token in tokens)
    terms = (
        [term for term in _terms(formula, after, tokens, table, ()) if term.degree] if plain else []
    )
    if not terms:
        raise ValueError(f"the bar must be followed by the names of factors; got {formula!r}")
    if len(terms) > MOST_FACTORS:
        raise ValueError(
            f"the formula absorbs {len(terms)} factors, and the limit is {MOST_FACTORS}; write "
            "those with few levels before the bar, in C()"
        )
    absorbed = tuple(tuple(_resolve(f, table, scope) for f in term.factors) for term in terms)
    return right, absorbed, tuple(_slope_variables(formula, t, slopes, table, scope) for t in terms)


def _with_colons(terms: str) -> str:
    """fixest crosses absorbed factors with a caret."""
    return re.sub(rf"({QUOTED}|\([^()]*\))|\^", lambda match: match[1] or ":", terms)


def _slope_variables(
    formula: str, term: Term, slopes: list[Bracket], table: Table, scope: Mapping[str, Any]
) -> tuple[Expression, ...]:
    """Those in the brackets that follow this term, wherever it stands."""

    def is_term(text: str) -> bool:
        found = _terms(formula, text, list(tokens_of(text)), table, ())
        return any(set(own.factors) == set(term.factors) for own in found)

    texts = (text for own in slopes if is_term(_with_colons(own.factor)) for text in own.variables)
    variables = (_arithmetic(text, table, scope, "the variable") for text in texts)
    return tuple({variable.text: variable for variable in variables}.values())


def _arithmetic(text: str, table: Table, scope: Mapping[str, Any], role: str) -> Expression:
    """As the left side is in R, and the variable of a varying slope."""
    tokens = list(tokens_of(text))
    if len(tokens) == 1 and tokens[0].is_factor:
        return _resolve(response_factor(_quote_keywords(text)), table, scope)

    def as_python(match: re.Match[str]) -> str:
        word = match[0]
        if keyword.iskeyword(word) and table.find(word):
            return f"`{word}`"
        return {"^": "**", "{": "(", "}": ")"}.get(word, word)

    found = resolve(text, re.sub(rf"{QUOTED}|\w+|[{{}}^]", as_python, text), table, scope)
    if not found.columns:
        raise ValueError(f"{role} {text} names no column")
    return found


def _terms(
    formula: str, right: str, tokens: list[Token], table: Table, taken: Collection[str]
) -> list[Term]:
    _refuse_powers_of_a_factor(tokens)
    # A file's names ignore case. `.` gets the formula's spelling, so that `. - name` removes it.
    words = [token.text for token in tokens if token.kind is TokenKind.NAME]
    spelled = {table.own_name(word): word for word in words if word.strip(".")}
    available = [spelled.get(own, own) for own in table.columns if own not in taken]
    if (terms := terms_of(_quote_keywords(without_as_dot(right)), available)) is None:
        raise _malformed(formula)
    return terms


def without_as_dot(formula: str) -> str:
    """R's as.factor(x) as factor(x), since `as` is a keyword of Python."""
    return re.sub(rf"({QUOTED})|\bas\.(?=factor\()", lambda match: match[1] or "", formula)


def _quote_keywords(formula: str) -> str:
    """formulaic drops the backticks of a name such as `yield` in code, and then cannot parse it."""
    for token in tokens_of(formula):
        if token.kind is TokenKind.CODE:
            code = token.text
            for word in keyword.kwlist:
                code = code.replace(f"`{word}`", f"Q({word!r})")
            formula = formula.replace(token.text, code)
    return formula


def _refuse_powers_of_a_factor(tokens: list[Token]) -> None:
    """In a formula x**2 means x crossed with itself, which is x: never what its writer meant."""
    for base, operator in itertools.pairwise(tokens):
        if operator.text in ("**", "^") and base.is_factor:
            raise ValueError(
                f"{operator.text} crosses terms in a formula; for a power write I({base.text}**2)"
            )


def _self_product_cautions(tokens: list[Token]) -> tuple[Caution, ...]:
    return tuple(
        Caution(
            text=f"{a.text}{operator.text}{b.text} is just {a.text} in a formula. For its square "
            f"write I({a.text}**2).",
            kind="idle product",
            subject=(a.text,),
        )
        for a, operator, b in zip(tokens, tokens[1:], tokens[2:], strict=False)
        if operator.text in ("*", ":") and a.is_factor and a.text == b.text
    )
