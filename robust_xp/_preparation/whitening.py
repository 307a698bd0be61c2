"""Whiten columns, and find the aliased ones, from Gram matrices alone: a repeated Cholesky QR.

The result is a lower-triangular M for which the rows Mx have the identity as their mean Gram
matrix. From M = I, each *round* does this:

1. Take the mean Gram matrix of the rows Mx, in one pass, and scale it to a unit diagonal.
2. Add a slight ridge, factor it as LL′, and replace M by L⁻¹M.
3. A column is aliased if whitening magnifies it so much that only rounding errors are left. If
   there is a new one, leave it out and start again from M = I.
4. Stop once the ridge has made no difference and no column looks aliased.

One Cholesky factor resolves half the digits of the data, and the next round resolves the rest. So
the result is as good as a QR factorisation's. Most designs need one round.

Shapes: B fits of a batch, p columns.
"""

from collections.abc import Callable
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._maths.linalg import apply, diagonal_matrix, rounding_ridge
from robust_xp._preparation.basis import Basis, rank_tolerance

STORED_MARGIN = 16.0
"""A column is aliased if its own part is under so many typical rounding errors of the stored
values. It allows for a few operations in float32 before they were stored."""
_MOST_ROUNDS = 8
_MOST_ROUNDS_PER_COLUMN = 4
"""So many more where aliased columns are sought, since each may start the rounds again."""


class _Round(NamedTuple):
    matrix: Array  # (B, p, p): M
    aliased: Array  # (B, p)
    at_start: Array  # (B,): whether M is the identity, but for the aliased columns
    unfinished: Array  # (B,)
    rounds_left: Array  # (B,)


def _only_rounding_is_left(matrix: Array, raw_size: Array, basis: Basis | None) -> Array:
    """(B, p): whitened columns that are no larger than the rounding errors of their terms."""
    xp = namespace_of(matrix)
    flags = apply(xp.abs(matrix), raw_size) > 1 / rank_tolerance(matrix)
    if basis is None or basis.stored_rounding is None:
        return flags
    return flags | (basis.stored_noise(matrix) > 1 / STORED_MARGIN)


def _surely_aliased(matrix: Array, raw_size: Array, basis: Basis | None) -> Array:
    """Step 3: (B, p)."""
    xp = namespace_of(matrix)
    suspect = _only_rounding_is_left(matrix, raw_size, basis)
    # An aliased column's errors enter the later columns, so only the first suspect is certain,
    # and any whose own term alone is magnified too much.
    first = xp.cumulative_sum(xp.astype(suspect, matrix.dtype), axis=-1) == 1
    by_own_term = xp.abs(xp.linalg.diagonal(matrix)) * raw_size > 1 / rank_tolerance(matrix)
    return (suspect & first) | by_own_term


def whitening(
    mean_gram: Callable[[Array], Array],
    plain_gram: Array,
    aliased: Array,
    *,
    raw_size: Array | None = None,
    basis: Basis | None = None,
) -> tuple[Array, Array]:
    """A lower-triangular M for which `mean_gram(M)` is the identity, and the aliased columns.

    `plain_gram` is `mean_gram` of the identity. Further aliased columns are sought only with a
    `raw_size`, each column's magnitude before centring, which makes the test of rank relative.
    With a `basis`, it also allows for columns that were stored in less precision.
    """
    bk = backend_of(plain_gram)
    xp = bk.xp
    members, p, _ = plain_gram.shape
    ridge = 4 * rounding_ridge(plain_gram)
    # Type I errors take X′X from the result, so it must be good to half the digits.
    accuracy = 0.1 * bk.eps(plain_gram) ** 0.5 + 8 * ridge

    def gram_of(state: _Round) -> Array:
        """Step 1, which needs no pass while M is the identity."""
        known = state.matrix @ plain_gram @ state.matrix
        needs_pass = state.unfinished & ~state.at_start
        return bk.when(
            needs_pass, lambda: bk.choose(needs_pass, mean_gram(state.matrix), known), known
        )

    def one_round(state: _Round) -> _Round:
        gram = gram_of(state)
        diagonal = xp.linalg.diagonal(gram)
        all_zero = ~(diagonal > 0)
        scaling = xp.where(all_zero, 0.0, 1 / xp.sqrt(diagonal))
        unit = gram * scaling[..., :, None] * scaling[..., None, :]
        scaled = state.matrix * scaling[..., None]

        ridged = unit + diagonal_matrix(all_zero, unit) + ridge * bk.eye(p, unit)
        inverse_factor = bk.linalg.inverse_root(ridged)
        factored = xp.all(xp.isfinite(inverse_factor), axis=(-2, -1))
        matrix = bk.choose(factored, inverse_factor @ scaled, state.matrix)
        # The ridge leaves the new Gram matrix short of the identity by ridge·L⁻¹L⁻¹′.
        shortfall = ridge * xp.max(xp.vecdot(inverse_factor, inverse_factor), axis=-1)
        unfinished = factored & (shortfall > accuracy)

        aliased = state.aliased
        restart = xp.zeros_like(unfinished)
        if raw_size is not None:
            # Only a pass confirms an aliased column, so this tests the M that the pass was made in.
            found = (all_zero | _surely_aliased(scaled, raw_size, basis)) & ~aliased
            restart = factored & xp.any(found, axis=-1)
            aliased = aliased | (found & restart[:, None])
            matrix = bk.choose(restart, diagonal_matrix(~aliased, plain_gram), matrix)
            looks_aliased = xp.any(_surely_aliased(matrix, raw_size, basis), axis=-1)
            unfinished = unfinished | restart | (factored & looks_aliased)
        new = _Round(
            matrix=matrix,
            aliased=aliased,
            at_start=restart,
            unfinished=unfinished,
            rounds_left=state.rounds_left - 1,
        )
        return bk.choose(state.unfinished, new, state)

    def in_rounds() -> tuple[Array, Array]:
        most = _MOST_ROUNDS + (0 if raw_size is None else _MOST_ROUNDS_PER_COLUMN * p)
        rounds = bk.full((members,), most, plain_gram, bk.index_dtype)
        start = _Round(
            matrix=diagonal_matrix(~aliased, plain_gram),
            aliased=aliased,
            at_start=rounds > 0,
            unfinished=rounds > 0,
            rounds_left=rounds,
        )
        last = bk.loop(lambda state: state.unfinished & (state.rounds_left > 0), one_round, start)
        return last.matrix, last.aliased

    if raw_size is None or bk.programs.compiles_whole:
        return in_rounds()
    matrix, needs_more = _in_one_round(plain_gram, raw_size, basis, ridge, accuracy)
    return bk.when(needs_more, in_rounds, (matrix, aliased), rare=True)


@fused
def _in_one_round(
    gram: Array, raw_size: Array, basis: Basis | None, ridge: float, accuracy: float
) -> tuple[Array, Array]:
    """M from one factor of a `gram` with unit diagonal, and the columns for which it fails."""
    bk = backend_of(gram)
    matrix = bk.linalg.inverse_root(gram + ridge * bk.eye(gram.shape[-1], gram))
    accurate = bk.xp.vecdot(matrix, matrix) < accuracy / ridge
    return matrix, ~accurate | _only_rounding_is_left(matrix, raw_size, basis)
