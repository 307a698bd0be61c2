"""Segments on JAX, which can scatter, and sort by two keys."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.parts.segments import Segments


class JaxSegments(Segments):
    def sum(self, values: LibraryArray, codes: LibraryArray, segments: int) -> LibraryArray:
        return jnp.zeros((*values.shape[:-1], segments), values.dtype).at[..., codes].add(values)

    def adder(self, codes: LibraryArray, segments: int) -> Callable[[LibraryArray], LibraryArray]:
        return functools.partial(self.sum, codes=codes, segments=segments)

    def order(self, values: LibraryArray, codes: LibraryArray) -> LibraryArray:
        parts = jnp.broadcast_arrays(codes, values, self.bk.arange(codes.shape[0], codes))
        return lax.sort(parts, num_keys=2)[-1]

    def min(
        self, values: LibraryArray, codes: LibraryArray, segments: int, ceiling: int
    ) -> LibraryArray:
        return jnp.full(segments, ceiling, values.dtype).at[codes].min(values)
