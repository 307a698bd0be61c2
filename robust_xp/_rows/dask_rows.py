"""Rows of Dask arrays: each partition runs a pass of its own, and Dask adds up the results."""

import functools
import itertools
import uuid
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.callbacks import Callback

from robust_xp._backends import Array, backend_of, host, to_host
from robust_xp._backends.dask_backend import block_prototype
from robust_xp._backends.trees import add, tree_map
from robust_xp._common.progress import count_pass, showing, tick
from robust_xp._rows.source import ArrayRows, Combine, Kernel, Rows, RowSource

_FAN_IN = 8


class _Sealed:
    """Keeps Dask from looking inside a value for tasks, or hashing it."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _sealed(value: Any) -> Any:
    return dask.delayed(_Sealed(value), name=f"sealed-{uuid.uuid4().hex}", traverse=False)


def _on_partition(work: _Sealed, start: int, *blocks: Array | None) -> _Sealed:
    rows = Rows(*(host.plain_array(b) if host.is_masked(b) else b for b in blocks))
    with backend_of(rows.y).working_on(rows.y), showing(False, ""):
        return _Sealed(work.value(ArrayRows(rows, streams=True, offset=start)))


def _combined(combine: _Sealed, *results: _Sealed) -> _Sealed:
    with np.errstate(all="ignore"):
        return _Sealed(functools.reduce(combine.value, (result.value for result in results)))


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
        self._rows = rows
        lengths = rows.X.chunks[1]

        def aligned(array: Array) -> Array:
            return array.rechunk(((1,), lengths, *((size,) for size in array.shape[2:])))

        # Optimised together, so that X and y from one file share one read of it.
        arrays = iter(dask.optimize(*(aligned(a) for a in rows if a is not None)))
        blocks = [
            [None] * len(lengths) if a is None else next(arrays).to_delayed(False).ravel()
            for a in rows
        ]
        edges = itertools.pairwise(itertools.accumulate(lengths, initial=0))
        self._partitions = [
            _Partition(start, stop, parts)
            for (start, stop), parts in zip(edges, zip(*blocks, strict=True), strict=True)
            if stop > start
        ]

    def _task(self, work: Any, partition: _Partition) -> Any:
        return dask.delayed(_on_partition)(work, partition.start, *partition.blocks)

    def _compute(self, tasks: list[Any], combine: Combine) -> Any:
        """One pass. Results are joined in a fixed tree, so the sum does not depend on timing."""
        count_pass()
        join = _sealed(combine)
        while len(tasks) > 1:
            starts = range(0, len(tasks), _FAN_IN)
            tasks = [dask.delayed(_combined)(join, *tasks[i : i + _FAN_IN]) for i in starts]
        with Callback(posttask=lambda *_: tick()):
            return tasks[0].compute().value

    def reduce(self, kernel: Kernel, combine: Combine = add, *, min_rows: int = 0) -> Any:
        work = _sealed(lambda rows: rows.reduce(kernel, combine, min_rows=min_rows))
        return self._compute([self._task(work, part) for part in self._partitions], combine)

    def map(self, kernel: Kernel) -> Array:
        """Lazy. The kernel must return a single array."""

        def one_row(array: Array) -> Array:
            like = block_prototype(array)
            return backend_of(like).full((1, 1, *array.shape[2:]), 0, like)

        def work(rows: ArrayRows) -> Array:
            return rows.map(kernel)

        meta = _on_partition(_Sealed(work), 0, *tree_map(one_row, self._rows)).value
        sealed = _sealed(work)
        parts = [
            da.from_delayed(
                dask.delayed(_opened)(self._task(sealed, part)),
                (*meta.shape[:-1], part.stop - part.start),
                meta=meta[..., :0],
            )
            for part in self._partitions
        ]
        return da.concatenate(parts, axis=-1)

    def gather(self, kernel: Kernel) -> Array:
        return self.reduce(kernel, lambda a, b: backend_of(a).xp.concat([a, b], axis=-1))

    def take(self, index: Array) -> Rows:
        positions = to_host(index)[0]
        order = np.argsort(positions, kind="stable")
        positions = positions[order]

        def fetch(rows: ArrayRows, wanted: Any) -> Rows:
            return rows.take(rows.backend.asarray(wanted[None, :], rows.rows.y))

        def join(a: Rows, b: Rows) -> Rows:
            return tree_map(lambda x, y: backend_of(x).xp.concat([x, y], axis=1), a, b)

        tasks = []
        for part in self._partitions:
            first, last = np.searchsorted(positions, (part.start, part.stop))
            if last > first:
                work = functools.partial(fetch, wanted=positions[first:last] - part.start)
                tasks.append(self._task(_sealed(work), part))
        back = backend_of(index).asarray(np.argsort(order)[None, :], index)
        return tree_map(lambda a: backend_of(a).pick(a, back), self._compute(tasks, join))
