"""Whether a table's rows are consecutive periods, as lags and HAC errors assume.

1. Find what tells the time: levels of the index, or else columns, by their types and names.
2. Compare each row with the one above it in its group.
3. Report the first kind of fault: another unit of a panel, a repeated time, a step back or a gap.
"""

import contextlib
import enum
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from robust_xp._common.cautions import Caution
from robust_xp._common.table_lock import locked
from robust_xp._tables.columns import kind_of
from robust_xp._tables.table import Table, Use

KIND = "time order"
_COUNTER = re.compile(r"t|_?(time|period|wave)_?", re.I)
_CALENDAR = dict.fromkeys(("date", "datetime", "timestamp", "year"), 0) | {
    name: rank for rank, name in enumerate(("quarter", "month", "week", "day", "hour"), 1)
}
"""From coarse to fine. Those of rank 0 never start again, so they can tell the time alone."""
_TIME_WORD = re.compile(rf"{_COUNTER.pattern}|_?({'|'.join(_CALENDAR)}|yr)_?", re.I)
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ].*)?)?")
QUARTER, MONTH = r"\d{4}-?[Qq][1-4]", r"(\d{4})[Mm](\d\d?)"
"""As EViews and Stata write them."""
YEARS = (1500, 2500)
_GAP_RATIO = 1.5
"""A step of more than this many usual steps is a gap. It allows for months of 28 and 31 days."""
_LONGEST_HOLIDAY = 3
"""In a series of working days, a step of up to this many is a holiday and not a gap."""


class Fault(enum.Enum):
    OTHER_UNIT = enum.auto()
    REPEATED = enum.auto()
    BACKWARDS = enum.auto()
    GAP = enum.auto()


class Disorder(NamedTuple):
    fault: Fault
    finding: str
    unit: str = ""
    """The name of the panel's units, where the index has one."""


def may_tell_time(name: str) -> bool:
    return bool(_TIME_WORD.fullmatch(name))


def _is_time(values: pd.Index) -> bool:
    if isinstance(values, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return True
    if values.dtype.kind not in "iuf":
        return False
    years = values.min() >= YEARS[0] and values.max() <= YEARS[1] and not _names_a_unit(values)
    return years or bool(_TIME_WORD.fullmatch(str(values.name)))


def _names_a_unit(values: pd.Index) -> bool:
    return bool(re.search(r"id$|firm|code|key", str(values.name), re.I))


def _as_dates(table: Table, name: str) -> pd.Index | None:
    """A column of dates or periods, or of ISO dates as text."""
    if table.looks_like_dates is not None and not table.looks_like_dates(table.position(name)):
        return None
    column = table.column(name)
    if kind_of(column) == "text" and _ISO_DATE.fullmatch(str(column.dropna().iloc[:1].squeeze())):
        column = pd.to_datetime(column, format="ISO8601", utc=True).dt.tz_localize(None)
    return pd.Index(column, name=name) if kind_of(column) == "dates" else None


def _numbers(table: Table, name: str) -> pd.Index | None:
    with contextlib.suppress(ValueError):  # The formula need not use it, nor be able to.
        if (column := table.column(name)).dtype.kind in "iuf":
            return pd.Index(column, name=name)
    return None


def _counts_periods(values: pd.Index) -> bool:
    """Whether it mostly steps by one, or would if sorted. A duration or a treatment does not."""
    steps = np.diff(np.sort(values) if values.is_unique else values.to_numpy(dtype=float))
    return (np.abs(steps) == 1).sum() > len(steps) / 2 and values.nunique() > 2


def _time_column_candidates(table: Table) -> list[list[pd.Index]]:
    """The sets of columns that may tell the time where the index does not.

    Each is the only column of dates, a counter of periods, or the year with any finer parts.
    """
    dates, named = [], list(filter(may_tell_time, table.columns))
    for name in table.columns:
        with contextlib.suppress(ValueError):
            dates += [found] if (found := _as_dates(table, name)) is not None else []
    candidates = [[own] for own in dates if len(dates) == 1 or [own.name] == named]
    calendar = []
    for name in named:
        values = _numbers(table, name)
        if values is not None and _COUNTER.fullmatch(name) and _counts_periods(values):
            candidates.append([values])
        else:
            calendar.append((_CALENDAR.get(name.strip("_").lower()), values))
    # A part that cannot be read, or a word such as "time", may be what tells the rows apart.
    if calendar and all(rank is not None and values is not None for rank, values in calendar):
        ranks, parts = zip(*sorted(calendar, key=lambda part: part[0] or 0), strict=True)
        candidates += [list(parts)] if ranks.count(0) == 1 else []
    return candidates


def labels_of(table: Table) -> pd.Index:
    """The index, also that of a Parquet file; or else the rows' positions."""
    index = pd.RangeIndex(table.n_rows) if table.rows is None else table.rows
    if table.index_levels and not any(index.names):
        with contextlib.suppress(ValueError):
            names = table.names[len(table.columns) :]
            levels = [pd.Index(table.column(name, Use.LABELS), name=name) for name in names]
            return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return index


def _read(level: pd.Index) -> pd.Index:
    """Dates in objects, or in text that can mean nothing else, as pandas' own."""
    if level.inferred_type == "date":
        return pd.DatetimeIndex(level)
    if level.inferred_type != "string" or not len(level) or not str(level[0])[:4].isdigit():
        return level
    with contextlib.suppress(ValueError):
        if level.str.fullmatch(QUARTER, na=False).all():
            return pd.PeriodIndex(level, freq="Q")
        if level.str.fullmatch(MONTH, na=False).all():
            return pd.PeriodIndex(level.str.replace("[Mm]", "-", regex=True), freq="M")
        if level.str.fullmatch(_ISO_DATE.pattern, na=False).all():
            return pd.to_datetime(level, format="ISO8601")
    return level


def _levels(index: pd.Index) -> list[pd.Index]:
    return [_read(index.get_level_values(j)) for j in range(index.nlevels)]


@locked
def time_level(index: pd.Index) -> pd.Index | None:
    """The index, or its first level, that tells the time."""
    return next(filter(_is_time, _levels(index)), None) if len(index) else None


def _time_and_unit_levels(table: Table) -> tuple[list[pd.Index], list[pd.Index]]:
    """The levels of the index that tell the time of each row, and those that tell its unit."""
    has_index = table.rows is not None or table.index_levels
    levels = _levels(labels_of(table)) if has_index else []
    times = [level for level in levels if _is_time(level)]
    # Concatenated tables repeat their row numbers, and in a panel time is usually the inner level.
    stacked = len(levels) == 1 and levels[0].name is None and levels[0].has_duplicates
    if not times and (stacked or len(levels) > 1) and levels[-1].dtype.kind in "iuf":
        times = levels[-1:]
    return times, [a for a in levels if a.has_duplicates and not any(a is time for time in times)]


def _as_numbers(times: list[pd.Index]) -> tuple[np.ndarray, float | None]:
    """Each row's time, and the longest step that is no gap, if the calendar says."""
    if len(times) > 1:  # Such as years and months, of which only the order is known
        by_time = pd.Series(0, pd.MultiIndex.from_arrays(times)).groupby(times)
        return by_time.ngroup().to_numpy(), np.inf
    (time,) = times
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


@locked
def find_disorder(
    table: Table, groups: np.ndarray | None, used: np.ndarray | None = None, reverse: bool = False
) -> Disorder | None:
    """Why the row above, among those `used` of the same group, may not be the period before.

    With `reverse`, a table whose time runs backwards throughout is judged in reverse order.
    """
    times, units = _time_and_unit_levels(table)
    candidates = [times] if times else _time_column_candidates(table) or [[]]
    found = [
        _disorder(table, own, units, groups=groups, used=used, reverse=reverse)
        for own in candidates
    ]
    # A candidate may not be the time at all, as a date of birth. So all must show a fault.
    return found[0] if all(found) else None


def _disorder(
    table: Table,
    times: list[pd.Index],
    units: list[pd.Index],
    *,
    groups: np.ndarray | None,
    used: np.ndarray | None,
    reverse: bool,
) -> Disorder | None:
    kept = np.arange(table.n_rows) if used is None else np.flatnonzero(used)
    group = np.zeros(table.n_rows, dtype=int) if groups is None else groups
    above = pd.Series(kept, kept).groupby(group[kept]).shift().dropna()
    rows, above = above.index.to_numpy(), above.to_numpy(dtype=int)

    def where(flags: np.ndarray) -> str:
        return f"on {flags.sum():,} of the rows (first on {table.where(int(rows[flags][0]))})"

    for unit in units if groups is None or times else ():
        codes = pd.factorize(unit)[0]
        if (crossing := codes[rows] != codes[above]).any():
            name = str(unit.name or "unit")
            finding = f"the index shows a panel: that row is of another {name} {where(crossing)}"
            return Disorder(fault=Fault.OTHER_UNIT, finding=finding, unit=name)
    if not times or not len(rows):
        return None
    time, longest = _as_numbers(times)
    if pd.DataFrame({"group": group[kept], "time": time[kept]}).dropna().duplicated().any():
        finding = "the table looks like a panel, since the same time comes more than once"
        return Disorder(fault=Fault.REPEATED, finding=finding)
    step = time[rows] - time[above]
    step = -step if reverse and not (step > 0).any() else step
    if (backwards := step < 0).any():
        return Disorder(fault=Fault.BACKWARDS, finding=f"time runs backwards {where(backwards)}")
    if longest is None and (step > 0).any():
        longest = _GAP_RATIO * np.quantile(step[step > 0], 0.25, method="lower")
    # A row that is in the table but not in use leaves no gap.
    place = pd.Series(group).groupby(group).cumcount().to_numpy()
    if longest is not None and (gaps := step > longest * (place[rows] - place[above])).any():
        return Disorder(fault=Fault.GAP, finding=f"there is a gap in time {where(gaps)}")
    return None


def series_cautions(
    what: str,
    table: Table,
    used: np.ndarray | None,
    groups: np.ndarray | None = None,
    for_a_panel: str = "Cluster by the {unit} instead, with groups=",
) -> tuple[Caution, ...]:
    """For an option `what` that treats the rows in use as a time series, forwards or backwards."""
    if (disorder := find_disorder(table, groups, used, reverse=True)) is None:
        return ()
    remedy = {
        Fault.BACKWARDS: "Sort the table by time",
        Fault.GAP: "The rows beside a gap count as neighbours, which matters if gaps are many",
    }.get(disorder.fault, for_a_panel.format(unit=disorder.unit or "unit"))
    words = f"{what} takes the row above for the period before, but {disorder.finding}. {remedy}."
    return (Caution(text=words, kind=KIND, subject=(what, disorder.fault.name)),)


def window_cautions(
    table: Table, used: np.ndarray, groups: np.ndarray | None
) -> tuple[Caution, ...]:
    """A window is so many rows, so a gap only makes it longer in time."""
    disorder = find_disorder(table, groups, used)
    if disorder is None or disorder.fault is Fault.GAP:
        return ()
    remedy = f"Fit each {disorder.unit or 'unit'} by itself, with by="
    remedy = "Sort the table by time" if disorder.fault is Fault.BACKWARDS else remedy
    words = f"window takes the rows above for the periods before, but {disorder.finding}. {remedy}."
    return (Caution(text=words, kind=KIND, subject=("window", disorder.fault.name)),)
