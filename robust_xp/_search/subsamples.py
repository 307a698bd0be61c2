"""Random subsamples, and their least-squares fits as one stacked solve."""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused
from robust_xp._maths import random
from robust_xp._maths.linalg import apply, diagonal_matrix, rounding_ridge, solve_normal_equations
from robust_xp._maths.random import Stream
from robust_xp._search.candidates import Pool

_PROBES = 12
"""Subsamples that are tried, to see how often plain draws are singular."""
_SINGULAR = 1e-7
"""A subsample's least eigenvalue is below this by chance about once in a thousand."""


class Points(NamedTuple):
    """The rows that subsamples are drawn from, shrunk to a common bound on their length."""

    z: Array  # (B, m, p)
    y: Array  # (B, m, 1)
    length: Array  # (B, m): squared, before shrinking
    drawn: Array  # (B, 1, 1), integer: plain draws take the first so many rows
    aliased: Array  # (B, p)
    lots: Array  # Those of the `Pool`


@fused
def points_of(pool: Pool) -> Points:
    bk = backend_of(pool.y)
    xp = bk.xp
    z = bk.memory.copy(xp.matrix_transpose(pool.z))
    bound = 4.0 * pool.z.shape[1]
    length = xp.vecdot(z, z)
    shrink = xp.sqrt(bound / xp.maximum(length, bound))[..., None]
    drawn = xp.astype(pool.drawn[..., None], bk.index_dtype)
    return Points(
        z * shrink, xp.matrix_transpose(pool.y) * shrink, length, drawn, pool.aliased, pool.lots
    )


@fused
def plain_draws(points: Points, key: Array, trials: Array, size: int) -> Array:
    """(B, T, size) distinct rows: sorted draws with repeats, moved apart by their ranks.

    Under unequal counts they are distinct lots, so that the rows which weigh most are tried most.
    """
    bk = backend_of(key)
    xp = bk.xp
    rank = bk.arange(size, key)
    bits = random.quick_bits(random.word_of(key, Stream.SUBSAMPLE), trials[:, None] * size + rank)
    rows = xp.sort(random.below(bits, xp.maximum(points.drawn - (size - 1), 1))) + rank
    rows = xp.minimum(rows, points.y.shape[1] - 1)
    if points.lots is None:
        return rows
    return xp.reshape(bk.pick(points.lots, xp.reshape(rows, (rows.shape[0], -1))), rows.shape)


def _telling_rows(points: Points, key: Array) -> Array:
    """(B, M) rows that span every direction: random ones, and about six by leverage for each."""
    bk = backend_of(key)
    xp = bk.xp
    members, m, p = points.z.shape
    place = bk.arange(m, key)
    plain = max(64, 4 * p)
    if m <= plain + 6 * p:
        return xp.broadcast_to(place, (members, m))
    luck = random.uniform(random.quick_bits(random.word_of(key, Stream.PRIORITY), place), points.z)
    return bk.order.smallest(xp.where(place < plain, -xp.inf, -points.length / luck), plain + 6 * p)


def nonsingular_draws(points: Points, key: Array, trials: Array) -> Array:
    """(B, T, p) independent rows.

    Each trial ranks the rows at random, and p times takes the first that its earlier ones do not
    span: the rule of Koller and Stahel, in fixed shapes. Choosing rows needs only float32.
    """
    bk = backend_of(key)
    xp = bk.xp
    position = _telling_rows(points, key)
    z = bk.pick(points.z, position)
    z = xp.astype(z / xp.sqrt(xp.vecdot(z, z) + bk.eps(z))[..., None], xp.float32)
    (members, m, p), columns = z.shape, bk.memory.copy(xp.matrix_transpose(z))
    slot, stack = bk.arange(p, key), trials.shape[0]
    # Ranks span a factor of 200, which outweighs a row's novelty unless that is mere rounding.
    ranks = 1 / (random.uniform_table(key, Stream.PIVOT, trials, m, z) + 0.005)
    # Random directions that are sums of rows, so that no coding of the model favours any.
    probes = (random.uniform_table(key, Stream.PROBE, slot, m, z) - 0.5) @ z

    def take_one(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, free = state  # `free` projects on what the rows so far do not span.
        unspanned = xp.reshape(free, (members, stack * p, p)) @ probes[:, j, :, None]
        novelty = xp.abs(xp.reshape(unspanned, (members, stack, p)) @ columns)
        chosen = xp.argmax(novelty * ranks, axis=-1)
        new = apply(free, bk.pick(z, chosen))
        new = new / xp.sqrt(xp.vecdot(new, new) + 1e-10)[..., None]
        return xp.where(slot == j, chosen[..., None], rows), free - bk.products.outer(new)

    free = xp.broadcast_to(
        diagonal_matrix(~points.aliased, z)[:, None, ...], (members, stack, p, p)
    )
    rows = bk.full((members, stack, p), 0, z, bk.index_dtype)
    rows = xp.reshape(bk.repeat(p, take_one, (rows, free))[0], (members, stack * p))
    return xp.reshape(bk.pick(position, rows), (members, stack, p))


def _normal_equations(points: Points, rows: Array) -> tuple[Array, Array]:
    bk = backend_of(rows)
    xp = bk.xp
    members, stack, size = rows.shape
    p = points.z.shape[-1]
    flat = xp.reshape(rows, (members, stack * size))
    z = xp.reshape(bk.pick(points.z, flat), (members, stack, size, p))
    y = xp.reshape(bk.pick(points.y, flat), (members, stack, 1, size))
    return xp.matmul(bk.memory.copy(xp.matrix_transpose(z)), z), xp.matmul(y, z)[..., 0, :]


@fused
def fit_subsamples(points: Points, rows: Array) -> Array:
    """(B, T, p). The slight ridge keeps a subsample that is singular by chance harmless."""
    return solve_normal_equations(*_normal_equations(points, rows), trusted=True)


@fused
def singular_share(points: Points, key: Array) -> Array:
    """(B,): about how often p random rows are singular, as they are with rare levels."""
    bk = backend_of(key)
    xp = bk.xp
    p = points.z.shape[-1]
    gram, _ = _normal_equations(points, plain_draws(points, key, bk.arange(_PROBES, key), p))
    least = max(_SINGULAR, p * rounding_ridge(gram))
    shift = diagonal_matrix(xp.astype(points.aliased, gram.dtype) - least, gram)
    return (
        xp.sum(xp.astype(~bk.linalg.is_definite(gram + shift[:, None, ...]), gram.dtype), axis=-1)
        / _PROBES
    )
