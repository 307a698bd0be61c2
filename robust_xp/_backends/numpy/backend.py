"""NumPy: cache-sized chunks, and its own spelling of a primitive wherever that is faster."""

import functools
import importlib
import math
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import array_api_compat.numpy
import numpy as np

from robust_xp._backends import host
from robust_xp._backends.base import Backend, product_in_two_dimensions, triangle_indices
from robust_xp._backends.numpy import solve as numpy_solve
from robust_xp._backends.numpy.scalar import ScalarArray
from robust_xp._backends.placement import Placement
from robust_xp._backends.threads import in_order, using_cores
from robust_xp._backends.trees import Array

_SORT_UP_TO = 4096
_BLOCK_OF_SEGMENTS = 3 * 2**15
_FOLD = 64
_READ_WHOLE = 2**18
_gauss_legendre = functools.cache(np.polynomial.legendre.leggauss)


def _namespace() -> Any:
    """array-api-compat's namespace, less the Python wrappers that a small fit would feel."""
    names = {name: getattr(array_api_compat.numpy, name) for name in dir(array_api_compat.numpy)}

    def reducing(function: Any) -> Any:
        return lambda x, axis=None, keepdims=False: function.reduce(x, axis, keepdims=keepdims)

    reductions = {"all": np.logical_and, "any": np.logical_or, "max": np.maximum, "min": np.minimum}
    names |= {name: reducing(function) for name, function in (reductions | {"sum": np.add}).items()}
    names |= {
        "astype": lambda x, dtype, copy=True: x.astype(dtype, copy=copy),
        "reshape": lambda x, shape: x.reshape(shape),
        "take": lambda x, index, axis=None: x.take(index, axis),
        "arange": np.arange,
        "full": np.full,
        "ones_like": np.ones_like,
        "concat": np.concatenate,
        "zeros_like": np.zeros_like,
    }
    return types.SimpleNamespace(**names)


@functools.lru_cache(maxsize=64)
def _identity(p: int, dtype: Any) -> Array:
    eye = np.eye(p, dtype=dtype)
    eye.flags.writeable = False
    return eye


def _select_neighbours(values: Array, places: list[int]) -> Array:
    """Order statistics of one long series, by sorting only what a sample says lies near them."""
    sample = np.sort(values[:: int(len(values) ** (1 / 3)) | 1])
    centre, margin = places[0] * len(sample) // len(values), 2 * math.isqrt(len(sample))
    low, high = sample[max(centre - margin, 0)], sample[min(centre + margin, len(sample) - 1)]
    below = values < low
    near, skipped = values[(values <= high) ^ below], int(np.count_nonzero(below))
    if not skipped <= min(places) <= max(places) < skipped + len(near):
        near, skipped = values, 0
    return np.sort(near)[np.subtract(places, skipped)]


class NumpyBackend(Backend):
    name = "numpy"
    checksums = True

    def __init__(self) -> None:
        super().__init__(_namespace())
        # Once a large buffer has been freed, glibc keeps smaller ones in its heap instead of
        # mapping fresh pages for every temporary. The buffer is never touched, so it is free.
        np.empty(30 * 2**20, dtype=np.uint8)

    def block_rows(self, columns: int, like: Array) -> int:
        # Each operation hands Python's lock to another thread, which only long ones repay.
        return 2 * super().block_rows(columns, like)

    def device(self, like: Array) -> Any:
        return None

    def to_host(self, array: Array) -> Any:
        return np.asarray(array)

    def copy(self, array: Array) -> Array:
        return np.array(array, order="C")

    def frozen(self, array: Array) -> Array:
        view = np.asarray(array).view(np.ndarray if np.ndim(array) else ScalarArray)
        view.flags.writeable = False
        return view

    def checksum(self, block: Array) -> Array:
        return np.sum(block.view(f"u{min(block.itemsize, 8)}"), dtype=np.uint64)

    def placement_of(self, X: Array, y: Array, rank: int) -> Placement:
        # A small file is simply read, which keeps the fit independent of it.
        return Placement(streams=host.is_on_disk(X) and X.size > _READ_WHOLE and rank == 0)

    def __reduce__(self) -> Any:
        return importlib.import_module("robust_xp._backends").backend_of, (np.empty(0),)

    def eps(self, like: Array) -> float:
        return 2.0**-23 if like.itemsize == 4 else 2.0**-52

    def eye(self, p: int, like: Array) -> Array:
        return _identity(p, like.dtype)

    def triangle(self, p: int, like: Array) -> tuple[Array, ...]:
        return triangle_indices(p)

    # On a few flags, a search of their bytes takes a fifth of the time of any function of NumPy's.
    def maybe(self, flags: Array, *, rare: bool = False, wait: bool = True) -> bool:
        return 1 in flags.tobytes()

    glance = maybe

    def uniform_value(self, flags: Array) -> bool | None:
        values = flags.tobytes()
        return None if 0 in values and 1 in values else 1 in values

    def leading(self, flags: Array) -> int:
        return int(max(flags.nonzero()[1].tolist(), default=0)) + 1

    def compiled(self, program: Callable[..., Any]) -> Callable[..., Any]:
        return using_cores()(program)

    def each(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        return in_order(function, items)

    def arange(self, n: int, like: Array, dtype: Any = None) -> Array:
        return np.arange(n, dtype=dtype or np.int64)

    def full(self, shape: tuple[int, ...], value: Any, like: Array, dtype: Any = None) -> Array:
        result = np.empty(shape, dtype or like.dtype)
        result.fill(value)
        return result

    def with_constant(self, X: Array, centre: Array) -> Array:
        columns = np.empty((len(centre), X.shape[-1] + 1, X.shape[-2]), X.dtype)
        columns[:, 0], columns[:, 1:] = 1, X.mT
        columns[:, 1:] -= centre[..., None]
        return columns

    def pair_products(self, columns: Array) -> Array:
        members, p, m = columns.shape
        table, start = np.empty((members, p * (p + 1) // 2, m), columns.dtype), 0
        for j in range(p):
            np.multiply(columns[:, j:], columns[:, j, None], out=table[:, start : start + p - j])
            start += p - j
        return table

    def outer(self, vectors: Array) -> Array:
        return np.einsum("...i,...j->...ij", vectors, vectors)

    def clip(self, values: Array, low: float, high: float) -> Array:
        if values.size < 512:  # The method spends longer on its arguments than on these.
            return np.minimum(np.maximum(values, low), high)
        return values.clip(low, high)

    # On long arrays clip is vectorised, and minimum and maximum against a scalar are not.
    def at_least(self, values: Array, low: float) -> Array:
        long = values.size > 2048 and values.dtype.kind == "f"
        return values.clip(low, math.inf) if long else np.maximum(values, low)

    def at_most(self, values: Array, high: float) -> Array:
        long = values.size > 2048 and values.dtype.kind == "f"
        return values.clip(-math.inf, high) if long else np.minimum(values, high)

    dot = staticmethod(np.vecdot)  # type: ignore[assignment]

    def matmul(self, left: Array, right: Array) -> Array:
        inner = left.shape[-1]
        if (
            inner < 2048
            or left.size > left.shape[-2] * inner
            or right.size > inner * right.shape[-1]
        ):
            return left @ right
        # For a small result `@` keeps Python's lock, and so the other threads waiting.
        return product_in_two_dimensions(np.dot, left, right)

    def total(self, values: Array) -> Array:
        if values.size > 8192 and values.shape[-1] <= 1024:
            return np.einsum("...i->...", values)
        return np.add.reduce(values, axis=-1)

    def scale_rows(self, rows: Array, weights: Array) -> Array:
        return np.einsum("...ik,...i->...ik", rows, weights)

    def column_range(self, block: Array) -> tuple[Array, Array]:
        members, m, k = block.shape
        if m < 8 * _FOLD or not block.flags.c_contiguous:
            return block.min(axis=1), block.max(axis=1)
        # Long rows make the reduction ten times as fast. The last fold may overlap the others.
        wide = block[:, : m - m % _FOLD].reshape(members, -1, _FOLD * k)
        last = block[:, -_FOLD:]
        low, high = (
            end(end.reduce(wide, axis=1).reshape(last.shape), last)
            for end in (np.minimum, np.maximum)
        )
        return low.min(axis=1), high.max(axis=1)

    def segment_sum(self, values: Array, codes: Array, segments: int) -> Array:
        series = values.reshape(-1, values.shape[-1])
        places = codes + segments * np.arange(len(series))[:, None]
        sums = np.bincount(places.ravel(), series.ravel(), segments * len(series))
        return sums.reshape(*values.shape[:-1], segments).astype(values.dtype, copy=False)

    def segment_adder(self, codes: Array, segments: int) -> Callable[[Array], Array]:
        @functools.cache
        def of_one() -> Callable[[Array], Array]:
            if len(codes) < _BLOCK_OF_SEGMENTS // 2 or (codes[1:] < codes[:-1]).any():
                return functools.partial(np.bincount, codes, minlength=segments)
            from scipy.sparse import csr_array  # On sorted codes it takes half the time.

            parts = np.arange(len(codes)), codes.searchsorted(np.arange(segments + 1))
            return csr_array((np.ones(len(codes)), *parts), (segments, len(codes))).dot

        def add(values: Array) -> Array:
            if values.size > codes.size:
                return self.segment_sum(values, codes, segments)
            sums = of_one()(values.ravel())
            return sums.reshape(*values.shape[:-1], segments).astype(values.dtype, copy=False)

        return add

    def segment_blocks(self, codes: Array, least: int) -> list[tuple[int, int]]:
        size = max(_BLOCK_OF_SEGMENTS, least)
        firsts = np.unique(codes[size : len(codes) - size // 2 : size])
        firsts = firsts[firsts > codes[0]]
        return list(zip(codes.searchsorted(firsts).tolist(), firsts.tolist(), strict=True))

    def segment_order(self, values: Array, codes: Array) -> Array:
        # One sort of plain integers takes a fifth of the time of a stable one of positions.
        order, bits = values.argsort(axis=-1), len(codes).bit_length()
        places = np.sort(codes[order].astype(np.int64, copy=False) << bits | np.arange(len(codes)))
        return self.pick(order, places & ((1 << bits) - 1))

    def segment_min(self, values: Array, codes: Array, segments: int, ceiling: int) -> Array:
        least = np.full(segments, ceiling, values.dtype)
        np.minimum.at(least, codes, values)
        return least

    def segment_grams(self, columns: Array, weights: Array, codes: Array, segments: int) -> Array:
        rows = np.flatnonzero((codes >= 0) & (codes < segments))
        rows = rows[np.argsort(codes[rows])]
        present, starts, sizes = np.unique(codes[rows], return_index=True, return_counts=True)
        members, p, _ = columns.shape
        grams = np.zeros((members, segments, p, p), columns.dtype)
        for size in np.unique(sizes):  # Segments of one size are one stacked product.
            alike = sizes == size
            places = rows[starts[alike, None] + np.arange(size)]
            z = columns.mT[:, places]
            grams[:, present[alike]] = (z * weights.mT[:, places]).mT @ z
        return grams

    def sort(self, values: Array) -> Array:
        return np.sort(values, axis=-1)

    def argsort(self, values: Array) -> Array:
        return values.argsort(axis=-1, kind="stable")

    def smallest(self, values: Array, count: int) -> Array:
        if values.shape[-1] <= max(2 * count, 256):
            return super().smallest(values, count)
        front = np.sort(np.argpartition(values, count - 1, axis=-1)[..., :count], axis=-1)
        order = self.argsort(np.take_along_axis(values, front, axis=-1))
        return np.take_along_axis(front, order, axis=-1)

    def pick(self, values: Array, index: Array) -> Array:
        if len(values) == 1:
            # `take` is the faster, but would first copy a strided array whole.
            return values[0].take(index, 0) if values.flags.c_contiguous else values[0][index]
        return values[np.arange(len(values))[:, None], index]

    def select(self, values: Array, ranks: Array, counts: Array | None = None) -> Array:
        m = values.shape[-1]
        first = ranks.reshape(-1, ranks.shape[-1])[0]
        if counts is not None or (ranks.size > first.size and self.maybe(ranks != first)):
            return super().select(values, ranks, counts)
        places = [math.ceil(min(rank, m)) - 1 if rank > 0 else 0 for rank in first.tolist()]
        if len(places) == 1:
            return np.partition(values, places[0], axis=-1)[..., places]
        if m <= _SORT_UP_TO or values.size > m:
            return self.sort(values)[..., places]
        return _select_neighbours(values.ravel(), places).reshape(*values.shape[:-1], -1)

    def gauss_legendre(self, points: int) -> tuple[Array, Array]:
        return _gauss_legendre(points)

    def transposed(self, stack: Array) -> Array:
        return stack.mT

    def diagonal(self, stack: Array) -> Array:
        return stack.diagonal(0, -2, -1)

    def is_definite(self, stack: Array) -> Array:
        return np.isfinite(self.solve(stack, stack[..., :1])[..., 0, 0])

    def solve(self, stack: Array, right: Array) -> Array:
        return numpy_solve.solve(stack, right)

    def solve_ridged(self, stack: Array, right: Array, ridge: float, trusted: bool) -> Array:
        return numpy_solve.solve(stack, right, ridge)

    def inverse_root(self, stack: Array) -> Array:
        if stack.size == stack.shape[-1] ** 2:
            return numpy_solve.inverse_root(stack)
        try:
            return np.linalg.inv(np.linalg.cholesky(stack).mT).mT
        except np.linalg.LinAlgError:
            return super().inverse_root(stack)
