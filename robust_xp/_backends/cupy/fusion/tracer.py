"""The backend of lazy arrays: the part of the array API that fused functions may use."""

import functools
import math
import types
from collections.abc import Callable, Sequence
from typing import Any

import cupy
import numpy as np

from robust_xp._backends.base import Backend
from robust_xp._backends.cupy.fusion import lazy
from robust_xp._backends.cupy.fusion.cuda_source import GREATER, LESSER
from robust_xp._backends.cupy.fusion.grid import MANY_ROWS
from robust_xp._backends.cupy.fusion.lazy import BOOL, INDEX, Lazy, Routine, elementwise
from robust_xp._backends.namespace import Namespace
from robust_xp._backends.on_device import DeviceBackend
from robust_xp._backends.parts.linalg import Linalg
from robust_xp._backends.parts.memory import Memory
from robust_xp._backends.parts.products import Products
from robust_xp._backends.parts.segments import Segments
from robust_xp._backends.trees import leaves

_AS_IN_C = "cos exp expm1 floor log log1p sin sinh sqrt tanh"


def _reduce(kind: str, array: Lazy, axis: Any = None, keepdims: bool = False) -> Lazy:
    named = range(array.ndim) if axis is None else axis if isinstance(axis, tuple) else (axis,)
    axes = sorted(j % array.ndim for j in named)
    # The rows go first, which leaves least for the other axes.
    for j in sorted(axes, key=lambda j: (array.shape[j] <= MANY_ROWS, -j)):
        array = lazy.reduced(array, kind, j)
    return (
        array
        if keepdims
        else array[tuple(0 if j in axes else slice(None) for j in range(array.ndim))]
    )


def _where(flags: Any, yes: Any, no: Any) -> Lazy:
    both = lazy.alike((yes, no))
    return lazy.combined("{0} ? {1} : {2}", (flags, *both), both[0].dtype)


def _stack(arrays: Sequence[Lazy], axis: int = 0) -> Lazy:
    axis %= arrays[0].ndim + 1
    return lazy.joined([array[(*[slice(None)] * axis, None)] for array in arrays], axis)


def _arange(n: int, dtype: Any, device: Any = None) -> Lazy:
    return Lazy((n,), np.dtype(dtype), lambda _, index: str(index[0]))


def _eye(p: int, dtype: Any, device: Any = None) -> Lazy:
    return Lazy((p, p), np.dtype(dtype), lambda _, index: f"{index[0]} == {index[1]}")


def _argmin(array: Lazy, axis: int, keepdims: bool = False) -> Lazy:
    length = array.shape[axis]
    place = _arange(length, INDEX)[(..., *[None] * (array.ndim - 1 - axis % array.ndim))]
    least = (array == _reduce("min", array, axis, keepdims=True)) | (array != array)
    return _reduce("min", _where(least, place, length), axis, keepdims)


def _transposed(array: Lazy) -> Lazy:
    return lazy.permuted(array, (*range(array.ndim - 2), array.ndim - 1, array.ndim - 2))


def _namespace(real: Any) -> Namespace:
    def routine(function: Callable[..., Any], dtype: Any = None) -> Callable[..., Lazy]:
        """For a function of the `real` namespace whose result has the shape of its argument."""
        return lambda array, **options: Routine(
            functools.partial(function, **options), array.shape, dtype or array.dtype, [array]
        )

    def like(value: int) -> Any:
        return lambda array, dtype=None: lazy.filled(array.shape, value, dtype or array.dtype)

    def absolute(array: Lazy) -> Lazy:
        return elementwise(
            "fabs({0})" if array.dtype.kind == "f" else "{0} < 0 ? -{0} : {0}", array
        )

    def broadcast_arrays(*arrays: Lazy) -> list[Lazy]:
        shape = lazy.broadcast_shape(*(array.shape for array in arrays))
        return [lazy.broadcast_to(array, shape) for array in arrays]

    def flip(array: Lazy, axis: int) -> Lazy:
        return array[(*[slice(None)] * (axis % array.ndim), slice(None, None, -1))]

    kinds = {"sum": "sum", "max": "max", "min": "min", "any": "max", "all": "min"}
    functions = types.SimpleNamespace(
        **{name: np.dtype(name) for name in ("bool", "int32", "int64", "float32", "float64")},
        **{name: functools.partial(elementwise, f"{name}({{0}})") for name in _AS_IN_C.split()},
        **{name: functools.partial(_reduce, kind) for name, kind in kinds.items()},
        inf=math.inf,
        nan=math.nan,
        finfo=np.finfo,
        abs=absolute,
        add=lambda left, right: left + right,
        arange=_arange,
        argmax=lambda array, axis, keepdims=False: _argmin(-array, axis, keepdims),
        argmin=_argmin,
        argsort=routine(real.argsort, INDEX),
        astype=lambda array, dtype, copy=True: lazy.cast(array, dtype),
        broadcast_arrays=broadcast_arrays,
        broadcast_to=lazy.broadcast_to,
        concat=lambda arrays, axis=0: lazy.joined(arrays, axis),
        copysign=functools.partial(elementwise, "copysign({0}, {1})"),
        cumulative_sum=routine(real.cumulative_sum),
        eye=_eye,
        flip=flip,
        full=lambda shape, value, dtype, device=None: lazy.filled(tuple(shape), value, dtype),
        isfinite=functools.partial(elementwise, "isfinite({0})", dtype=BOOL),
        isnan=functools.partial(elementwise, "{0} != {0}", dtype=BOOL),
        matmul=lazy.matmul,
        matrix_transpose=_transposed,
        maximum=functools.partial(elementwise, GREATER),
        minimum=functools.partial(elementwise, LESSER),
        ones_like=like(1),
        permute_dims=lazy.permuted,
        reshape=lazy.reshaped,
        sort=routine(real.sort),
        stack=_stack,
        take=functools.partial(lazy.gathered, along=False),
        take_along_axis=functools.partial(lazy.gathered, along=True),
        where=_where,
        zeros_like=like(0),
    )
    return Namespace(functions, diagonal=lazy.diagonal)


class NotFusable(Exception):
    """With such arguments the function is to run as it is written."""


class _Linalg(Linalg):
    bk: "Tracer"

    def is_definite(self, stack: Any) -> Any:
        return Routine(self.bk.real.linalg.is_definite, stack.shape[:-2], BOOL, [stack])

    def inverse_root(self, stack: Any) -> Any:
        return Routine(self.bk.real.linalg.inverse_root, stack.shape, stack.dtype, [stack])

    def invert_upper(self, stack: Any) -> Any:
        return Routine(self.bk.real.linalg.invert_upper, stack.shape, stack.dtype, [stack])

    def solve_ridged(self, stack: Any, right: Any, ridge: float, trusted: bool) -> Any:
        solve = functools.partial(self.bk.real.linalg.solve_ridged, ridge=ridge, trusted=trusted)
        shape = (*lazy.broadcast_shape(stack.shape[:-2], right.shape[:-2]), *right.shape[-2:])
        return Routine(solve, shape, stack.dtype, [stack, right])


class _Segments(Segments):
    bk: "Tracer"

    def sum(self, values: Any, codes: Any, segments: int) -> Any:
        add = functools.partial(self.bk.real.segments.sum, segments=segments)
        return Routine(add, (*values.shape[:-1], segments), values.dtype, [values, codes])


class _Products(Products):
    bk: "Tracer"

    def triangle(self, p: int, like: Any) -> tuple[Any, ...]:
        def part(j: int) -> Any:
            return self.bk.real.products.triangle(p, cupy.empty(0))[j]

        lengths = enumerate([p * (p + 1) // 2, p * (p + 1) // 2, p * p])
        return tuple(Routine(functools.partial(part, j), (n,), INDEX, []) for j, n in lengths)


class _Memory(Memory):
    def copy(self, array: Any) -> Any:
        return array


class Tracer(Backend):
    """It records. Sorts, solves and long products are left to the `real` backend, as `Routine`s."""

    def __init__(self, real: DeviceBackend) -> None:
        super().__init__("fused", _namespace(real.xp))
        self.real = real
        self.linalg = _Linalg(self)
        self.segments = _Segments(self)
        self.products = _Products(self)
        self.memory = _Memory(self)

    def chunk_elements(self, like: Any) -> int:
        return self.real.chunk_elements(None)

    def map_chunks(self, function: Any, tree: Any, size: int) -> Any:
        if max(leaf.shape[0] for leaf in leaves(tree)) > size:
            raise NotFusable  # It would hold all the chunks at once.
        return function(tree)

    def maybe(self, flags: Any, *, rare: bool = False, wait: bool = True) -> bool:
        if not wait:
            return True
        raise NotFusable

    def device(self, like: Any) -> Any:
        return None

    def asarray(self, values: Any, like: Any, dtype: Any = None) -> Any:
        if np.ndim(values) == 0:
            return lazy.filled((), values, dtype)
        return _stack([self.asarray(part, like, dtype) for part in values])

    def pick(self, values: Any, index: Any) -> Any:
        return lazy.gathered(values, index[(..., *[None] * (values.ndim - 2))], 1, along=True)
