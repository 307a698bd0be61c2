"""Stacked Cholesky solves for NumPy, whose own are mostly overhead and raise for a whole stack."""

import contextlib

import numpy as np
from scipy.linalg import lapack

from robust_xp._backends.trees import Array

_LONG_STACK, _SHORT_STACK = 24, 100
_SMALL_MATRIX = 24
"""A long stack of small matrices is solved a column at a time, and any other a matrix at a time."""


def _across_stack(stack: Array, right: Array) -> Array:
    p = stack.shape[-1]
    # Column j of the factor overwrites work[j, j:]. The right side rides along as a last row.
    work = np.empty((p, p + 1, right.size // p), dtype=stack.dtype)
    work[:, :p] = stack.reshape(-1, p, p).transpose(1, 2, 0)
    work[:, p] = right.reshape(-1, p).T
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
    return np.ascontiguousarray(solution.T).reshape(right.shape)


def solve(stack: Array, right: Array) -> Array:
    """Solve (..., p, p) by (..., p, r); NaN for members that are not positive definite."""
    p, sides = right.shape[-2:]
    posv = lapack.sposv if stack.itemsize == 4 else lapack.dposv
    if stack.size == p * p and right.size == p * sides:
        _, solution, failed = posv(stack.reshape(p, p).T, right.reshape(p, sides), 1)
        return np.full_like(right, np.nan) if failed else solution.reshape(right.shape)
    if stack.shape[:-2] != right.shape[:-2]:
        batch = np.broadcast_shapes(stack.shape[:-2], right.shape[:-2])
        stack, right = (np.broadcast_to(a, (*batch, *a.shape[-2:])) for a in (stack, right))
    count = stack.size // (p * p)
    if sides == 1 and count >= max(_LONG_STACK, 6 * p) and p <= _SMALL_MATRIX:
        return _across_stack(stack, right)
    solutions = np.empty((count, p, sides), stack.dtype)
    matrices, sets = stack.reshape(count, p, p), right.reshape(count, p, sides)
    for j in range(count):
        _, solution, failed = posv(matrices[j].T, sets[j], 1)
        solutions[j] = np.nan if failed else solution
    return solutions.reshape(right.shape)


def solve_trusted(stack: Array, right: Array) -> Array:
    """LU tests nothing, but its loop over a short stack of small matrices is in C."""
    p = stack.shape[-1]
    if p * p < stack.size < _SHORT_STACK * p * p and p <= _SMALL_MATRIX:
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.solve(stack, right)
    return solve(stack, right)


def inverse_root(matrix: Array) -> Array:
    """The inverse of the Cholesky factor of one (..., p, p) matrix, or NaN."""
    single = matrix.itemsize == 4
    factor, failed = (lapack.spotrf if single else lapack.dpotrf)(
        matrix.reshape(matrix.shape[-2:]), 1
    )
    if failed:
        return np.full_like(matrix, np.nan)
    return (lapack.strtri if single else lapack.dtrtri)(factor, 1)[0].reshape(matrix.shape)
