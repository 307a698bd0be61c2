"""One lock for the work on tables and formulas that is not safe in two threads at once.

pandas sets a warning filter for a moment in many functions, and then puts back the list that it
found. Two threads that do so at once leave the filter in place for good. And Python 3.11's parser
keeps one count of depth for all threads.

It is never held during a fit's arithmetic, nor while Dask computes: Dask's threads take it too.
"""

import ast
import functools
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

TABLE_LOCK = threading.RLock()


def locked(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        with TABLE_LOCK:
            return function(*args, **kwargs)

    return wrapped


@locked
def parse_expression(code: str) -> ast.Expression:
    return ast.parse(code, mode="eval")
