"""The parts of a parsed formula, as plain records: tokens, factors and terms."""

import enum
from typing import NamedTuple

from robust_xp._common.options import MOST_COLUMNS
from robust_xp._common.status import no_fit_error


class TokenKind(enum.Enum):
    NAME = enum.auto()
    CODE = enum.auto()
    """Python code, such as log(x) or {a / b}."""
    OPERATOR = enum.auto()
    """One, or several in a row."""
    BRACKET = enum.auto()
    LITERAL = enum.auto()


class Token(NamedTuple):
    text: str
    """Without the backticks or braces around it."""
    kind: TokenKind
    start: int
    """Its position in the formula."""

    @property
    def is_factor(self) -> bool:
        return self.kind in (TokenKind.NAME, TokenKind.CODE)


class TermFactor(NamedTuple):
    """A column, or code that computes one. As in R's `terms`, it need not be categorical."""

    text: str
    is_code: bool


class Term(NamedTuple):
    """A product of factors, such as a:log(b)."""

    text: str
    factors: tuple[TermFactor, ...]
    degree: int
    """How many of the factors are not literal numbers; 0 for the constant."""


def too_many_columns(count: str) -> ValueError:
    return no_fit_error(
        "too many columns",
        f"the formula asks for {count} coefficients, and the limit is {MOST_COLUMNS:,}; "
        "use fewer terms, or interactions of a lower order",
    )
