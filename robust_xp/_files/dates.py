"""Dates as people write them. The order of day and month is never guessed."""

import calendar
import re
from typing import NamedTuple

import pandas as pd

_MONTHS = {
    name.lower(): j
    for j in range(1, 13)
    for name in (calendar.month_name[j], calendar.month_abbr[j])
}
_MONTHS["sept"] = 9
FIRST_SHORT_YEAR = 1940
"""A year of two digits is one of the hundred from here. Data are seldom of the far future."""

ISO_DATE = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"
_YEAR, _ANY_YEAR = r"(?P<year>[12]\d{3})", r"(?P<year>\d{4}|\d\d)"
_DAY, _MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>\d\d?)"
_VALID_MONTH = r"(?P<month>0?[1-9]|1[0-2])"
"""For spellings without a day, so that 1960-64 stays text and is not refused as a date."""
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_TIME = (
    r"(?:(?:,? |t)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<noon>[ap]m)? ?(?P<zone>z|utc|[-+]\d\d:?\d\d)?)?"
)
_SPELLINGS = (
    rf"(?P<year>\d{{4}})(?P<mark>[-/.]){_MONTH}(?P=mark){_DAY}{_TIME}",
    rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<other>\d\d?)(?P=mark) ?{_ANY_YEAR}{_TIME}",
    rf"{_WEEKDAY}{_DAY}[-/. ]{{0,2}}{_NAME}[-/, ]{{0,2}}{_ANY_YEAR}{_TIME}",
    rf"{_WEEKDAY}{_NAME}[-/ ]{_DAY}(?:, ?|[-/ ]){_ANY_YEAR}{_TIME}",
    rf"{_YEAR}[-/ ]{_NAME}(?:[-/ ]{_DAY}{_TIME})?",
    rf"{_NAME}[-/, ]{{0,2}}{_ANY_YEAR}",
    rf"{_YEAR}(?:[-: ]?m|[-/]){_VALID_MONTH}",
    rf"{_VALID_MONTH}[-/]{_YEAR}",
    rf"{_YEAR}[-:/ ]?q(?P<quarter>[1-4])",
    rf"q(?P<quarter>[1-4])[-/ ]?{_YEAR}",
    rf"{_YEAR}[- ]?[sh](?P<half>[12])",
)
_FIELDS = "year month day first other name quarter half hour minute second noon zone"


class Dates(NamedTuple):
    """A column's words, split into their fields. A period stands for its first day."""

    fields: pd.DataFrame

    @classmethod
    def among(cls, words: pd.Series) -> "Dates | None":
        """None unless every word is written like a date."""
        words, found = words.str.lower(), []
        if not len(words) or not any(re.fullmatch(form, words.iloc[0]) for form in _SPELLINGS):
            return None
        for form in _SPELLINGS:
            if len(words):
                fields = words.str.extract(f"^{form}$").dropna(subset="year")
                found.append(fields)
                words = words.drop(fields.index)
        return None if len(words) else cls(pd.concat(found).reindex(columns=_FIELDS.split()))

    def _number(self, field: str) -> pd.Series:
        return pd.to_numeric(self.fields[field])

    @property
    def day_first(self) -> pd.Series:
        """Which words can be read only with the day first."""
        return self._number("first") > 12

    @property
    def month_first(self) -> pd.Series:
        return self._number("other") > 12

    @property
    def ambiguous(self) -> pd.Series:
        first, other = self._number("first"), self._number("other")
        return (first <= 12) & (other <= 12) & (first != other)

    @property
    def short_years(self) -> pd.Series:
        return self.fields["year"].str.len() == 2

    def values(self, day_first: bool) -> pd.Series:
        """NaT for an impossible date. Times with a zone are converted to UTC."""
        number, fields = self._number, self.fields
        day, month = (number("first"), number("other"))[:: 1 if day_first else -1]
        month = month.fillna(number("month")).fillna(fields["name"].map(_MONTHS).astype(float))
        month = month.fillna(3 * number("quarter") - 2).fillna(6 * number("half") - 5)
        year = number("year")
        year = year.mask(self.short_years, FIRST_SHORT_YEAR + (year - FIRST_SHORT_YEAR) % 100)
        parts = {"year": year, "month": month, "day": day.fillna(number("day")).fillna(1)}
        hour, minute, second = (number(field).fillna(0) for field in ("hour", "minute", "second"))
        possible = (hour <= 24) & (minute < 60) & (second < 61)
        hour = hour.mask(fields["noon"].notna(), hour % 12 + 12 * (fields["noon"] == "pm"))
        zone = fields["zone"].map(_seconds_east, na_action="ignore").astype(float).fillna(0)
        time = pd.to_timedelta(3600 * hour + 60 * minute + second - zone, unit="s")
        days = pd.to_datetime(pd.DataFrame(parts).astype(int), errors="coerce")
        return (days + time.dt.as_unit("us")).where(possible)


def _seconds_east(zone: str) -> int:
    if zone[0] not in "+-":
        return 0
    return int(f"{zone[0]}1") * (3600 * int(zone[1:3]) + 60 * int(zone[-2:]))


def in_iso(text: str, day_first: bool | None) -> str:
    """A date in a formula, in ISO form. Other text is returned as it is, for pandas to read."""
    if (dates := Dates.among(pd.Series([text.strip()], dtype=object))) is None:
        return text
    if day_first is None and dates.ambiguous.any():
        raise ValueError(f"{text!r} may have the day or the month first; write it like 2024-12-31")
    date = dates.values(bool(day_first) if dates.ambiguous.any() else dates.day_first.any()).iloc[0]
    if pd.isna(date):
        raise ValueError(f"the formula holds the impossible date {text!r}")
    return str(date)
