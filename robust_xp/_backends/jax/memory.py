"""JAX's arrays never change, but they may be sharded, traced, or donated and so deleted."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.jax import on_numpy, shards, tracing
from robust_xp._backends.parts.memory import COPY_UP_TO_ELEMENTS, Memory

_MOST_COPIED = 2**26
"""Elements of the largest X that a fit copies, to pad it and to outlive its donation."""


class JaxMemory(Memory):
    placement_of = staticmethod(shards.placement_of)

    def working_on(self, like: LibraryArray) -> contextlib.AbstractContextManager[Any]:
        return tracing.own_settings()

    def default_float(self, like: LibraryArray) -> Any:
        return jax.dtypes.canonicalize_dtype(jnp.float64)

    def placed(self, values: Any, like: LibraryArray) -> LibraryArray:
        return jax.device_put(values, like.sharding if like.committed else None)

    def constant_column(self, level: LibraryArray, y: LibraryArray) -> LibraryArray:
        return jnp.ones_like(y, dtype=level.dtype)[..., None] * level  # Sharded as y is.

    def key_words(self, seed: LibraryArray) -> LibraryArray | None:
        """Two int32 words from a key, a raw key or an integer; None from anything else."""
        if jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
            if seed.ndim:
                return None
            seed = jax.random.key_data(seed)[-2:]
        elif seed.ndim == 0 and jnp.issubdtype(seed.dtype, jnp.integer):
            high = seed >> 32 if seed.dtype.itemsize == 8 else jnp.zeros_like(seed)
            seed = jnp.stack([high, seed]).astype(jnp.uint32)
        if seed.shape != (2,) or seed.dtype != jnp.uint32:
            return None
        return lax.bitcast_convert_type(seed, jnp.int32)

    def cluster_codes(
        self, groups: Any, like: LibraryArray, drop: bool = False
    ) -> tuple[LibraryArray, int]:
        if not self.bk.is_traced(groups):
            return super().cluster_codes(groups, like, drop)
        # The labels cannot be seen, so there may be as many as there are rows.
        return jnp.searchsorted(jnp.sort(groups.ravel()), groups), groups.size

    def crossed_codes(
        self, first: LibraryArray, second: LibraryArray, bound: int
    ) -> tuple[LibraryArray, int]:
        # A number for each possible pair might not fit 32 bits.
        if not self.bk.is_traced(first, second):
            pairs = np.asarray(first, np.int64) * bound + np.asarray(second)
            return self.cluster_codes(pairs, first)
        order = jnp.lexsort((second, first))
        new = (jnp.diff(first[order]) != 0) | (jnp.diff(second[order]) != 0)
        codes = jnp.zeros_like(first).at[order[1:]].set(jnp.cumsum(new, dtype=first.dtype))
        return codes, first.size

    def copy(self, array: LibraryArray) -> LibraryArray:
        return array

    def owned(self, array: LibraryArray) -> LibraryArray:
        if not tracing.is_direct(array):
            return array
        if array.size > COPY_UP_TO_ELEMENTS and on_numpy.is_direct_on_one_cpu(array):
            # JAX neither donates nor frees memory that NumPy has a view of, so no copy is needed.
            return on_numpy.on_same_device(np.asarray(array), array)
        return (
            jax.device_put(array, may_alias=False) if array.is_fully_addressable else array.copy()
        )

    frozen = owned

    def is_borrowed(self, X: LibraryArray) -> bool:
        return X.size > _MOST_COPIED

    def is_deleted(self, array: LibraryArray) -> bool:
        return not self.bk.is_traced(array) and array.is_deleted()
