"""A long and regular text file, parsed by pandas.

The header is found, and the cells are judged, as for any file. At the first sign of anything that
pandas would read more leniently, the file is left to the careful reader.
"""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
import pandas as pd

from robust_xp._files import numbers, text
from robust_xp._files.cells import Spelling
from robust_xp._files.grid import Grid, Header, filled, is_remark, note_remarks, read_header

FROM_BYTES = 2**20
"""A shorter file takes the careful reader a tenth of a second."""
_END_BYTES = 2**17
"""How much of either end is read carefully."""
_TINY = re.compile(r"[.,]0{8}")
"""Before pandas 3, leading zeros count among the 17 digits that are read."""

Opener = Callable[[], IO[bytes]]


class _Body(io.RawIOBase):
    """A stretch of a file, which counts some bytes as they are read."""

    def __init__(self, file: IO[bytes], start: int, stop: int, counted: bytes) -> None:
        file.seek(start)
        self._file, self._left, self.counts = file, stop - start, dict.fromkeys(counted, 0)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._file.read(min(len(buffer), self._left))
        buffer[: len(data)], self._left = data, self._left - len(data)
        for byte in self.counts:
            if byte in data:
                self.counts[byte] += int(np.count_nonzero(np.frombuffer(data, np.uint8) == byte))
        return len(data)


@dataclass(frozen=True)
class _Source:
    opener: Opener
    start: int
    stop: int
    separator: str
    width: int

    def parse(self, **options: Any) -> tuple[pd.DataFrame, dict[int, int]]:
        with self.opener() as file, warnings.catch_warnings(action="ignore"):
            body = _Body(file, self.start, self.stop, f'{self.separator}\n\0"'.encode())
            frame = pd.read_csv(
                io.BufferedReader(body, 2**18),
                sep=self.separator,
                header=None,
                keep_default_na=False,
                skipinitialspace=True,
                **options,
            )
        return frame, body.counts


@dataclass(frozen=True)
class BulkGrid(Grid):
    """`cells` holds only the first rows."""

    source: _Source
    fields: tuple[int, ...]
    """Each column's place in a line."""
    columns: dict[int, pd.Series]
    """By that place: numbers, or text as it is written."""
    rows: Any = ...
    """Those that are kept."""

    def text(self, position: int) -> None:
        return None

    def parsed(self, position: int) -> np.ndarray | None:
        column = self.columns[self.fields[position]]
        return column.to_numpy()[self.rows] if column.dtype.kind in "if" else None

    def _written(self, position: int) -> pd.Series:
        place = self.fields[position]
        column = self.columns[place]
        if not isinstance(column.dtype, pd.CategoricalDtype | pd.StringDtype):
            column = self.source.parse(usecols=[place], dtype="string", na_filter=False)[0][place]
        return column if self.rows is ... else column.iloc[self.rows]

    def distinct(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        codes, texts = pd.factorize(self._written(position))
        trimmed, texts = pd.factorize(np.array([cell.strip() for cell in texts], dtype=object))
        return trimmed[codes], texts

    def without(self, rows: Collection[int]) -> "BulkGrid":
        kept = np.delete(np.arange(len(self.lines)), list(rows))
        return replace(
            self, lines=self.lines[kept], rows=np.arange(len(self.lines))[self.rows][kept]
        )


def _end_of_rows(file: IO[bytes], separator: str, header: Header) -> tuple[int, bool, list[int]]:
    """Where the last row ends; whether a line end follows it; and which lines after are remarks."""
    start = max(file.seek(0, io.SEEK_END) - _END_BYTES, 0)
    file.seek(start)
    lines = file.read().splitlines(keepends=True)
    remarks: list[bool] = []
    while lines:
        cells = next(csv.reader([lines[-1].decode().rstrip("\r\n")], delimiter=separator), [])
        if "".join(cells).strip() and not is_remark(cells, header):
            break
        remarks.insert(0, bool("".join(cells).strip()))
        lines.pop()
    ended = bool(lines) and lines[-1].endswith(b"\n")
    return start + sum(map(len, lines)), ended, [j for j, remark in enumerate(remarks) if remark]


def _column_options(sample: np.ndarray, spelling: Spelling, as_text: Collection[int]) -> dict:
    """For `read_csv`: it is to make numbers only of columns that begin with plain ones."""
    mark = spelling.safe_mark(spelling.evident_marks(sample))
    plain = (
        r"[-+]?\d{1,15}"
        if mark is None
        else rf"[-+]?(\d{{1,15}}[{mark}]?|\d*[{mark}]\d+)([eE][-+]?\d+)?"
    )
    usual = {"", "NA", "NaN", "nan", "N/A", "#N/A", "null", "NULL", "."}
    missing = {"", *spelling.missing} if spelling.missing is not None else usual
    kinds, gaps = {}, {}
    for place, cells in enumerate(sample.T):
        words = numbers.normalised(pd.unique(cells.astype(object)))
        absent = spelling.gaps(words)
        known = words[~absent]
        if (
            place not in as_text
            and known.str.fullmatch(plain).all()
            and not known.str.contains(_TINY).any()
        ):
            gaps[place] = [*missing, *words[absent]]
        else:
            kinds[place] = "category" if 4 * len(words) < len(cells) else "string"
    # Without a safe mark, a fraction further down makes its column text.
    return {"dtype": kinds, "na_values": gaps, "decimal": mark or "\1"}


def _is_regular(frame: pd.DataFrame, counts: dict[int, int], source: _Source, ended: bool) -> bool:
    """Whether each line was one row with all its fields, and none was empty."""
    texts = [column for _, column in frame.items() if column.dtype.kind not in "if"]
    separators = counts[ord(source.separator)]
    if counts[ord('"')] and separators != len(frame) * (source.width - 1):
        quoted = (
            column.astype("string").str.count(re.escape(source.separator)) for column in texts
        )
        separators -= sum(int(count.sum()) for count in quoted)
    empty = np.ones(len(frame), dtype=bool)
    for _, column in frame.items():
        empty[empty] = ((rest := column[empty]).isna() | (rest == "")).to_numpy(bool, na_value=True)
    return (
        frame.shape == (counts[ord("\n")] + (not ended), source.width)
        and separators == len(frame) * (source.width - 1)
        and not (counts[0] or empty.any())
    )


def read_in_bulk(
    opener: Opener,
    formula: str,
    separator: str | None,
    spell: Callable[[str], Spelling],
    labels: Collection[str],
) -> tuple[BulkGrid, Spelling] | None:
    """None for a file that is not regular UTF-8. Columns named in `labels` are kept as text."""
    try:
        with opener() as file, warnings.catch_warnings(record=True, action="always") as notes:
            lines = file.read(_END_BYTES).splitlines(keepends=True)
            lines = lines[:-1] if file.read(1) else lines
            head = b"".join(lines).decode("utf-8-sig")
            separator = separator or text.find_separator(head, formula)
            if separator == " " or not separator.isascii() or "\0" in head:
                return None
            records = iter(filled(text.records(head, separator, strict=False)))
            header, rows = read_header(records, formula, "line", text.names_rows(head))
            rows = [*rows, *itertools.islice(records, 2000)]
            stop, ended, remarks = _end_of_rows(file, separator, header)
        first_line, width = rows[0][0], len(rows[0][1])
        regular = [
            cells for _, cells in rows if len(cells) == width and not is_remark(cells, header)
        ]
        if not header.width <= width <= len(header.names):
            return None
        sample = np.strings.strip(np.array(regular, dtype=np.dtypes.StringDType()))
        spelling = spell(separator)
        wanted = {name.casefold() for name in labels}
        as_text = [j for j in header.named if header.names[j].casefold() in wanted]
        source = _Source(opener, sum(map(len, lines[: first_line - 1])), stop, separator, width)
        frame, counts = source.parse(**_column_options(sample, spelling, as_text))
    except (ValueError, IndexError, csv.Error):
        return None
    if not _is_regular(frame, counts, source, ended):
        return None
    for caught in notes:
        warnings.warn(caught.message, stacklevel=2)
    note_remarks([first_line + len(frame) + j for j in remarks], "line")
    names, numbered = (
        tuple(header.names[j] for j in header.named),
        np.arange(len(frame), dtype=np.int32) + first_line,
    )
    grid = BulkGrid(
        names,
        sample[:, header.named],
        numbered,
        "line",
        source,
        tuple(header.named),
        dict(frame.items()),
    )
    return grid, spelling
