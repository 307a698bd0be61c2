"""Whiten columns, and find the dependent ones, from Gram matrices alone.

One Cholesky factor of a Gram matrix resolves half the digits of the data. Taking the Gram matrix
again in the new coordinates resolves the rest, so the result is as good as a QR factorisation's,
while each round is one pass over row blocks.
"""

from collections.abc import Callable
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._maths.linalg import apply, choose, diagonal_matrix, rounding_ridge
from robust_xp._preparation.basis import Basis, rank_tolerance

STORED_MARGIN = 16.0
"""A column is aliased if its own part is under so many typical rounding errors of the stored
values. It allows for a few operations in float32 before they were stored."""


class _Round(NamedTuple):
    matrix: Array
    aliased: Array
    afresh: Array  # (B,): the matrix is the identity, but for the aliased columns
    unfinished: Array
    left: Array


def _is_rounding(matrix: Array, size: Array, stored: Basis | None) -> Array:
    xp = namespace_of(matrix)
    flags = apply(xp.abs(matrix), size) > 1 / rank_tolerance(matrix)
    if stored is None or stored.stored_rounding is None:
        return flags
    return flags | (stored.stored_noise(matrix) > 1 / STORED_MARGIN)


def _dependent(matrix: Array, size: Array, stored: Basis | None) -> Array:
    """Columns whose whitened values are rounding errors of the terms that make them up."""
    xp = namespace_of(matrix)
    limit = 1 / rank_tolerance(matrix)
    suspect = _is_rounding(matrix, size, stored)
    # Later columns borrow from a dependent one, so only the first suspect is certain.
    first = xp.cumulative_sum(xp.astype(suspect, matrix.dtype), axis=-1) == 1
    return (suspect & first) | (xp.abs(xp.linalg.diagonal(matrix)) * size > limit)


def whitening(
    mean_gram: Callable[[Array], Array],
    first: Array,
    aliased: Array,
    size: Array | None = None,
    stored: Basis | None = None,
) -> tuple[Array, Array]:
    """A lower-triangular M for which `mean_gram(M)` is the identity, and the aliased columns.

    `first` is `mean_gram` of the identity. Further aliased columns are sought only with a `size`,
    each column's raw magnitude, which makes the test of rank relative. It also allows for the
    rounding of the `stored` values, by their basis.
    """
    bk = backend_of(first)
    xp = bk.xp
    p = first.shape[-1]
    ridge = 4 * rounding_ridge(first)
    # Type I errors take X′X from the result, so it must be good to half the digits.
    accuracy = 0.1 * bk.eps(first) ** 0.5 + 8 * ridge

    def step(state: _Round) -> _Round:
        known = state.matrix @ first @ state.matrix
        later = state.unfinished & ~state.afresh
        gram = bk.when(later, lambda: choose(later, mean_gram(state.matrix), known), known)
        diagonal = xp.linalg.diagonal(gram)
        empty = ~(diagonal > 0)
        scaling = xp.where(empty, 0.0, 1 / xp.sqrt(diagonal))
        unit = gram * scaling[..., :, None] * scaling[..., None, :]
        scaled = state.matrix * scaling[..., None]
        root = bk.linalg.inverse_root(unit + diagonal_matrix(empty, unit) + ridge * bk.eye(p, unit))
        sound = xp.all(xp.isfinite(root), axis=(-2, -1))
        matrix = choose(sound, root @ scaled, state.matrix)
        again = sound & (ridge * xp.max(xp.vecdot(root, root), axis=-1) > accuracy)
        aliased, restart = state.aliased, xp.zeros_like(again)
        if size is not None:
            found = (empty | _dependent(scaled, size, stored)) & ~aliased
            restart = sound & xp.any(found, axis=-1)
            aliased = aliased | (found & restart[:, None])
            matrix = choose(restart, diagonal_matrix(~aliased, first), matrix)
            again = again | restart | (sound & xp.any(_dependent(matrix, size, stored), axis=-1))
        new = _Round(matrix, aliased, restart, again, state.left - 1)
        return choose(state.unfinished, new, state)

    def in_rounds() -> tuple[Array, Array]:
        rounds = bk.full(first.shape[:1], 8 if size is None else 4 * p + 8, first, bk.index_dtype)
        start = _Round(diagonal_matrix(~aliased, first), aliased, rounds > 0, rounds > 0, rounds)
        return bk.loop(lambda state: state.unfinished & (state.left > 0), step, start)[:2]

    if size is None or bk.programs.compiles_whole:
        return in_rounds()
    root, doubtful = _in_one_round(first, size, stored, ridge, accuracy)
    return bk.when(doubtful, in_rounds, (root, aliased), rare=True)


@fused
def _in_one_round(
    gram: Array, size: Array, stored: Basis | None, ridge: float, accuracy: float
) -> tuple[Array, Array]:
    """Most designs are far from dependent, and one factor of their unit-diagonal `gram` does."""
    bk = backend_of(gram)
    xp = bk.xp
    root = bk.linalg.inverse_root(gram + ridge * bk.eye(gram.shape[-1], gram))
    accurate = xp.vecdot(root, root) < accuracy / ridge
    return root, ~accurate | _is_rounding(root, size, stored)
