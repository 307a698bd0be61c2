"""JAX's array API, with the forms that XLA compiles into less work."""

import math
import operator
from typing import Any

import jax.numpy as jnp
from jax import lax

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.namespace import Namespace, are_single_matrices, product_in_two_dimensions

_TINY_MATRIX = 8
"""XLA multiplies a stack one matrix at a time, which for smaller ones is all overhead."""


def _clip(x: LibraryArray, /, min: Any = None, max: Any = None) -> LibraryArray:
    if min is None or max is None or jnp.ndim(min) or jnp.ndim(max):
        return jnp.clip(x, min, max)
    return lax.clamp(jnp.asarray(min, x.dtype), x, jnp.asarray(max, x.dtype))  # One operation


def _matmul(x1: LibraryArray, x2: LibraryArray, /) -> LibraryArray:
    matrices = x1.ndim > 1 and x2.ndim > 1
    if matrices and x1.size and max(*x1.shape[-2:], x2.shape[-1]) <= _TINY_MATRIX:
        return sum(x1[..., j, None] * x2[..., j, None, :] for j in range(x1.shape[-1]))
    if not are_single_matrices(x1, x2):
        return x1 @ x2
    # In two dimensions XLA reads a transpose where it lies.
    return product_in_two_dimensions(operator.matmul, x1, x2)


def _matrix_transpose(x: LibraryArray, /) -> LibraryArray:
    *batch, rows, columns = x.shape
    if math.prod(batch) > 1:
        return x.mT
    return x.reshape(rows, columns).T.reshape(*batch, columns, rows)  # For `_matmul`


def _diagonal(x: LibraryArray, /, *, offset: int = 0) -> LibraryArray:
    if offset or x.shape[-2] != x.shape[-1]:
        return jnp.linalg.diagonal(x, offset=offset)
    return x.reshape(*x.shape[:-2], -1)[..., :: x.shape[-1] + 1]  # A slice, not a gather


def namespace() -> Namespace:
    return Namespace(
        jnp, clip=_clip, diagonal=_diagonal, matmul=_matmul, matrix_transpose=_matrix_transpose
    )
