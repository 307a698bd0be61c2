"""Choose the working basis: the one in which the rows in use have X′X = n·I.

Every coding of a model then gives the same rows but for a rotation, and so the same fit.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._maths.linalg import choose, congruence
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
        distant = _reaches_far(fence, self.located.y_reach, self.layout.far)
        return replace(self.layout, has_distant_rows=backend_of(fence).maybe(distant, rare=True))

    def problem(self, basis: Basis) -> Problem:
        return Problem(self.source, self.layout_for(basis.fence), basis, self.survey.total_count)


@fused
def _reaches_far(fence: Array, y_reach: Array, far: float) -> Array:
    return namespace_of(fence).isfinite(fence) | (y_reach > far / 2)[:, None]


def sample_and_locate(
    source: RowSource,
    layout: Layout,
    survey: Survey,
    key: Array,
    *,
    clip: bool,
    rounding: Array = None,
) -> SurveyedRows:
    """`clip` is for a high-breakdown fit, to which absurdly distant responses are all alike.

    `rounding` is that of `Given`.
    """
    p = survey.low.shape[-1] - 1 + layout.intercept
    drawn = draw_sample(
        source, layout, survey.total_count, sample_size_for(layout, source.n, p), key
    )
    central = drawn if clip else drawn.first(_ROWS_TO_LOCATE)
    located = locate(central, survey, layout, clip, source.n > drawn.y.shape[-1])
    if rounding is not None:
        bk = backend_of(rounding)
        columns = bk.eye(p, rounding)[:, int(layout.intercept) :]
        located = located._replace(
            basis=located.basis._replace(stored_rounding=congruence(columns, rounding))
        )
    return SurveyedRows(source, layout, survey, drawn, located, key)


@fused
def _moments(block: Block, basis: Basis, layout: Layout, matrix: Array | None) -> tuple:
    """X′X and X′y of the rows inside the fences, with the columns mapped by `matrix`."""
    design = scaled_design(block, basis, layout).inside_fences()
    if matrix is not None:
        design.columns = matrix @ design.columns
    return design.plain_gram()[:, 0, ...], design.project(design.counted(design.y))


def _near_extreme(data: SurveyedRows, basis: Basis) -> Array:
    """Each column's greatest distance from its centre, over the rows inside the fences."""
    layout = data.layout

    def greatest(block: Block) -> Array:
        rows = usable_rows(block, layout)
        xp, columns = namespace_of(rows.y), centred(rows, basis, layout)[0]
        near = near_rows(columns, basis)
        near = near if rows.counts is None else near & (rows.counts > 0)[:, None, :]
        return xp.max(xp.where(near, xp.abs(columns), 0.0), axis=-1)

    found = data.source.reduce(greatest, lambda a, b: namespace_of(a).maximum(a, b))
    return namespace_of(found).minimum(found, data.located.extreme)


@fused
def _first_units(spread: Array, extreme: Array) -> Array:
    xp = namespace_of(spread)
    return xp.where(extreme > 0, xp.maximum(spread, extreme / _WIDEST_UNITS), spread)


@fused
def _in_units_of_rms(
    bulk: Basis, units: Array, extreme: Array, moments: tuple[Array, Array], mass: Array
) -> tuple[Basis, Array, Array, Array]:
    """The basis, X′X/n with a unit diagonal, X′y/n, and each column's raw magnitude."""
    xp = namespace_of(mass)
    varies = extreme > 0
    gram, cross = (total / mass[:, None, None] for total in moments)
    rms = xp.sqrt(xp.linalg.diagonal(gram))
    rms = xp.where(varies & (rms > 0), rms, 1.0)
    spread, gram = units * rms, gram / (rms[:, :, None] * rms[:, None, :])
    # The rounding of a column's large values reaches every row, through the other coefficients.
    least = xp.where(varies, mass[:, None] ** -0.5, 0.0)
    basis = bulk._replace(spread=spread, size=xp.maximum(bulk.size * (bulk.spread / spread), least))
    return basis, gram, cross / rms[:, None, :], 1 + xp.abs(bulk.centre / spread)


def precondition(data: SurveyedRows, fence: Array) -> tuple[Problem, Array]:
    """The problem whitened inside the (B, p) fences, and its (B, 1, p) least-squares fit there."""
    bk = backend_of(fence)
    xp = bk.xp
    mass = data.survey.total_count
    extreme, layout = data.located.extreme, data.layout_for(fence)
    bulk = data.located.basis._replace(fence=fence)
    if layout.has_distant_rows:
        extreme = bk.when(bulk.fenced, lambda: _near_extreme(data, bulk), extreme)

    def moments(basis: Basis, matrix: Array | None = None) -> tuple[Array, Array]:
        kernel = functools.partial(_moments, basis=basis, layout=layout, matrix=matrix)
        return data.source.reduce(kernel)

    units = _first_units(bulk.spread, extreme)
    first = moments(bulk._replace(spread=units))
    scaled, gram, cross, raw_size = _in_units_of_rms(bulk, units, extreme, first, mass)
    whiten, aliased = whitening(
        lambda matrix: moments(scaled, matrix)[0] / mass[:, None, None],
        gram,
        bulk.aliased,
        raw_size,
        scaled,
    )
    basis = scaled._replace(whiten=whiten, aliased=aliased)
    return Problem(data.source, layout, basis, mass), xp.matmul(cross, xp.matrix_transpose(whiten))


def whiten_all_rows(problem: Problem) -> Array:
    """The whitening under which X′X is n·I with the rows beyond the fences too."""
    bk = problem.backend
    xp = bk.xp
    basis = problem.basis

    def rewhitened() -> Array:
        # From the plain columns: the whitening has mixed a column with huge values into others.
        def mean_gram(matrix: Array) -> Array:
            return problem.in_basis(basis._replace(whiten=matrix, hat=None)).mean_gram()

        eye = xp.broadcast_to(bk.eye(basis.size.shape[-1], basis.size), basis.whiten.shape)
        matrix, _ = whitening(mean_gram, mean_gram(eye), basis.aliased)
        return choose(basis.fenced, matrix, basis.whiten)

    if not problem.layout.has_distant_rows:
        return basis.whiten
    return bk.when(basis.fenced, rewhitened, basis.whiten, rare=True)
