"""Cautions, which are sentences that know their kind, and how they become warnings."""

import contextlib
import inspect
import os
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

from robust_xp._common import stored
from robust_xp._common.status import FitWarning
from robust_xp._common.table_lock import TABLE_LOCK

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class Caution(str):
    """What was found and what to do. Programs should read its `kind`, and not its words."""

    kind: str
    subject: tuple[str, ...]
    """What it is about, such as some columns. Groups share a caution only if they share this."""

    def __new__(cls, text: str, kind: str, subject: tuple[str, ...] = ()) -> "Caution":
        caution = super().__new__(cls, text)
        caution.kind, caution.subject = kind, subject
        return caution

    @property
    def text(self) -> str:
        return str(self)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return stored.reduced("caution", self)


def among(members: Any) -> str:
    """From a flag on the host for each member, the words that say how many of a batch are meant."""
    return _among(members.sum(), members.size) if members.ndim else ""


def _among(count: int, total: int) -> str:
    return f" in {count:,} of {total:,} fits"


Words = Callable[[str], str]
"""A warning's text, from the words that say how many members it is about."""


class Withheld(NamedTuple):
    words: Words
    members: int


_withheld: ContextVar[list[Withheld] | None] = ContextVar("withheld", default=None)


@contextlib.contextmanager
def withholding() -> Iterator[list[Withheld]]:
    """Inside it, warnings go to a list. Unlike a filter of warnings, this is one thread's own."""
    found: list[Withheld] = []
    token = _withheld.set(found)
    try:
        yield found
    finally:
        _withheld.reset(token)


def is_withholding() -> bool:
    return _withheld.get() is not None


def warn(message: str) -> None:
    """Warn at the caller's own line, however deep in the package this is."""
    if (withheld := _withheld.get()) is not None:
        withheld.append(Withheld(words=lambda _: message, members=0))
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    with TABLE_LOCK:  # So that no filter of pandas' in another thread hides it.
        warnings.warn(message, FitWarning, stacklevel=level)


def warn_of_members(members: Any, words: Words) -> None:
    """Warn if any of the flags is true. They are on the host, one for each member."""
    if not members.any():
        return
    if (withheld := _withheld.get()) is not None:
        withheld.append(Withheld(words=words, members=int(members.sum())))
    else:
        warn(words(among(members)))


def warn_once_for_all(withheld: list[Withheld], total: int) -> None:
    """The warnings of several batches, as if their `total` members had been one batch."""
    alike: dict[str, list[Withheld]] = {}
    for warning in withheld:
        alike.setdefault(warning.words(""), []).append(warning)
    for same in alike.values():
        warn(same[0].words(_among(sum(warning.members for warning in same), total)))
