"""CuPy's array API, with other sorts, reductions and products where its own serve a fit badly."""

import operator
import os
from collections.abc import Callable
from typing import Any

import array_api_compat.cupy as compat
import cupy

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.cupy.fusion.grid import MANY_ROWS
from robust_xp._backends.fusion import fused, fuser
from robust_xp._backends.namespace import Namespace, are_single_matrices, product_in_two_dimensions
from robust_xp._backends.registry import namespace_of

_NUMBERS, _FLAGS = ("float32", "float64", "int64"), ("bool",)
_REDUCTIONS = {"sum": _NUMBERS, "max": _NUMBERS, "min": _NUMBERS, "any": _FLAGS, "all": _FLAGS}
"""The types that each keeps, as a fused reduction must."""


@fused
def _reduced(array: LibraryArray, name: str, axis: Any, keepdims: bool) -> LibraryArray:
    return getattr(namespace_of(array), name)(array, axis=axis, keepdims=keepdims)


def _in_stages(name: str) -> Callable[..., LibraryArray]:
    """CuPy's own reduction may give a whole column to one block of threads."""
    own = getattr(compat, name)

    def reduce(
        array: LibraryArray, *, axis: Any = None, keepdims: bool = False, **others: Any
    ) -> LibraryArray:
        long = array.size and max(array.shape, default=0) > MANY_ROWS
        if long and not others and array.dtype.name in _REDUCTIONS[name] and fuser.get():
            return _reduced(array, name, axis, keepdims)
        return own(array, axis=axis, keepdims=keepdims, **others)

    return reduce


@fused
def _with_positive_nan(values: LibraryArray) -> LibraryArray:
    """Before CuPy 14.3, the radix sort puts first a NaN whose sign bit is set, as CUDA's is."""
    xp = namespace_of(values)
    return xp.where(xp.isnan(values), xp.nan, values)


def _sort(
    x: LibraryArray, /, *, axis: int = -1, descending: bool = False, stable: bool = True
) -> LibraryArray:
    """Always stable. A single series is flattened, since only that gets Thrust's radix sort."""
    if descending:
        return cupy.flip(_sort(x, axis=axis), axis)
    if x.size != x.shape[axis]:
        return cupy.sort(x, axis=axis)
    flat = x.reshape(-1)
    flat = _with_positive_nan(flat) if flat.dtype.kind == "f" else flat.copy()
    flat.sort()
    return flat.reshape(x.shape)


def _argsort(
    x: LibraryArray, /, *, axis: int = -1, descending: bool = False, stable: bool = True
) -> LibraryArray:
    """The order of `_sort`."""
    if descending:
        return x.shape[axis] - 1 - cupy.flip(_argsort(cupy.flip(x, axis), axis=axis), axis)
    if x.size != x.shape[axis]:
        return cupy.argsort(x, axis=axis)
    flat = x.reshape(-1)
    flat = _with_positive_nan(flat) if flat.dtype.kind == "f" else flat
    return cupy.argsort(flat).reshape(x.shape)


@fused
def _vecdot(x1: LibraryArray, x2: LibraryArray, /, *, axis: int = -1) -> LibraryArray:
    """Fused, so that the products are never stored."""
    return namespace_of(x1).sum(x1 * x2, axis=axis)


def matmul(x1: LibraryArray, x2: LibraryArray, /) -> LibraryArray:
    """One matrix by another in two dimensions: in three, older CuPy copies a transpose."""
    if not are_single_matrices(x1, x2):
        return x1 @ x2
    # That setting shortens float32 products in two dimensions, and only there.
    if x1.dtype == cupy.float32 and os.environ.get("CUPY_TF32", "0") != "0":
        return (x1[None] @ x2[None])[0]
    return product_in_two_dimensions(operator.matmul, x1, x2)


def namespace() -> Namespace:
    return Namespace(
        compat,
        argsort=_argsort,
        clip=lambda x, /, min=None, max=None: x.clip(min, max),  # One launch
        matmul=matmul,
        sort=_sort,
        vecdot=_vecdot,
        **{name: _in_stages(name) for name in _REDUCTIONS},
    )
