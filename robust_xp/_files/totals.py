"""Find the rows of totals and subtotals.

1. The last rows are totals if their first cell is a word such as "total" or "mean".
2. A row with an empty cell or such a word is a subtotal if it is the sum of rows above it.
3. The first row, or one of the last few, is a total if it is the sum of the other rows.

The evidence that a value is a sum is the number of its digits that agree with that sum.
"""

import collections
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from robust_xp._common.quiet import quietly
from robust_xp._files.cells import Cells
from robust_xp._files.grid import Grid

_LABEL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_HINT = r"total|summ?[ea]?\b|gesamt|totaal|\ball\b"
_FEWEST_SUMMANDS = 3
"""Two rows often add up to a third by chance."""
_LAST_ROWS = 5
"""The total may be followed by means and the like."""
_SHARE_OF_A_LEVEL = 0.25
"""Subtotals are of at least three rows, and so are a smaller share of all."""
_MANY_ROWS = 20_000
_BATCH_ROWS = 1024


class _NumericColumns:
    """The columns of numbers. The arrays that its methods return have a column for each."""

    def __init__(self, columns: list[np.ndarray]) -> None:
        self.columns = columns
        self.last_digit = np.array([_last_digit(column) for column in columns])

    def at(self, rows: np.ndarray) -> np.ndarray:
        return np.column_stack([column[rows] for column in self.columns]).astype(float)

    def sums_above(self, rows: np.ndarray) -> np.ndarray:
        """The column sums above each of these increasing rows, and lastly those of all rows."""
        edges = np.union1d([0], rows)
        sums = np.column_stack([_sums_between(column, edges) for column in self.columns])
        running = np.vstack([np.zeros_like(self.last_digit), np.cumsum(sums, axis=0)])
        return running[[*np.searchsorted(edges, rows), -1]]

    def evidence(self, values: np.ndarray, total: np.ndarray, count: np.ndarray) -> np.ndarray:
        """How many digits of each value agree with the `total` of `count` rows.

        It is 0 for a value that is their mean, and −1 for one that is neither.
        """
        # Each value was rounded separately, so the error of a sum grows as the root of the count.
        tolerance = self.last_digit * (0.5 + 0.6 * np.sqrt(count)) + 1e-9 * np.abs(total)
        digits = np.maximum(np.log10(np.abs(values) / tolerance), 0)
        differs = np.abs(values - total / count) > self.last_digit + 1e-6 * np.abs(values)
        return np.where(np.abs(values - total) <= tolerance, digits, -1.0 * differs)


def _last_digit(column: np.ndarray) -> float:
    some = np.nan_to_num(column[:: max(len(column) // 200, 1)], posinf=0, neginf=0)
    return 10.0 ** -next((d for d in range(10) if np.allclose(some.round(d), some, 1e-13, 0)), 10)


def _sums_between(column: np.ndarray, edges: np.ndarray) -> np.ndarray:
    sums = np.add.reduceat(column, edges, dtype=float)
    if np.isfinite(sums).all():
        return sums
    return np.add.reduceat(np.where(np.isfinite(column), column, 0), edges)


def _hints(words: pd.Series) -> np.ndarray:
    """The rows whose cell may call them a total. A long column of names is not searched."""
    if len(words) > _MANY_ROWS and words.iloc[:_MANY_ROWS].is_unique:
        return np.zeros(len(words), dtype=bool)
    codes, distinct = pd.factorize(words)
    found = np.asarray(distinct.str.contains(_HINT, case=False), dtype=bool)
    return found[codes] if found.any() else np.zeros(len(words), dtype=bool)


class _Scan(NamedTuple):
    numeric_columns: list[np.ndarray]
    has_empty_cell: np.ndarray
    has_hint: np.ndarray
    """Whether each row has a word such as "total"."""


def _scan(cells: Cells) -> _Scan:
    grid, columns = cells.grid, []
    gaps, hints = np.zeros((2, len(grid.lines)), dtype=bool)
    for position in range(len(grid.names)):
        if (values := grid.parsed(position)) is None:
            words = grid.written(position)
            hints |= _hints(words)
            if (values := cells.lenient_numbers(position)) is None:
                gaps |= (words == "").to_numpy(bool)
                continue
        gaps |= np.isnan(values)
        columns.append(values)
    return _Scan(numeric_columns=columns, has_empty_cell=gaps, has_hint=hints)


def _adds_up(evidence: np.ndarray, needed: float) -> np.ndarray:
    """Whether enough digits agree. Some columns may differ, as prices are averaged, not summed."""
    agreeing, differing = (evidence > 0).sum(axis=-1), (evidence < 0).sum(axis=-1)
    return (np.maximum(evidence, 0).sum(axis=-1) >= needed) & (2 * agreeing >= differing)


def _subtotals(numeric: _NumericColumns, rows: np.ndarray, hints: np.ndarray) -> list[int]:
    """Those of the `rows` that sum the rows since the last subtotal, or all data rows above."""
    values, above = numeric.at(rows), numeric.sums_above(rows)[:-1]
    found: list[int] = []
    sum_to_last_subtotal = 0.0
    sum_of_subtotals = 0.0
    at = 0
    while at < len(rows):
        part = slice(at, at + _BATCH_ROWS)
        hinted, totals = hints[rows[part]], np.zeros(len(rows[part]), dtype=bool)
        for sums, count in (
            (above[part] - sum_to_last_subtotal, rows[part] - (found[-1] + 1 if found else 0)),
            (above[part] - sum_of_subtotals, rows[part] - len(found)),
        ):
            evidence = numeric.evidence(values[part], sums, count[:, None])
            # Without a hint, and with so many rows to try, several long numbers must agree.
            sure = ((evidence > 0).sum(axis=1) > 1) & (evidence.min(axis=1) >= 0)
            sure &= _adds_up(evidence, 4) & (count >= _FEWEST_SUMMANDS)
            totals |= sure | (hinted & _adds_up(evidence, 0.5) & (count > 1))
        if not totals.any():
            at += _BATCH_ROWS
            continue
        at += int(np.argmax(totals))
        found.append(int(rows[at]))
        own = np.nan_to_num(values[at])
        sum_to_last_subtotal = above[at] + own
        sum_of_subtotals = sum_of_subtotals + own
        at += 1
    return found


def _is_total(
    numeric: _NumericColumns, row: int, others: range, total: np.ndarray, marked: bool
) -> bool:
    """Whether a row before or after all the `others` is their `total`."""
    if len(others) < _FEWEST_SUMMANDS:
        return False
    evidence = numeric.evidence(numeric.at(np.array([row]))[0], total, np.array(len(others)))
    for j in np.flatnonzero(evidence > 0):
        # Where the values cancel, or one dominates, an ordinary row may equal their sum.
        largest = np.nanmax(np.abs(numeric.columns[j][others.start : others.stop]))
        evidence[j] *= abs(total[j]) >= 1.5 * largest
    return bool(_adds_up(evidence, 0.5 if marked else 1.5) or evidence.max() > 3)


def _start_of_labelled_totals(grid: Grid, end: int) -> int:
    """The first of the rows just above `end` with a label such as Total that no earlier row has."""
    if len(grid.names) < 2 or grid.parsed(0) is not None:
        return end
    words = grid.written(0)
    while end > 1 and _LABEL.fullmatch((word := words.iloc[end - 1]).strip()):
        if (words.iloc[: end - 1] == word).any():
            break
        end -= 1
    return end


def _at_either_end(grid: Grid, numeric: _NumericColumns, end: int, marked: np.ndarray) -> range:
    """The rows of totals at the bottom or the top of the rows above `end`."""
    lasts = range(end - 1, max(end - 1 - _LAST_ROWS, 0), -1)
    stops = [_start_of_labelled_totals(grid, row) for row in lasts]
    edges = np.unique([0, 1, *stops, end])
    sums = dict(
        zip(edges.tolist(), numeric.sums_above(edges[edges < len(grid.lines)]), strict=False)
    )
    for row, stop in zip(lasts, stops, strict=True):
        if _is_total(numeric, row, range(stop), sums[stop], marked[row]):
            return range(stop, row + 1)
    return range(end > 1 and _is_total(numeric, 0, range(1, end), sums[end] - sums[1], marked[0]))


def may_be_total(first: list[list[str]], last: list[list[str]]) -> bool:
    """From a long file's first and last rows alone: whether a row at either end stands out.

    It does if it has a word such as "total" or "mean". Where many rows have that word in the same
    column, it is a level of a category.
    """

    def marks(cells: list[str]) -> list[tuple[int, str]]:
        words = enumerate(cell.strip().casefold() for cell in cells)
        return [(at, own) for at, own in words if _LABEL.fullmatch(own) or re.search(_HINT, own)]

    counts = collections.Counter(mark for cells in first for mark in marks(cells))
    ends = (mark for cells in (first[0], *last) for mark in marks(cells))
    return any(counts[mark] < _SHARE_OF_A_LEVEL * len(first) for mark in ends) or any(
        _lacks_its_label(first, cells) for cells in (first[0], *last[-1:])
    )


def _lacks_its_label(first: list[list[str]], cells: list[str]) -> bool:
    """Whether a row begins with an empty cell, as none of the first rows do."""
    return not cells[0].strip() and all(own[0].strip() for own in first[1:])


def find_totals(cells: Cells) -> list[int]:
    grid, n = cells.grid, len(cells.grid.lines)
    found = set(range(_start_of_labelled_totals(grid, n), n))
    with np.errstate(all="ignore"), quietly():
        scan = _scan(cells)
        if scan.numeric_columns:
            numeric = _NumericColumns(scan.numeric_columns)
            marked = scan.has_empty_cell | scan.has_hint
            candidates = np.union1d(np.flatnonzero(marked), [n - 1])
            found.update(_subtotals(numeric, candidates, scan.has_hint))
            end = n
            while end - 1 in found:
                end -= 1
            found.update(_at_either_end(grid, numeric, end, marked))
    return sorted(found)
