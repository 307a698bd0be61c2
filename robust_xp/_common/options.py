"""Check the options that are not arrays."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

MOST_COLUMNS = 1000
MOST_FACTORS = 8

UNSEEN_ADVICE = 'To get NaN on such rows, give predict unseen="nan"'

_SPELLINGS = {"tal": "talworth", "huberbi": "huber_bisquare"}


class Default(str):
    """A default that another option may change, and so must be told from the same word passed."""


class DefaultNumber(int):
    """The same for a whole number."""


def choice(name: str, value: Any, known: Iterable[str]) -> str:
    known = list(known)
    listed = ", ".join(map(repr, known))
    if not isinstance(value, str):
        raise TypeError(f"{name} must be one of {listed}; got {value!r}")
    word = value.strip().lower()
    word = _SPELLINGS.get(word, word)
    if word not in known:
        raise ValueError(f"unknown {name} {value!r}; choose one of {listed}")
    return word


def refuses_unseen(unseen: Any) -> bool:
    return choice("unseen", unseen, ("raise", "nan")) == "raise"


def flag(name: str, value: Any) -> bool:
    if getattr(value, "ndim", 0) or isinstance(value, str) or value not in (True, False):
        raise TypeError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def whole(name: str, value: Any, least: int, most: int = 2**31 - 1) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number; got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}; got {value}")
    if int(value) > most:
        raise ValueError(f"{name} is limited to {most:,}; got {int(value):,}")
    return int(value)


def number(name: str, value: Any, above: float = 0.0, below: float = math.inf) -> float:
    scalar = isinstance(value, numbers.Real) or getattr(value, "ndim", None) == 0
    if isinstance(value, bool) or not scalar:
        raise TypeError(f"{name} must be a number; got {value!r}")
    try:
        value = float(value)
    except TypeError as error:
        raise TypeError(f"{name} must be a plain number, not a traced value") from error
    if not above < value < below:
        span = f"between {above:g} and {below:g}"
        span = f"finite and above {above:g}" if below == math.inf else span
        raise ValueError(f"{name} must be {span}; got {value!r}")
    return value


def at_most_one(**options: Any) -> None:
    if all(value is not None for value in options.values()):
        raise ValueError(f"give {' or '.join(options)}, not both: each determines the other")
