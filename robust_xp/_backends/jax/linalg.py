"""Stacked solves on JAX, whose Cholesky factor of a failed member is NaN and needs no guard."""

import functools

import jax.numpy as jnp
from jax import lax

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.parts.linalg import Linalg


class JaxLinalg(Linalg):
    def cholesky(self, stack: LibraryArray) -> LibraryArray:
        return lax.linalg.cholesky(stack, symmetrize_input=False)

    def solve(self, stack: LibraryArray, right: LibraryArray) -> LibraryArray:
        backsolve = functools.partial(
            lax.linalg.triangular_solve, self.cholesky(stack), left_side=True, lower=True
        )
        return backsolve(backsolve(right), transpose_a=True)

    solve_trusted = solve

    def inverse_root(self, stack: LibraryArray) -> LibraryArray:
        eye = jnp.broadcast_to(self.bk.eye(stack.shape[-1], stack), stack.shape)
        return lax.linalg.triangular_solve(self.cholesky(stack), eye, left_side=True, lower=True)

    def invert_upper(self, stack: LibraryArray) -> LibraryArray:
        eye = jnp.broadcast_to(self.bk.eye(stack.shape[-1], stack), stack.shape)
        return lax.linalg.triangular_solve(stack, eye, left_side=True, lower=False)
