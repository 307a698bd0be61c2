"""Random subsamples, and their least-squares fits as one stacked solve.

Shapes: B fits of a batch, T subsamples for each, p coefficients, m rows of the search's sample.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused
from robust_xp._maths import random
from robust_xp._maths.linalg import apply, diagonal_matrix, rounding_ridge, solve_normal_equations
from robust_xp._maths.random import Stream
from robust_xp._search.sample import SearchSample

_PROBES = 12
"""Subsamples that are tried, to see how often plain draws are singular."""
_SINGULAR = 1e-7
"""A subsample's least eigenvalue is below this by chance about once in a thousand."""
_COEFFICIENTS_PER_SPARE_ROW = 16
"""Without spare rows, a probe of many coefficients would by chance be singular to float32."""
_LONGEST = 4.0
"""Times the mean squared length of a row. Longer rows are scaled down to it, with their y, which
leaves an exact fit of p rows as it is, and keeps its equations well conditioned."""


class Points(NamedTuple):
    """The rows that subsamples are drawn from."""

    values: Array  # (B, m, p + 1): z, and then y
    squared_length: Array  # (B, m), before scaling down; proportional to the leverage
    n_random: Array  # (B, 1, 1), integer: plain draws take only the first so many rows
    aliased: Array  # (B, p)
    rows_by_count: Array | None  # (B, m): row numbers, repeated in proportion to unequal counts

    @property
    def z(self) -> Array:
        return self.values[..., :-1]


@fused
def points_of(sample: SearchSample) -> Points:
    bk = backend_of(sample.y)
    xp = bk.xp
    squared_length, longest = xp.sum(sample.z * sample.z, axis=1), _LONGEST * sample.z.shape[1]
    shrinkage = xp.sqrt(longest / xp.maximum(squared_length, longest))[:, None, :]
    columns = xp.concat([sample.z, sample.y], axis=1) * shrinkage
    return Points(
        values=bk.memory.copy(xp.matrix_transpose(columns)),
        squared_length=squared_length,
        n_random=xp.astype(sample.n_random[..., None], bk.index_dtype),
        aliased=sample.aliased,
        rows_by_count=sample.rows_by_count,
    )


@fused
def plain_draws(points: Points, key: Array, trials: Array, size: int) -> Array:
    """(B, T, size) row numbers for the numbered `trials`, in proportion to any unequal counts.

    Draws with replacement are sorted, and the j-th is raised by j, which makes them distinct.
    """
    bk = backend_of(key)
    xp = bk.xp
    j = bk.arange(size, key)
    bits = random.quick_bits(random.word_of(key, Stream.SUBSAMPLE), trials[:, None] * size + j)
    rows = xp.sort(random.below(bits, xp.maximum(points.n_random - (size - 1), 1))) + j
    rows = xp.minimum(rows, points.values.shape[1] - 1)
    if points.rows_by_count is None:
        return rows
    flat = xp.reshape(rows, (rows.shape[0], -1))
    return xp.reshape(bk.pick(points.rows_by_count, flat), rows.shape)


def _spanning_rows(points: Points, key: Array) -> Array:
    """(B, ·) rows that span every direction: random ones, and about six by leverage for each."""
    bk = backend_of(key)
    xp = bk.xp
    members, m, p = points.z.shape
    row, n_plain = bk.arange(m, key), max(64, 4 * p)
    if m <= n_plain + 6 * p:
        return xp.broadcast_to(row, (members, m))
    uniform = random.uniform(random.quick_bits(random.word_of(key, Stream.PRIORITY), row), points.z)
    order = xp.where(row < n_plain, -xp.inf, -points.squared_length / uniform)
    return bk.order.smallest(order, n_plain + 6 * p)


class _Building(NamedTuple):
    rows: Array  # (B, T, p): those taken so far
    complement: Array  # (B, T, p, p): the projection on what they do not span


def nonsingular_draws(points: Points, key: Array, trials: Array) -> Array:
    """(B, T, p) linearly independent rows: the rule of Koller and Stahel, in fixed shapes.

    Each trial gives the rows random priorities. Then, p times, it takes the row of highest priority
    that the rows taken so far do not span. Choosing rows needs only float32.
    """
    bk = backend_of(key)
    xp = bk.xp
    position = _spanning_rows(points, key)
    z = bk.pick(points.values, position)[..., :-1]
    z = xp.astype(z / xp.sqrt(xp.vecdot(z, z) + bk.eps(z))[..., None], xp.float32)
    columns = bk.memory.copy(xp.matrix_transpose(z))
    members, m, p = z.shape
    slot, stack = bk.arange(p, key), trials.shape[0]
    # Priorities span a factor of 200. That outweighs the size of a row's part outside the span,
    # unless that part is mere rounding.
    priority = 1 / (random.uniform_table(key, Stream.PIVOT, trials, m, z) + 0.005)
    # That part is measured along a random sum of rows, which no coding of the model favours.
    random_sums = (random.uniform_table(key, Stream.PROBE, slot, m, z) - 0.5) @ z

    def take_one(j: Array, now: _Building) -> _Building:
        direction = xp.reshape(now.complement, (members, stack * p, p)) @ random_sums[:, j, :, None]
        outside_span = xp.abs(xp.reshape(direction, (members, stack, p)) @ columns)
        chosen = xp.argmax(outside_span * priority, axis=-1)
        new = apply(now.complement, bk.pick(z, chosen))
        new = new / xp.sqrt(xp.vecdot(new, new) + 1e-10)[..., None]
        return _Building(
            rows=xp.where(slot == j, chosen[..., None], now.rows),
            complement=now.complement - new[..., :, None] * new[..., None, :],
        )

    everything = diagonal_matrix(~points.aliased, z)[:, None, ...]
    first = _Building(
        rows=bk.full((members, stack, p), 0, z, bk.index_dtype),
        complement=xp.broadcast_to(everything, (members, stack, p, p)),
    )
    rows = xp.reshape(bk.repeat(p, take_one, first).rows, (members, stack * p))
    return xp.reshape(bk.pick(position, rows), (members, stack, p))


def _normal_equations(points: Points, rows: Array) -> tuple[Array, Array]:
    bk = backend_of(rows)
    xp = bk.xp
    members, stack, size = rows.shape
    flat = xp.reshape(rows, (members, stack * size))
    values = xp.reshape(bk.pick(points.values, flat), (members, stack, size, -1))
    products = xp.matmul(bk.memory.copy(xp.matrix_transpose(values)), values[..., :-1])
    return products[..., :-1, :], products[..., -1, :]


@fused
def fit_subsamples(points: Points, rows: Array) -> Array:
    """(B, T, p). The solve's slight ridge keeps a subsample that is singular by chance harmless."""
    return solve_normal_equations(*_normal_equations(points, rows), trusted=True)


@fused
def singular_share(points: Points, key: Array) -> Array:
    """(B,): about how often p random rows are singular, as they are with rare levels."""
    bk = backend_of(key)
    xp = bk.xp
    p = points.z.shape[-1]
    rows = plain_draws(points, key, bk.arange(_PROBES, key), p + p // _COEFFICIENTS_PER_SPARE_ROW)
    gram, _ = _normal_equations(points, rows)
    least = max(_SINGULAR, p * rounding_ridge(gram))
    shift = diagonal_matrix(xp.astype(points.aliased, gram.dtype) - least, gram)
    singular = ~bk.linalg.is_definite(gram + shift[:, None, ...])
    return xp.sum(xp.astype(singular, gram.dtype), axis=-1) / _PROBES
