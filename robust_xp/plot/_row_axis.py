"""An axis along a fit's rows: by their dates or numbers where they have such, else by position."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from robust_xp._results.result import Result
from robust_xp._tables.time_order import time_level
from robust_xp.plot._drawing import PLAIN_TEXT, short
from robust_xp.plot._time_axis import date_numbers, set_date_ticks


def row_axis(ax: Axes, fit: Result, rows: np.ndarray, in_order: bool = False) -> np.ndarray:
    """Sets up the x axis, and gives the rows' places on it.

    With `in_order`, dates that repeat or jump about, as in a panel, give way to positions.
    """

    def named(labels: pd.Index | None, default: str) -> None:
        name = getattr(labels, "name", None)
        ax.set_xlabel(default if name is None else short(str(name)), **PLAIN_TEXT)

    labels = None if fit.labels.rows is None else fit.labels.rows[rows]
    if labels is not None and (times := time_level(labels)) is not None:
        labels = times
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex) and not labels.hasnans:
        steps = np.diff(places := date_numbers(labels))
        if not in_order or (steps > 0).all() or (steps < 0).all():
            set_date_ticks(ax)
            named(labels, "Date")
            return places
    ax.xaxis.set_major_locator(ticker.MaxNLocator(nbins=6, integer=True))
    ax.ticklabel_format(axis="x", style="plain", useOffset=False)  # Years stay years.
    if labels is None or (labels.dtype.kind in "iuf" and (np.diff(labels) > 0).all()):
        named(labels, "Row")
        return rows if labels is None else labels.to_numpy()
    ax.set_xlabel("Position of the row")
    return rows
