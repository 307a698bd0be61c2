"""A batch of Dask arrays: each chunk of its members, with all their rows, is a task of its own.

What a task gives for each member comes to the client. What it gives for each row stays lazy.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.callbacks import Callback

from robust_xp._backends import LibraryArray, backend_of, host, namespace_of
from robust_xp._backends.dask.devices import at_home, block_prototype, brought_home, with_home
from robust_xp._backends.trees import leaves, tree_map
from robust_xp._common.progress import showing, tick
from robust_xp._rows.batches import batch_shape
from robust_xp._rows.dask_rows import BlockWork, Sealed, opened
from robust_xp._rows.source import Rows

Work = Callable[[Rows, Any], Any]
"""A function of a chunk's rows, and of its part of a tree of arrays that have the batch's axes."""


def _with_whole_rows(array: LibraryArray, rank: int) -> LibraryArray:
    """Where rows are joined, the members are divided further, to keep the size of a chunk."""
    if all(count == 1 for count in array.numblocks[rank:]):
        return array
    return array.rechunk({axis: "auto" if axis < rank else -1 for axis in range(array.ndim)})


def _on_chunk(work: BlockWork, own: Sealed, *blocks: Any) -> Sealed:
    rows = Rows._make(map(host.unmasked, blocks))
    rows, per_member = brought_home(work.home, (rows, own.value))
    bk = backend_of(rows.y)
    with bk.memory.working_on(rows.y), showing(False, ""):
        # Dask's chunks may be transposed views, on which every pass would be slow.
        rows = tree_map(bk.memory.copy, rows)
        return Sealed(bk.programs.compiled(work.value)(rows, per_member))


class _Chunks:
    def __init__(self, rows: Rows, per_member: Any) -> None:
        rank = rows.y.ndim - 1
        self._per_member, self.home = per_member, block_prototype(rows.y)
        rows = tree_map(lambda array: _with_whole_rows(array, rank), rows)
        arrays: list[LibraryArray] = leaves(rows)
        self.sizes = [
            max([(size,), *(a.chunks[axis] for a in arrays if a.shape[axis] > 1)], key=len)
            for axis, size in enumerate(batch_shape(rows, per_member, rank=rank))
        ]
        """Along each axis of the batch, the finest division that any array has."""
        self._edges = [(0, *itertools.accumulate(own)) for own in self.sizes]

        def blocks(array: LibraryArray) -> np.ndarray:
            chunks = {axis: own for axis, own in enumerate(self.sizes) if array.shape[axis] > 1}
            # Not optimised one by one, which would give each array its own read of a common source.
            found = at_home(array.rechunk(chunks)).to_delayed(optimize_graph=False)
            return np.broadcast_to(found.reshape(found.shape[:rank]), self.grid)

        self._blocks = tree_map(blocks, rows)

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(map(len, self.sizes))

    def _members(self, place: tuple[int, ...]) -> Any:
        def part(array: LibraryArray) -> LibraryArray:
            key = (
                slice(None) if size == 1 else slice(own[at], own[at + 1])
                for size, own, at in zip(array.shape, self._edges, place, strict=False)
            )
            return array[(*key, ...)]

        return tree_map(part, self._per_member)

    def tasks(self, work: Work) -> dict[tuple[int, ...], Any]:
        """By their places in the grid. Chunks without members have none."""
        sealed = BlockWork(work, self.home).delayed()
        return {
            place: dask.delayed(_on_chunk)(
                sealed,
                Sealed(self._members(place)).delayed(),
                *(None if own is None else own[place] for own in self._blocks),
            )
            for place in np.ndindex(self.grid)
            if math.prod(self.shape_at(place))
        }

    def shape_at(self, place: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(own[at] for own, at in zip(self.sizes, place, strict=True))


def _joined(parts: dict[tuple[int, ...], LibraryArray], axis: int = 0) -> LibraryArray:
    """The arrays at the places of a grid, as one."""
    if () in parts:
        return parts[()]
    slabs = [
        _joined({place[1:]: part for place, part in slab}, axis + 1)
        for _, slab in itertools.groupby(parts.items(), lambda item: item[0][0])
    ]
    return namespace_of(slabs[0]).concat(slabs, axis=axis)


def for_each_member(work: Work, rows: Rows, per_member: Any) -> Any:
    """What `work` gives, computed and joined along the axes of the batch."""
    chunks = _Chunks(rows, per_member)
    tasks = chunks.tasks(work)
    with Callback(posttask=lambda *_: tick()):
        results = dask.compute(*tasks.values())
    values = (brought_home(chunks.home, result.value) for result in results)
    return tree_map(lambda *parts: _joined(dict(zip(tasks, parts, strict=True))), *values)


def for_each_row(work: Work, rows: Rows, per_member: Any, like: LibraryArray) -> LibraryArray:
    """Lazy, for `work` that gives one (..., n) array with the dtype of `like`."""
    chunks, n = _Chunks(rows, per_member), rows.y.shape[-1]
    meta = backend_of(like).full((0,) * rows.y.ndim, 0, like)
    lazy = functools.partial(da.from_delayed, meta=meta)
    parts = {
        place: lazy(dask.delayed(opened)(task), (*chunks.shape_at(place), n))
        for place, task in chunks.tasks(work).items()
    }
    return with_home(_joined(parts), chunks.home)
