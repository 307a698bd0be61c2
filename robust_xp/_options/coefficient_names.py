"""Text about a fit's coefficients, as syntax trees in which each name is found. None is run."""

import ast
import difflib
import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from robust_xp._backends import backend_of, to_host
from robust_xp._common.spelling import factors_of, respelt
from robust_xp._common.table_lock import parse_expression
from robust_xp._tables.table import listed

_PLACE = "coefficient_"
_MOST_PERMUTED = 4
"""Factors of an interaction. Five would have 120 orders."""


def places_of_terms(encoding: Any, names: Sequence[str]) -> dict[tuple[str, ...], list[int]]:
    """The coefficients of each term, if the `encoding` is a formula's."""
    model = getattr(encoding, "model", None)
    found: dict[tuple[str, ...], list[int]] = {}
    free = dict(enumerate(names))
    # The longest first, since the pattern of a factor also fits the interactions that it begins.
    for term in sorted(model.terms if model else (), key=len, reverse=True):
        pattern = re.compile(":".join(map(encoding.name_pattern, term)), re.DOTALL)
        places = [j for j, name in free.items() if pattern.fullmatch(name)]
        free = {j: name for j, name in free.items() if j not in places}
        found |= {term: places} if places else {}
    return found


class Names:
    """What a name may stand for: a coefficient, or all those of a term."""

    def __init__(
        self, names: tuple[str, ...], *, intercept: bool, encoding: Any, aliased: Any
    ) -> None:
        self.coefficients, self.p = names, len(names)
        unused = np.zeros(self.p, dtype=bool)
        if names and not backend_of(aliased).is_traced(aliased):
            unused = to_host(aliased).reshape(-1, self.p).all(axis=0)
        self.places = {"Intercept": [0]} if intercept else {}
        for term, places in places_of_terms(encoding, names).items():
            self.places[":".join(term)] = [j for j in places if not unused[j]] or places
        self.places |= {name: [j] for j, name in enumerate(names)}

    def has(self, name: str) -> bool:
        return respelt(name, self.places) in self.places

    def find(self, name: str) -> list[int]:
        if (own := respelt(name, self.places)) not in self.places:
            close = difflib.get_close_matches(name, self.places, n=1)
            close = [own for own in self.places if f"({name}" in own][:1] or close
            advice = f" (did you mean {close[0]!r}?)" if close else ""
            raise ValueError(
                f"the fit has no coefficient {name!r}{advice}; it has {listed(self.coefficients)}"
            )
        if self.coefficients.count(own) > 1:
            raise ValueError(f"the fit has more than one coefficient named {own!r}; rename them")
        return self.places[own]

    def rows(self, name: str) -> np.ndarray:
        """(q, p + 1): one for each coefficient, and a last column for a number."""
        return np.eye(self.p + 1)[self.find(name)]

    def _marked(self, text: str) -> tuple[str, list[str]]:
        """The text as Python, with each name replaced by one that gives its place in the list."""
        found: list[str] = []

        def mark(match: re.Match[str]) -> str:
            found.append(match[0].strip("`"))
            return f" {_PLACE}{len(found) - 1} "

        orders = (own for name in self.places for own in _orders(name))
        patterns = map(_pattern, sorted(orders, key=len, reverse=True))
        return re.sub("|".join([*patterns, "`[^`]*`"]), mark, text), found

    def parse(self, text: str, wanted: str) -> "Parsed":
        """`wanted` says, in an error, what the text is and how to write it."""
        if text in self.places or (not text.isidentifier() and self.has(text) and "`" not in text):
            code, found = f"{_PLACE}0", [text]
        else:
            code, found = self._marked(text)
        code = re.sub("(?<![<>!])==?", "==", code).replace("^", "**")
        code = re.sub(r",[ ,]*", ",", code.replace("\n", ",").replace(";", ",")).strip(", ")
        try:
            tree = parse_expression(f"({code},)").body
        except SyntaxError:
            if not found:
                self.find(text.partition("=")[0].strip())
            raise ValueError(
                f"cannot read {wanted}, with the names {listed(self.coefficients)}"
            ) from None
        equations: list[tuple[ast.expr, ast.expr | None]] = []
        for item in getattr(tree, "elts", [tree]):
            if not isinstance(item, ast.Compare):
                equations.append((item, None))
            elif all(isinstance(op, ast.Eq) for op in item.ops):
                *sides, last = item.left, *item.comparators
                equations += [(side, last) for side in sides]
            else:
                raise ValueError(f"{text!r} has an inequality, and only equations are taken")
        return Parsed(equations=equations, names=self, found=found)


class Parsed(NamedTuple):
    equations: list[tuple[ast.expr, ast.expr | None]]
    """The two sides of each. A bare expression has no right side."""
    names: Names
    found: list[str]
    """The names that were replaced, as the text spelt them."""

    def text_of(self, node: ast.expr, instead: dict[str, str] | None = None) -> str:
        """With other names `instead` of some."""
        found = [(instead or {}).get(name, name) for name in self.found]
        return re.sub(rf"{_PLACE}(\d+)", lambda match: found[int(match[1])], ast.unparse(node))


def _orders(name: str) -> list[str]:
    """An interaction may be written with its factors in any order."""
    factors = list(factors_of(name))
    orders = itertools.permutations(factors) if len(factors) <= _MOST_PERMUTED else [factors]
    return list(map(":".join, orders))


def _pattern(name: str) -> str:
    """It allows any spaces, and either kind of quotes."""
    letters = r"\s*".join(map(re.escape, re.findall(r"\w+|[^\s`]", name))).replace("'", "['\"]")
    return rf"(?<![\w.]){letters}(?![\w.(\[])" if letters and not _is_number(name) else "(?!)"


def _is_number(text: str) -> bool:
    """A column of that name must be in backticks."""
    return re.fullmatch(r"[-+.\d]+", text) is not None
