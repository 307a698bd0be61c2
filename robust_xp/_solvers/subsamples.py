"""Random subsamples, and their least-squares fits as one stacked solve."""

from typing import NamedTuple

from .._backends import Array, backend_of
from .._kernels import random
from .._kernels.design import Design
from .._kernels.linalg import apply, diagonal_matrix, product, ridged
from .._kernels.random import Stream

_PROBES = 24


class Pool(NamedTuple):
    """The rows that subsamples are drawn from, shrunk to a common bound on their length."""

    z: Array  # (B, m, p)
    y: Array  # (B, m)
    drawn: Array  # (B,), integer: plain draws take the first so many rows
    aliased: Array  # (B, p)


def make_pool(design: Design, drawn: Array, aliased: Array) -> Pool:
    bk = backend_of(drawn)
    xp, p = bk.xp, design.z.shape[1]
    square = xp.sum(design.z * design.z, axis=1, keepdims=True)
    shrink = xp.sqrt(4.0 * p / bk.at_least(square, 4.0 * p))
    if design.counts is not None:
        shrink = xp.where(design.counts > 0, shrink, 0.0)
    z = bk.copy(bk.transposed(design.z * shrink))
    return Pool(z, (design.y * shrink)[:, 0, :], xp.astype(drawn, bk.index_dtype), aliased)


def plain_draws(pool: Pool, key: Array, trials: Array, size: int) -> Array:
    """(B, T, size) distinct rows: sorted draws with repeats, moved apart by their ranks."""
    bk = backend_of(key)
    rank = bk.arange(size, key)
    room = bk.at_least(pool.drawn - (size - 1), 1)[:, None, None]
    words = random.subkey(key, Stream.SUBSAMPLE, trials)[:, None]
    rows = bk.sort(random.below(words, rank, room)) + rank
    return bk.at_most(rows, pool.y.shape[-1] - 1)


def _probes(pool: Pool, key: Array, count: int) -> Array:
    """(B, count, p) random directions. They are sums of rows, so no coding favours any."""
    bk, m = backend_of(key), pool.z.shape[1]
    words = random.subkey(key, Stream.PROBE, bk.arange(count, key))[:, None]
    sums = (random.uniform(words, bk.arange(m, key), pool.z) - 0.5) @ pool.z
    return sums / bk.xp.sqrt(bk.dot(sums, sums) + bk.eps(sums))[..., None]


def nonsingular_draws(pool: Pool, key: Array, trials: Array, rows: Array) -> Array:
    """Replace the first p rows of each subsample so that they are independent.

    Each trial puts the rows in a random order, and p times takes the first row that its
    earlier ones do not span: the rule of Koller and Stahel, in fixed shapes.
    """
    bk = backend_of(key)
    xp, (members, m, p) = bk.xp, pool.z.shape
    words = random.subkey(key, Stream.PIVOT, trials)[:, None]
    priority = random.uniform(words, bk.arange(m, key), pool.z)
    slot, columns = bk.arange(rows.shape[-1], key), bk.transposed(pool.z)
    probes = _probes(pool, key, p)
    free = diagonal_matrix(~pool.aliased, pool.z)[:, None, ...]
    free = xp.broadcast_to(free, (members, trials.shape[0], p, p))

    def take_one(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, free = state  # `free` projects on what the rows so far do not span.
        novelty = xp.abs(product(apply(free, probes[:, None, j, :]), columns))
        eligible = novelty > 0.02 * xp.max(novelty, axis=-1, keepdims=True)
        chosen = xp.argmax(priority * xp.astype(eligible, priority.dtype), axis=-1)
        new = apply(free, bk.pick(pool.z, chosen))
        new = new / xp.sqrt(bk.dot(new, new) + 1e-10)[..., None]
        rows = xp.where(slot == j, chosen[..., None], rows)
        return rows, free - new[..., :, None] * new[..., None, :]

    return bk.repeat(p, take_one, (rows, free))[0]


def _normal_equations(pool: Pool, rows: Array) -> tuple[Array, Array, float]:
    bk = backend_of(rows)
    xp, (members, stack, size), p = bk.xp, rows.shape, pool.z.shape[-1]
    flat = xp.reshape(rows, (members, stack * size))
    z = xp.reshape(bk.pick(pool.z, flat), (members, stack, size, p))
    y = xp.reshape(bk.pick(pool.y, flat), (members, stack, size, 1))
    floor = 8 * size * bk.eps(z)
    fill = diagonal_matrix(xp.astype(pool.aliased, z.dtype) + floor, z)[:, None, ...]
    columns = bk.copy(bk.transposed(z))
    return ridged(columns @ z, fill), columns @ y, floor


def fit_subsamples(pool: Pool, rows: Array) -> Array:
    """(B, T, p). The slight ridge keeps a subsample that is singular by chance harmless."""
    gram, right, _ = _normal_equations(pool, rows)
    return backend_of(gram).solve_trusted(gram, right)[..., 0]


def often_singular(pool: Pool, key: Array) -> Array:
    """(B,): whether plain draws of p rows are singular a third of the time, as with rare levels."""
    bk = backend_of(key)
    xp, p = bk.xp, pool.z.shape[-1]
    rows = plain_draws(pool, key, bk.arange(_PROBES, key), p)
    gram, right, floor = _normal_equations(pool, rows)
    probe = xp.broadcast_to(_probes(pool, key, 1)[..., None] * p**0.5, right.shape)
    image = bk.solve_trusted(gram, probe)[..., 0]
    # A singular system is held up by the ridge alone, so the probe comes back very long.
    singular = ~(bk.dot(image, image) < (0.1 / (floor + 2 * p * p * bk.eps(gram))) ** 2)
    return bk.total(xp.astype(singular, gram.dtype)) >= _PROBES / 3
