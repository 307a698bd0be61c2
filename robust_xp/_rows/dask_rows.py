"""Rows of Dask arrays: each partition runs a pass of its own, and Dask adds up the results."""

import functools
import itertools
import math
import uuid
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.callbacks import Callback

from robust_xp._backends import LibraryArray, backend_of, host, namespace_of, to_host
from robust_xp._backends.dask.devices import at_home, block_prototype, brought_home, with_home
from robust_xp._backends.trees import add, leaves, tree_map
from robust_xp._common.progress import count_pass, showing, tick
from robust_xp._rows.source import ArrayRows, Combine, Kernel, Rows, RowSource

_FAN_IN = 8
"""The results that one task joins."""
_LAST_DIGITS = {"float64": 1024, "float32": 2}
"""A source that adds up in another order moves a value by up to so many units of its last digit."""


class _Checksum(NamedTuple):
    total: int
    tolerance: int

    def differs_from(self, other: "_Checksum") -> bool:
        difference = (self.total - other.total) % 2**64  # The sums wrap around.
        return min(difference, 2**64 - difference) > self.tolerance


class Sealed:
    """Keeps Dask from looking inside a value for tasks, or hashing it."""

    def __init__(self, value: Any, checksums: dict[int, list[_Checksum]] | None = None) -> None:
        self.value = value
        self.checksums = checksums or {}
        """Of the partitions that a result is from, by their first rows."""

    def delayed(self) -> Any:
        """As one node of a graph, which any number of tasks may take."""
        return dask.delayed(self, name=f"sealed-{uuid.uuid4().hex}", traverse=False)


class BlockWork(Sealed):
    def __init__(self, function: Any, home: LibraryArray) -> None:
        super().__init__(function)
        self.home = home
        """An empty block. Wherever Dask sends the function, it is on the device of its arrays."""


def _changed(start: int) -> ValueError:
    return ValueError(
        f"the data changed between two passes, in the partition from row {start:,}. Dask computes "
        "them anew for each, so seed any random numbers, or call persist() on the data first"
    )


def _checksums(rows: Rows) -> list[_Checksum]:
    """Sums of bit patterns, over all rows and, to notice a new order, over every other one."""
    memory, arrays = backend_of(rows.y).memory, leaves(rows)
    if not memory.checksums:
        return []
    arrays += [a[:, ::2, :1] if a.ndim == 3 else a[:, ::2] for a in arrays]
    return [
        _Checksum(
            total=int(memory.checksum(a)),
            tolerance=math.prod(a.shape) * _LAST_DIGITS.get(str(a.dtype), 0),
        )
        for a in arrays
    ]


def _on_partition(work: BlockWork, start: int, length: int, checked: bool, *blocks: Any) -> Sealed:
    rows = Rows._make(map(host.unmasked, blocks))
    if any(block.shape[1] != length for block in leaves(rows)):
        raise _changed(start)
    rows = brought_home(work.home, rows)
    with backend_of(rows.y).memory.working_on(rows.y), showing(False, ""):
        value = work.value(ArrayRows(rows, streams=True, offset=start))
        return Sealed(value, {start: _checksums(rows)} if checked else None)


def _combined(combine: BlockWork, *results: Sealed) -> Sealed:
    checksums = {start: sums for result in results for start, sums in result.checksums.items()}
    values = (brought_home(combine.home, result.value) for result in results)
    with backend_of(combine.home).memory.working_on(combine.home):
        return Sealed(functools.reduce(combine.value, values), checksums)


def opened(result: Sealed) -> Any:
    return result.value


class _Partition(NamedTuple):
    start: int
    stop: int
    blocks: tuple[Any, ...]


class DaskRows(RowSource):
    streams = True

    def __init__(self, rows: Rows) -> None:
        self.n = rows.y.shape[-1]
        self.weighted, self.counted = rows.weights is not None, rows.counts is not None
        self._rows = rows
        self._first_checksums: dict[int, list[_Checksum]] = {}
        self._home = block_prototype(rows.y)
        X: LibraryArray = rows.X
        lengths = X.chunks[1]

        def aligned(array: LibraryArray) -> LibraryArray:
            return at_home(array.rechunk(((1,), lengths, *((size,) for size in array.shape[2:]))))

        # Not optimised one by one, which would give X and y each their own read of a common source.
        blocks = [
            [None] * len(lengths) if a is None else aligned(a).to_delayed(False).ravel()
            for a in rows
        ]
        edges = itertools.pairwise(itertools.accumulate(lengths, initial=0))
        self._partitions = [
            _Partition(start=start, stop=stop, blocks=parts)
            for (start, stop), parts in zip(edges, zip(*blocks, strict=True), strict=True)
            if stop > start
        ]

    def _sealed(self, function: Any) -> Any:
        return BlockWork(function, self._home).delayed()

    def _task(self, work: Any, partition: _Partition, checked: bool = True) -> Any:
        start, length = partition.start, partition.stop - partition.start
        return dask.delayed(_on_partition)(work, start, length, checked, *partition.blocks)

    def _compute(self, tasks: list[Any], combine: Combine) -> Any:
        """One pass. Results are joined in a fixed tree, so the sum does not depend on timing."""
        count_pass()
        join = self._sealed(combine)
        while len(tasks) > 1:
            starts = range(0, len(tasks), _FAN_IN)
            tasks = [dask.delayed(_combined)(join, *tasks[i : i + _FAN_IN]) for i in starts]
        with Callback(posttask=lambda *_: tick()):
            result = tasks[0].compute()
        for start, checksums in result.checksums.items():
            first = self._first_checksums.setdefault(start, checksums)
            if any(map(_Checksum.differs_from, checksums, first)):
                raise _changed(start)
        return brought_home(self._home, result.value)

    def reduce(self, kernel: Kernel, combine: Combine = add, *, min_rows: int = 0) -> Any:
        work = self._sealed(lambda rows: rows.reduce(kernel, combine, min_rows=min_rows))
        return self._compute([self._task(work, part) for part in self._partitions], combine)

    def map(self, kernel: Kernel) -> LibraryArray:
        """Lazy. The kernel must return a single array."""

        def one_row(array: LibraryArray) -> LibraryArray:
            like = block_prototype(array)
            with backend_of(like).memory.working_on(like):
                return backend_of(like).full((1, 1, *array.shape[2:]), 0, like)

        def work(rows: ArrayRows) -> LibraryArray:
            return rows.map(kernel)

        blocks = tree_map(one_row, self._rows)
        meta = _on_partition(BlockWork(work, self._home), 0, 1, False, *blocks).value
        sealed = self._sealed(work)
        parts = [
            da.from_delayed(
                dask.delayed(opened)(self._task(sealed, part, checked=False)),
                (*meta.shape[:-1], part.stop - part.start),
                meta=meta[..., :0],
            )
            for part in self._partitions
        ]
        return with_home(da.concatenate(parts, axis=-1), self._home)

    def gather(self, kernel: Kernel) -> LibraryArray:
        return self.reduce(kernel, lambda a, b: namespace_of(a).concat([a, b], axis=-1))

    def take(self, index: LibraryArray) -> Rows:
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
