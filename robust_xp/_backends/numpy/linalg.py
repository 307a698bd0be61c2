"""Stacked Cholesky solves for NumPy, whose own are mostly overhead and raise for a whole stack.

With a `ridge`, each diagonal is first raised as `Linalg.solve_ridged` says.
"""

import functools
import math
from typing import Any

import numpy as np
from scipy.linalg import lapack

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.parts.linalg import Linalg

_LARGEST_BANDED, _LARGEST_ACROSS = 24, 64
_LONG_STACK, _LONG_STACK_COLUMNS = 250, 1800
"""From so many matrices, or columns of them all, it pays to loop over columns instead."""


def _rise(largest: Any, ridge: float) -> Any:
    return ridge * largest + ridge**4


def _one_by_one(stack: LibraryArray, right: LibraryArray, ridge: float) -> LibraryArray:
    """(T, p, p) by (T, p, r)."""
    posv = lapack.sposv if stack.itemsize == 4 else lapack.dposv
    solutions, step = np.empty(right.shape, stack.dtype), stack.shape[-1] + 1
    for j, matrix in enumerate(stack.copy()):
        diagonal = matrix.ravel()[::step]
        diagonal += _rise(max(diagonal.tolist()), ridge)
        _, solution, failed = posv(matrix.T, right[j], 1, 1)
        solutions[j] = np.nan if failed else solution
    return solutions


@functools.lru_cache(maxsize=64)
def _upper_ones(p: int, dtype: Any) -> LibraryArray:
    return np.triu(np.ones((p, p), dtype)).ravel()


def _as_one_band(stack: LibraryArray, right: LibraryArray, ridge: float) -> LibraryArray:
    """One call for all: down the diagonal of a large matrix, the small ones make a band."""
    count, p, _ = stack.shape
    # Read p + 1 at a time, an upper triangle is in LAPACK's band storage.
    band = np.zeros((count, p * (p + 1)), stack.dtype)
    np.multiply(stack.reshape(count, p * p), _upper_ones(p, stack.dtype), out=band[:, : p * p])
    diagonal = band[:, :: p + 1]
    diagonal += _rise(np.maximum.reduce(diagonal.T.copy()), ridge)[:, None]
    pbsv = lapack.spbsv if stack.itemsize == 4 else lapack.dpbsv
    _, solution, failed = pbsv(band.reshape(-1, p + 1).T, right.reshape(-1, 1), 1, p + 1, 1)
    # One matrix's failure stops the others, and a NaN in any reaches the first.
    if failed or not math.isfinite(solution.item(0)):
        return (_across_stack if count > 4 * p else _one_by_one)(stack, right, ridge)
    return solution


def _across_stack(stack: LibraryArray, right: LibraryArray, ridge: float) -> LibraryArray:
    count, p, _ = stack.shape
    # Column j of the factor overwrites work[j, j:]. The right side rides along as a last row.
    work = np.empty((p, p + 1, count), dtype=stack.dtype)
    work[:, :p], work[:, p] = stack.transpose(1, 2, 0), right[..., 0].T
    diagonal = work.reshape(-1, count)[:: p + 2]
    diagonal += _rise(np.maximum.reduce(diagonal), ridge)
    for j in range(p):
        column = work[j, j:]
        if j:
            column -= np.einsum("kit,kt->it", work[:j, j:], work[:j, j])
        column /= np.sqrt(column[0])
    solution = work[:, p]
    for j in reversed(range(p)):
        solution[j] /= work[j, j]
        if j:
            solution[:j] -= work[:j, j] * solution[j]
    return np.ascontiguousarray(solution.T)


def _solve(stack: LibraryArray, right: LibraryArray, ridge: float) -> LibraryArray:
    """Solve (..., p, p) by (..., p, r); NaN for members that are not positive definite."""
    p, sides = right.shape[-2:]
    if stack.shape[:-2] != right.shape[:-2]:
        batch = np.broadcast_shapes(stack.shape[:-2], right.shape[:-2])
        stack, right = (np.broadcast_to(a, (*batch, *a.shape[-2:])) for a in (stack, right))
    count, method = stack.size // (p * p), _one_by_one
    if sides == 1 and count > 1:
        if p <= _LARGEST_ACROSS and (count >= _LONG_STACK or count * p >= _LONG_STACK_COLUMNS):
            method = _across_stack
        elif p <= _LARGEST_BANDED:
            method = _as_one_band
    flat = method(stack.reshape(count, p, p), right.reshape(count, p, sides), ridge)
    return flat.reshape(right.shape)


def _inverse_root_of_one(matrix: LibraryArray) -> LibraryArray:
    """The inverse of the Cholesky factor of one (..., p, p) matrix, or NaN."""
    single = matrix.itemsize == 4
    factor, failed = (lapack.spotrf if single else lapack.dpotrf)(
        matrix.reshape(matrix.shape[-2:]), 1
    )
    if failed:
        return np.full_like(matrix, np.nan)
    return (lapack.strtri if single else lapack.dtrtri)(factor, 1)[0].reshape(matrix.shape)


class NumpyLinalg(Linalg):
    def is_definite(self, stack: LibraryArray) -> LibraryArray:
        # Faster than `cholesky` once a member fails.
        return np.isfinite(self.solve(stack, stack[..., :1])[..., 0, 0])

    def solve(self, stack: LibraryArray, right: LibraryArray) -> LibraryArray:
        return _solve(stack, right, 0.0)

    def solve_ridged(
        self, stack: LibraryArray, right: LibraryArray, ridge: float, trusted: bool
    ) -> LibraryArray:
        return _solve(stack, right, ridge)

    def inverse_root(self, stack: LibraryArray) -> LibraryArray:
        if stack.size == stack.shape[-1] ** 2:
            return _inverse_root_of_one(stack)
        try:
            return np.linalg.inv(np.linalg.cholesky(stack).mT).mT
        except np.linalg.LinAlgError:
            return super().inverse_root(stack)
