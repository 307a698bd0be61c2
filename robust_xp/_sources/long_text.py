"""A long text file, split into cells by Arrow, if its ends show it to be a plain table in UTF-8."""

import bz2
import contextlib
import csv
import gzip
import io
import lzma
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from robust_xp._files import FileOptions, bulk, numbers, text
from robust_xp._files.cells import Cells, Spelling
from robust_xp._files.grid import (
    Grid,
    Header,
    filled,
    is_remark,
    note,
    note_remarks,
    notes_kept,
    read_header,
)
from robust_xp._files.totals import may_be_total
from robust_xp._sources.source import arrow

_HEAD_BYTES = 2**16
_BLOCK_BYTES = 2**22
"""Arrow reads some dozens of blocks ahead."""
_MOST_BYTES_FOR_TOTALS = 2**28
"""To be sure of a total takes the whole file in memory, which one row is not worth beyond this."""
_END_ROWS = 5
"""Totals and remarks are looked for among so many rows at either end."""
_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda path: arrow().input_stream(path, compression="zstd"),
}


def _opener(path: Path) -> Callable[..., Any] | None:
    with path.open("rb") as file:
        start = file.read(8)
    return next((own for magic, own in _OPENERS.items() if start.startswith(magic)), None)


def _opened(path: Path) -> IO[bytes]:
    opener = _opener(path)
    return path.open("rb") if opener is None else opener(path)


class Layout(NamedTuple):
    header: Header
    separator: str
    spelling: Spelling
    sample: np.ndarray
    """The cells of the first rows, in the columns that have names."""
    first_rows: list[list[str]]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.header.names[at] for at in self.header.named)


def _last_rows(tail: bytes, separator: str) -> list[list[str]]:
    lines = [own for own in tail.decode(errors="replace").splitlines()[1:] if own.strip()]
    return list(csv.reader(lines[-_END_ROWS:], delimiter=separator))


def _tail(path: Path) -> bytes:
    """None of a compressed file, whose end cannot be reached without reading it."""
    if _opener(path) is not None:
        return b""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _HEAD_BYTES, 0))
        return file.read()


class _KeepingTail(io.RawIOBase):
    """A file that remembers the last bytes that were read from it."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.tail = file, b""

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        data = self._file.read(size)
        self.tail = (self.tail + data[-_HEAD_BYTES:])[-_HEAD_BYTES:]
        return data


def layout_of(path: Path, hints: Collection[str], options: FileOptions) -> Layout | None:
    """None unless Arrow can split the file."""
    with _opened(path) as file:
        head = file.read(bulk.FROM_BYTES)
    if len(head) < bulk.FROM_BYTES and path.suffix != ".zst":
        return None
    head = head[: head.find(b"\n", _HEAD_BYTES) + 1 or len(head)]
    if b"\0" in head or (options.encoding or "utf8").lower().replace("-", "") != "utf8":
        return None
    start = head.decode("utf-8-sig", errors="replace")
    separator = options.separator or text.find_separator(start, hints)
    if "\ufffd" in start or separator == " " or not separator.isascii():
        return None
    records = filled(text.records(start, separator, strict=False))
    with notes_kept() as notes:
        header, rows = read_header(records, hints, "line", text.names_rows(start))
    cells = [own for _, own in rows[:-1]] or [own for _, own in rows]
    last = _last_rows(_tail(path), separator)
    if not cells or any(len(own) != len(header.names) for own in (*cells, *last)):
        return None
    if any(is_remark(own, header) for own in last[-1:]):
        return None
    may_hold = path.stat().st_size < _MOST_BYTES_FOR_TOTALS and _opener(path) is None
    if may_hold and not options.keep_totals and may_be_total(cells, last):
        return None
    for words in notes:
        note(words)
    sample = np.strings.strip(np.array(cells, dtype=np.dtypes.StringDType()))[:, header.named]
    spelling = options.spelling(separator)
    return Layout(
        header=header, separator=separator, spelling=spelling, sample=sample, first_rows=cells
    )


@dataclass(frozen=True)
class _ArrowGrid(Grid):
    """Some rows, of the columns in use alone. `cells` holds the first rows of the file."""

    columns: dict[int, Any]
    mark: str | None
    """The decimal mark, if it is certain."""
    missing: Collection[str] | None
    """The user's spellings of a missing value."""

    def text(self, position: int) -> None:
        return None

    def parsed(self, position: int) -> np.ndarray | None:
        compute, cells = arrow("pyarrow.compute"), self.columns[position]
        if (values := self._numbers(cells)) is None:
            cells = compute.ascii_trim_whitespace(cells)
            usual = bulk.USUAL_MISSING if self.missing is None else self.missing
            absent = compute.is_in(cells, arrow().array(["", *usual]))
            values = self._numbers(compute.if_else(absent, None, cells))
        if values is None or self.missing is None:
            return values
        codes = numbers.leniently(pd.Series(list(self.missing), dtype=object), self.mark or ".")
        return np.where(np.isin(values, codes), np.nan, values)

    def _numbers(self, cells: Any) -> np.ndarray | None:
        """None unless all cells are plain numbers or null."""
        pa, compute = arrow(), arrow("pyarrow.compute")

        def has(sign: str) -> bool:
            return bool(compute.any(compute.match_substring(cells, sign)).as_py())

        # A cast that fails is slow, so the first cells are tried first.
        for kind in (pa.int64(), pa.float64()):
            if kind == pa.float64() and self.mark != ".":
                if has(".") or (self.mark is None and has(",")):
                    return None
                cells = compute.replace_substring(cells, ",", ".")
            with contextlib.suppress(pa.ArrowInvalid):
                cells[:_END_ROWS].cast(kind)
                values = cells.cast(kind)
                is_hexadecimal = kind == pa.int64() and (has("x") or has("X"))
                return None if is_hexadecimal else values.to_numpy(zero_copy_only=False)
        return None

    def distinct(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        coded = self.columns[position].dictionary_encode()
        written = coded.dictionary.view(arrow().binary()).to_pylist()
        words = np.array([text.decode_cell(cell).strip() for cell in written], dtype=object)
        merged, words = pd.factorize(words)
        return merged[coded.indices.to_numpy()], words


def _one_ahead(batches: Iterator[Any]) -> Iterator[Any]:
    """The next batch is split into cells while this one is converted."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, batches, None)
        while (batch := coming.result()) is not None:
            coming = pool.submit(next, batches, None)
            yield batch


def cells_by_part(
    path: Path, layout: Layout, positions: Collection[int], keep_totals: bool
) -> Iterator[Cells]:
    pa, pa_csv, header = arrow(), arrow("pyarrow.csv"), layout.header
    fields = {at: str(header.named[at]) for at in positions}
    mark = layout.spelling.safe_mark(layout.spelling.evident_marks(layout.sample))
    spelling, row = layout.spelling, 1
    remarks: list[int] = []

    def on_ragged(found: Any) -> str:
        cells = next(csv.reader([found.text], delimiter=layout.separator), [])
        if "".join(cells).strip():
            remarks.append(found.number)
            return "skip" if is_remark(cells, header) else "error"
        return "skip"

    with _opened(path) as file:
        reader = pa_csv.open_csv(
            watched := _KeepingTail(file),
            pa_csv.ReadOptions(
                skip_rows=header.line,
                column_names=list(map(str, range(len(header.names)))),
                block_size=_BLOCK_BYTES,
                use_threads=False,  # Then an error names its line.
            ),
            pa_csv.ParseOptions(
                delimiter=layout.separator, newlines_in_values=True, invalid_row_handler=on_ragged
            ),
            pa_csv.ConvertOptions(
                include_columns=list(fields.values()),
                column_types=dict.fromkeys(fields.values(), pa.string()),
                check_utf8=False,
            ),
        )
        for batch in _one_ahead(reader):
            grid = _ArrowGrid(
                names=layout.names,
                cells=layout.sample,
                lines=row + np.arange(batch.num_rows),
                unit="row",
                columns={at: batch.column(field) for at, field in fields.items()},
                mark=mark,
                missing=spelling.missing,
            )
            row += batch.num_rows
            yield Cells(grid=grid, spelling=spelling)
    if remarks and remarks[0] < header.line + row:
        raise ValueError(
            f"line {remarks[0]} does not have the {len(header.names)} fields of the header"
        )
    note_remarks(remarks, "line")
    last = [own for own in _last_rows(watched.tail, layout.separator) if not is_remark(own, header)]
    if not keep_totals and may_be_total(layout.first_rows, last):
        note("its first row, or one of its last, may be a total; it was fitted")
