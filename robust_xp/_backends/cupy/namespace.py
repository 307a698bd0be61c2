"""CuPy's array API, with other sorts and reductions where its own would serve a fit badly."""

import types
from collections.abc import Callable
from typing import Any

import array_api_compat.cupy
import cupy

from robust_xp._backends.fusion import fused, fuser
from robust_xp._backends.fusion.grid import MANY_ROWS
from robust_xp._backends.registry import backend_of
from robust_xp._backends.trees import Array

_NUMBERS, _FLAGS = ("float32", "float64", "int64"), ("bool",)
_REDUCTIONS = {"sum": _NUMBERS, "max": _NUMBERS, "min": _NUMBERS, "any": _FLAGS, "all": _FLAGS}
"""The types that each keeps, as a fused reduction must."""


@fused
def _reduced(array: Array, name: str, axis: Any, keepdims: bool) -> Array:
    return getattr(backend_of(array).xp, name)(array, axis=axis, keepdims=keepdims)


def _in_stages(name: str) -> Callable[..., Array]:
    """CuPy's own reduction may give a whole column to one block of threads."""
    own = getattr(array_api_compat.cupy, name)

    def reduce(array: Array, *, axis: Any = None, keepdims: bool = False, **others: Any) -> Array:
        long = array.size and max(array.shape, default=0) > MANY_ROWS
        if long and not others and array.dtype.name in _REDUCTIONS[name] and fuser.get():
            return _reduced(array, name, axis, keepdims)
        return own(array, axis=axis, keepdims=keepdims, **others)

    return reduce


@fused
def _with_positive_nan(values: Array) -> Array:
    """Before CuPy 14.3, the radix sort puts first a NaN whose sign bit is set, as CUDA's is."""
    xp = backend_of(values).xp
    return xp.where(xp.isnan(values), xp.nan, values)


def _sort(values: Array, *, axis: int = -1, stable: bool = True) -> Array:
    """Always stable. A single series is flattened, since only that gets Thrust's radix sort."""
    if values.size != values.shape[axis]:
        return cupy.sort(values, axis=axis)
    flat = values.reshape(-1)
    flat = _with_positive_nan(flat) if flat.dtype.kind == "f" else flat.copy()
    flat.sort()
    return flat.reshape(values.shape)


def _argsort(values: Array, *, axis: int = -1, stable: bool = True) -> Array:
    """The order of `_sort`."""
    if values.size != values.shape[axis]:
        return cupy.argsort(values, axis=axis)
    flat = values.reshape(-1)
    flat = _with_positive_nan(flat) if flat.dtype.kind == "f" else flat
    return cupy.argsort(flat).reshape(values.shape)


def namespace() -> Any:
    reductions = {name: _in_stages(name) for name in _REDUCTIONS}
    ours = reductions | {"sort": _sort, "argsort": _argsort}
    return types.SimpleNamespace(**vars(array_api_compat.cupy) | ours)
