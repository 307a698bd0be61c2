"""`lag` and `diff`, and what a table shows of whether the row above is the period before."""

import itertools
import re
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._tables.table import Table

_TIME_WORD = re.compile(
    r"t|_?(date|datetime|time|timestamp|period|year|yr|quarter|month|week|day|hour|wave)_?", re.I
)
_WHOLE_CLOCK = re.compile(r"_?(date|datetime|timestamp|year)_?", re.I)
_YEARS = (1500, 2500)
_UNEVEN = 1.5
"""A step of this many usual ones is a gap. Months of 28 and 31 days are not."""
_LONGEST_HOLIDAY = 3
"""Where there are no weekends, a step of so many working days is no gap either."""


class Shifts:
    """The two functions. They note the groups within which they were asked to work."""

    def __init__(self) -> None:
        self.groups: list[np.ndarray | None] = []

    def lag(self, data: Any, offset: int = 1, *, by: list[Any] | None = None) -> Any:
        if not isinstance(offset, int | np.integer):
            raise TypeError("the number of rows must be whole; name the groups with by=")
        data = getattr(data, "__wrapped__", data)
        values = pd.Series(data) if np.ndim(data) < 2 else pd.DataFrame(data)
        values = values.astype(float) if np.all(values.dtypes == np.bool_) else values
        groups = None
        if by is not None:
            groups = (
                values.groupby([pd.Series(key) for key in by], observed=True).ngroup().to_numpy()
            )
        self.groups.append(groups)
        shifted = (values if groups is None else values.groupby(groups)).shift(offset)
        return shifted if shifted.ndim == 1 else shifted.to_numpy()

    def diff(self, data: Any, lag: int = 1, differences: int = 1, *, by: Any = None) -> Any:
        for _ in range(differences):
            data = -self.lag(data, lag, by=by) + np.asarray(data)
        return data


def _is_time(values: pd.Index) -> bool:
    if isinstance(values, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return True
    if values.dtype.kind not in "iuf":
        return values.inferred_type == "date"
    years = values.min() >= _YEARS[0] and values.max() <= _YEARS[1] and not _names_a_unit(values)
    return years or bool(_TIME_WORD.fullmatch(str(values.name)))


def _names_a_unit(values: pd.Index) -> bool:
    return bool(re.search(r"id$|firm|code|key", str(values.name), re.I))


def _time_column(table: Table) -> list[pd.Index]:
    """Where the index tells no time, a column that alone can."""
    names = [name for name in table.columns if _TIME_WORD.fullmatch(name)]
    if len(names) != 1 or not _WHOLE_CLOCK.fullmatch(names[0]):
        return []
    try:
        values = pd.Index(table.column(names[0]), name=names[0])
    except ValueError:  # The formula does not use it, so it need not be readable.
        return []
    return [values] if _is_time(values) else []


def _clock(table: Table) -> tuple[list[pd.Index], list[pd.Index]]:
    """What tells the time of each row, and what tells its unit."""
    index = table.rows
    levels = [] if index is None else [index.get_level_values(j) for j in range(index.nlevels)]
    times = [level for level in levels if _is_time(level)]
    # Tables that were stacked each count from the start, and time is usually the inner level.
    stacked = len(levels) == 1 and levels[0].name is None and levels[0].has_duplicates
    if not times and (stacked or len(levels) > 1) and levels[-1].dtype.kind in "iuf":
        times = levels[-1:]
    units = [a for a in levels if a.has_duplicates and not any(a is time for time in times)]
    return times or _time_column(table), units


def _as_numbers(times: list[pd.Index]) -> tuple[np.ndarray, float | None]:
    """Each row's time, and the longest step that is no gap, if the calendar says."""
    if len(times) > 1:  # Such as years and months, of which only the order is known
        return pd.Series(0, pd.MultiIndex.from_arrays(times)).groupby(
            times
        ).ngroup().to_numpy(), np.inf
    (time,) = times
    time = pd.DatetimeIndex(time) if time.inferred_type == "date" else time
    if isinstance(time, pd.DatetimeIndex):
        time = time.tz_localize(None) if (time == time.normalize()).all() else time
        days = time.to_numpy("datetime64[D]")
        if time.tz is None and (time == time.normalize()).all() and np.is_busday(days).all():
            working = np.busday_count(days.min(), days)
            if (np.abs(np.diff(np.unique(working))) == 1).sum() > len(np.unique(working)) / 2:
                return working, _LONGEST_HOLIDAY
    if hasattr(time, "asi8"):
        return np.where(time.isna(), np.nan, time.asi8 - time.dropna().asi8[:1].sum()), None
    return time.to_numpy(dtype=float, na_value=np.nan), None


def order_cautions(shifted: dict[str, tuple], table: Table) -> tuple[str, ...]:
    """The first, for factors that each shift within some groups. One remedy serves them all."""
    found = (_order_caution(text, table, groups) for text in shifted for groups in shifted[text])
    return tuple(itertools.islice(filter(None, found), 1))


def _order_caution(text: str, table: Table, groups: np.ndarray | None) -> str | None:
    """Why the row above, among those of the same group, may not be the period before."""
    times, units = _clock(table)
    place = pd.Series(np.arange(table.n_rows))
    above = (place if groups is None else place.groupby(groups)).shift().dropna()
    rows, above = above.index.to_numpy(), above.to_numpy(dtype=int)
    opening = f"{text} takes the row above, but"

    def where(flags: np.ndarray) -> str:
        return f"on {flags.sum():,} of the rows (first on {table.where(int(rows[flags][0]))})"

    for unit in units if groups is None or times else ():
        codes = pd.factorize(unit)[0]
        if (crossing := codes[rows] != codes[above]).any():
            name = unit.name or "unit"
            return (
                f"{opening} the index shows a panel: that row is of another {name} "
                f"{where(crossing)}. Name the groups, as in lag(x, by={name})."
            )
    if not times or not len(rows):
        return None
    time, longest = _as_numbers(times)
    if (
        pd.DataFrame({"group": 0 if groups is None else groups, "time": time})
        .dropna()
        .duplicated()
        .any()
    ):
        return (
            f"{opening} the table looks like a panel, since the same time comes more than once. "
            "Name the groups, as in lag(x, by=firm)."
        )
    step = time[rows] - time[above]
    if (backwards := step < 0).any():
        return f"{opening} time runs backwards {where(backwards)}. Sort the table by time."
    if longest is None and (step > 0).any():
        longest = _UNEVEN * np.quantile(step[step > 0], 0.25, method="lower")
    if longest is not None and (gaps := step > longest).any():
        return (
            f"{opening} there is a gap in time {where(gaps)}. Add the absent periods as rows of "
            "missing values, as reindex does."
        )
    return None
