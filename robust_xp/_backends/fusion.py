"""The mark for functions that a GPU should run in few launches. Only CuPy acts on it."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

fuser: ContextVar[Callable[..., Any] | None] = ContextVar("fuser", default=None)
"""Set by a backend that fuses, for as long as it is at work."""

carried: dict[type, int] = {}
"""For a kind of named tuple, the position of the field that `carry_unseen` named."""


def carry_unseen(record: Any, field: str) -> None:
    """Let fused functions pass on that field of a named tuple, but not use it."""
    carried[record] = record._fields.index(field)


def fused(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Mark a function whose arrays all come from its arguments, and that reads no value of them.

    Arguments and results are arrays, hashable settings, and tuples and records of those.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Value:
        if (run := fuser.get()) is None:
            return function(*arguments, **options)
        return run(function, arguments, options)

    return call
