"""The table inside a grid of text cells: its header, its rows, and what is only decoration."""

import itertools
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

HEAD_ROWS = 200
"""How far down the header is looked for."""

Record = tuple[int, list[str]]
"""A row of cells, after its line number."""

_TEXT = np.dtypes.StringDType()
_BATCH_ROWS = 20_000
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u2060\u00ad"))
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


class FileNote(UserWarning):
    """A choice made in reading a file, which its owner should be able to check."""


def note(text: str) -> None:
    warnings.warn(text, FileNote, stacklevel=2)


@dataclass(frozen=True)
class Grid:
    names: tuple[str, ...]
    cells: np.ndarray
    """Trimmed text, a column for each name."""
    lines: np.ndarray
    unit: str
    """What the file's rows are called: "line", or "sheet row"."""

    def place(self, row: int) -> str:
        return f"{self.unit} {self.lines[row]}"


def find_header(head: Sequence[Record], formula: str) -> tuple[tuple[int, bool, int], int]:
    """The position of the likeliest header among the first records, after its score.

    The header is the row with the most names from the formula, so that titles, export details
    and rows of group names above it need no option. Ties go to a row as wide as the data.
    """
    widths = [len(cells) for _, cells in head]
    usual = max(set(widths), key=lambda width: (widths.count(width), width))
    text = formula.casefold()

    def score(cells: list[str]) -> tuple[int, bool, int]:
        names = [name.casefold() for name in map(_name, cells) if name]
        quoted = {name for name in names if f"`{name}`" in text}
        named = quoted | {
            name
            for name in names
            if name[0].isidentifier() and re.search(rf"(?<![\w.]){re.escape(name)}(?!\w)", text)
        }
        return len(named), len(cells) == usual, len(names) if named else 0

    scores = [score(cells) for _, cells in head]
    return max(scores), scores.index(max(scores))


def filled(records: Iterable[Record]) -> Iterable[Record]:
    return (record for record in records if "".join(record[1]).strip())


def to_grid(records: Iterable[Record], formula: str, unit: str) -> Grid:
    """Find the table among a file's records."""
    records = iter(filled(records))
    head = list(itertools.islice(records, HEAD_ROWS))
    if not head:
        raise ValueError("the file is empty")
    _, at = find_header(head, formula)
    header_line, header = head[at]
    if at:
        note(f"took {unit} {header_line} for the header, and skipped what is above it")
    names = [_name(cell) for cell in header]
    named = [position for position, name in enumerate(names) if name]
    if not named:
        raise ValueError(f"{unit} {header_line} names no columns")
    width = named[-1] + 1

    blocks, lines = [], []
    odd: list[Record] = []  # rows of another width, which only a footer may have
    records = itertools.chain(head[at + 1 :], records)
    while batch := list(itertools.islice(records, _BATCH_ROWS)):
        rows = []
        for line, cells in batch:
            if len(cells) < width or (len(cells) > len(names) and _count(cells[len(names) :])):
                odd.append((line, cells))
            elif odd and _count(cells) > 1:
                raise _ragged(odd[0], len(names), unit)
            else:
                rows.append(cells[:width])
                lines.append(line)
        blocks.append(np.strings.strip(np.array(rows, dtype=_TEXT).reshape(-1, width)))
    for record in odd:
        if not _is_remark(record[1]):
            raise _ragged(record, len(names), unit)
    if not lines:
        raise ValueError(f"the file has no rows of data below the header on {unit} {header_line}")

    table = np.concatenate(blocks)
    end = _end_of_data(table)
    below = [line for line, _ in odd] + lines[end:]
    if below:
        note(f"skipped the remarks or totals from {unit} {min(below)} on")
    table = table[:end] if len(named) == width else table[:end, named]
    return Grid(tuple(names[position] for position in named), table, np.array(lines[:end]), unit)


def _name(cell: str) -> str:
    return " ".join(cell.translate(_INVISIBLE).split())


def _count(cells: Iterable[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _is_remark(cells: Sequence[str]) -> bool:
    """Whether a row is words in its first cell alone, such as a source, or a comment."""
    first = cells[0].strip()
    words = not re.match(r"[-+]?[.,]?\d[\d.,]*$", first)
    return first.startswith("#") or (words and len(first) > 0 and _count(cells) == 1)


def _end_of_data(table: np.ndarray) -> int:
    """The number of rows above any remarks and totals."""
    end = len(table)
    while end > 1 and table.shape[1] > 1:
        cells = list(table[end - 1])
        first = cells[0]
        # A "Total" that also appears higher up is a level, not a sum.
        total = _SUMMARY.fullmatch(first) and not (table[: end - 1, 0] == first).any()
        if not (total or (_count(cells) == 1 and _is_remark(cells))):
            break
        end -= 1
    return end


def _ragged(record: Record, expected: int, unit: str) -> ValueError:
    line, cells = record
    cause = "a separator inside a value needs quotes" if len(cells) > expected else "one is missing"
    return ValueError(
        f"{unit} {line} has {len(cells)} field{'s' * (len(cells) != 1)} where the header has "
        f"{expected}: {cause}"
    )
