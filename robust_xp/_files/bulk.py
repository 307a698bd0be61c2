"""A long and regular text file, parsed by pandas.

The header is found, and the cells are converted, as for any file. If there is anything that pandas
would read more leniently, such as a short row, the file is read row by row instead (`grid.py`).
"""

import csv
import io
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from robust_xp._common.quiet import quietly
from robust_xp._files import numbers, text
from robust_xp._files.cells import Spelling
from robust_xp._files.content import Content
from robust_xp._files.grid import (
    Grid,
    Header,
    filled,
    folded,
    is_remark,
    note,
    note_remarks,
    notes_kept,
    read_header,
)

FROM_BYTES = 2**20
"""A shorter file is read row by row, which takes a tenth of a second at most."""
_END_BYTES = 2**18
"""How much of either end is read row by row, to find the header and the footer."""
USUAL_MISSING = {"NA", "NaN", "nan", "N/A", "#N/A", "null", "NULL", "."}
_MANY_LEADING_ZEROS = re.compile(r"[.,]0{8}")
"""Before pandas 3, leading zeros count among the 17 digits that are read."""


class _WithoutFooter(io.RawIOBase):
    """A file that ends at the byte `stop`."""

    def __init__(self, file: IO[bytes], stop: int) -> None:
        self._file, self._stop = file, stop

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        left = self._stop - self._file.tell()
        return self._file.read(left if size < 0 else min(size, left))


class _Body(NamedTuple):
    """The lines of a file that hold its rows."""

    content: Content
    separator: str
    first_line: int
    start: int
    stop: int
    """In bytes, before the last row's line end."""
    remarks: list[int]
    """Which of the lines after the last row are not empty, counting from 0."""

    def count(self, character: str) -> int:
        byte, found = ord(character), 0
        with self.content.open() as file:
            file.seek(self.start)
            for at in range(self.start, self.stop, _END_BYTES):
                if byte in (data := file.read(min(_END_BYTES, self.stop - at))):
                    found += int(np.count_nonzero(np.frombuffer(data, np.uint8) == byte))
        return found

    def parse(self, **options: Any) -> pd.DataFrame:
        # pandas uses several threads only on a whole file, given by its path.
        whole = self.content.data is None and not self.remarks
        with self.content.open() as file, quietly():
            return pd.read_csv(
                Path(self.content.name).resolve() if whole else _WithoutFooter(file, self.stop),
                sep=self.separator,
                header=None,
                skiprows=self.first_line - 1,
                compression=None,
                keep_default_na=False,
                skipinitialspace=True,
                **options,
            )


@dataclass(frozen=True)
class BulkGrid(Grid):
    """`cells` holds only the first rows."""

    body: _Body
    fields: tuple[int, ...]
    """Each column's field number in a line."""
    columns: dict[int, pd.Series]
    """By field number, as pandas has read them."""
    plain: Collection[int]
    """The fields in which the numbers that pandas has parsed can be trusted."""
    kept: Any = ...
    """The positions of the rows that are left after `without`."""

    def text(self, position: int) -> None:
        return None

    def parsed(self, position: int) -> np.ndarray | None:
        column = self.columns[place := self.fields[position]]
        numeric = place in self.plain and column.dtype.kind in "if"
        return column.to_numpy()[self.kept] if numeric else None

    def written(self, position: int) -> pd.Series:
        column = self.columns[place := self.fields[position]]
        if column.hasnans or not pd.api.types.is_string_dtype(column):
            column = self.body.parse(usecols=[place], dtype=str)[place]
            if self.parsed(position) is None:
                self.columns[place] = column
        return column if self.kept is ... else column.iloc[self.kept]

    def distinct(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        codes, texts = pd.factorize(self.written(position))
        trimmed = np.array([cell.strip() for cell in texts.tolist()], dtype=object)
        merged, trimmed = pd.factorize(trimmed)
        return merged[codes], trimmed

    def without(self, rows: Collection[int]) -> "BulkGrid":
        kept = np.delete(np.arange(len(self.lines)), list(rows))
        return replace(self, lines=self.lines[kept], kept=kept)


def _head_and_tail(content: Content) -> tuple[list[bytes], list[bytes]]:
    """The first whole lines, and the last ones."""
    with content.open() as file:
        head = file.read(_END_BYTES).splitlines(keepends=True)
        file.seek(max(content.size - _END_BYTES, 0))
        tail = file.read().splitlines(keepends=True)
    return (head, tail) if content.size <= _END_BYTES else (head[:-1], tail[1:])


def _footer(tail: list[bytes], separator: str, header: Header) -> tuple[int, list[int]]:
    """How many bytes follow the last row, and which of their lines are remarks."""
    empty: list[bool] = []
    for line in reversed(tail):
        cells = next(csv.reader([line.decode().rstrip("\r\n")], delimiter=separator), [])
        if (written := bool("".join(cells).strip())) and not is_remark(cells, header):
            after = sum(map(len, tail[len(tail) - len(empty) :]))
            remarks = [j for j, is_empty in enumerate(reversed(empty)) if not is_empty]
            return after + len(line) - len(line.rstrip(b"\r\n")), remarks
        empty.append(not written)
    raise ValueError("the footer is too long")


def _column_options(sample: np.ndarray, spelling: Spelling, as_text: Collection[int]) -> dict:
    """For `read_csv`. Only the columns whose `sample` is plain numbers get `na_values`."""
    mark = spelling.safe_mark(spelling.evident_marks(sample))
    whole = r"\d{1,15}"
    plain = rf"[-+]?({whole}[{mark}]?|\d*[{mark}]\d+)([eE][-+]?\d+)?" if mark else rf"[-+]?{whole}"
    missing = {"", *(USUAL_MISSING if spelling.missing is None else spelling.missing)}
    kinds, na_values = {}, {}
    for place, cells in enumerate(sample.T):
        words = numbers.normalised(pd.unique(cells.astype(object)))
        absent = spelling.is_missing(words)
        known = words[~absent]
        numeric = (
            known.str.fullmatch(plain).all() and not known.str.contains(_MANY_LEADING_ZEROS).any()
        )
        if numeric and place not in as_text:
            na_values[place] = [*missing, *words[absent]]
        elif words.str.fullmatch(r"(?i)[-+.,\de]+|true|false").all():
            kinds[place] = str
    # If the decimal mark is uncertain, pandas gets one that never occurs, so fractions stay text.
    return {"dtype": kinds or None, "na_values": na_values, "decimal": mark or "\1"}


def _is_blank(column: pd.Series) -> np.ndarray:
    blank = column.isna() if column.dtype.kind in "if" else column.isna() | (column == "")
    return blank.to_numpy(bool)


def _has_all_fields(frame: pd.DataFrame, body: _Body) -> bool:
    """Whether no row is short or empty. pandas would pad either with missing values."""
    last = frame.iloc[np.flatnonzero(_is_blank(frame.iloc[:, -1]))]
    if not len(last):
        return True
    if np.all([_is_blank(column) for _, column in last.items()], axis=0).any():
        return False
    surplus = body.count(body.separator) - len(frame) * (frame.shape[1] - 1)
    for _, column in frame.items() if body.count('"') else ():
        if column.dtype.kind not in "if":
            surplus -= column.astype("string").str.count(re.escape(body.separator)).sum()
    return surplus == 0


def _read(
    content: Content,
    wanted: Collection[str],
    separator: str | None,
    spelling_for: Callable[[str], Spelling],
    labels: Collection[str],
) -> tuple[BulkGrid, Spelling] | None:
    head, tail = _head_and_tail(content)
    start = b"".join(head).decode("utf-8-sig")
    separator = separator or text.find_separator(start, wanted)
    if separator == " " or not separator.isascii() or "\0" in start:
        return None
    records = filled(text.records(start, separator, strict=False))
    header, rows = read_header(records, wanted, "line", text.names_rows(start))
    first_line, width = rows[0][0], len(rows[0][1])
    footer, remarks = _footer(tail, separator, header)
    body = _Body(
        content=content,
        separator=separator,
        first_line=first_line,
        start=sum(map(len, head[: first_line - 1])),
        stop=content.size - footer,
        remarks=remarks,
    )
    if not header.width <= width <= len(header.names) or body.count("\0"):
        return None

    regular = [cells for _, cells in rows if len(cells) == width]
    sample = np.strings.strip(np.array(regular, dtype=np.dtypes.StringDType()))
    spelling, n_rows = spelling_for(separator), body.count("\n") + 1
    as_text = [j for j in header.named if folded(header.names[j]) in labels]
    options = _column_options(sample, spelling, as_text)
    frame = body.parse(**options)
    if frame.shape != (n_rows, width) or not _has_all_fields(frame, body):
        return None
    note_remarks([first_line + n_rows + j for j in remarks], "line")
    grid = BulkGrid(
        names=tuple(header.names[j] for j in header.named),
        cells=sample[:, header.named],
        lines=first_line + np.arange(n_rows),
        unit="line",
        body=body,
        fields=tuple(header.named),
        columns=dict(frame.items()),
        plain=set(options["na_values"]),
    )
    return grid, spelling


def read_in_bulk(
    content: Content,
    wanted: Collection[str],
    separator: str | None,
    spelling_for: Callable[[str], Spelling],
    labels: Collection[str],
) -> tuple[BulkGrid, Spelling] | None:
    """None for a file that is not regular UTF-8. The columns named in `labels` are kept as text."""
    with notes_kept() as notes:
        try:
            found = _read(content, wanted, separator, spelling_for, set(map(folded, labels)))
        except (ValueError, IndexError, csv.Error):
            return None
    for words in notes if found else ():
        note(words)
    return found
