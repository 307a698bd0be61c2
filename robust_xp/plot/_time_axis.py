"""Where periods lie along an axis, be they numbers, dates or text, and the ticks for them."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from robust_xp._files.dates import Dates
from robust_xp._formula.indicators import level_text
from robust_xp.plot._drawing import PLAIN_TEXT, short

_POINTS_PER_CHARACTER = 6.0
"""About the width of a digit, at the usual size of a tick's label."""
_POINTS_PER_SLANTED_LABEL = 16.0
"""A line of such text is 11 points high, which at 45° takes √2 times as much of the axis."""


class TimeAxis(NamedTuple):
    places: pd.Series
    """By the text of each period."""
    kind: str
    """"numbers", "dates" or "text"."""

    def at(self, periods: pd.Index) -> np.ndarray:
        return self.places[list(map(level_text, periods))].to_numpy()


def date_numbers(values: pd.Index) -> np.ndarray:
    """Where matplotlib puts dates or periods, by their local time."""
    values = values.to_timestamp() if isinstance(values, pd.PeriodIndex) else values
    return dates.date2num(pd.DatetimeIndex(values).tz_localize(None).to_numpy())


def set_date_ticks(ax: Axes) -> None:
    locator = dates.AutoDateLocator(minticks=3, maxticks=9)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def time_axis(periods: list[pd.Index]) -> TimeAxis:
    """For the periods of several fits. The one that has most decides the order of text."""
    every = {level_text(own): own for index in sorted(periods, key=len)[::-1] for own in index}
    texts, values = pd.Series(list(every), dtype=object), pd.Index(list(every.values()))
    if isinstance(values, pd.DatetimeIndex | pd.PeriodIndex):
        kind, places = "dates", date_numbers(values)
    elif isinstance(values, pd.TimedeltaIndex):
        kind, places = "numbers", values / pd.Timedelta(days=1)
    elif np.isfinite(numbers := pd.to_numeric(texts, errors="coerce")).all():
        kind, places = "numbers", numbers
    else:
        kind, places = "text", _ranks(texts)
    return TimeAxis(places=pd.Series(np.asarray(places, dtype=float), texts), kind=kind)


def _ranks(texts: pd.Series) -> np.ndarray:
    """In their own order, unless plainly dates: sorted as text, Q1 2011 precedes Q4 2010."""
    found = Dates.among(texts)
    if found is not None and (found.day_first.any() or not found.ambiguous.any()):
        when = found.values(bool(found.day_first.any())).sort_index()
        if when.notna().all():
            return when.rank(method="first").to_numpy() - 1
    return np.arange(len(texts))


def set_ticks(ax: Axes, axis: TimeAxis, shown: np.ndarray, step: float) -> None:
    """A tick at each period that is `shown`, where their labels have room."""
    places = axis.places[axis.places.between(shown.min(), shown.max())].sort_values()
    labels = [short(text, 16) for text in places.index]
    width = ax.get_position().width * ax.figure.bbox.width * 72 / ax.figure.dpi
    label_width = _POINTS_PER_CHARACTER * (max(map(len, labels)) + 1)
    most = max(int(width / label_width), 2)
    have_room = np.ptp(shown) / step <= most
    if axis.kind != "numbers" and have_room:
        ax.set_xticks(places.to_numpy(), labels, **PLAIN_TEXT)
    elif axis.kind == "text":  # A reader cannot fill in missing words, so they are slanted first.
        every = math.ceil(len(places) * _POINTS_PER_SLANTED_LABEL / width)
        slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        ax.set_xticks(places.to_numpy()[::every], labels[::every], **(slant | PLAIN_TEXT))
    elif axis.kind == "dates":
        set_date_ticks(ax)
    else:
        are_whole = bool((places == places.round()).all())
        if have_room:
            ax.set_xticks(places.to_numpy())
        else:
            ax.xaxis.set_major_locator(
                ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=are_whole)
            )
        ax.ticklabel_format(axis="x", style="plain", useOffset=False)  # Years stay years.
