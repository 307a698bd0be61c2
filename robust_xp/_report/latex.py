"""Keeps a fit's names from being read as LaTeX in a table of maketables.

maketables escapes text for HTML, but writes LaTeX as it is given, so that `air_flow` fails to
compile and `growth %` loses the rest of its line. Its plug-in format has one name for all outputs.
So a table that holds a fit gets a LaTeX writer of its own, which escapes the parts of its labels
that came from the fit. Labels and captions that the user gives to maketables stay LaTeX.
"""

import copy
import functools
import inspect
import re
import sys
from collections.abc import Iterable
from typing import Any

import pandas as pd

_ESCAPES = {
    **{special: f"\\{special}" for special in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    # LaTeX's default font has other signs in the places of these.
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
# Where maketables cuts a name: at an interaction, and round a level or the variable of C().
_CUTS = re.compile(r"\[(?:T\.)?|\]|:|^C\(|\)$|,")


def escaped(text: str) -> str:
    text = "".join(_ESCAPES.get(character, character) for character in text)
    # After the \\ that ends a row, these would be read as its options.
    return "{}" + text if text[:1] in ("[", "*") else text


def _table_being_made() -> Any:
    """The one that is asking for a fit's names. maketables does not pass it."""
    kind, frame = getattr(sys.modules.get("maketables"), "ETable", ()), inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "__init__" and isinstance(frame.f_locals.get("self"), kind):
            return frame.f_locals["self"]
        frame = frame.f_back
    return None


@functools.cache
def _escapes_by_itself() -> bool:
    probe = sys.modules["maketables"].MTable(pd.DataFrame({"a": ["b"]}, index=["c_d"]))
    return "c_d" not in probe.make("tex")


def keep_as_text(texts: Iterable[str]) -> None:
    """In the table that is being made, and in no other."""
    if (table := _table_being_made()) is None or _escapes_by_itself():
        return
    if "_output_tex" not in vars(table):
        table._output_tex = functools.partial(_write_escaped, table, set())
    _, kept = table._output_tex.args
    for text in texts:
        parts = [text, *(inner for part in _CUTS.split(text) for inner in _CUTS.split(part))]
        kept.update(part for part in map(str.strip, parts) if escaped(part) != part)


def _write_escaped(table: Any, texts: set[str], *args: Any, **options: Any) -> str:
    table, rename = copy.copy(table), functools.partial(_escaped_label, texts)
    table.df = table.df.rename(index=rename, columns=rename)
    return type(table)._output_tex(table, *args, **options)


def _escaped_label(texts: set[str], label: Any) -> Any:
    if not isinstance(label, str):
        return label
    if not (within := sorted((text for text in texts if text in label), key=len, reverse=True)):
        return label
    # Whole parts only: x_1 in the user's own $x_1$ is mathematics.
    part = rf"(?<![\w$\\{{^])(?:{'|'.join(map(re.escape, within))})(?![\w$}}])"
    return re.sub(part, lambda found: escaped(found[0]), label)
