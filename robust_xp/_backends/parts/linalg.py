"""`bk.linalg`: stacks of small symmetric matrices.

The standard's functions raise for a whole stack if one member is singular. Here a member that is
not positive definite gives NaN, and harms no other.
"""

import numpy as np

from robust_xp._backends.array import Array
from robust_xp._backends.core import Part


class Linalg(Part):
    def is_definite(self, stack: Array) -> Array:
        return self._has_positive_diagonal(self.cholesky(stack))[..., 0, 0]

    def solve(self, stack: Array, right: Array) -> Array:
        """Solve (..., p, p) by (..., p, r)."""
        definite = self._has_positive_diagonal(self.cholesky(stack))
        solution = self.solve_trusted(self._or_identity(definite, stack), right)
        return self.xp.where(definite, solution, self.xp.nan)

    def solve_ridged(self, stack: Array, right: Array, ridge: float, trusted: bool) -> Array:
        """With each diagonal raised by `ridge` times its largest entry, plus `ridge` to the fourth.

        `trusted` matrices are positive definite by construction, which may save a test.
        """
        largest = self.xp.max(self.xp.linalg.diagonal(stack), axis=-1)[..., None, None]
        stack = stack + (ridge * largest + ridge**4) * self.bk.eye(stack.shape[-1], stack)
        return (self.solve_trusted if trusted else self.solve)(stack, right)

    def inverse_root(self, stack: Array) -> Array:
        """The inverse of the lower Cholesky factor."""
        xp, factor = self.xp, self.cholesky(stack)
        definite = self._has_positive_diagonal(factor)
        upper = xp.matrix_transpose(self._or_identity(definite, factor))
        return xp.where(definite, xp.matrix_transpose(self.invert_upper(upper)), xp.nan)

    def invert_upper(self, stack: Array) -> Array:
        """Invert upper-triangular matrices, which need no pivoting and so keep their zeros."""
        xp = self.xp
        try:
            return xp.linalg.inv(stack)
        except np.linalg.LinAlgError:
            regular = self._is_invertible(stack)
            return xp.where(regular, xp.linalg.inv(self._or_identity(regular, stack)), xp.nan)

    # Steps of the above, which a library may replace

    def cholesky(self, stack: Array) -> Array:
        """Lower factors."""
        xp = self.xp
        try:
            return xp.linalg.cholesky(stack)
        except np.linalg.LinAlgError:
            factor = xp.zeros_like(stack)
        for j in range(stack.shape[-1]):
            done = factor[..., j:, :j] @ factor[..., j, :j, None]
            column = stack[..., j:, j] - done[..., 0]
            factor[..., j:, j] = column / xp.sqrt(column[..., :1])
        return factor

    def solve_trusted(self, stack: Array, right: Array) -> Array:
        """As `solve`, without testing that the matrices are positive definite."""
        try:
            return self.xp.linalg.solve(stack, right)
        except np.linalg.LinAlgError:
            return self._solve_by_inverse_root(stack, right)

    def _solve_by_inverse_root(self, stack: Array, right: Array) -> Array:
        root = self.inverse_root(stack)
        return self.xp.matrix_transpose(root) @ (root @ right)

    # These flags have the shape (..., 1, 1).

    def _has_positive_diagonal(self, stack: Array) -> Array:
        return self.xp.all(self.xp.linalg.diagonal(stack) > 0, axis=-1)[..., None, None]

    def _is_finite(self, stack: Array) -> Array:
        return self.xp.all(self.xp.isfinite(stack), axis=(-2, -1), keepdims=True)

    def _is_invertible(self, triangular: Array) -> Array:
        return self._is_finite(triangular) & self._has_positive_diagonal(abs(triangular))

    def _or_identity(self, keep: Array, stack: Array) -> Array:
        return self.xp.where(keep, stack, self.bk.eye(stack.shape[-1], stack))
