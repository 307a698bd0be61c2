"""Rows of totals and subtotals, known by their sums, and at the end also by their labels."""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from robust_xp._files.cells import Cells
from robust_xp._files.grid import Grid

_LABEL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_HINT = r"(?i)total|summ?[ea]?\b|gesamt|totaal|\ball\b"
_FEWEST_ADDED = 3
"""Two rows often add up to a third by chance."""
_LAST_ROWS = 6
"""The total may be followed by means and the like."""
_MOST_SUSPECTS = 20_000


class _Figures(NamedTuple):
    values: np.ndarray
    """NaN where a cell is no number."""
    running: np.ndarray
    """The sum of the values above each row, and then that of all."""
    unit: float
    """That of the last digit written."""

    @classmethod
    def of(cls, values: np.ndarray) -> "_Figures":
        known = np.where(np.isfinite(values), values, 0)
        some = known[:: max(len(known) // 200, 1)]
        digits = next((d for d in range(10) if np.allclose(some.round(d), some, 1e-13, 0)), 10)
        return cls(values, np.concatenate([[0], np.cumsum(known, dtype=float)]), 10.0**-digits)

    def evidence(self, row: int, total: float, count: int) -> float:
        """How many digits of the row's value a sum of `count` others explains; −1 if none."""
        value = float(self.values[row])
        if not np.isfinite(value):
            return 0.0
        # Each figure was rounded by itself.
        slack = self.unit * (0.5 + 0.6 * count**0.5) + 1e-9 * abs(total)
        if abs(value - total) <= slack:
            return max(float(np.log10(abs(value) / slack + 1e-300)), 0.0)
        return 0.0 if abs(value - total / count) <= self.unit + 1e-6 * abs(value) else -1.0


def _read(cells: Cells) -> tuple[list[_Figures], np.ndarray, np.ndarray]:
    """The columns of numbers; the rows with a gap, and with a word that hints at a total."""
    grid, figures = cells.grid, []
    gaps, hints = np.zeros((2, len(grid.lines)), dtype=bool)
    for position in range(len(grid.names)):
        if (values := grid.parsed(position)) is None:
            codes, texts = grid.distinct(position)
            words = pd.Series(texts, dtype="string")
            hints |= words.str.contains(_HINT).to_numpy(bool)[codes]
            if (found := cells.lenient_numbers(texts)) is None:
                gaps |= (texts == "")[codes]
                continue
            values = found[codes]
        gaps |= np.isnan(values)
        figures.append(_Figures.of(values))
    return figures, gaps, hints


def _adds_up(evidence: list[float], needed: float) -> bool:
    """Prices and shares in a row of totals may be averages of any kind."""
    agreeing = [digits for digits in evidence if digits > 0]
    return sum(agreeing) >= needed and 2 * len(agreeing) >= sum(digits < 0 for digits in evidence)


def _end_total(figures: list[_Figures], row: int, others: slice, marked: bool) -> bool:
    """Whether a row before or after all the `others` is their total."""
    count, evidence = others.stop - others.start, []
    if count < _FEWEST_ADDED:
        return False
    for column in figures:
        total = column.running[others.stop] - column.running[others.start]
        evidence.append(column.evidence(row, total, count))
        # Where the values cancel, or one is all there is, an ordinary row may equal their sum.
        if evidence[-1] > 0 and abs(total) < 1.5 * np.nanmax(
            np.abs(column.values[others]), initial=0
        ):
            evidence[-1] = 0.0
    return _adds_up(evidence, 0.5 if marked else 1.5) or max(evidence, default=0) > 3


def _subtotals(figures: list[_Figures], suspects: np.ndarray, hints: np.ndarray) -> list[int]:
    """Rows that add up those since the last such row, or all that are no totals themselves."""
    found: list[int] = []
    start, counted = 0, np.zeros(len(figures))
    for row in suspects.tolist():
        own = [column.running[row] - column.running[start] for column in figures]
        whole = [column.running[row] for column in figures] - counted
        for sums, count in ((own, row - start), (whole, row - len(found))):
            if count < (2 if hints[row] else _FEWEST_ADDED):
                continue
            evidence = [c.evidence(row, s, count) for c, s in zip(figures, sums, strict=True)]
            several = sum(digits > 0 for digits in evidence) > 1 and min(evidence) >= 0
            if _adds_up(evidence, 0.5) if hints[row] else several and sum(evidence) >= 4:
                found.append(row)
                start, counted = row + 1, counted + np.nan_to_num([c.values[row] for c in figures])
                break
    return found


def _labelled(grid: Grid, end: int) -> set[int]:
    """The last rows, if called a total or a mean. A word that is also higher up is a level."""
    if len(grid.names) < 2 or grid.parsed(0) is not None:
        return set()
    codes, texts = grid.distinct(0)
    last = end
    while (
        last > 1
        and _LABEL.fullmatch(texts[codes[last - 1]])
        and codes[last - 1] not in codes[: last - 1]
    ):
        last -= 1
    return set(range(last, end))


def find_totals(cells: Cells) -> list[int]:
    grid, n = cells.grid, len(cells.grid.lines)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        figures, gaps, hints = _read(cells)
        marked = gaps | hints
        suspects = np.flatnonzero(marked if marked.sum() <= _MOST_SUSPECTS else hints)
        suspects = np.union1d(suspects[:_MOST_SUSPECTS], [n - 1])
        found = set(_subtotals(figures, suspects, hints)) | _labelled(grid, n)
        end = min((row for row in found if found >= set(range(row, n))), default=n)
        for row in range(end - 1, max(end - _LAST_ROWS, 0), -1):
            above = row - len(_labelled(grid, row))
            if _end_total(figures, row, slice(0, above), marked[row]):
                return sorted(found | set(range(above, row + 1)))
        if _end_total(figures, 0, slice(1, end), marked[0]):
            found.add(0)
    return sorted(found)
