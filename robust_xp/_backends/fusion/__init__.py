"""Many array operations in few launches, for CuPy.

A function marked `fused` is run once on `Lazy` arrays, which record how each element follows from
the arguments (`lazy.py`, `tracer.py`). That record becomes one CUDA kernel (`cuda_source.py`), and
a list of its launches and of the products, solves and sorts between them (`program.py`).
`grid.py` shares the work among threads.

`cupy.fuse` would serve for element-wise work on one shape, but not for the indexing, joins, sums
and small products that lie between. No thread here shares memory with another or waits for one,
so a kernel means the same on a GPU as where its threads run in turn.
"""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

fuser: ContextVar[Callable[..., Any] | None] = ContextVar("fuser", default=None)
"""Set by a backend that fuses, for as long as it is at work."""


carried: dict[type, int] = {}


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
