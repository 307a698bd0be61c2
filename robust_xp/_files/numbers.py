"""The spellings of a number in a cell: decimal marks, units and missing values."""

import re

import numpy as np
import pandas as pd

from robust_xp._tables.columns import CURRENCY

# In a column of text, words such as "none" and "-" are as likely to be levels as missing values.
MISSING_TEXT = {"na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", "."}
MISSING_NUMBER = MISSING_TEXT | {"none", "missing", "n.a.", "n.a", "nat", "-nan", "#na"}
MISSING_NUMBER |= {"-", "--", "–", "—", "..", "...", "?"}
MISSING_NUMBER |= {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
# Not NFKC, which would read 10² as 102.
_PLAIN_CHARACTERS: dict[int, int | None] = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
_PLAIN_CHARACTERS |= str.maketrans("\u2212\u00a0\u202f\u2009", "-   ", "\ufeff\u200b")
_WITH_UNIT = re.compile(
    rf"(?P<open>\(?)(?P<sign>[-+]?) ?(?P<before>{CURRENCY})? *(?P<inner>\(?)"
    rf"(?P<digits>[-+]?[\d.,][\d.,'’ ]*?) ?(?P<after>{CURRENCY}|%|‰)?(?P<close>\)?)"
)


def pattern(decimal: str) -> str:
    """The regular expression of a number with this decimal mark, and perhaps grouped digits."""
    other = "," if decimal == "." else "."
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[ '’{other}][0-9]{{3}})+)"
    fraction = rf"{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return rf"[-+]?(?:(?:{fraction})(?:[eE][-+]?[0-9]+)?|(?i:inf|infinity|nan))"


def normalised(texts: np.ndarray) -> pd.Series:
    """Full-width digits, no-break spaces and typographic minus signs as ASCII characters."""
    plain = [text if text.isascii() else text.translate(_PLAIN_CHARACTERS) for text in texts]
    return pd.Series(plain, dtype=object)


def without_marks(words: pd.Series, decimal: str) -> pd.Series:
    """Words that match `pattern(decimal)`, as Python spells numbers."""
    plain = words.str.replace(rf"[ '’{',' if decimal == '.' else '.'}]", "", regex=True)
    return plain.str.replace(",", ".")


def split_units(words: pd.Series) -> tuple[pd.Series, pd.Series] | None:
    """The digits and the unit of amounts such as $5, (5 €) and 5%; None unless all are such."""
    digits, units = [], []
    for word in words:
        match = _WITH_UNIT.fullmatch(word)
        if match is None or len(match["open"] + match["inner"]) != len(match["close"]):
            return None
        # Accountants put a loss in brackets.
        digits.append("-" * len(match["close"]) + match["sign"] + match["digits"])
        units.append(" ".join(filter(None, (match["before"], match["after"]))))
        if not units[-1] and match["digits"].strip("0.,"):
            return None  # Only zero is the same in any unit.
    if not any(units):
        return None
    return pd.Series(digits, words.index, dtype=object), pd.Series(units, words.index, dtype=object)


def leniently(words: pd.Series, decimal: str) -> pd.Series:
    """Whatever is a number, in any unit; NaN for the rest."""
    bare = words.str.replace(rf"^([-+]?) ?(?:{CURRENCY}) ?| ?(?:{CURRENCY}|%)$", r"\1", regex=True)
    return without_marks(bare.where(bare.str.fullmatch(pattern(decimal)), "nan"), decimal).astype(
        float
    )


def merges_codes(words: pd.Series, numbers: pd.Series) -> bool:
    """Whether words such as 01 and 1, or 1.1 and 1.10, are equal as numbers; 1 and 1.0 aside."""
    return words.str.replace(r"[.,]0*$", "", regex=True).nunique() > numbers.nunique()
