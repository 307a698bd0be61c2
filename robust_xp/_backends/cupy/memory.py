"""CuPy's devices: work runs on that of the input, and its memory pool sets the size of chunks."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import cupy
import cupyx

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.cupy.fusion.grid import MANY_ROWS
from robust_xp._backends.cupy.fusion.lazy import C_TYPES
from robust_xp._backends.cupy.fusion.program import run_fused
from robust_xp._backends.fusion import fused, fuser
from robust_xp._backends.on_device import DeviceMemory
from robust_xp._backends.registry import namespace_of


@fused
def _wrapping_sum(bits: LibraryArray, *axes: Any) -> LibraryArray:
    """Along each of `axes` in turn."""
    xp = namespace_of(bits)
    sums = xp.astype(bits, cupy.uint64)
    for axis in axes:
        sums = xp.sum(sums, axis=axis)
    return sums


class CupyMemory(DeviceMemory):
    def device_key(self, like: LibraryArray) -> Any:
        # A fused function has no array to ask, and runs on the current device.
        return cupy.cuda.runtime.getDevice() if like is None else like.device.id

    def free_bytes(self, like: LibraryArray) -> int:
        pool = cupy.get_default_memory_pool()
        with cupy.cuda.Device(self.device_key(like)) as device:
            # To the driver, the blocks that the pool holds for reuse are taken.
            free = device.mem_info[0] + pool.free_bytes()
            limit = pool.get_limit()
            return min(free, limit - pool.used_bytes()) if limit else free

    @contextlib.contextmanager
    def _fusing(self) -> Iterator[None]:
        token = fuser.set(functools.partial(run_fused, self.bk))
        try:
            yield
        finally:
            fuser.reset(token)

    def settings(self, like: LibraryArray) -> list[contextlib.AbstractContextManager[Any]]:
        # CuPy allocates and computes on the current device, whatever `device=` says. Under a
        # user's linalg="raise", each solve would wait, and one member would fail its whole stack.
        return [like.device, cupyx.errstate(linalg="ignore"), self._fusing()]

    def copy(self, array: LibraryArray) -> LibraryArray:
        with array.device:
            return array.copy(order="C")

    def checksum(self, block: LibraryArray) -> LibraryArray:
        bits = block.view(f"u{block.itemsize}")
        if max(bits.shape) <= MANY_ROWS or bits.dtype not in C_TYPES:
            return cupy.sum(bits, dtype=cupy.uint64)
        with self.working_on(block):
            return _wrapping_sum(bits, None)

    def checksums_at_once(self, X: LibraryArray, rows: int) -> LibraryArray | None:
        (members, n, k), bits = X.shape, X.view(f"u{X.itemsize}")
        if bits.dtype not in C_TYPES:
            return None  # Unless it is fused, widening them would copy X.
        whole = n // rows * rows
        with self.working_on(X):
            blocks, along = bits[:, :whole].reshape(members, n // rows, rows, k), 2
            if abs(X.strides[1]) < abs(X.strides[2]):  # Threads follow the last axis.
                blocks, along = blocks.swapaxes(2, 3), 3
            rest = [self.checksum(X[:, whole:])[None]] if whole < n else []
            return cupy.concatenate([_wrapping_sum(blocks, along, 2, 0), *rest])
