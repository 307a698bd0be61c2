"""Dask arrays, as far as they are handled whole: shapes, labels and lazy per-row results.

The kernels never see them. They run on the blocks, through `DaskRows`.
"""

import contextlib
import functools
import math
import operator
from typing import Any

import array_api_compat.dask.array
import dask
import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array

from robust_xp._backends import host
from robust_xp._backends.array import LibraryArray
from robust_xp._backends.base import Backend
from robust_xp._backends.dask.devices import (
    at_home,
    block_prototype,
    found_home,
    is_on_gpu,
    with_home,
)
from robust_xp._backends.namespace import Namespace
from robust_xp._backends.parts.memory import Memory
from robust_xp._backends.placement import Placement
from robust_xp._backends.registry import any_seen, backend_of, to_host
from robust_xp._backends.trees import leaves, tree_map

_MOST_IN_A_MEMBER = 2**27
"""Elements: a gigabyte in float64."""


def shuffles_in(collection: Any) -> frozenset[str]:
    """The shuffles that hand over rows as they happen to arrive, each known by its barrier."""
    names = (str(key[0] if isinstance(key, tuple) else key) for key in collection.__dask_graph__())
    return frozenset(name for name in names if name.startswith(("barrier-", "shuffle-barrier-")))


def _block_lengths(array: LibraryArray) -> list[Any]:
    blocks = array.to_delayed().reshape(array.numblocks[0], -1)[:, 0]
    return [dask.delayed(len)(block) for block in blocks]


def _counted(arrays: dict[str, LibraryArray]) -> dict[str, LibraryArray]:
    """Count the rows of blocks that come from a data frame, for all arrays in one pass."""
    unknown = {name: a for name, a in arrays.items() if a.ndim and math.isnan(a.shape[0])}
    (lengths,) = dask.compute({name: _block_lengths(a) for name, a in unknown.items()})
    known = {
        name: da.Array(
            a.dask, a.name, (tuple(lengths[name]), *a.chunks[1:]), meta=meta_from_array(a)
        )
        for name, a in unknown.items()
    }
    known = arrays | known
    return {
        name: a.copy().compute_chunk_sizes() if math.isnan(a.size) else a
        for name, a in known.items()
    }


def _with_host_blocks(array: LibraryArray) -> LibraryArray:
    array = at_home(array)
    if not is_on_gpu(array._meta):
        return array
    return array.map_blocks(to_host, meta=np.empty((0,) * array.ndim, array.dtype))


def _with_copied_blocks(array: LibraryArray) -> LibraryArray:
    """A view would keep the whole of the block that it is cut from."""
    return at_home(array.map_blocks(operator.methodcaller("copy"), meta=array._meta))


class DaskMemory(Memory):
    def working_on(self, like: LibraryArray) -> contextlib.AbstractContextManager[Any]:
        inner = block_prototype(like)
        if is_on_gpu(inner):
            return backend_of(inner).memory.working_on(inner)
        return super().working_on(like)

    def prototype(self, array: LibraryArray, single: bool) -> LibraryArray:
        inner = block_prototype(array)
        return backend_of(inner).memory.prototype(inner, single)

    def constant_column(self, level: LibraryArray, y: LibraryArray) -> LibraryArray:
        return with_home(da.ones_like(y, dtype=level.dtype), level)[..., None] * level

    def with_known_shapes(self, arrays: dict[str, LibraryArray]) -> dict[str, LibraryArray]:
        """Also with all blocks on one GPU, if any are on a GPU."""
        if len({shuffles_in(array) for array in arrays.values()} - {frozenset()}) > 1:
            raise ValueError(
                "the arrays come from different shuffles of a Dask frame, so their rows may not "
                "belong together; pass the frame's own columns, or call persist() on it first"
            )
        arrays = _counted(arrays)
        on_gpu = [array for array in arrays.values() if is_on_gpu(array._meta)]
        if not on_gpu:
            return arrays
        home = found_home(on_gpu[0])
        return {name: with_home(array, home) for name, array in arrays.items()}

    def placement_of(self, X: LibraryArray, y: LibraryArray, rank: int) -> Placement:
        if rank and math.prod(X.shape[-2:]) > _MOST_IN_A_MEMBER:
            raise ValueError(
                f"each fit of a batch of Dask arrays is made by one worker, and an X of shape "
                f"{X.shape[-2:]} is too large for that. Fit the problems one at a time"
            )
        return Placement(streams=not rank)

    def cluster_codes(
        self, groups: Any, like: LibraryArray, drop: bool = False
    ) -> tuple[LibraryArray, int]:
        if not isinstance(groups, da.Array):
            return super().cluster_codes(groups, like, drop)
        groups = _with_host_blocks(_counted({"groups": groups})["groups"])
        blocks = dask.compute(*map(dask.delayed(host.distinct_labels), groups.to_delayed().ravel()))
        distinct = host.distinct_labels(np.concatenate([labels for labels, _ in blocks]))[0]
        host.warn_of_rounded_labels(distinct)
        if not drop and any(missing for _, missing in blocks):
            raise ValueError(
                "groups has a missing label; give every row a cluster, or leave it out"
            )
        codes = functools.partial(host.positions_among, distinct)
        lazy_codes = groups.map_blocks(codes, meta=np.empty(0, np.int64))
        return self.bk.asarray(lazy_codes, like), len(distinct)

    def computed_once(self, arrays: Any) -> Any:
        copies = map(_with_copied_blocks, leaves(arrays))
        kept = iter(dask.persist(*copies, optimize_graph=False))
        return tree_map(lambda own: with_home(next(kept), block_prototype(own)), arrays)

    def in_memory(self, arrays: Any) -> Any:
        found = dask.compute(*map(at_home, leaves(arrays)), optimize_graph=False)
        plain = map(host.unmasked, found)
        return tree_map(lambda _: next(plain), arrays)

    def handed_over(self, array: LibraryArray) -> LibraryArray:
        return at_home(array)


class DaskBackend(Backend):
    def __init__(self) -> None:
        super().__init__("dask", Namespace(array_api_compat.dask.array))
        self.memory = DaskMemory(self)

    def maybe(self, flags: LibraryArray, *, rare: bool = False, wait: bool = True) -> bool:
        return not wait or any_seen(flags)

    def device(self, like: LibraryArray) -> Any:
        return None

    def to_host(self, array: LibraryArray) -> Any:
        return to_host(_with_host_blocks(array).compute())

    def asarray(self, values: Any, like: LibraryArray, dtype: Any = None) -> LibraryArray:
        """`values` may be lazy already, and `like` may be an array of the kind of the blocks."""
        inner = block_prototype(like) if isinstance(like, da.Array) else like
        if not isinstance(values, da.Array):
            with backend_of(inner).memory.working_on(inner):
                values = da.from_array(backend_of(inner).asarray(values, inner, dtype), name=False)
        values = with_home(values, inner)
        return values if dtype is None else values.astype(dtype)
