"""Stacked solves on JAX, whose Cholesky factor of a failed member is NaN and needs no guard."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.parts.linalg import Linalg

_MOST_WORK_OF_ONE_THREAD = 200_000
"""In multiplications. On a CPU, jaxlib hands a larger stack to XLA's own threads, and one of them
waits for the others. If as many such solves run at once as there are cores, all wait for ever."""


def _in_pieces(
    function: Callable[..., LibraryArray], sides: int, *stacks: LibraryArray
) -> LibraryArray:
    """`function` of (..., p, ·) stacks, on so few matrices at a time that one thread takes them.

    A factor costs p³/3, and each of the right-hand `sides` p².
    """
    batch = jnp.broadcast_shapes(*(stack.shape[:-2] for stack in stacks))
    stacks = tuple(jnp.broadcast_to(stack, (*batch, *stack.shape[-2:])) for stack in stacks)
    p = stacks[0].shape[-1]
    size = max(_MOST_WORK_OF_ONE_THREAD // max(p**3 // 3, p * p * sides, 1), 1)
    if math.prod(batch) <= size or jax.default_backend() != "cpu":
        return function(*stacks)
    flat = [stack.reshape(-1, *stack.shape[-2:]) for stack in stacks]
    found = lax.map(lambda matrices: function(*matrices), flat, batch_size=size)
    return found.reshape(*batch, *found.shape[1:])


_cholesky = functools.partial(lax.linalg.cholesky, symmetrize_input=False)
_backsolve = functools.partial(lax.linalg.triangular_solve, left_side=True)


def _solve(stack: LibraryArray, right: LibraryArray) -> LibraryArray:
    factor = _cholesky(stack)
    return _backsolve(factor, _backsolve(factor, right, lower=True), lower=True, transpose_a=True)


def _inverse(triangular: LibraryArray, lower: bool) -> LibraryArray:
    eye = jnp.eye(triangular.shape[-1], dtype=triangular.dtype)
    return _backsolve(triangular, jnp.broadcast_to(eye, triangular.shape), lower=lower)


class JaxLinalg(Linalg):
    def cholesky(self, stack: LibraryArray) -> LibraryArray:
        return _in_pieces(_cholesky, 0, stack)

    def solve(self, stack: LibraryArray, right: LibraryArray) -> LibraryArray:
        return _in_pieces(_solve, right.shape[-1], stack, right)

    solve_trusted = solve

    def inverse_root(self, stack: LibraryArray) -> LibraryArray:
        return _in_pieces(lambda own: _inverse(_cholesky(own), lower=True), stack.shape[-1], stack)

    def invert_upper(self, stack: LibraryArray) -> LibraryArray:
        return _in_pieces(functools.partial(_inverse, lower=False), stack.shape[-1], stack)
