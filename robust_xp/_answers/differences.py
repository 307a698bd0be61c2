"""The slopes of a formula's columns in a variable, by differences, since its code may be anything.

1. Take the slope of the parabola through a row's value and two neighbours. Near an end of the
   variable's range both lie inside it, since a spline has no value beyond its knots.
2. Do so again at a tenth of the step. Rows on which the two differ go on with smaller steps, as
   those of a logarithm near zero do.
3. A row that never settles lies on a jump, and takes the slope beside the jump. If that grows as
   the step shrinks, as a square root's does at zero, the row has no slope.

Shapes: m rows, k columns.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Columns = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From the positions of some rows, and the variable's values for them, to their columns."""

_EPS = np.finfo(np.float64).eps
_FIRST_STEP = 1e-3
"""In standard deviations. At so long a step rounding matters little, even to a year squared."""
_AGREEMENT = 1e-9
"""The error of a parabola falls a hundredfold in each round, so this takes two or three."""
_MOST_ROUNDS = 16
"""Each divides the step by ten, so they reach a value that is zero but for rounding."""
_LEAST_STEP = 1000 * _EPS
"""Of the value itself. A smaller step would have under three digits."""


class Range(NamedTuple):
    """Of a variable, on the rows in use."""

    low: float
    high: float
    spread: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Range":
        low, high = values.min(), values.max()
        return cls(low=low, high=high, spread=values.std() if low < high else abs(high) or 1.0)


class _Slopes(NamedTuple):
    """Each (m, k)."""

    parabola: np.ndarray
    gentler: np.ndarray
    """That of the two intervals between the three points which rises or falls less."""


def _slopes(
    columns: Columns, rows: np.ndarray, x: np.ndarray, here: np.ndarray, step: float, span: Range
) -> _Slopes:
    inside = (x >= span.low) & (x <= span.high) & (span.low < span.high)
    near_low, near_high = inside & (x - step < span.low), inside & (x + step > span.high)
    first = x + np.where(near_low, step, -step)
    second = x + np.where(near_low, 2, np.where(near_high, -2, 1)) * step
    (d1, f1), (d2, f2) = (((own - x)[:, None], columns(rows, own)) for own in (first, second))
    s1, s2 = (f1 - here) / d1, (f2 - here) / d2
    other = np.where((near_low | near_high)[:, None], (f2 - f1) / (d2 - d1), s2)
    return _Slopes(
        parabola=(s1 * d2 - s2 * d1) / (d2 - d1),
        gentler=np.where(np.abs(s1) < np.abs(other), s1, other),
    )


@np.errstate(all="ignore")
def slopes_of(columns: Columns, x: np.ndarray, span: Range) -> np.ndarray:
    """(m, k), at the values x."""
    rows = np.arange(len(x))
    here = columns(rows, x)
    step = max(_FIRST_STEP * span.spread, 100 * _LEAST_STEP * np.abs(x).max())
    wide, found = _slopes(columns, rows, x, here, step, span), np.full(here.shape, np.nan)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        step /= 10
        narrow = _slopes(columns, rows, x[rows], here[rows], step, span)
        allowed = _AGREEMENT * np.abs(narrow.parabola) + 100 * _EPS * np.abs(here[rows]) / step
        settled = np.abs(narrow.parabola - wide.parabola) <= allowed
        is_bounded = np.abs(narrow.gentler) <= 2 * np.abs(wide.gentler)
        new = np.where(settled, wide.parabola, np.where(is_bounded, narrow.gentler, np.nan))
        is_last = (step / 10 < _LEAST_STEP * np.abs(x[rows])) | (rounds_left == 0)
        # A column keeps the first slope that has settled, which has the least rounding.
        takes = np.isnan(found[rows]) & (settled | is_last[:, None])
        found[rows] = np.where(takes, new, found[rows])
        going = ~is_last & (np.isnan(found[rows]) & np.isfinite(here[rows])).any(axis=1)
        if not going.any():
            break
        rows, wide = rows[going], _Slopes._make(own[going] for own in narrow)
    return found
