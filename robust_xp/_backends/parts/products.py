"""`bk.products`: the work on blocks of X that depends most on how they lie in memory."""

import functools

import numpy as np

from robust_xp._backends.array import Array, LibraryArray
from robust_xp._backends.core import Part


@functools.cache
def triangle_indices(p: int) -> tuple[LibraryArray, ...]:
    left, right = np.triu_indices(p)
    place = np.zeros((p, p), dtype=np.int64)
    place[left, right] = place[right, left] = np.arange(left.size)
    return left, right, place.ravel()


class Products(Part):
    def triangle(self, p: int, like: Array) -> tuple[Array, ...]:
        """Row and column of each upper-triangle entry, and each entry's place in that list."""
        bk = self.bk
        return tuple(bk.asarray(index, like, bk.index_dtype) for index in triangle_indices(p))

    def with_constant(self, X: Array, centre: Array) -> Array:
        """(B, k + 1, m): ones, then the columns of (B or 1, m, k) less their (B, k) centres."""
        columns = self.xp.matrix_transpose(X) - centre[..., None]
        ones = self.bk.full((columns.shape[0], 1, columns.shape[-1]), 1.0, columns)
        return self.xp.concat([ones, columns], axis=1)

    def column_range(self, block: Array) -> tuple[Array, Array]:
        """Least and greatest value over the rows of (B, m, k); NaN where a column holds one."""
        return self.xp.min(block, axis=-2), self.xp.max(block, axis=-2)
