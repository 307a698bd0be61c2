"""A coefficient's name in its other spellings.

A formula's code is named as Python prints it: I(x**2) becomes I(x ** 2), and "a" becomes 'a'.
"""

import ast
import contextlib
import re
from collections.abc import Iterable, Iterator

from robust_xp._common.table_lock import parse_expression


def factors_of(name: str) -> Iterator[str]:
    """The parts of an interaction. The double colon of a period's name parts nothing."""
    depth = start = 0
    for match in re.finditer(r"[(\[{]|[)\]}]|:+", name):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if match[0] == ":" and not depth:
            yield name[start : match.start()]
            start = match.end()
    yield name[start:]


def _standard_factor(text: str) -> str:
    call = re.fullmatch(r"\s*(?:\{(.*)\}|(.*\)))(\[.*\])?\s*", text, re.DOTALL)
    if call is not None:
        code = call[1] or call[2] or ""
        with contextlib.suppress(SyntaxError, ValueError):
            code = ast.unparse(parse_expression(code.strip()))
        text = code + (call[3] or "")
    return re.sub(r"[\s`]", "", text).replace('"', "'")


def standard(name: str) -> list[str]:
    """What all the spellings of a name have in common."""
    return sorted(map(_standard_factor, factors_of(name)))


def respelt(name: str, known: Iterable[str]) -> str:
    """The one of the `known` names that this one spells; or else itself."""
    if name in (known := list(known)):
        return name
    wanted = standard(name)
    alike = [own for own in known if standard(own) == wanted]
    return alike[0] if len(alike) == 1 else name


def may_be_respelt(name: str) -> bool:
    """Whether it has code to which Python may have added spaces, or given other quotes."""
    return re.search(r"\([^\[]*[\s']|^[^\[]*\s[-+*/%<>=!&|]+\s", name) is not None
