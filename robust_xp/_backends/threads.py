"""NumPy's threads: blocks and chunks go to a pool, and BLAS is held to one thread meanwhile.

How work is divided never depends on the number of threads, and so neither does any result.
"""

import collections
import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import threadpoolctl

_allowed = contextvars.ContextVar("threads", default=1)


@functools.cache
def _blas() -> list[Any]:
    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="robust_xp")


class _BlasLimit:
    """BLAS's limit belongs to the process, so the first fit sets it and the last restores it."""

    def __init__(self) -> None:
        self.lock, self.fits = threading.Lock(), 0
        self.before: list[int] = []

    def __enter__(self) -> list[int]:
        with self.lock:
            if not self.fits:
                self.before = [library.get_num_threads() for library in _blas()]
                self._set([1] * len(self.before))
            self.fits += 1
            return self.before

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.fits -= 1
            if not self.fits:
                self._set(self.before)

    def _set(self, counts: list[int]) -> None:
        for library, count in zip(_blas(), counts, strict=True):
            library.set_num_threads(count)


_limit = _BlasLimit()
_inside = contextvars.ContextVar("inside_a_fit", default=False)


def _after_fork() -> None:
    _pool.cache_clear()
    _limit.lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    return min(cores or 1, int(asked)) if asked.isdecimal() and int(asked) else cores or 1


@contextlib.contextmanager
def using_cores() -> Iterator[None]:
    """Use as many threads as BLAS may, which is where the usual limits are set."""
    if _inside.get():
        yield
        return
    with _limit as before:
        tokens = _inside.set(True), _allowed.set(min([_cores(), *before]))
        try:
            yield
        finally:
            _inside.reset(tokens[0])
            _allowed.reset(tokens[1])


def _alone(function: Callable[[Any], Any], item: Any) -> Any:
    _allowed.set(1)  # A task that waited for the pool from inside it could wait for ever.
    return function(item)


def in_order(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """`map`, on the pool. Few items are under way at a time, which bounds the memory."""
    threads = _allowed.get()
    if threads == 1:
        yield from map(function, items)
        return
    pending: collections.deque[Future[Any]] = collections.deque()
    try:
        for item in items:
            run = contextvars.copy_context().run
            pending.append(_pool(threads).submit(run, _alone, function, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for task in pending:
            task.cancel()
