"""Read a data file as people save it. A column is converted, and judged, only if it is used."""

import gzip
import sys
import zlib
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from robust_xp._files import binary, text
from robust_xp._files.cells import Cells
from robust_xp._files.grid import to_grid
from robust_xp._tables.table import Table, tidy

_EXCEL_ENGINES = {b"PK\x03\x04": "openpyxl", b"\xd0\xcf\x11\xe0": "xlrd"}


@dataclass(frozen=True)
class FileOptions:
    """What the user says about a file; None leaves it to be found out."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    missing: Collection[str] | None = None
    sheet: str | None = None
    labels: str | None = None
    """The column that names the rows. Without one they count from 1."""


def read_table(path: str, formula: str, options: FileOptions) -> Table:
    """Read a text, Excel, Parquet or Stata file, or standard input for "-".

    The formula's names show which row is the header, and which sheet holds the data.
    """
    content = _content(path)
    engine = _EXCEL_ENGINES.get(content[:4])
    if options.sheet is not None and engine is None:
        raise ValueError("--sheet is for Excel workbooks, and this file is not one")
    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        return _from_frame(binary.read_parquet(content), options)
    if content.startswith(b"<stata_dta>") or path.lower().endswith((".dta", ".dta.gz")):
        return _from_frame(binary.read_stata(content), options)

    if engine is not None:
        records = binary.excel_records(content, engine, options.sheet, formula)
        grid, point_is_usual = to_grid(records, formula, "sheet row"), True
    else:
        characters = text.decode(content, options.encoding)
        separator = options.separator or text.find_separator(characters, formula)
        grid = to_grid(text.records(characters, separator), formula, "line")
        point_is_usual = separator != ";"
    cells = Cells(grid, options.decimal, point_is_usual, options.missing)
    n_rows = len(grid.lines)
    table = Table(grid.names, n_rows, cache(cells.column), place=grid.place, ignore_case=True)
    if options.labels is None:
        return replace(table, rows=pd.RangeIndex(1, n_rows + 1))
    return replace(table, rows=pd.Index(grid.cells[:, table.position(options.labels)].tolist()))


def _content(path: str) -> bytes:
    try:
        content = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(
            f"cannot read {path}: {getattr(error, 'strerror', None) or error}"
        ) from None


def _from_frame(frame: pd.DataFrame, options: FileOptions) -> Table:
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    codes = pd.to_numeric(pd.Series(list(options.missing or ()), dtype=object), errors="coerce")

    def read(position: int) -> pd.Series:
        column = tidy(frame.iloc[:, position])
        if options.missing:
            column = column.mask(column.isin([*options.missing, *codes.dropna()]))
        # Stata stores float32 by default, which is no wish for a fit in single precision.
        return column.astype(np.float64) if column.dtype == np.float32 else column

    names = tuple(str(name) for name in frame.columns)
    table = Table(names, len(frame), read, pd.RangeIndex(1, len(frame) + 1), ignore_case=True)
    if options.labels is None:
        return table
    return replace(table, rows=pd.Index(frame.iloc[:, table.position(options.labels)]))
