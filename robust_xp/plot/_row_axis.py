"""An axis along a fit's rows: by their dates or numbers where they have such, else by position."""

import contextlib

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from robust_xp._common.table_lock import locked
from robust_xp._results.result import Result
from robust_xp.plot._drawing import PLAIN_TEXT, short
from robust_xp.plot._time_axis import date_numbers, set_date_ticks

_PLAIN_DATE = r"\d{4}(-\d\d-\d\d.*|-\d\d|-?Q[1-4])"


@locked
def _read(level: pd.Index) -> pd.Index:
    """Text that is plainly dates, as 2020-03-01 and 2020Q1 are, as such."""
    if level.inferred_type == "string" and level.str.fullmatch(_PLAIN_DATE, na=False).all():
        with contextlib.suppress(ValueError):
            return pd.PeriodIndex(level, freq="Q") if "Q" in level[0] else pd.DatetimeIndex(level)
    return level


def _dates(labels: pd.Index) -> pd.Index | None:
    """The index, or its one level, that holds dates."""
    levels = (_read(labels.get_level_values(at)) for at in range(labels.nlevels))
    found = [own for own in levels if own.inferred_type in ("datetime64", "date", "period")]
    return found[0] if len(found) == 1 and not found[0].hasnans else None


def row_axis(ax: Axes, fit: Result, rows: np.ndarray, in_order: bool = False) -> np.ndarray:
    """Sets up the x axis, and gives the rows' places on it.

    With `in_order`, dates that repeat or jump about, as in a panel, give way to positions.
    """

    def named(labels: pd.Index | None, default: str) -> None:
        name = getattr(labels, "name", None)
        ax.set_xlabel(default if name is None else short(str(name)), **PLAIN_TEXT)

    labels = None if fit.labels.rows is None else fit.labels.rows[rows]
    if labels is not None and (dates := _dates(labels)) is not None:
        steps = np.diff(places := date_numbers(dates))
        if not in_order or (steps > 0).all() or (steps < 0).all():
            set_date_ticks(ax)
            named(dates, "Date")
            return places
    ax.xaxis.set_major_locator(ticker.MaxNLocator(nbins=6, integer=True))
    ax.ticklabel_format(axis="x", style="plain", useOffset=False)  # Years stay years.
    if labels is None or (labels.dtype.kind in "iuf" and (np.diff(labels) > 0).all()):
        named(labels, "Row")
        return rows if labels is None else labels.to_numpy()
    ax.set_xlabel("Position of the row")
    return rows
