"""From a column of text cells to numbers, dates or text, without guessing at what is ambiguous."""

import unicodedata
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from robust_xp._files import numbers
from robust_xp._files.dates import FIRST_SHORT_YEAR, ISO_DATE, Dates, in_iso
from robust_xp._files.grid import Grid, note
from robust_xp._files.numbers import MISSING_NUMBER, MISSING_TEXT
from robust_xp._tables.columns import EXACT_WHOLES, is_scattered
from robust_xp._tables.table import Use, listed

_ASK_ORDER = "name the order with --date-order dmy or --date-order mdy"


@dataclass(frozen=True)
class Spelling:
    """How a file writes its values. What is None is detected."""

    decimal: str | None
    point_is_usual: bool
    """Whether 1.234 is a fraction by default. In a file with semicolons it may mean 1234."""
    missing: Collection[str] | None
    """The spellings of a missing value, in place of the usual ones."""
    date_order: str | None

    @property
    def day_first(self) -> bool | None:
        return None if self.date_order is None else self.date_order == "dmy"

    def is_missing(self, words: pd.Series, usual: Collection[str] = MISSING_NUMBER) -> pd.Series:
        if self.missing is None:
            return words.str.casefold().isin({"", *usual})
        # A code such as -999 may be written -999.0 in a column of fractions.
        whole = words.str.replace(r"[.,]0+$", "", regex=True)
        return words.isin({"", *self.missing}) | whole.isin(set(self.missing) - {""})

    def evident_marks(self, sample: np.ndarray) -> set[str]:
        """The decimal marks of the columns that can be read in only one way."""
        marks = set()
        for cells in sample.T:
            words = numbers.normalised(pd.unique(cells.astype(object)))
            words = words[~self.is_missing(words)]
            words = (numbers.split_units(words) or (words,))[0]
            possible = [mark for mark in ".," if words.str.fullmatch(numbers.pattern(mark)).all()]
            if len(possible) == 1:
                marks.update(possible)
        return marks

    def safe_mark(self, evident: set[str]) -> str | None:
        """The file's decimal mark, given those `evident` from its columns; None if uncertain."""
        if self.decimal or len(evident) == 1:
            return self.decimal or min(evident)
        return "." if self.point_is_usual and not evident else None


@dataclass(frozen=True)
class _Column:
    name: str
    codes: np.ndarray
    """Each row's position among the distinct cells."""
    texts: pd.Series
    """The distinct cells, as written."""
    words: pd.Series
    """The distinct cells that are not missing, in plain characters, by that position."""

    def by_row(self, values: pd.Series) -> pd.Series:
        """From a value for each distinct cell to one for each row."""
        distinct = pd.Series(values.reindex(self.texts.index).to_numpy())
        return pd.Series(distinct.array.take(self.codes), name=self.name, copy=False)


class Numbers(NamedTuple):
    """A column, and how it was spelled; None where its values do not show that."""

    values: pd.Series
    mark: str | None = None
    unit: str | None = None


@dataclass(frozen=True)
class Cells:
    """Reads the columns of a grid."""

    grid: Grid
    spelling: Spelling
    _day_first: dict[str, bool] = field(default_factory=dict)

    def column(self, position: int, use: Use) -> pd.Series:
        name = self.grid.names[position]
        if use is not Use.LABELS and (plain := self._plain_numbers(position)) is not None:
            return pd.Series(plain, name=name, copy=False)
        column, as_spelled = self._distinct(position), use in (Use.TEXT, Use.LABELS)
        words = column.words
        values = self._numbers(column, words)
        if values is not None and use is Use.LABELS and numbers.merges_codes(words, values):
            alike = words[values.duplicated(keep=False)].sort_values()
            note(f"read column {name!r} as text, to keep apart the codes {listed(alike, 4)}")
            return column.by_row(words)
        if values is not None and use is Use.LABELS and (values.abs() >= EXACT_WHOLES).any():
            return column.by_row(words)  # As floats, long codes would lose their last digits.
        if values is None and words.str.casefold().isin(("true", "false")).all():
            values = words.str.casefold() == "true"
        if values is None and words.str.fullmatch(ISO_DATE).all():
            values = self._checked_dates(
                column, pd.to_datetime(words, format="ISO8601", errors="coerce")
            )
        if values is None and not as_spelled:
            values = self._amounts(column)
        # Periods that repeat, such as 2020Q1, stay text if they are a term, to make a category.
        periods = use is Use.TERM and not is_scattered(len(words), len(column.codes))
        if values is None and not (as_spelled or periods):
            values = self._dates(column)
        return column.by_row(self._text(column) if values is None else values)

    def as_text(self, position: int) -> pd.Series:
        column = self._distinct(position)
        return column.by_row(self._text(column))

    def numbers(self, position: int) -> Numbers | None:
        """The column, if it is numbers in any spelling. None for text, or if all is missing."""
        if (plain := self._plain_numbers(position)) is not None:
            known = plain[np.isfinite(plain)]
            return Numbers(
                values=pd.Series(plain, copy=False),
                mark=self.safe_mark if (known != np.rint(known)).any() else None,
                unit="" if known.any() else None,
            )
        column = self._distinct(position)
        if not len(digits := column.words):
            return None
        if digits.str.casefold().isin(("true", "false")).all():
            return Numbers(values=column.by_row(digits.str.casefold() == "true"))
        values, unit = self._numbers(column, digits), ""
        if values is None and (split := numbers.split_units(digits)) is not None:
            values, digits, unit = self._amounts(column), split[0], split[1].max()
        if values is None:
            return None
        # The first number that has a point or a comma shows which was taken for the decimal mark.
        marked = digits[digits.str.contains(r"[.,]")][:1]
        as_point = numbers.leniently(marked, ".") == values[marked.index]
        return Numbers(
            values=column.by_row(values),
            mark=("." if as_point.all() else ",") if len(marked) else None,
            unit=unit if unit or values.any() else None,
        )

    def spell_date(self, text: str, position: int) -> str:
        """A formula's date in ISO form, with day and month ordered as in this column."""
        given = self.spelling.day_first
        return in_iso(
            text, self._day_first.get(self.grid.names[position]) if given is None else given
        )

    def looks_like_dates(self, position: int) -> bool:
        """From its first cells alone, since converting an unused column could print notes."""
        first = numbers.normalised(pd.unique(self.grid.sample[:50, position].astype(object)))
        return Dates.among(first[~self.spelling.is_missing(first)]) is not None

    def lenient_numbers(self, position: int) -> np.ndarray | None:
        """A column's numbers, with NaN for other cells; None if it starts mostly with text."""
        first = numbers.normalised(pd.unique(self.grid.sample[:50, position].astype(object)))
        first = first[~self.spelling.is_missing(first)]
        if not any(numbers.leniently(first, mark).notna().mean() >= 0.5 for mark in ".,"):
            return None
        if (plain := self._plain_numbers(position)) is not None:
            return plain
        column = self._distinct(position)
        return column.by_row(numbers.leniently(column.words, self.safe_mark or ".")).to_numpy()

    def _distinct(self, position: int) -> _Column:
        codes, texts = self.grid.distinct(position)
        words = numbers.normalised(texts)
        words = words[~self.spelling.is_missing(words)]
        return _Column(
            name=self.grid.names[position],
            codes=codes,
            texts=pd.Series(texts, dtype=object),
            words=words,
        )

    def _example(self, column: _Column, among: pd.Series) -> str:
        first = among.idxmax()
        return (
            f"{column.words[first]!r} on {self.grid.place(int(np.argmax(column.codes == first)))}"
        )

    def _plain_numbers(self, position: int) -> np.ndarray | None:
        """The fast path, for a column of nothing but plain numbers; else None."""
        if (parsed := self.grid.parsed(position)) is not None:
            return parsed
        cells = self.grid.text(position)
        if cells is None or self.spelling.missing is not None:
            return None
        if (np.strings.find(cells, "_") >= 0).any():
            return None  # Python reads 2020_1 as a number
        try:
            return cells.astype(np.int64)
        except OverflowError:
            return None
        except ValueError:
            pass
        if self.safe_mark != ".":
            return None
        try:
            return np.where(cells == "", "nan", cells).astype(np.float64)
        except ValueError:
            return None

    def _numbers(self, column: _Column, words: pd.Series) -> pd.Series | None:
        """The words as numbers, or None where some are not."""
        marks = [self.spelling.decimal] if self.spelling.decimal else [".", ","]
        if not any(words[:1].str.fullmatch(numbers.pattern(mark)).all() for mark in marks):
            return None
        fits = {mark: words.str.fullmatch(numbers.pattern(mark)) for mark in marks}
        possible = [mark for mark in marks if fits[mark].all()]
        if not possible:
            if len(marks) == 2 and (fits["."] | fits[","]).all():
                raise ValueError(
                    f"column {column.name!r} mixes decimal marks: "
                    f"{self._example(column, ~fits[','])} and {self._example(column, ~fits['.'])}"
                )
            return None
        mark = possible[0]
        commas, points = (words.str.contains(sign, regex=False) for sign in ",.")
        if len(possible) == 2 and commas.any() and len(self._evident_marks) == 1:
            (mark,) = self._evident_marks
            meaning = "a fraction" if mark == "," else "thousands"
            example = self._example(column, commas)
            note(f"read the comma in {example} as {meaning}, like the other columns")
        elif len(possible) == 2 and (commas.any() or (points.any() and self.safe_mark != ".")):
            raise ValueError(
                f"in column {column.name!r}, {self._example(column, commas | points)} may be a "
                "fraction or thousands; name the decimal mark with --decimal point or "
                "--decimal comma"
            )
        plain = numbers.without_marks(words, mark)
        floats = plain.astype(np.float64)
        # Identifiers that floats would merge stay text.
        long = plain.str.fullmatch(r"\d{16,}").any() and plain.str.isdigit().all()
        return None if long and floats.nunique() < plain.nunique() else floats

    def _amounts(self, column: _Column) -> pd.Series | None:
        """Percentages, or sums of money."""
        if (split := numbers.split_units(column.words)) is None:
            return None
        digits, units = split[0], split[1][split[1] != ""]
        if (other := units != units.iloc[0]).any():
            raise ValueError(
                f"column {column.name!r} mixes units: {self._example(column, ~other)} and "
                f"{self._example(column, other)}"
            )
        if (values := self._numbers(column, digits)) is not None:
            first = units.index[0]
            note(
                f"read column {column.name!r} as numbers without their {units[first]}, so "
                f"{column.words[first]!r} is {values[first]:.15g}"
            )
        return values

    def _dates(self, column: _Column) -> pd.Series | None:
        if (dates := Dates.among(column.words)) is None:
            return None
        day_first = bool(dates.day_first.any())
        if self.spelling.day_first is not None:
            day_first = self.spelling.day_first
        elif day_first and dates.month_first.any():
            raise ValueError(
                f"column {column.name!r} mixes orders of day and month: "
                f"{self._example(column, dates.day_first)} and "
                f"{self._example(column, dates.month_first)}"
            )
        elif day_first or dates.month_first.any():
            self._day_first[column.name] = day_first
            example = self._example(column, dates.day_first | dates.month_first)
            first = "day" if day_first else "month"
            note(
                f"read the dates of column {column.name!r} with the {first} first, as in {example}"
            )
        elif dates.ambiguous.any():
            raise ValueError(
                f"in column {column.name!r}, {self._example(column, dates.ambiguous)} may have the "
                f"day or the month first; {_ASK_ORDER}"
            )
        values = self._checked_dates(column, dates.values(day_first))
        if dates.short_years.any():
            example = self._example(column, dates.short_years)
            year = values[dates.short_years.idxmax()].year
            note(f"read years of two digits from {FIRST_SHORT_YEAR} on, so {example} is in {year}")
        return values

    def _checked_dates(self, column: _Column, dates: pd.Series) -> pd.Series:
        if dates.hasnans:
            example = self._example(column, dates.isna())
            raise ValueError(f"column {column.name!r} holds the impossible date {example}")
        return dates

    @cached_property
    def _evident_marks(self) -> set[str]:
        return self.spelling.evident_marks(self.grid.sample)

    @property
    def safe_mark(self) -> str | None:
        return self.spelling.decimal or self.spelling.safe_mark(self._evident_marks)

    def _text(self, column: _Column) -> pd.Series:
        words = numbers.normalised(column.texts.to_numpy())
        mostly_numbers = column.words.str.match(r"[-+.,]?\d").mean() >= 0.5
        gaps = self.spelling.is_missing(words, MISSING_NUMBER if mostly_numbers else MISSING_TEXT)
        levels = (
            column.texts[~gaps].map(lambda text: unicodedata.normalize("NFC", text)).astype(object)
        )
        if len(missing_words := words[gaps & (words != "")]) and self.spelling.missing is None:
            note(
                f"read {listed(missing_words)} in column {column.name!r} as missing; "
                "--na names other spellings"
            )
        distinct = levels.drop_duplicates()
        folded = distinct.map(
            lambda text: unicodedata.normalize("NFKC", text).casefold().rstrip(".")
        )
        if len(alike := distinct[folded.duplicated(keep=False)]):
            note(
                f"column {column.name!r} has levels that are nearly alike: {listed(sorted(alike))}"
            )
        return levels
