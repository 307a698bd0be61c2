"""CuPy: the input's own device, few launches, and linear algebra that never waits or raises."""

import contextlib
import functools
import operator
import os
from collections.abc import Callable, Iterator
from typing import Any

import cupy
import cupyx
import cupyx.scipy.special

from robust_xp._backends.base import Backend, are_single_matrices, product_in_two_dimensions
from robust_xp._backends.cupy import namespace as cupy_namespace
from robust_xp._backends.cupy import solve as cupy_solve
from robust_xp._backends.devices import DeviceBackend
from robust_xp._backends.fusion import fused, fuser, lazy
from robust_xp._backends.fusion.grid import MANY_ROWS
from robust_xp._backends.fusion.program import run_fused
from robust_xp._backends.fusion.tracer import Tracer
from robust_xp._backends.registry import backend_of, register_type
from robust_xp._backends.trees import Array

_BATCHED_SOLVE_LIMIT = 256
"""Past this size, CuPy's solve is a Python loop over the members."""
_FLAGS_FETCHED = 32
"""So few flags are searched on the host, which saves a launch."""


def _fused_method(portable: Callable[..., Any]) -> Any:
    """A portable primitive in few launches. CuPy's own give each long sum one block of threads."""

    @fused
    @functools.wraps(portable)
    def primitive(*arguments: Any) -> Any:
        return portable(backend_of(arguments[0]), *arguments)

    return staticmethod(primitive)


@fused
def _any(flags: Array) -> Array:
    xp = backend_of(flags).xp
    return xp.any(xp.reshape(flags, (-1,)))


@fused
def _any_of_each(first: Array, second: Array) -> Array:
    return backend_of(first).xp.stack([_any(first), _any(second)])


@fused
def _wrapping_sum(bits: Array, *axes: Any) -> Array:
    """Along each of `axes` in turn."""
    xp = backend_of(bits).xp
    sums = xp.astype(bits, cupy.uint64)
    for axis in axes:
        sums = xp.sum(sums, axis=axis)
    return sums


class CupyBackend(DeviceBackend):
    name = "cupy"

    def __init__(self) -> None:
        super().__init__(cupy_namespace.namespace())
        tracer = Tracer(self)
        for kind in (lazy.Lazy, lazy.View, lazy.Buffer, *lazy.Buffer.__subclasses__()):
            register_type(kind, tracer)

    def device_key(self, like: Array) -> Any:
        # A fused function has no array to ask, and runs on the current device.
        return cupy.cuda.runtime.getDevice() if like is None else like.device.id

    def free_bytes(self, like: Array) -> int:
        pool = cupy.get_default_memory_pool()
        with cupy.cuda.Device(self.device_key(like)) as device:
            # To the driver, the blocks that the pool holds for reuse are taken.
            free = device.mem_info[0] + pool.free_bytes()
            limit = pool.get_limit()
            return min(free, limit - pool.used_bytes()) if limit else free

    @contextlib.contextmanager
    def _fusing(self) -> Iterator[None]:
        token = fuser.set(functools.partial(run_fused, self))
        try:
            yield
        finally:
            fuser.reset(token)

    def settings(self, like: Array) -> list[contextlib.AbstractContextManager[Any]]:
        # CuPy allocates and computes on the current device, whatever `device=` says. Under a
        # user's linalg="raise", each solve would wait, and one member would fail its whole stack.
        return [like.device, cupyx.errstate(linalg="ignore"), self._fusing()]

    def maybe(self, flags: Array, *, rare: bool = False, wait: bool = True) -> bool:
        if not wait:
            return True
        few = flags.size <= _FLAGS_FETCHED and flags.flags.c_contiguous
        return bool((flags if few else _any(flags)).get().any())

    def decide_both(self, first: Array, second: Array) -> tuple[Any, Any]:
        return tuple(_any_of_each(first, second).get().tolist())

    def to_host(self, array: Array) -> Any:
        return array.get()

    def copy(self, array: Array) -> Array:
        with array.device:
            return array.copy(order="C")

    def checksum(self, block: Array) -> Array:
        bits = block.view(f"u{block.itemsize}")
        if max(bits.shape) <= MANY_ROWS or bits.dtype not in lazy.C_TYPES:
            return cupy.sum(bits, dtype=cupy.uint64)
        with self.working_on(block):
            return _wrapping_sum(bits, None)

    def checksums_at_once(self, X: Array, rows: int) -> Array | None:
        (members, n, k), bits = X.shape, X.view(f"u{X.itemsize}")
        if bits.dtype not in lazy.C_TYPES:
            return None  # Unless it is fused, widening them would copy X.
        whole = n // rows * rows
        with self.working_on(X):
            blocks, along = bits[:, :whole].reshape(members, n // rows, rows, k), 2
            if abs(X.strides[1]) < abs(X.strides[2]):  # Threads follow the last axis.
                blocks, along = blocks.swapaxes(2, 3), 3
            rest = [self.checksum(X[:, whole:])[None]] if whole < n else []
            return cupy.concatenate([_wrapping_sum(blocks, along, 2, 0), *rest])

    def clip(self, values: Array, low: float, high: float) -> Array:
        return values.clip(low, high)

    dot = _fused_method(Backend.dot)
    total = _fused_method(Backend.total)
    column_range = _fused_method(Backend.column_range)
    select = _fused_method(Backend.select)
    pick = _fused_method(Backend.pick)

    def triangle_part(self, p: int, part: int) -> Array:
        return self.triangle(p, cupy.empty(0))[part]

    def matmul(self, left: Array, right: Array) -> Array:
        """One matrix by another in two dimensions: in three, older CuPy copies a transpose."""
        if not are_single_matrices(left, right):
            return left @ right
        # That setting shortens float32 products in two dimensions, and only there.
        if left.dtype == cupy.float32 and os.environ.get("CUPY_TF32", "0") != "0":
            return (left[None] @ right[None])[0]
        return product_in_two_dimensions(operator.matmul, left, right)

    def solve(self, stack: Array, right: Array) -> Array:
        if stack.shape[-1] > cupy_solve.LARGEST:
            return super().solve(stack, right)
        return cupy_solve.solve(*self._matched(stack, right), 0.0)

    def solve_ridged(self, stack: Array, right: Array, ridge: float, trusted: bool) -> Array:
        if stack.shape[-1] > cupy_solve.LARGEST:
            return super().solve_ridged(stack, right, ridge, trusted)
        return cupy_solve.solve(*self._matched(stack, right), ridge)

    def inverse_root(self, stack: Array) -> Array:
        small = stack.shape[-1] <= cupy_solve.LARGEST
        return cupy_solve.inverse_root(stack) if small else super().inverse_root(stack)

    def is_definite(self, stack: Array) -> Array:
        small = stack.shape[-1] <= cupy_solve.LARGEST
        return cupy_solve.is_definite(stack) if small else super().is_definite(stack)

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
        if stack.shape[-1] > _BATCHED_SOLVE_LIMIT and not are_single_matrices(stack, right):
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
