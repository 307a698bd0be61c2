"""fixest's brackets after a formula's bar: `firm[t]` gives each firm a slope in t."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""


class Bracket(NamedTuple):
    factor: str
    variables: tuple[str, ...]


def _at_top(text: str, wanted: str) -> Iterator[int]:
    """The places of a character outside all quotes and brackets."""
    depth = 0
    for match in re.finditer(rf"{QUOTED}|.", text, re.DOTALL):
        if match[0] == wanted and depth == 0:
            yield match.start()
        depth += (match[0] in ("(", "[", "{")) - (match[0] in (")", "]", "}"))


def _split(text: str, separator: str) -> list[str]:
    edges = [-1, *_at_top(text, separator), len(text)]
    return [text[start + 1 : stop].strip() for start, stop in pairwise(edges)]


def without_varying_slopes(terms: str) -> tuple[str, list[Bracket]]:
    """The terms after a bar without their brackets, and what stood in those."""
    factors: list[str] = []
    slopes_alone: list[str] = []
    brackets = []
    for term in _split(terms, "+"):
        if not (opening := list(_at_top(term, "["))):
            factors.append(term)
            continue
        factor, inside = term[: opening[0]].strip(), term[opening[0] + 1 : -1].strip()
        # fixest writes firm[[t]] for the slopes without the effects.
        is_double = inside.startswith("[") and inside.endswith("]")
        variables = _split(inside[1:-1] if is_double else inside, ",")
        if len(opening) > 1 or not (term.endswith("]") and factor and all(variables)):
            raise ValueError(f"write varying slopes as firm[t] or firm[t, u]; got {term!r}")
        (slopes_alone if is_double else factors).append(factor)
        brackets.append(Bracket(factor=factor, variables=tuple(variables)))
    if lacking := [factor for factor in slopes_alone if factor not in factors]:
        raise ValueError(
            f"{lacking[0]}[[...]] asks for slopes without an effect for each level, which are not "
            f"absorbed; write {lacking[0]}[...] for both, or C({lacking[0]}):t before the bar"
        )
    return " + ".join(factors), brackets
