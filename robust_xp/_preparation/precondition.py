"""Choose the working basis: the one in which the rows in use have X′X = n·I.

Every coding of a model then gives the same rows but for a rotation, and so the same fit.

1. Draw a sample, and take each column's median and spread from it (`sample_and_locate`).
2. In one pass, sum X′X and X′y of the centred columns, in units in which no square overflows.
3. Rescale each column to a root mean square of one.
4. Whiten the columns, and find the aliased ones. Nearly dependent columns take further passes.

A column may have a *fence*: a distance from its centre beyond which a row, such as one with a
missing-value code of 1e12, is left out of steps 2 to 4.

Shapes: B fits of a batch, p coefficients.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._maths.linalg import congruence
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.design import scaled_design
from robust_xp._preparation.layout import Layout, centred, near_rows, usable_rows
from robust_xp._preparation.location import Located, locate
from robust_xp._preparation.problem import Problem
from robust_xp._preparation.sampling import draw_sample, sample_size_for
from robust_xp._preparation.survey import Survey
from robust_xp._preparation.whitening import whitening
from robust_xp._rows.source import Block, Rows, RowSource

_ROWS_TO_LOCATE = 400
"""Enough for medians, where they need not withstand half the rows being outliers."""
_WIDEST_UNITS = 1e6
"""No value is more than this many units from its centre when it is first squared."""


class SurveyedRows(NamedTuple):
    """The rows, and what is known of them before a basis is chosen."""

    source: RowSource
    layout: Layout
    survey: Survey
    sample: Rows  # A random sample, or all the rows in random order
    located: Located
    key: Array

    def layout_for(self, fence: Array) -> Layout:
        """The layout, which now knows whether any value must be fenced off or clipped."""
        distant = _has_distant_values(fence, self.located.y_extreme, self.layout.far)
        return replace(self.layout, has_distant_rows=backend_of(fence).maybe(distant, rare=True))

    def problem(self, basis: Basis) -> Problem:
        return Problem(self.source, self.layout_for(basis.fence), basis, self.survey.total_count)


@fused
def _has_distant_values(fence: Array, y_extreme: Array, far: float) -> Array:
    return namespace_of(fence).isfinite(fence) | (y_extreme > far / 2)[:, None]


def sample_and_locate(
    source: RowSource,
    layout: Layout,
    survey: Survey,
    key: Array,
    *,
    clip: bool,
    rounding: Array | None = None,
) -> SurveyedRows:
    """Step 1.

    `clip` is for a high-breakdown fit, to which absurdly distant responses are all alike.
    `rounding` has the second moments of the rounding errors of columns stored in less precision.
    """
    k = survey.low.shape[-1] - 1
    p = k + layout.intercept
    size = sample_size_for(layout, source.n, p)
    sample = draw_sample(source, layout, survey.total_count, size, key)
    for_medians = sample if clip else sample.first(_ROWS_TO_LOCATE)
    located = locate(for_medians, survey, layout, clip=clip, partial=source.n > sample.y.shape[-1])
    if rounding is not None:
        # An added constant has no rounding errors: it gets a row and a column of zeros.
        embedding = backend_of(rounding).eye(p, rounding)[:, int(layout.intercept) :]
        basis = located.basis._replace(stored_rounding=congruence(embedding, rounding))
        located = located._replace(basis=basis)
    return SurveyedRows(
        source=source, layout=layout, survey=survey, sample=sample, located=located, key=key
    )


class _CrossProducts(NamedTuple):
    gram: Array  # (B, p, p): X′X
    cross: Array  # (B, 1, p): X′y


@fused
def _cross_products(
    block: Block, basis: Basis, layout: Layout, matrix: Array | None
) -> _CrossProducts:
    """Of the rows inside the fences, with the scaled columns mapped by `matrix`."""
    design = scaled_design(block, basis, layout).inside_fences()
    if matrix is not None:
        design.columns = matrix @ design.columns
    return _CrossProducts(
        gram=design.plain_gram()[:, 0, ...], cross=design.project(design.counted(design.y))
    )


def _extreme_inside_fences(data: SurveyedRows, basis: Basis) -> Array:
    """Each column's greatest distance from its centre, over the rows inside the fences."""
    layout = data.layout

    def greatest(block: Block) -> Array:
        rows = usable_rows(block, layout)
        xp = namespace_of(rows.y)
        columns, _ = centred(rows, basis, layout)
        near = near_rows(columns, basis)
        near = near if rows.counts is None else near & (rows.counts > 0)[:, None, :]
        return xp.max(xp.where(near, xp.abs(columns), 0.0), axis=-1)

    found = data.source.reduce(greatest, lambda a, b: namespace_of(a).maximum(a, b))
    return namespace_of(found).minimum(found, data.located.extreme)


@fused
def _first_units(spread: Array, extreme: Array) -> Array:
    """The units of step 2: the spread, widened where the most distant value calls for it."""
    xp = namespace_of(spread)
    return xp.where(extreme > 0, xp.maximum(spread, extreme / _WIDEST_UNITS), spread)


class _Rescaled(NamedTuple):
    """The columns at a root mean square of one."""

    basis: Basis  # Not yet whitened
    gram: Array  # (B, p, p): X′X/n, with a unit diagonal
    cross: Array  # (B, 1, p): X′y/n
    raw_size: Array  # (B, p): each column's magnitude before it was centred


@fused
def _in_units_of_rms(
    located: Basis, units: Array, extreme: Array, sums: _CrossProducts, total_count: Array
) -> _Rescaled:
    """Step 3, from `sums` of the columns in `units`."""
    xp = namespace_of(total_count)
    varies = extreme > 0
    gram = sums.gram / total_count[:, None, None]
    cross = sums.cross / total_count[:, None, None]
    rms = xp.sqrt(xp.linalg.diagonal(gram))
    rms = xp.where(varies & (rms > 0), rms, 1.0)
    spread = units * rms
    # The rounding of a column's large values reaches every row, through the other coefficients.
    least_size = xp.where(varies, total_count[:, None] ** -0.5, 0.0)
    size = xp.maximum(located.raw_size * (located.spread / spread), least_size)
    return _Rescaled(
        basis=located._replace(spread=spread, raw_size=size),
        gram=gram / (rms[:, :, None] * rms[:, None, :]),
        cross=cross / rms[:, None, :],
        raw_size=1 + xp.abs(located.centre / spread),
    )


def precondition(data: SurveyedRows, fence: Array) -> tuple[Problem, Array]:
    """Steps 2 to 4, inside (B, p) fences: the problem, and its (B, 1, p) least-squares fit."""
    bk = backend_of(fence)
    xp = bk.xp
    total_count = data.survey.total_count
    layout = data.layout_for(fence)
    located = data.located.basis._replace(fence=fence)
    extreme = data.located.extreme
    if layout.has_distant_rows:
        extreme = bk.when(located.fenced, lambda: _extreme_inside_fences(data, located), extreme)

    def cross_products(basis: Basis, matrix: Array | None = None) -> _CrossProducts:
        kernel = functools.partial(_cross_products, basis=basis, layout=layout, matrix=matrix)
        return data.source.reduce(kernel)

    units = _first_units(located.spread, extreme)
    sums = cross_products(located._replace(spread=units))
    scaled = _in_units_of_rms(located, units, extreme, sums, total_count)

    def mean_gram(matrix: Array) -> Array:
        return cross_products(scaled.basis, matrix).gram / total_count[:, None, None]

    whiten, aliased = whitening(
        mean_gram, scaled.gram, located.aliased, raw_size=scaled.raw_size, basis=scaled.basis
    )
    basis = scaled.basis._replace(whiten=whiten, aliased=aliased)
    # With Z′Z = n·I, least squares is Z′y/n.
    least_squares = xp.matmul(scaled.cross, xp.matrix_transpose(whiten))
    return Problem(data.source, layout, basis, total_count), least_squares


def whiten_all_rows(problem: Problem) -> Array:
    """The whitening under which X′X is n·I with the rows beyond the fences too."""
    bk = problem.backend
    xp = bk.xp
    basis = problem.basis

    def rewhitened() -> Array:
        # From the plain columns: the whitening has mixed a column with huge values into others.
        def mean_gram(matrix: Array) -> Array:
            return problem.in_basis(basis._replace(whiten=matrix, hat=None)).mean_gram()

        eye = xp.broadcast_to(bk.eye(basis.raw_size.shape[-1], basis.raw_size), basis.whiten.shape)
        matrix, _ = whitening(mean_gram, mean_gram(eye), basis.aliased)
        return bk.choose(basis.fenced, matrix, basis.whiten)

    if not problem.layout.has_distant_rows:
        return basis.whiten
    return bk.when(basis.fenced, rewhitened, basis.whiten, rare=True)
