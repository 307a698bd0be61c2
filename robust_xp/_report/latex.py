"""Keeps a fit's names from being read as LaTeX in a table of maketables.

maketables escapes text for HTML, but writes LaTeX as it is given, so that `air_flow` fails to
compile and `growth %` loses the rest of its line. Its plug-in format has one name for all outputs.
So its LaTeX writer is wrapped, to escape those parts of a table's labels that came from a fit.
Labels and captions that the user gives to maketables stay LaTeX.
"""

import copy
import functools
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
_texts: set[str] = set()


def escaped(text: str) -> str:
    text = "".join(_ESCAPES.get(character, character) for character in text)
    # After the \\ that ends a row, these would be read as its options.
    return "{}" + text if text[:1] in ("[", "*") else text


def keep_as_text(texts: Iterable[str]) -> None:
    if (maketables := sys.modules.get("maketables")) is None:
        return
    for text in texts:
        parts = [text, *(inner for part in _CUTS.split(text) for inner in _CUTS.split(part))]
        _texts.update(part for part in map(str.strip, parts) if escaped(part) != part)
    if _texts:
        _wrap_writer(maketables)


@functools.cache
def _wrap_writer(maketables: Any) -> None:
    probe = maketables.MTable(pd.DataFrame({"a": ["b"]}, index=["c_d"]))
    if "c_d" not in probe.make("tex"):
        return  # This release escapes by itself.
    write = maketables.ETable._output_tex

    @functools.wraps(write)
    def write_escaped(table: Any, *args: Any, **options: Any) -> str:
        table = copy.copy(table)
        table.df = table.df.rename(index=_escaped_label, columns=_escaped_label)
        return write(table, *args, **options)

    maketables.ETable._output_tex = write_escaped


def _escaped_label(label: Any) -> Any:
    if not isinstance(label, str):
        return label
    if not (within := sorted((text for text in _texts if text in label), key=len, reverse=True)):
        return label
    # Whole parts only: x_1 in the user's own $x_1$ is mathematics.
    part = rf"(?<![\w$\\{{^])(?:{'|'.join(map(re.escape, within))})(?![\w$}}])"
    return re.sub(part, lambda found: escaped(found[0]), label)
