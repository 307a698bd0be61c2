"""Add to a random sample the rows of directions that it has missed, such as rare dummies."""

from dataclasses import replace
from typing import NamedTuple

from .._backends import Array, backend_of
from .._backends.rows import Block, Rows
from .._kernels import random
from .._kernels.basis import Basis
from .._kernels.design import Layout, near_columns
from .._kernels.linalg import choose, diagonal_matrix
from .problem import Problem
from .sampling import priority_draw, rows_at

_ENOUGH_ROWS = 20
"""A sample with fewer rows of some level cannot be trusted to show that level's majority."""
_LEAST_COVER = 0.25
"""A sample lacks a direction in which it has less than this share of the data's variance."""


class Sample(NamedTuple):
    """Rows that stand for the data. Their `extra` is their position."""

    rows: Rows  # For the search: those drawn at random first, then any rare ones
    level_rows: Rows  # For finding levels: all the rows of a small one, and many of a large one
    drawn: Array  # (B,): how many rows in use were drawn at random
    lacking: Array  # (B,): whether the random rows missed a direction, or nearly


def _whitened(block: Block, basis: Basis, layout: Layout) -> tuple[Array, Array | None]:
    columns, counts = near_columns(block, basis, layout)
    return basis.whiten @ columns, counts


def _lacks_a_direction(problem: Problem, rows: Rows, drawn: Array) -> Array:
    bk, basis = problem.backend, problem.basis
    xp, p = bk.xp, basis.size.shape[-1]
    z, counts = _whitened(Block(rows, 0), basis, replace(problem.layout, dirty=False))
    weighted = z / drawn[:, None, None]
    if counts is not None:
        weighted = z * (counts / bk.total(counts)[..., None])
    gram = weighted @ bk.transposed(z) + diagonal_matrix(basis.aliased, z)
    covered = bk.diagonal(bk.cholesky(gram - _LEAST_COVER * bk.eye(p, z))) > 0
    # A row's squared length is n over the size of its level, and up to 3p by chance.
    longest = xp.max(xp.sum(z * z, axis=1), axis=-1)
    return ~xp.all(covered, axis=-1) | (longest > drawn / _ENOUGH_ROWS + 3 * p)


def _by_leverage(problem: Problem, count: int, key: Array) -> Rows:
    """Rows drawn in proportion to their squared leverage, the likeliest first."""
    basis, layout = problem.basis, problem.layout

    def importance(block: Block) -> Array:
        z, counts = _whitened(block, basis, layout)
        xp = backend_of(z).xp
        leverage = xp.sum(z * z, axis=1)
        leverage = leverage if counts is None else xp.where(counts[:, 0, :] > 0, leverage, 0.0)
        return leverage * leverage

    word = random.subkey(key, random.Stream.PRIORITY)
    position, cost = priority_draw(problem.source, importance, count, word)
    rows, xp = rows_at(problem.source, layout, position), problem.backend.xp
    counts = xp.ones_like(rows.y) if rows.counts is None else rows.counts
    return rows._replace(counts=xp.where(xp.isfinite(cost), counts, 0.0))


def complete(problem: Problem, rows: Rows, key: Array) -> Sample:
    """The sample, from its randomly drawn `rows`."""
    bk, (members, m) = problem.backend, rows.y.shape
    xp, drawn = bk.xp, bk.full((members,), m, rows.y)
    if rows.counts is not None:
        drawn = bk.total(xp.astype(rows.counts > 0, drawn.dtype))
    if problem.few_rows:
        return Sample(rows, rows, drawn, drawn < 0)
    lacking = _lacks_a_direction(problem, rows, drawn)
    counted = rows._replace(counts=xp.ones_like(rows.y)) if rows.counts is None else rows
    if not bk.maybe(lacking):
        return Sample(rows, counted, drawn, lacking)
    rows = counted
    level_rows = bk.when(
        lacking, lambda: choose(lacking, _by_leverage(problem, m, key), rows), rows
    )
    # A few rows for each direction. Together they weigh 1% of the sample: enough to fix a
    # direction, too little to mislead.
    count = min(4 * problem.basis.size.shape[-1] + 32, m)
    rare = level_rows.first(count)
    each = xp.where(lacking, 0.01 * bk.total(rows.counts) / count, 0.0)[:, None]
    rare = rare._replace(counts=xp.where(rare.counts != 0, each, 0.0))
    joined = (
        a if a is None else xp.concat([a, b], axis=1) for a, b in zip(rows, rare, strict=True)
    )
    return Sample(Rows(*joined), level_rows, drawn, lacking)
