"""Rows of JAX arrays: a pass is one XLA loop over blocks, however many there are."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from robust_xp._backends import LibraryArray, backend_of
from robust_xp._backends.jax.order import select
from robust_xp._backends.jax.tracing import fori_loop
from robust_xp._backends.trees import add, tree_map
from robust_xp._rows.source import ArrayRows, Block, Combine, Kernel, Rows, RowSource

_ONE_BLOCK_UP_TO = 50_000
"""Only a lone block is whitened once and kept. On more rows, passes use the raw X anyway."""


class JaxRows(ArrayRows):
    def _unpadded(self, start: Any, size: int) -> LibraryArray | None:
        return None if self.length is None else start + jnp.arange(size) < self.length

    def _whole(self) -> Block:
        return Block(rows=self.rows, start=self.offset, live=self._unpadded(0, self.n))

    def _each(self, kernel: Kernel, min_rows: int = 0) -> list[Any]:
        return [kernel(self._whole())]

    def _split(self, min_rows: int = 0) -> tuple[int, int]:
        """The number of blocks, and their one length."""
        whole = self.keeps_views and self.n <= _ONE_BLOCK_UP_TO
        blocks = 1 if whole else max(self.n // max(self.block_rows, min_rows), 1)
        return blocks, -(-self.n // blocks)

    def _block(self, index: Any, size: int, overlap: bool = False) -> Block:
        # The last block reaches back into the one before, and masks what they share.
        start = jnp.minimum(index * size, self.n - size)
        rows = tree_map(lambda a: lax.dynamic_slice_in_dim(a, start, size, axis=1), self.rows)
        live = self._unpadded(start, size)
        if self.n % size and not overlap:
            own = start + jnp.arange(size) >= index * size
            live = own if live is None else live & own
        return Block(rows=rows, start=self.offset + start, live=live)

    def _zeros(self, kernel: Kernel, size: int) -> Any:
        shapes = jax.eval_shape(lambda: kernel(self._block(0, size)))
        return tree_map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)

    def reduce(self, kernel: Kernel, combine: Combine = add, *, min_rows: int = 0) -> Any:
        blocks, size = self._split(min_rows)
        if blocks == 1:
            return kernel(self._whole())
        kernel = jax.jit(kernel)  # Traced once, for its shapes and for the loop.

        def step(index: Any, total: Any) -> Any:
            result = kernel(self._block(index, size))
            if combine is add:
                return add(total, result)
            joined = combine(total, result)
            return tree_map(lambda a, b: jnp.where(index == 0, a, b), result, joined)

        return fori_loop(blocks, step, self._zeros(kernel, size))

    def map(self, kernel: Kernel) -> Any:
        blocks, size = self._split()
        if blocks == 1:
            return kernel(self._whole())
        kernel = jax.jit(kernel)

        def step(index: Any, joined: Any) -> Any:
            block = self._block(index, size, overlap=True)  # Writing twice does no harm.
            start = block.start - self.offset
            return tree_map(
                lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, -1),
                joined,
                kernel(block),
            )

        parts = jax.eval_shape(lambda: kernel(self._block(0, size, overlap=True)))
        empty = tree_map(lambda a: jnp.zeros((*a.shape[:-1], self.n), a.dtype), parts)
        return fori_loop(blocks, step, empty)

    def view(self, transform: Kernel) -> RowSource:
        if self._split()[0] == 1:
            return super().view(transform)
        return RowSource.view(self, transform)


class ShardRows(RowSource):
    """One device's rows, standing for those of all. It exists only inside `spread`."""

    def __init__(self, rows: Rows, axes: Any) -> None:
        self._axes, self._devices = axes, lax.axis_size(axes)
        length = rows.y.shape[-1]
        offset = lax.axis_index(axes).astype(backend_of(rows.y).index_dtype) * length
        self._own = JaxRows(rows, offset=offset)
        self.n = length * self._devices
        self.weighted, self.counted = self._own.weighted, self._own.counted

    def _sum(self, tree: Any) -> Any:
        return lax.psum(tree, self._axes)

    def reduce(self, kernel: Kernel, combine: Combine = add, *, min_rows: int = 0) -> Any:
        own = self._own.reduce(kernel, combine, min_rows=min_rows)
        if combine is add:
            return self._sum(own)
        parts = lax.all_gather(own, self._axes)

        def step(device: LibraryArray, total: Any) -> Any:
            return combine(total, tree_map(lambda a: a[device], parts))

        return lax.fori_loop(1, self._devices, step, tree_map(lambda a: a[0], parts))

    def map(self, kernel: Kernel) -> Any:
        return self._own.map(kernel)

    def gather(self, kernel: Kernel) -> LibraryArray:
        own = self.map(kernel)
        return lax.all_gather(own, self._axes, axis=own.ndim - 1, tiled=True)

    def take(self, index: LibraryArray) -> Rows:
        local = index - self._own.offset
        mine = (local >= 0) & (local < self._own.n)

        def masked(a: LibraryArray) -> LibraryArray:
            kept = jnp.where(mine.reshape(*mine.shape, *[1] * (a.ndim - 2)), a, jnp.zeros_like(a))
            return kept.astype(jnp.int8) if kept.dtype == bool else kept

        return self._sum(tree_map(masked, self._own.take(local)))

    def select(self, kernel: Kernel, ranks: LibraryArray) -> LibraryArray:
        values, counts = self.map(kernel)
        return select(values, ranks, counts, across=self._sum)
