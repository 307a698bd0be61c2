"""NumPy's array API, less the Python wrappers that are most of the time of a small fit."""

import operator
from collections.abc import Callable
from typing import Any

import array_api_compat.numpy as compat
import numpy as np

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.namespace import Namespace, are_single_matrices, product_in_two_dimensions

_LONG_PRODUCT = 2048
"""From so many terms, a product lasts long enough for other threads to use the time."""


def _reduction(function: np.ufunc) -> Callable[..., LibraryArray]:
    return lambda x, /, *, axis=None, keepdims=False: function.reduce(x, axis, keepdims=keepdims)


def _sum(
    x: LibraryArray, /, *, axis: Any = None, dtype: Any = None, keepdims: Any = False
) -> LibraryArray:
    many_short_sums = axis == -1 and x.size > 8192 and x.shape[-1] <= 1024
    if many_short_sums and x.dtype.kind == "f" and dtype is None and not keepdims:
        return np.einsum("...i->...", x)  # Two or three times as fast
    return np.add.reduce(x, axis, dtype, keepdims=keepdims)


def _clip(x: LibraryArray, /, min: Any = None, max: Any = None) -> LibraryArray:
    if x.size < 512 and min is not None and max is not None:
        return np.minimum(np.maximum(x, min), max)  # The method is slow to read its arguments.
    return x.clip(min, max)


def _matmul(x1: LibraryArray, x2: LibraryArray, /) -> LibraryArray:
    if x1.shape[-1] < _LONG_PRODUCT or not are_single_matrices(x1, x2):
        return x1 @ x2
    # For a small result `@` keeps Python's lock, and so the other threads waiting.
    return product_in_two_dimensions(np.dot, x1, x2)


def _sort(
    x: LibraryArray, /, *, axis: int = -1, descending: bool = False, stable: bool = True
) -> LibraryArray:
    # A stable sort is several times as slow, and differs only in the order of 0 and −0.
    ordered = np.sort(x, axis)
    return np.flip(ordered, axis) if descending else ordered


def _argsort(
    x: LibraryArray, /, *, axis: int = -1, descending: bool = False, stable: bool = True
) -> LibraryArray:
    if descending:
        return x.shape[axis] - 1 - np.flip(_argsort(np.flip(x, axis), axis=axis), axis)
    return x.argsort(axis, "stable" if stable else None)


def namespace() -> Namespace:
    return Namespace(
        compat,
        all=_reduction(np.logical_and),
        any=_reduction(np.logical_or),
        argsort=_argsort,
        astype=lambda x, dtype, /, *, copy=True: x.astype(dtype, copy=copy),
        clip=_clip,
        diagonal=lambda x, /, *, offset=0: x.diagonal(offset, -2, -1),
        matmul=_matmul,
        matrix_transpose=operator.attrgetter("mT"),
        max=_reduction(np.maximum),
        min=_reduction(np.minimum),
        ones_like=np.ones_like,
        reshape=lambda x, /, shape: x.reshape(shape),
        sort=_sort,
        sum=_sum,
        take=lambda x, indices, /, *, axis=None: x.take(indices, axis),
        vecdot=np.vecdot,
        zeros_like=np.zeros_like,
    )
