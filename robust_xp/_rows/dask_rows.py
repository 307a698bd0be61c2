"""Rows of Dask arrays: each partition runs a pass of its own, and Dask adds up the results."""

import functools
import itertools
import uuid
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.callbacks import Callback

from robust_xp._backends import Array, backend_of, host, namespace_of, to_host
from robust_xp._backends.dask.devices import at_home, block_prototype, brought_home, with_home
from robust_xp._backends.trees import add, leaves, tree_map
from robust_xp._common.progress import count_pass, showing, tick
from robust_xp._rows.source import ArrayRows, Combine, Kernel, Rows, RowSource

_FAN_IN = 8
_LAST_DIGITS = {"float64": 1024, "float32": 2}
"""A source that adds up in another order moves a value by up to so many units of its last digit."""


class _Sealed:
    """Keeps Dask from looking inside a value for tasks, or hashing it."""

    def __init__(self, value: Any, marks: dict[int, Any] | None = None) -> None:
        self.value, self.marks = value, marks or {}
        """The `_marks` of the partitions that a result is from, by their first rows."""


class _Work(_Sealed):
    def __init__(self, function: Any, home: Array) -> None:
        super().__init__(function)
        self.home = home
        """An empty block. Wherever Dask sends the function, it is on the device of its arrays."""


def _changed(start: int) -> ValueError:
    return ValueError(
        f"the data changed between two passes, in the partition from row {start:,}. Dask computes "
        "them anew for each, so seed any random numbers, or call persist() on the data first"
    )


def _marks(rows: Rows) -> list[tuple[int, int]]:
    """Sums of bit patterns, over all rows and over every other one, each with its leeway."""
    bk, arrays = backend_of(rows.y), leaves(rows)
    arrays += [a[:, ::2, :1] if a.ndim == 3 else a[:, ::2] for a in arrays]
    return [
        (int(bk.memory.checksum(a)), a.size * _LAST_DIGITS.get(str(a.dtype), 0))
        for a in arrays
        if bk.memory.checksums
    ]


def _on_partition(work: _Work, start: int, length: int, marked: bool, *blocks: Any) -> _Sealed:
    rows = Rows(*(host.plain_array(b) if host.is_masked(b) else b for b in blocks))
    if any(block.shape[1] != length for block in leaves(rows)):
        raise _changed(start)
    rows = brought_home(work.home, rows)
    with backend_of(rows.y).memory.working_on(rows.y), showing(False, ""):
        value = work.value(ArrayRows(rows, streams=True, offset=start))
        return _Sealed(value, {start: _marks(rows)} if marked else None)


def _combined(combine: _Work, *results: _Sealed) -> _Sealed:
    marks = {start: marks for result in results for start, marks in result.marks.items()}
    values = (brought_home(combine.home, result.value) for result in results)
    with backend_of(combine.home).memory.working_on(combine.home):
        return _Sealed(functools.reduce(combine.value, values), marks)


def _opened(result: _Sealed) -> Any:
    return result.value


class _Partition(NamedTuple):
    start: int
    stop: int
    blocks: tuple[Any, ...]


class DaskRows(RowSource):
    streams = True

    def __init__(self, rows: Rows) -> None:
        self.n, self.weighted = rows.y.shape[-1], rows.weights is not None
        self._rows, self.counted = rows, rows.counts is not None
        self._marks: dict[int, Any] = {}
        self._home, lengths = block_prototype(rows.y), rows.X.chunks[1]

        def aligned(array: Array) -> Array:
            return at_home(array.rechunk(((1,), lengths, *((size,) for size in array.shape[2:]))))

        # Not optimised one by one, which would give X and y each their own read of a common source.
        blocks = [
            [None] * len(lengths) if a is None else aligned(a).to_delayed(False).ravel()
            for a in rows
        ]
        edges = itertools.pairwise(itertools.accumulate(lengths, initial=0))
        self._partitions = [
            _Partition(start, stop, parts)
            for (start, stop), parts in zip(edges, zip(*blocks, strict=True), strict=True)
            if stop > start
        ]

    def _sealed(self, function: Any) -> Any:
        work = _Work(function, self._home)
        return dask.delayed(work, name=f"sealed-{uuid.uuid4().hex}", traverse=False)

    def _task(self, work: Any, partition: _Partition, marked: bool = True) -> Any:
        start, stop, blocks = partition
        return dask.delayed(_on_partition)(work, start, stop - start, marked, *blocks)

    def _compute(self, tasks: list[Any], combine: Combine) -> Any:
        """One pass. Results are joined in a fixed tree, so the sum does not depend on timing."""
        count_pass()
        join = self._sealed(combine)
        while len(tasks) > 1:
            starts = range(0, len(tasks), _FAN_IN)
            tasks = [dask.delayed(_combined)(join, *tasks[i : i + _FAN_IN]) for i in starts]
        with Callback(posttask=lambda *_: tick()):
            result = tasks[0].compute()
        for start, marks in result.marks.items():
            first = self._marks.setdefault(start, marks)
            for (now, leeway), (before, _) in zip(marks, first, strict=True):
                if min((now - before) % 2**64, (before - now) % 2**64) > leeway:
                    raise _changed(start)
        return brought_home(self._home, result.value)

    def reduce(self, kernel: Kernel, combine: Combine = add, *, min_rows: int = 0) -> Any:
        work = self._sealed(lambda rows: rows.reduce(kernel, combine, min_rows=min_rows))
        return self._compute([self._task(work, part) for part in self._partitions], combine)

    def map(self, kernel: Kernel) -> Array:
        """Lazy. The kernel must return a single array."""

        def one_row(array: Array) -> Array:
            like = block_prototype(array)
            with backend_of(like).memory.working_on(like):
                return backend_of(like).full((1, 1, *array.shape[2:]), 0, like)

        def work(rows: ArrayRows) -> Array:
            return rows.map(kernel)

        blocks = tree_map(one_row, self._rows)
        meta = _on_partition(_Work(work, self._home), 0, 1, False, *blocks).value
        sealed = self._sealed(work)
        parts = [
            da.from_delayed(
                dask.delayed(_opened)(self._task(sealed, part, marked=False)),
                (*meta.shape[:-1], part.stop - part.start),
                meta=meta[..., :0],
            )
            for part in self._partitions
        ]
        return with_home(da.concatenate(parts, axis=-1), self._home)

    def gather(self, kernel: Kernel) -> Array:
        return self.reduce(kernel, lambda a, b: namespace_of(a).concat([a, b], axis=-1))

    def take(self, index: Array) -> Rows:
        positions = to_host(index)[0]
        order = np.argsort(positions, kind="stable")
        positions = positions[order]

        def fetch(rows: ArrayRows, wanted: Any) -> Rows:
            return rows.take(rows.backend.asarray(wanted[None, :], rows.rows.y))

        def join(a: Rows, b: Rows) -> Rows:
            return tree_map(lambda x, y: namespace_of(x).concat([x, y], axis=1), a, b)

        tasks = []
        for part in self._partitions:
            first, last = np.searchsorted(positions, (part.start, part.stop))
            if last > first:
                work = functools.partial(fetch, wanted=positions[first:last] - part.start)
                tasks.append(self._task(self._sealed(work), part))
        back = backend_of(index).asarray(np.argsort(order)[None, :], index)
        return tree_map(lambda a: backend_of(a).pick(a, back), self._compute(tasks, join))
