"""Dask arrays, as far as they are handled whole: shapes, labels and lazy per-row results.

The kernels never see them. They run on the blocks, through `DaskRows`.
"""

import functools
import math
from typing import Any

import array_api_compat.dask.array
import dask
import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array

from robust_xp._backends import host
from robust_xp._backends.base import Backend
from robust_xp._backends.placement import Storage
from robust_xp._backends.registry import backend_of, to_host
from robust_xp._backends.trees import Array


def block_prototype(array: Array) -> Array:
    """An empty array of the kind that the blocks are."""
    meta = meta_from_array(array)
    return np.asarray(meta) if isinstance(meta, np.ndarray) else meta


def shuffles_in(collection: Any) -> frozenset[str]:
    """The shuffles that hand over rows as they happen to arrive, each known by its barrier."""
    names = (str(key[0] if isinstance(key, tuple) else key) for key in collection.__dask_graph__())
    return frozenset(name for name in names if name.startswith(("barrier-", "shuffle-barrier-")))


def _block_lengths(array: Array) -> list[Any]:
    blocks = array.to_delayed().reshape(array.numblocks[0], -1)[:, 0]
    return [dask.delayed(len)(block) for block in blocks]


class DaskBackend(Backend):
    name = "dask"

    def __init__(self) -> None:
        super().__init__(array_api_compat.dask.array)

    def device(self, like: Array) -> Any:
        return None

    def to_host(self, array: Array) -> Any:
        return to_host(array.compute())

    def asarray(self, values: Any, like: Array, dtype: Any = None) -> Array:
        inner = block_prototype(like)
        return da.from_array(backend_of(inner).asarray(values, inner, dtype), name=False)

    def prototype(self, array: Array, single: bool) -> Array:
        inner = block_prototype(array)
        return backend_of(inner).prototype(inner, single)

    def constant_column(self, level: Array, y: Array) -> Array:
        return da.ones_like(y, dtype=level.dtype)[:, None] * level

    def with_known_shapes(self, arrays: dict[str, Array]) -> dict[str, Array]:
        """Count the rows of blocks that come from a data frame, for all arrays in one pass."""
        if len({shuffles_in(array) for array in arrays.values()} - {frozenset()}) > 1:
            raise ValueError(
                "the arrays come from different shuffles of a Dask frame, so their rows may not "
                "belong together; pass the frame's own columns, or call persist() on it first"
            )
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

    def storage(self, X: Array, y: Array, rank: int) -> Storage:
        if rank:
            raise ValueError(
                "Dask arrays cannot have leading batch axes: X must be (n, k) and y (n,). "
                "Fit the problems one at a time"
            )
        return Storage(streams=True)

    def cluster_codes(self, groups: Any, like: Array, drop: bool = False) -> tuple[Array, int]:
        if not isinstance(groups, da.Array):
            return super().cluster_codes(groups, like, drop)
        groups = self.with_known_shapes({"groups": groups})["groups"]
        blocks = dask.compute(*map(dask.delayed(host.distinct_labels), groups.to_delayed().ravel()))
        distinct = host.distinct_labels(np.concatenate([labels for labels, _ in blocks]))[0]
        if not drop and any(missing for _, missing in blocks):
            raise ValueError(
                "groups has a missing label; give every row a cluster, or leave it out"
            )
        codes = functools.partial(host.positions_among, distinct)
        return groups.map_blocks(codes, meta=np.empty(0, np.int64)), len(distinct)
