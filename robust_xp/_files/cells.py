"""From a column of text cells to numbers, dates or text, without guessing at what is ambiguous."""

import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from robust_xp._files.grid import Grid, note
from robust_xp._tables.table import listed

# In a column of text, words such as "none" and "-" are as likely to be levels as gaps.
_MISSING_TEXT = {"na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", "."}
_MISSING_NUMBER = _MISSING_TEXT | {"none", "missing", "n.a.", "n.a", "nat", "-nan", "#na"}
_MISSING_NUMBER |= {"-", "--", "–", "—", "..", "...", "?"}
_MISSING_NUMBER |= {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
_ISO_DATE = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"
_EVIDENCE_ROWS = 5000
# Not NFKC, which would read 10² as 102.
_PLAIN_CHARACTERS: dict[int, int | None] = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
_PLAIN_CHARACTERS |= str.maketrans("\u2212\u00a0\u202f\u2009", "-   ", "\ufeff\u200b")


@dataclass(frozen=True)
class Cells:
    """Reads the columns of a grid."""

    grid: Grid
    decimal: str | None
    """The decimal mark, where it is given."""
    point_is_usual: bool
    """Whether 1.234 alone is safely a fraction; beside semicolons it may be a thousand."""
    missing: Collection[str] | None
    """The spellings of a missing value, in place of the usual ones."""

    def column(self, position: int) -> pd.Series:
        cells, name = self.grid.cells[:, position], self.grid.names[position]
        numbers = self._plain_numbers(cells)
        if numbers is not None:
            return pd.Series(numbers, name=name)
        codes, texts = pd.factorize(cells.astype(object))
        words = _normalised(texts)
        gaps = self._gaps(words, _MISSING_NUMBER)
        values = self._numbers(words[~gaps], codes, name)
        if values is None:
            values = _truths_or_dates(words[~gaps], name)
        if values is None:
            mostly_numbers = words[~gaps].str.match(r"[-+.,]?\d").mean() >= 0.5
            gaps = gaps if mostly_numbers else self._gaps(words, _MISSING_TEXT)
            values = pd.Series([unicodedata.normalize("NFC", t) for t in texts], dtype=object)[
                ~gaps
            ]
            self._note_doubtful_text(name, values, words[gaps & (words != "")])
        return pd.Series(values.reindex(words.index).to_numpy()[codes], name=name)

    def _plain_numbers(self, cells: np.ndarray) -> np.ndarray | None:
        """The quick way, for a column that holds nothing else."""
        if self.missing is not None or (np.strings.find(cells, "_") >= 0).any():
            return None  # Python reads 2020_1 as a number
        try:
            return cells.astype(np.int64)
        except OverflowError:
            return None
        except ValueError:
            pass
        if not self._point_is_safe:
            return None
        try:
            return np.where(cells == "", "nan", cells).astype(np.float64)
        except ValueError:
            return None

    def _gaps(self, words: pd.Series, usual: Collection[str]) -> pd.Series:
        if self.missing is None:
            return words.str.casefold().isin({"", *usual})
        # A code such as -999 may be written -999.0 in a column of fractions.
        return words.isin({"", *self.missing}) | words.str.replace(r"[.,]0+$", "", regex=True).isin(
            set(self.missing) - {""}
        )

    def _numbers(self, words: pd.Series, codes: np.ndarray, name: str) -> pd.Series | None:
        """The words as numbers, or None where some are not."""
        marks = [self.decimal] if self.decimal else [".", ","]
        fits = {mark: words.str.fullmatch(_number(mark)) for mark in marks}
        possible = [mark for mark in marks if fits[mark].all()]

        def example(among: pd.Series) -> str:
            first = among.idxmax()
            return f"{words[first]!r} on {self.grid.place(int(np.argmax(codes == first)))}"

        if not possible:
            if len(marks) == 2 and (fits["."] | fits[","]).all():
                raise ValueError(
                    f"column {name!r} mixes decimal marks: {example(~fits[','])} and "
                    f"{example(~fits['.'])}"
                )
            return None
        mark = possible[0]
        commas, points = (words.str.contains(sign, regex=False) for sign in ",.")
        if len(possible) == 2 and commas.any() and len(self._evident_marks) == 1:
            (mark,) = self._evident_marks
            meaning = "a fraction" if mark == "," else "thousands"
            note(f"read the comma in {example(commas)} as {meaning}, like the other columns")
        elif len(possible) == 2 and (commas.any() or (points.any() and not self._point_is_safe)):
            raise ValueError(
                f"in column {name!r}, {example(commas | points)} may be a fraction or thousands; "
                "name the decimal mark with --decimal point or --decimal comma"
            )
        plain = words.str.replace(rf"[ '’{',' if mark == '.' else '.'}]", "", regex=True)
        if plain.str.fullmatch(r"\d{16,}").any() and plain.str.isdigit().all():
            return _long_integers(plain)
        return plain.str.replace(",", ".").astype(np.float64)

    @cached_property
    def _evident_marks(self) -> set[str]:
        """The decimal marks of the columns that can be read in only one way."""
        marks = set()
        for cells in self.grid.cells[:_EVIDENCE_ROWS].T:
            words = _normalised(pd.unique(cells.astype(object)))
            words = words[~self._gaps(words, _MISSING_NUMBER)]
            possible = [mark for mark in ".," if words.str.fullmatch(_number(mark)).all()]
            if len(possible) == 1:
                marks.update(possible)
        return marks

    @cached_property
    def _point_is_safe(self) -> bool:
        """Whether 1.234 is a fraction in this file."""
        if self.decimal:
            return self.decimal == "."
        return self._evident_marks == {"."} or (self.point_is_usual and not self._evident_marks)

    def _note_doubtful_text(self, name: str, levels: pd.Series, gaps: pd.Series) -> None:
        if len(gaps) and self.missing is None:
            note(f"read {listed(gaps)} in column {name!r} as missing; --na names other spellings")
        levels = levels.drop_duplicates()
        alike = levels[levels.str.casefold().duplicated(keep=False)]
        if len(alike):
            note(f"column {name!r} has levels that differ only in case: {listed(sorted(alike))}")


def _number(decimal: str) -> str:
    """The pattern of a number with this decimal mark, and perhaps grouped digits."""
    other = "," if decimal == "." else "."
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[ '’{other}][0-9]{{3}})+)"
    fraction = rf"{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return rf"[-+]?(?:(?:{fraction})(?:[eE][-+]?[0-9]+)?|(?i:inf|infinity|nan))"


def _normalised(texts: np.ndarray) -> pd.Series:
    """Full-width digits, no-break spaces and typographic minus signs as their plain kin."""
    plain = [text if text.isascii() else text.translate(_PLAIN_CHARACTERS) for text in texts]
    return pd.Series(plain, dtype=object)


def _truths_or_dates(words: pd.Series, name: str) -> pd.Series | None:
    if words.str.casefold().isin(("true", "false")).all():
        return words.str.casefold() == "true"
    if not words.str.fullmatch(_ISO_DATE).all():
        return None
    dates = pd.to_datetime(words, format="ISO8601", errors="coerce")
    if dates.hasnans:
        raise ValueError(f"column {name!r} holds the impossible date {listed(words[dates.isna()])}")
    return dates


def _long_integers(digits: pd.Series) -> pd.Series | None:
    """Identifiers that floats would merge stay text."""
    floats = digits.astype(np.float64)
    return floats if floats.nunique() == digits.nunique() else None
