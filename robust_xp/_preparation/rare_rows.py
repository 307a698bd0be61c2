"""Add to a random sample the rows of directions that it has missed, such as rare dummies.

1. Test whether the sample has too little variance in some direction, or a row of such leverage
   that its level must have only a few rows in the sample.
2. If so, draw a second sample from all the rows, in proportion to their squared leverage.
3. Append the first few of those to the random sample, with small counts.

Shapes: B fits of a batch, p coefficients, m rows of the sample.
"""

from typing import NamedTuple

from robust_xp._backends import Array, fused, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._maths.linalg import diagonal_matrix
from robust_xp._maths.random import Stream
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._preparation.sampling import priority_draw, rows_at
from robust_xp._rows.source import Rows

_ENOUGH_ROWS = 20
"""A sample with fewer rows of some level cannot be trusted to show that level's majority."""
_LEAST_COVER = 0.25
"""A sample lacks a direction in which it has less than this share of the data's variance."""
_RARE_WEIGHT = 0.01
"""The added rows' share of the sample: enough to fix a direction, too little to mislead."""


class Sample(NamedTuple):
    """Rows that stand for the data."""

    design: Design  # For the search: the rows drawn at random first, then any rare ones
    level_design: Design  # For finding levels: that of step 2, or else the random sample
    n_drawn: Array  # (B, 1): how many rows in use were drawn at random
    lacks_a_direction: Array  # (B,): whether the random rows missed a direction, or nearly


@fused
def _lacks_a_direction(design: Design, aliased: Array, n_drawn: Array) -> Array:
    """Step 1: (B,). All the rows have Z′Z/n = I, which the sample is compared with."""
    bk = design.backend
    xp = bk.xp
    z = design.z
    p = z.shape[1]
    gram = design.plain_gram()[:, 0, ...] / design.total(design.ones())[..., None]
    covered = bk.linalg.is_definite(
        gram + diagonal_matrix(aliased, z) - _LEAST_COVER * bk.eye(p, z)
    )
    # A row's ‖z‖² is about n over the size of its level, and up to 3p by chance.
    longest = xp.max(xp.sum(z * z, axis=1), axis=-1)
    return ~covered | (longest > n_drawn[:, 0] / _ENOUGH_ROWS + 3 * p)


def _by_leverage(problem: Problem, count: int, key: Array) -> Rows:
    """Step 2: `count` rows, those of highest priority first."""

    def importance(design: Design) -> Array:
        z = design.inside_fences().z
        xp = design.backend.xp
        leverage = xp.sum(z * z, axis=1)
        if design.counts is not None:
            leverage = xp.where(design.counts[:, 0, :] > 0, leverage, 0.0)
        return leverage * leverage

    position, cost = priority_draw(problem.rows, importance, count, key, Stream.PRIORITY)
    rows = rows_at(problem.source, problem.layout, position)
    xp = problem.backend.xp
    counts = xp.ones_like(rows.y) if rows.counts is None else rows.counts
    return rows._replace(counts=xp.where(xp.isfinite(cost), counts, 0.0))


def _with_rare_rows(rows: Rows, rare: Rows, lacks_a_direction: Array) -> Rows:
    """Step 3. Both have counts; the `rare` rows get none in fits that lack no direction."""
    xp = namespace_of(rows.y)
    each = xp.where(
        lacks_a_direction, _RARE_WEIGHT * xp.sum(rows.counts, axis=-1) / rare.y.shape[-1], 0.0
    )
    rare = rare._replace(counts=xp.where(rare.counts != 0, each[:, None], 0.0))
    return tree_map(lambda a, b: xp.concat([a, b], axis=1), rows, rare)


def sample_of(problem: Problem, rows: Rows, key: Array) -> Sample:
    """The sample, from its randomly drawn `rows`."""
    bk = problem.backend
    xp = bk.xp
    members, m = rows.y.shape
    n_drawn = bk.full((members, 1), m, rows.y)
    if rows.counts is not None:
        n_drawn = xp.sum(xp.astype(rows.counts > 0, n_drawn.dtype), axis=-1)[:, None]
    design = problem.design_of(rows)
    if problem.sample_is_whole:
        all_false = n_drawn[:, 0] < 0
        return Sample(
            design=design, level_design=design, n_drawn=n_drawn, lacks_a_direction=all_false
        )
    lacks_a_direction = _lacks_a_direction(design.inside_fences(), problem.basis.aliased, n_drawn)
    if not bk.maybe(lacks_a_direction, rare=True):
        return Sample(
            design=design, level_design=design, n_drawn=n_drawn, lacks_a_direction=lacks_a_direction
        )

    rows = rows._replace(counts=xp.ones_like(rows.y)) if rows.counts is None else rows
    by_leverage = bk.when(
        lacks_a_direction,
        lambda: bk.choose(lacks_a_direction, _by_leverage(problem, m, key), rows),
        rows,
    )
    rare = by_leverage.first(4 * problem.basis.raw_size.shape[-1] + 32)  # A few for each direction
    return Sample(
        design=problem.design_of(_with_rare_rows(rows, rare, lacks_a_direction)),
        level_design=problem.design_of(by_leverage),
        n_drawn=n_drawn,
        lacks_a_direction=lacks_a_direction,
    )
