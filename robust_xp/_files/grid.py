"""The table inside a grid of text cells: its header and rows, without titles and remarks."""

import contextlib
import itertools
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

HEAD_ROWS = 200
"""How far down the header is looked for."""

Record = tuple[int, list[str]]
"""The line number of a row, and its cells."""

_TEXT = np.dtypes.StringDType()
_BATCH_ROWS = 20_000
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u2060\u00ad"))
_SAMPLE_ROWS = 5000
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*")
_YEAR = re.compile(r"(1[89]|20)\d\d\.?")
_REMARK = re.compile(r"(data )?(sources?|notes?|quelle|fuente|fonte|bron)\s*:", re.IGNORECASE)
_COMMENT_SIGNS = ("#", "©", "*")


class FileNote(UserWarning):
    """A choice made in reading a file, which the user should be able to check."""


class NoRows(ValueError):
    """The file is empty, or has only its header."""


_kept_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def note(text: str) -> None:
    if (kept := _kept_notes.get()) is None:
        warnings.warn(text, FileNote, stacklevel=2)
    else:
        kept.append(text)


@contextlib.contextmanager
def notes_kept() -> Iterator[list[str]]:
    """The notes are not given, but left in the list."""
    kept: list[str] = []
    token = _kept_notes.set(kept)
    try:
        yield kept
    finally:
        _kept_notes.reset(token)


@dataclass(frozen=True)
class Grid:
    names: tuple[str, ...]
    cells: np.ndarray
    """Trimmed text, a column for each name."""
    lines: np.ndarray
    unit: str
    """What the file's rows are called: "line", or "sheet row"."""
    empty_lines: tuple[int, ...] = field(default=(), kw_only=True)
    """The rows that were skipped since each of their fields is empty."""

    def place(self, row: int) -> str:
        return f"{self.unit} {self.lines[row]}"

    @property
    def sample(self) -> np.ndarray:
        return self.cells[:_SAMPLE_ROWS]

    def text(self, position: int) -> np.ndarray | None:
        """A column's cells, if all of them are held as text."""
        return self.cells[:, position]

    def parsed(self, position: int) -> np.ndarray | None:
        """A column's numbers, if it is known to hold nothing else."""
        return None

    def written(self, position: int) -> pd.Series:
        """A column as text, perhaps with padding."""
        return pd.Series(self.cells[:, position].astype(object), dtype="string")

    def distinct(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's position among a column's distinct cells, and those cells."""
        return pd.factorize(self.cells[:, position].astype(object))

    def without(self, rows: Collection[int]) -> "Grid":
        cells, lines = (np.delete(part, list(rows), axis=0) for part in (self.cells, self.lines))
        return replace(self, cells=cells, lines=lines)


class Header(NamedTuple):
    line: int
    names: list[str]
    """Empty for a column without one."""
    starts_with_number: bool
    """Whether most of the first rows of data begin with a number."""

    @property
    def named(self) -> list[int]:
        return [position for position, name in enumerate(self.names) if name]

    @property
    def width(self) -> int:
        return self.named[-1] + 1


class HeaderScore(NamedTuple):
    """How much a row looks like the header. Scores are compared field by field, in this order."""

    n_wanted: int
    """How many of the wanted names it has."""
    has_usual_width: bool
    n_words: int
    """How many of its cells are filled, and not with a number; 0 if it has no wanted name."""
    n_names: int
    """How many of its cells are filled; 0 if it has no wanted name."""


def find_header(head: Sequence[Record], wanted: Collection[str]) -> tuple[int, HeaderScore]:
    """The position of the likeliest header among the first records, and its score.

    The header is the row with the most of the `wanted` column names, so that titles, export
    details and rows of group names above it need no option. Ties go to a row as wide as the data.
    """
    widths = [len(cells) for _, cells in head]
    usual = max(set(widths), key=lambda width: (widths.count(width), width))
    wanted_names = set(map(folded, wanted))

    def score(cells: list[str]) -> HeaderScore:
        names = [name for name in map(folded, cells) if name]
        n_wanted = len(wanted_names.intersection(names))
        return HeaderScore(
            n_wanted=n_wanted,
            has_usual_width=len(cells) == usual,
            n_words=sum(not _NUMBER.fullmatch(name) for name in names) if n_wanted else 0,
            n_names=len(names) if n_wanted else 0,
        )

    scores = [score(cells) for _, cells in head]
    return scores.index(max(scores)), max(scores)


def folded(name: str) -> str:
    """For comparing names regardless of case, spacing and the Unicode forms that Python merges."""
    return unicodedata.normalize("NFKC", _name(name)).casefold()


def filled(records: Iterable[Record], others: list[Record] | None = None) -> Iterator[Record]:
    """The empty ones go to `others`."""
    for record in records:
        if "".join(record[1]).strip():
            yield record
        elif others is not None:
            others.append(record)


def _has_row_names(header: list[str], rows: list[Record], quoted: bool) -> bool:
    """Whether rows begin with a name, as R writes them: an extra field that never repeats."""
    longer = [cells for _, cells in rows if len(cells) == len(header) + 1]
    if len(longer) < max(0.9 * len(rows), 2) or not any(cells[-1].strip() for cells in longer):
        return False
    firsts = [cells[0].strip() for cells in longer]
    # A decimal comma in the first column also makes an extra field, so more evidence is needed.
    counting = firsts == [str(j + 1) for j in range(len(firsts))]
    words = not any(map(_NUMBER.fullmatch, firsts))
    return len(set(firsts)) == len(firsts) and (quoted or counting or words)


def read_header(
    records: Iterator[Record], wanted: Collection[str], unit: str, quoted: bool
) -> tuple[Header, list[Record]]:
    """The header, and the records read after it. `quoted` says that rows begin with a quote."""
    head = list(itertools.islice(records, HEAD_ROWS))
    if not head:
        raise NoRows("the file is empty")
    at, _ = find_header(head, wanted)
    (line, cells), rows = head[at], head[at + 1 :]
    if at:
        note(f"took {unit} {line} for the header, and skipped what is above it")
    names = [_name(cell) for cell in cells]
    if not any(names):
        raise ValueError(f"{unit} {line} names no columns")
    if _has_row_names(names, rows, quoted):
        note("skipped the first field of each row, since the header has no name for it")
        names = ["", *names]
    numbers = sum(bool(_NUMBER.fullmatch(cells[0].strip())) for _, cells in rows)
    return Header(line=line, names=names, starts_with_number=2 * numbers > len(rows)), rows


def to_grid(
    records: Iterable[Record], wanted: Collection[str], unit: str, quoted: bool = False
) -> Grid:
    """Find the table among a file's records."""
    empty: list[Record] = []
    records = filled(records, empty)
    header, head = read_header(records, wanted, unit, quoted)
    width, most = header.width, len(header.names)
    blocks, lines = [], []
    ragged: list[Record] = []  # rows of another width, which only a footer may have
    records = itertools.chain(head, records)
    while batch := list(itertools.islice(records, _BATCH_ROWS)):
        rows = []
        for line, cells in batch:
            if len(cells) < width or (len(cells) > most and _count_filled(cells[most:])):
                ragged.append((line, cells))
            elif ragged and not is_remark(cells, header):
                raise _ragged(ragged[0], most, unit)
            else:
                rows.append(cells[:width])
                lines.append(line)
        blocks.append(np.strings.strip(np.array(rows, dtype=_TEXT).reshape(-1, width)))
    for record in ragged:
        if not is_remark(record[1], header):
            raise _ragged(record, most, unit)
    if not lines:
        raise NoRows(f"the file has no rows of data below the header on {unit} {header.line}")

    table, end = np.concatenate(blocks), len(lines)
    while end > 1 and is_remark(list(table[end - 1]), header):
        end -= 1
    note_remarks([line for line, _ in ragged] + lines[end:], unit)
    names = tuple(header.names[position] for position in header.named)
    table = table[:end] if len(names) == width else table[:end, header.named]
    empty_lines = tuple(line for line, cells in empty if line > header.line and len(cells) >= width)
    return Grid(
        names=names, cells=table, lines=np.array(lines[:end]), unit=unit, empty_lines=empty_lines
    )


def note_remarks(lines: list[int], unit: str) -> None:
    if lines:
        note(f"skipped the remarks from {unit} {min(lines)} on")


def _name(cell: str) -> str:
    return " ".join((cell if cell.isascii() else cell.translate(_INVISIBLE)).split())


def _count_filled(cells: Iterable[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def is_remark(cells: Sequence[str], header: Header) -> bool:
    """Whether a row at the end is a comment, or words such as a source, which commas may split."""
    first, *others = (cell.strip() for cell in cells)
    if not first or _NUMBER.fullmatch(first) or (len(cells) == header.width == 1):
        return False
    n_numbers = sum(bool(_NUMBER.fullmatch(cell)) and not _YEAR.fullmatch(cell) for cell in others)
    fits = header.width <= len(cells) <= len(header.names)
    if _REMARK.match(first) or (first.startswith(_COMMENT_SIGNS) and not fits):
        return not (fits and n_numbers) or header.starts_with_number
    prose = len(re.findall(r"[^\W\d]{2,}", first)) > 1 and (header.starts_with_number or not fits)
    return not any(others) or (prose and not n_numbers)


def _ragged(record: Record, expected: int, unit: str) -> ValueError:
    line, cells = record
    cause = "a separator inside a value needs quotes" if len(cells) > expected else "one is missing"
    return ValueError(
        f"{unit} {line} has {len(cells)} field{'s' * (len(cells) != 1)} where the header has "
        f"{expected}: {cause}"
    )
