"""CuPy: the input's own device, and stacked linear algebra that never waits and never raises."""

import contextlib
import math
from typing import Any

import array_api_compat.cupy
import cupy
import cupyx
import cupyx.scipy.special

from robust_xp._backends.devices import DeviceBackend
from robust_xp._backends.trees import Array

_BATCHED_SOLVE_LIMIT = 256
"""Past this size, CuPy's solve is a Python loop over the members."""


class CupyBackend(DeviceBackend):
    name = "cupy"

    def __init__(self) -> None:
        super().__init__(array_api_compat.cupy)

    def free_bytes(self, like: Array) -> int:
        pool = cupy.get_default_memory_pool()
        with like.device:
            # To the driver, the blocks that the pool holds for reuse are taken.
            free = like.device.mem_info[0] + pool.free_bytes()
            limit = pool.get_limit()
            return min(free, limit - pool.used_bytes()) if limit else free

    def settings(self, like: Array) -> list[contextlib.AbstractContextManager[Any]]:
        # CuPy allocates and computes on the current device, whatever `device=` says. Under a
        # user's linalg="raise", each solve would wait, and one member would fail its whole stack.
        return [like.device, cupyx.errstate(linalg="ignore")]

    def to_host(self, array: Array) -> Any:
        return array.get()

    def copy(self, array: Array) -> Array:
        with array.device:
            return array.copy(order="C")

    def checksum(self, block: Array) -> Array:
        return cupy.sum(block.view(f"u{block.itemsize}"), dtype=cupy.uint64)

    def clip(self, values: Array, low: float, high: float) -> Array:
        return values.clip(low, high)

    def dot(self, left: Array, right: Array) -> Array:
        return self.total(left * right)

    def total(self, values: Array) -> Array:
        # A sum along an axis gives each series one thread block; a whole sum uses the whole GPU.
        if math.prod(values.shape[:-1]) == 1:
            return cupy.sum(values).reshape(values.shape[:-1])
        return cupy.sum(values, axis=-1)

    def _or_identity(self, sound: Array, stack: Array) -> Array:
        """What cuBLAS makes of a singular or non-finite member is undefined, so it gets none."""
        return cupy.where(sound, stack, self.eye(stack.shape[-1], stack))

    def cholesky(self, stack: Array) -> Array:
        if stack.ndim == 2:
            return self.cholesky(stack[None])[0]
        # CuPy drops cuSOLVER's verdict, and a failed member holds whatever was left in its
        # place. Only a true factor gives the matrix back, to within Cholesky's backward error.
        factor = cupy.linalg.cholesky(stack)
        error = cupy.abs(cupy.tril(factor @ self.transposed(factor) - stack))
        size = cupy.sqrt(self.diagonal(stack))
        margin = 4 * (stack.shape[-1] + 2) * self.eps(stack)
        close = error <= (margin * size)[..., :, None] * size[..., None, :]
        true = cupy.all(close, axis=(-2, -1), keepdims=True) & self._definite(factor)
        return cupy.where(true, factor, cupy.nan)

    def solve_trusted(self, stack: Array, right: Array) -> Array:
        several = math.prod(stack.shape[:-2]) * math.prod(right.shape[:-2]) > 1
        if several and stack.shape[-1] > _BATCHED_SOLVE_LIMIT:
            root = self.inverse_root(stack)
            return self.transposed(root) @ (root @ right)
        finite = self._finite(stack)
        solution = cupy.linalg.solve(*self._matched(self._or_identity(finite, stack), right))
        return cupy.where(finite, solution, cupy.nan)

    def invert_upper(self, stack: Array) -> Array:
        if stack.ndim == 2:
            return self.invert_upper(stack[None])[0]
        regular = self._invertible(stack)
        # cuBLAS reads CuPy's rows as columns. Given a lower triangle it would pivot, and leave
        # rounding errors where the zeros belong.
        inverse = cupy.linalg.inv(self.transposed(self._or_identity(regular, stack)))
        return cupy.where(regular, self.transposed(inverse), cupy.nan)

    def upper_gamma(self, shape: Array, x: Array) -> Array:
        return self._tail_or_nan(cupyx.scipy.special.gammaincc(shape, x), shape, x)

    def normal_cdf(self, x: Array) -> Array:
        return cupyx.scipy.special.ndtr(x)

    def normal_quantile(self, x: Array) -> Array:
        return cupyx.scipy.special.ndtri(x)
