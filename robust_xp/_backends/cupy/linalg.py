"""Stacked linear algebra on CuPy that never waits or raises. Small matrices take one launch."""

import cupy
import numpy as np

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.cupy import small_cholesky
from robust_xp._backends.namespace import are_single_matrices
from robust_xp._backends.parts.linalg import Linalg

_BATCHED_SOLVE_LIMIT = 256
"""Past this size, CuPy's solve is a Python loop over the members."""


def _is_small(stack: LibraryArray) -> bool:
    return stack.shape[-1] <= small_cholesky.LARGEST


def _matched(stack: LibraryArray, right: LibraryArray) -> tuple[LibraryArray, LibraryArray]:
    """With equal leading axes, so that `right` can only be read as a stack of matrices."""
    batch = np.broadcast_shapes(stack.shape[:-2], right.shape[:-2])
    stack, right = (cupy.broadcast_to(a, (*batch, *a.shape[-2:])) for a in (stack, right))
    return stack, right


class CupyLinalg(Linalg):
    """What cuBLAS makes of a singular or non-finite member is undefined, so it is given none."""

    def is_definite(self, stack: LibraryArray) -> LibraryArray:
        return small_cholesky.is_definite(stack) if _is_small(stack) else super().is_definite(stack)

    def inverse_root(self, stack: LibraryArray) -> LibraryArray:
        if not _is_small(stack):
            return super().inverse_root(stack)
        return small_cholesky.inverse_root(stack)

    def solve(self, stack: LibraryArray, right: LibraryArray) -> LibraryArray:
        if not _is_small(stack):
            return super().solve(stack, right)
        return small_cholesky.solve(*_matched(stack, right), 0.0)

    def solve_ridged(
        self, stack: LibraryArray, right: LibraryArray, ridge: float, trusted: bool
    ) -> LibraryArray:
        if not _is_small(stack):
            return super().solve_ridged(stack, right, ridge, trusted)
        return small_cholesky.solve(*_matched(stack, right), ridge)

    def invert_upper(self, stack: LibraryArray) -> LibraryArray:
        if stack.ndim == 2:
            return self.invert_upper(stack[None])[0]
        regular = self._is_invertible(stack)
        # cuBLAS reads CuPy's rows as columns. Given a lower triangle it would pivot, and leave
        # rounding errors where the zeros belong.
        inverse = cupy.linalg.inv(self.xp.matrix_transpose(self._or_identity(regular, stack)))
        return cupy.where(regular, self.xp.matrix_transpose(inverse), cupy.nan)

    def cholesky(self, stack: LibraryArray) -> LibraryArray:
        if stack.ndim == 2:
            return self.cholesky(stack[None])[0]
        # CuPy drops cuSOLVER's status, and a failed member holds whatever was left in its
        # place. Only a true factor gives the matrix back, to within Cholesky's backward error.
        factor = cupy.linalg.cholesky(stack)
        error = cupy.abs(cupy.tril(factor @ self.xp.matrix_transpose(factor) - stack))
        size = cupy.sqrt(self.xp.linalg.diagonal(stack))
        margin = 4 * (stack.shape[-1] + 2) * self.bk.eps(stack)
        close = error <= (margin * size)[..., :, None] * size[..., None, :]
        restores = cupy.all(close, axis=(-2, -1), keepdims=True)
        return cupy.where(restores & self._has_positive_diagonal(factor), factor, cupy.nan)

    def solve_trusted(self, stack: LibraryArray, right: LibraryArray) -> LibraryArray:
        if stack.shape[-1] > _BATCHED_SOLVE_LIMIT and not are_single_matrices(stack, right):
            return self._solve_by_inverse_root(stack, right)
        finite = self._is_finite(stack)
        solution = cupy.linalg.solve(*_matched(self._or_identity(finite, stack), right))
        return cupy.where(finite, solution, cupy.nan)
