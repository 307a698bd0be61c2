"""The rows that the search runs on: a random sample, or all the rows in random order.

Shapes: B fits of a batch, p coefficients, m rows.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._preparation.sampling import sampling_margin
from robust_xp._search.criterion import Criterion
from robust_xp._search.refinement import Refiner


class SearchSample(NamedTuple):
    z: Array  # (B, p, m): the whitened regressors
    y: Array  # (B, 1, m)
    counts: Array | None  # (B, 1, m)
    aliased: Array  # (B, p)
    n_random: Array  # (B, 1): the first so many rows are in use, and were drawn at random
    n_all: Array  # (B, 1): the rows in use in the whole data
    outlier_share: Array  # (B, 1): the share of the rows that the criterion may reject
    rows_by_count: Array | None = None
    """(B, m), if counts are unequal: row numbers, each repeated in proportion to its count."""

    @property
    def design(self) -> Design:
        return Design(columns=self.z, y=self.y, counts=self.counts)

    @fused
    def refiner(self, design: Design, criterion: Criterion) -> Refiner:
        """For a `design` of the first rows, which by chance may hold more than their share of
        outliers. So the scale is allowed to reject somewhat more."""
        xp = design.backend.xp
        rows = xp.minimum(self.n_random, float(design.y.shape[-1]))
        inlier_share = 1 - self.outlier_share - sampling_margin(rows, self.n_all)
        n = rows if design.counts is None else xp.sum(design.counts, axis=-1)
        unequal = self.rows_by_count is not None
        return criterion.refiner(design, n, rows, inlier_share, unequal_counts=unequal)


def _rows_by_count(counts: Array, n_random: Array) -> Array:
    """Systematic sampling: the row at each of `n_random` equal steps through the (B, m) counts."""
    bk = backend_of(counts)
    xp = bk.xp
    members, m = counts.shape
    running = xp.cumulative_sum(counts, axis=-1)
    last_step = xp.astype(xp.floor(running * (n_random / running[:, -1:]) + 0.5), bk.index_dtype)
    last_step = xp.maximum(xp.minimum(last_step, m), 0)
    # A step's row number is the number of rows that end before it.
    cells = xp.reshape(last_step + (m + 1) * bk.arange(members, counts)[:, None], (-1,))
    ending = bk.segments.sum(bk.full(cells.shape, 1.0, counts), cells, members * (m + 1))
    rows = xp.cumulative_sum(xp.reshape(ending, (members, m + 1)), axis=-1)[:, :m]
    return xp.minimum(xp.astype(rows, bk.index_dtype), m - 1)


def search_sample(
    problem: Problem, design: Design, criterion: Criterion, *, n_random: Array, n_all: Array
) -> SearchSample:
    """Rows with values that have been set aside as too distant become outliers to every fit."""
    xp, y, n = problem.backend.xp, design.y, problem.total_count
    if design.within_fences is not None:
        y = xp.where(design.within_fences > 0, y, problem.layout.far)
    rows_by_count = None
    if problem.source.counted:
        rows_by_count = _rows_by_count(design.counted(design.ones())[:, 0, :], n_random)
    return SearchSample(
        z=design.inside_fences().z,
        y=y,
        counts=design.counts,
        aliased=problem.basis.aliased,
        n_random=n_random,
        n_all=xp.astype(n_all, y.dtype)[:, None],
        outlier_share=(criterion.most_outliers(n, problem.rank) / n)[:, None],
        rows_by_count=rows_by_count,
    )
