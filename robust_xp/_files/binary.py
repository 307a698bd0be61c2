"""Excel, Parquet and Stata files."""

import io
import itertools
import math
import re
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from robust_xp._common.extras import require
from robust_xp._files.grid import HEAD_ROWS, Record, filled, find_header, note
from robust_xp._tables.columns import from_arrow, teach_arrow_the_types_of_pandas
from robust_xp._tables.table import listed


def excel_records(
    content: bytes, engine: str, sheet: str | None, wanted: Collection[str]
) -> list[Record]:
    """The rows of the sheet that is named, or else of the first that has the `wanted` names."""
    require(engine, "files", "reading an Excel file")
    with reading("an Excel workbook"), pd.ExcelFile(io.BytesIO(content), engine=engine) as book:
        titles = [str(title) for title in book.sheet_names]
        chosen = titles if sheet is None else [title for title in titles if title == sheet]
        sheets = {
            title: _records(pd.read_excel(book, title, header=None, dtype=object, na_filter=False))
            for title in chosen
        }
    if not sheets:
        raise ValueError(f"the workbook has no sheet {sheet!r}; its sheets are {listed(titles)}")

    def names_found(title: str) -> int:
        head = list(itertools.islice(filled(sheets[title]), HEAD_ROWS))
        if not head:
            return -1
        _, score = find_header(head, wanted)
        return score.n_wanted

    title = max(sheets, key=names_found)
    if sum(map(bool, sheets.values())) > 1:
        note(f"read the sheet {title!r} of {listed(titles)}; --sheet names another")
    with reading("an Excel workbook"):
        merged = _merged_ranges(content, engine, title)
    return _unmerged(sheets[title], merged)


def _merged_ranges(content: bytes, engine: str, title: str) -> list[tuple[range, range]]:
    """The rows and the columns of each merged cell, from zero. pandas does not report them."""
    library = require(engine, "files", "reading an Excel file")
    if engine == "xlrd":
        book = library.open_workbook(file_contents=content, formatting_info=True)
        return [
            (range(*ends[:2]), range(*ends[2:])) for ends in book.sheet_by_name(title).merged_cells
        ]
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if not any(b"mergeCell" in archive.read(n) for n in archive.namelist() if "sheets/" in n):
            return []  # which spares reading the workbook again
    ranges = library.load_workbook(io.BytesIO(content))[title].merged_cells.ranges
    return [(range(r.min_row - 1, r.max_row), range(r.min_col - 1, r.max_col)) for r in ranges]


def _unmerged(records: list[Record], merged: list[tuple[range, range]]) -> list[Record]:
    """Copy a merged cell's value to all its rows; and to all its columns, if it is a number."""
    filled_down = 0
    for rows, columns in merged:
        lines = [cells for _, cells in records[rows.start : rows.stop]]
        if not lines or columns.start >= len(lines[0]) or not (value := lines[0][columns.start]):
            continue
        across = columns if re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", value) else columns[:1]
        for cells in lines:
            cells[across.start : across.stop] = [value] * len(cells[across.start : across.stop])
        filled_down += len(lines) > 1 or len(across) > 1
    if filled_down:
        note(f"gave the value of a merged cell to each of its rows, in {filled_down:,} of them")
    return records


def read_parquet(content: bytes) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "files", "reading a Parquet file")
    teach_arrow_the_types_of_pandas(require("pyarrow", "files", "reading a Parquet file"))
    with reading("a Parquet file"):
        return from_arrow(parquet.read_table(io.BytesIO(content)))


def read_stata(content: bytes) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """The numbers, and as categories those variables whose values all have labels."""
    with reading("a Stata file"):
        frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
        with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
            has_labels = bool(reader.value_labels())
    categories = {}
    for name in frame.columns:
        if frame[name].dtype.kind == "O":
            frame[name] = frame[name].mask(frame[name] == "")  # Stata's missing text
        elif has_labels:
            try:
                labelled = pd.read_stata(io.BytesIO(content), columns=[name])[name]
            except ValueError:
                note(f"the value labels of {name!r} repeat, so it was read as numbers")
                continue
            if labelled.dtype == "category" and labelled.cat.categories.inferred_type == "string":
                categories[str(name)] = labelled
    return frame, categories


def _records(sheet: pd.DataFrame) -> list[Record]:
    rows = enumerate(sheet.to_numpy().tolist(), start=1)
    return [(line, [_text(cell) for cell in cells]) for line, cells in rows]


def _text(cell: Any) -> str:
    if not isinstance(cell, float):
        return str(cell)
    if math.isnan(cell):
        return ""
    # 1.234 becomes 1.2340, so that its point cannot be taken for a thousands separator.
    return re.sub(r"\.\d{3}$", r"\g<0>0", repr(cell))


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Each reader has its own exceptions for a damaged file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"the file cannot be read as {kind}: {error}") from error
