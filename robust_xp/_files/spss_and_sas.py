"""SPSS and SAS files, through pyreadstat. Their codes for a missing value become missing."""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from robust_xp._common.extras import require
from robust_xp._files.binary import reading
from robust_xp._files.content import Content
from robust_xp._files.grid import note
from robust_xp._tables.table import listed


class _Format(NamedTuple):
    title: str
    reader: str


_SAS_DATA = _Format(title="a SAS file", reader="read_sas7bdat")
_PORTABLE = _Format(title="an SPSS portable file", reader="read_por")
_BY_START = {
    b"$FL2": _Format(title="an SPSS file", reader="read_sav"),
    b"$FL3": _Format(title="an SPSS file", reader="read_sav"),
    b"HEADER RECORD***": _Format(title="a SAS transport file", reader="read_xport"),
    bytes(12) + b"\xc2\xea\x81\x60": _SAS_DATA,
}
_USUAL_CATALOGUE = "formats.sas7bcat"


def format_of(start: bytes, name: str) -> _Format | None:
    if name.lower().endswith(".por"):
        return _PORTABLE
    return next((own for magic, own in _BY_START.items() if start.startswith(magic)), None)


def _labels_in_catalogue(library: Any, content: Content, formats: dict[str, str]) -> dict[str, Any]:
    """SAS keeps the labels in a file of their own, under the name of each variable's format."""
    path = Path(content.name)
    places = path.with_suffix(".sas7bcat"), path.with_name(_USUAL_CATALOGUE)
    if (catalogue := next((own for own in places if own.is_file()), None)) is None:
        return {}
    with reading(f"a SAS file with the formats in {catalogue.name}"):
        _, found = library.read_sas7bcat(str(catalogue))
    note(f"took the value labels from {catalogue.name}")
    known = {name.upper(): labels for name, labels in found.value_labels.items()}
    # A width, as in SEXF8., is no part of a format's name.
    names = {name: str(own).upper().rstrip("0123456789.") for name, own in formats.items()}
    return {name: known[own] for name, own in names.items() if own in known}


def _as_category(name: str, column: pd.Series, labels: dict[Any, str]) -> pd.Series | None:
    """In the order of the codes; None unless each value has a label of its own."""
    codes = sorted(column.dropna().unique())
    if not codes or not all(code in labels for code in codes):
        return None
    if len({labels[code] for code in codes}) < len(codes):
        note(f"the value labels of {name!r} repeat, so it was read without them")
        return None
    levels = pd.Categorical(column, codes, ordered=True)
    return pd.Series(levels.rename_categories([labels[code] for code in codes]), name=name)


def _codes_in_words(ranges: list[Any]) -> str:
    def words(own: Any) -> Any:
        low, high = (own["lo"], own["hi"]) if isinstance(own, dict) else (own, own)
        return low if low == high else f"{low} to {high}"

    return listed(map(words, ranges))


def read(content: Content, kind: _Format, wanted: set[str]) -> tuple[pd.DataFrame, dict]:
    """The values, and as categories those variables whose values all have labels."""
    library = require("pyreadstat", "files", f"reading {kind.title}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(content.name)
        if content.data is not None:  # pyreadstat wants a path.
            (path := Path(folder, "data")).write_bytes(content.data)
        with reading(kind.title):
            reader = getattr(library, kind.reader)
            frame, found = reader(str(path), dates_as_pandas_datetime=True)
            declared = {}
            if kind.reader == "read_sav":
                declared = reader(str(path), metadataonly=True, user_missing=True)[1].missing_ranges
    for name, ranges in declared.items():
        if name.casefold() in wanted and frame[name].hasnans:
            note(f"read {_codes_in_words(ranges)} in {name!r} as missing, as the file declares")
    labels = found.variable_value_labels
    if "SAS" in kind.title:
        labels = labels | _labels_in_catalogue(library, content, found.original_variable_types)
    categories = {}
    for name in frame.columns:
        if frame[name].dtype.kind == "O":
            frame[name] = frame[name].mask(frame[name] == "")  # Missing text
        if name in labels and (own := _as_category(name, frame[name], labels[name])) is not None:
            categories[name] = own
    return frame, categories
