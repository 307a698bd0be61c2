"""Read a data file as people save it, with titles, footnotes, totals and local number formats.

1. `content` opens the file, and unpacks an archive.
2. `text` or `binary` splits it into rows of cells. `bulk` is a faster way for long text files.
3. `grid` finds the header and the rows of data, and `totals` the rows that are sums of others.
4. `cells` converts a column to numbers, dates or text, and checks it, only when it is used.

Parquet, Stata, SPSS and SAS files have typed columns already, and skip steps 3 and 4.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import pandas as pd

from robust_xp._files import binary, bulk, spss_and_sas, text
from robust_xp._files.cells import Cells, Spelling
from robust_xp._files.content import BINARY_SUFFIXES, Content, open_content
from robust_xp._files.dates import in_iso
from robust_xp._files.grid import Grid, note, to_grid
from robust_xp._files.totals import find_totals
from robust_xp._tables.columns import tidy
from robust_xp._tables.table import Table, Use, listed

_EXCEL_ENGINES = {b"PK\x03\x04": "openpyxl", b"\xd0\xcf\x11\xe0": "xlrd"}


@dataclass(frozen=True)
class FileOptions:
    """What the user says about a file; what is None is detected."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    missing: Collection[str] | None = None
    sheet: str | None = None
    labels: str | None = None
    """The column that names the rows. Without one they count from 1."""
    date_order: str | None = None
    label_columns: Collection[str] = ()
    """Columns of categories, clusters, strata or groups, in which 01 and 1 may differ."""
    keep_totals: bool = False
    ignore_case: bool = True
    keep_empty_rows: bool = False

    def spelling(self, separator: str = ",") -> Spelling:
        return Spelling(
            decimal=self.decimal,
            point_is_usual=separator != ";",
            missing=self.missing,
            date_order=self.date_order,
        )


def _is_stata(start: bytes, name: str) -> bool:
    return start.startswith(b"<stata_dta>") or name.lower().endswith(".dta")


def is_whole_only(path: Path) -> bool:
    """Whether it is neither Parquet nor delimited text, which can be read a part at a time."""
    if not path.is_file():
        return True  # A pipe, whose start would be lost by a look at it
    with path.open("rb") as file:
        start = file.read(16)
    packed = path.suffix.lower() in (".gz", ".bz2", ".xz")
    if packed and Path(path.stem).suffix.lower() in BINARY_SUFFIXES:
        return True
    is_statistical = _is_stata(start, path.name) or spss_and_sas.format_of(start, path.name)
    return start[:4] in _EXCEL_ENGINES or bool(is_statistical)


def read_table(path: str, wanted: Collection[str], options: FileOptions) -> Table:
    """Read a text, Excel, Parquet, Stata, SPSS or SAS file, or standard input for "-".

    The `wanted` column names show which row is the header, and which sheet holds the data.
    """
    content = open_content(path)
    engine = _EXCEL_ENGINES.get(content.start[:4])
    if options.sheet is not None and engine is None:
        raise ValueError("--sheet is for Excel workbooks, and this file is not one")
    if content.start.startswith(b"PAR1") and (whole := content.read()).endswith(b"PAR1"):
        return _from_frame(binary.read_parquet(whole), {}, options)
    if _is_stata(content.start, content.name):
        return _from_frame(*binary.read_stata(content.read()), options)
    if kind := spss_and_sas.format_of(content.start, content.name):
        names = {name.casefold() for name in wanted}
        return _from_frame(*spss_and_sas.read(content, kind, names), options)
    if engine is not None:
        records = binary.excel_records(content.read(), engine, options.sheet, wanted)
        grid = to_grid(records, wanted, "sheet row")
        return _from_cells(_without_totals(grid, options.spelling(), options), options)
    return _from_cells(delimited_cells(content, wanted, options), options)


def delimited_cells(content: Content, wanted: Collection[str], options: FileOptions) -> Cells:
    return _without_totals(*_delimited(content, wanted, options), options)


def _delimited(
    content: Content, wanted: Collection[str], options: FileOptions
) -> tuple[Grid, Spelling]:
    is_utf8 = (options.encoding or "utf-8").lower() in ("utf-8", "utf8")
    if content.size >= bulk.FROM_BYTES and is_utf8:
        labels = [name for name in (*options.label_columns, options.labels) if name]
        if found := bulk.read_in_bulk(content, wanted, options.separator, options.spelling, labels):
            return found
    characters = text.decode(content.read(), options.encoding)
    separator = options.separator or text.find_separator(characters, wanted)
    records = text.records(characters, separator)
    grid = to_grid(records, wanted, "line", text.names_rows(characters))
    return grid, options.spelling(separator)


def _without_totals(grid: Grid, spelling: Spelling, options: FileOptions) -> Cells:
    cells = Cells(grid=grid, spelling=spelling)
    if not options.keep_totals and (totals := find_totals(cells)):
        places = f"{grid.unit}{'s' * (len(totals) > 1)} {listed(grid.lines[totals])}"
        note(f"skipped the totals on {places}; --keep-totals fits them too")
        return Cells(grid=grid.without(totals), spelling=spelling)
    return cells


def _from_cells(cells: Cells, options: FileOptions) -> Table:
    grid = cells.grid
    n_rows = len(grid.lines)
    table = Table(
        names=grid.names,
        n_rows=n_rows,
        read=cache(cells.column),
        rows=pd.RangeIndex(1, n_rows + 1),
        place=grid.place,
        ignore_case=options.ignore_case,
        spell_date=cells.spell_date,
        looks_like_dates=cells.looks_like_dates,
    )
    if options.labels is None:
        return table
    codes, texts = grid.distinct(table.position(options.labels))
    return replace(table, rows=pd.Index(texts[codes].tolist()))


def without_codes(column: pd.Series, options: FileOptions) -> pd.Series:
    """A typed column, in which the user's codes for a missing value are missing."""
    if not options.missing:
        return column
    codes = pd.to_numeric(pd.Series(list(options.missing), dtype=object), errors="coerce")
    return column.mask(column.isin([*options.missing, *codes.dropna()]))


def _from_frame(frame: pd.DataFrame, labelled: dict[str, pd.Series], options: FileOptions) -> Table:
    """`labelled` has the value labels: such a column is numbers in code, else a category."""
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    names = tuple(str(name) for name in frame.columns)

    def read(position: int, use: Use) -> pd.Series:
        column = without_codes(tidy(frame.iloc[:, position], as_labels=True), options)
        if names[position] in labelled:
            labels = without_codes(labelled[names[position]], options)
            column = column.mask(labels.isna()) if use is Use.VALUES else labels.mask(column.isna())
        return column

    def spell_date(date: str, position: int) -> str:
        return in_iso(date, options.spelling().day_first)

    rows = pd.RangeIndex(1, len(frame) + 1)
    table = Table(
        names=names,
        n_rows=len(frame),
        read=read,
        rows=rows,
        ignore_case=options.ignore_case,
        spell_date=spell_date,
    )
    if options.labels is None:
        return table
    at = table.position(options.labels)
    return replace(table, rows=pd.Index(labelled.get(names[at], frame.iloc[:, at])))
