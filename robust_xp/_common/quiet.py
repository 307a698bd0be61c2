"""Ignore another library's warnings in one thread, where `catch_warnings` would do so in all."""

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

_quiet = ContextVar("quiet", default=False)


class _MatchesWhenQuiet(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return _quiet.get()


class _AnyWarningWhenQuiet(Warning, metaclass=_MatchesWhenQuiet):
    """A filter for this category matches every warning inside `quietly`, and none elsewhere."""


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    filters: Any = warnings.filters
    entry, token = ("ignore", None, _AnyWarningWhenQuiet, None, 0), _quiet.set(True)
    filters.insert(0, entry)
    try:
        yield
    finally:
        _quiet.reset(token)
        with contextlib.suppress(ValueError):
            filters.remove(entry)
