"""The backend of lazy arrays: the part of the array API that fused functions may use."""

import functools
import math
import types
from collections.abc import Sequence
from typing import Any

import numpy as np

from robust_xp._backends.base import Backend
from robust_xp._backends.fusion import lazy
from robust_xp._backends.fusion.cuda_source import GREATER, LESSER
from robust_xp._backends.fusion.grid import MANY_ROWS
from robust_xp._backends.fusion.lazy import BOOL, INDEX, Lazy, Routine, elementwise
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


def _namespace() -> Any:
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
    return types.SimpleNamespace(
        **{name: np.dtype(name) for name in ("bool", "int32", "int64", "float32", "float64")},
        **{name: functools.partial(elementwise, f"{name}({{0}})") for name in _AS_IN_C.split()},
        **{name: functools.partial(_reduce, kind) for name, kind in kinds.items()},
        inf=math.inf,
        nan=math.nan,
        finfo=np.finfo,
        abs=absolute,
        add=lambda left, right: left + right,
        arange=_arange,
        argmax=lambda array, axis: _argmin(-array, axis),
        argmin=_argmin,
        argsort=lambda array, **_: Routine("argsort", array.shape, INDEX, [array]),
        astype=lambda array, dtype, copy=True: lazy.cast(array, dtype),
        broadcast_arrays=broadcast_arrays,
        broadcast_to=lazy.broadcast_to,
        concat=lambda arrays, axis=0: lazy.joined(arrays, axis),
        copysign=functools.partial(elementwise, "copysign({0}, {1})"),
        eye=_eye,
        flip=flip,
        full=lambda shape, value, dtype, device=None: lazy.filled(tuple(shape), value, dtype),
        isfinite=functools.partial(elementwise, "isfinite({0})", dtype=BOOL),
        isnan=functools.partial(elementwise, "{0} != {0}", dtype=BOOL),
        matrix_transpose=_transposed,
        maximum=functools.partial(elementwise, GREATER),
        minimum=functools.partial(elementwise, LESSER),
        ones_like=like(1),
        permute_dims=lazy.permuted,
        reshape=lazy.reshaped,
        stack=_stack,
        take=functools.partial(lazy.gathered, along=False),
        take_along_axis=functools.partial(lazy.gathered, along=True),
        where=_where,
        zeros_like=like(0),
    )


class NotFusable(Exception):
    """With such arguments the function is to run as it is written."""


class Tracer(Backend):
    """It records. Sorts, solves and long products are left to the real backend, as `Routine`s."""

    name = "fused"

    def __init__(self, real: Backend) -> None:
        super().__init__(_namespace())
        self._real = real

    def chunk_elements(self, like: Any) -> int:
        return self._real.chunk_elements(None)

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

    def copy(self, array: Any) -> Any:
        return array

    def asarray(self, values: Any, like: Any, dtype: Any = None) -> Any:
        if np.ndim(values) == 0:
            return lazy.filled((), values, dtype)
        return _stack([self.asarray(part, like, dtype) for part in values])

    def triangle(self, p: int, like: Any) -> tuple[Any, ...]:
        shapes = (p * (p + 1) // 2,), (p * (p + 1) // 2,), (p * p,)
        return tuple(Routine("triangle_part", s, INDEX, (), p, j) for j, s in enumerate(shapes))

    def pick(self, values: Any, index: Any) -> Any:
        return lazy.gathered(values, index[(..., *[None] * (values.ndim - 2))], 1, along=True)

    def diagonal(self, stack: Any) -> Any:
        return lazy.diagonal(stack)

    def sort(self, values: Any) -> Any:
        return Routine("sort", values.shape, values.dtype, [values])

    def running_total(self, values: Any) -> Any:
        return Routine("running_total", values.shape, values.dtype, [values])

    def segment_sum(self, values: Any, codes: Any, segments: int) -> Any:
        shape = (*values.shape[:-1], segments)
        return Routine("segment_sum", shape, values.dtype, [values, codes], segments)

    def is_definite(self, stack: Any) -> Any:
        return Routine("is_definite", stack.shape[:-2], BOOL, [stack])

    def inverse_root(self, stack: Any) -> Any:
        return Routine("inverse_root", stack.shape, stack.dtype, [stack])

    def invert_upper(self, stack: Any) -> Any:
        return Routine("invert_upper", stack.shape, stack.dtype, [stack])

    def solve_ridged(self, stack: Any, right: Any, ridge: float, trusted: bool) -> Any:
        shape = (*lazy.broadcast_shape(stack.shape[:-2], right.shape[:-2]), *right.shape[-2:])
        return Routine("solve_ridged", shape, stack.dtype, [stack, right], ridge, trusted)
