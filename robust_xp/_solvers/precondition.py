"""Choose the working basis: the one in which the rows in use have X′X = n·I.

Every coding of a model then gives the same rows but for a rotation, and so the same fit.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

from .._backends import Array, backend_of
from .._backends.rows import Block, Rows, RowSource
from .._kernels.basis import Basis
from .._kernels.design import Layout, near_columns
from .._kernels.linalg import choose
from .location import Located, locate
from .problem import Problem
from .rare_rows import Sample, complete
from .sampling import draw_sample, sample_size
from .survey import Survey
from .whitening import whitening

_ROWS_TO_LOCATE = 400
"""Enough for medians, where they need not withstand half the rows being outliers."""
_WIDEST_UNITS = 1e6
"""No value is more than this many units from its centre when it is first squared."""


class Data(NamedTuple):
    """The rows, and what is known of them before a basis is chosen."""

    source: RowSource
    layout: Layout
    survey: Survey
    drawn: Rows
    located: Located
    key: Array

    def problem(self, basis: Basis) -> Problem:
        bk = backend_of(self.key)
        wide = basis.fenced | ~(self.located.y_reach < self.layout.far / 2)
        layout = replace(self.layout, wide=bk.maybe(wide))
        return Problem(self.source, layout, basis, self.survey.mass)


def look_at(source: RowSource, layout: Layout, survey: Survey, key: Array, *, clip: bool) -> Data:
    """`clip` is for a high-breakdown fit, to which absurdly distant responses are all alike."""
    p = survey.low.shape[-1] - 1 + layout.intercept
    drawn = draw_sample(source, layout, survey.mass, sample_size(p), key)
    central = drawn if clip else drawn.first(_ROWS_TO_LOCATE)
    located = locate(central, survey, layout, clip, source.n > drawn.y.shape[-1])
    return Data(source, layout, survey, drawn, located, key)


def _gram(block: Block, basis: Basis, layout: Layout, matrix: Array | None) -> Array:
    z, counts = near_columns(block, basis, layout)
    bk = backend_of(z)
    z = z if matrix is None else matrix @ z
    return (z if counts is None else z * counts) @ bk.transposed(z)


def _near_extreme(data: Data, basis: Basis) -> Array:
    """Each column's greatest distance from its centre, over the rows inside the fences."""
    layout, xp = replace(data.layout, wide=True), backend_of(data.key).xp
    raw = basis._replace(spread=xp.where(data.located.extreme > 0, 1.0, basis.spread))

    def greatest(block: Block) -> Array:
        here = backend_of(block.rows.y).xp
        return here.max(here.abs(near_columns(block, raw, layout)[0]), axis=-1)

    found = data.source.reduce(greatest, lambda a, b: backend_of(a).xp.maximum(a, b))
    return xp.minimum(found, data.located.extreme)


def _in_units(basis: Basis, factor: Array) -> Basis:
    return basis._replace(spread=basis.spread * factor, size=basis.size / factor)


def precondition(data: Data, fence: Array) -> tuple[Problem, Sample]:
    """Whiten on the rows inside the (B, p) fences, and add to the sample what it lacks."""
    bk, mass = backend_of(fence), data.survey.mass[:, None, None]
    xp, extreme = bk.xp, data.located.extreme
    basis = data.located.basis._replace(fence=fence)
    layout = replace(data.layout, wide=bk.maybe(basis.fenced))
    if layout.wide:
        extreme = bk.when(basis.fenced, lambda: _near_extreme(data, basis), extreme)
    widest = extreme / _WIDEST_UNITS
    widest = xp.where(widest > xp.abs(basis.spread), widest, basis.spread)
    basis = basis._replace(spread=widest, size=basis.size * (basis.spread / widest))

    def mean_gram(basis: Basis, matrix: Array | None) -> Array:
        kernel = functools.partial(_gram, basis=basis, layout=layout, matrix=matrix)
        return data.source.reduce(kernel) / mass

    gram = mean_gram(basis, None)
    rms = xp.sqrt(bk.diagonal(gram))
    rms = xp.where((rms > 0) & (extreme > 0), rms, 1.0)
    basis, gram = _in_units(basis, rms), gram / (rms[:, :, None] * rms[:, None, :])
    # The rounding of a column's large values reaches every row, through the other coefficients.
    passed_on = xp.where(basis.size > 0, 1 / xp.sqrt(mass[:, 0, :]), 0.0)
    basis = basis._replace(size=xp.maximum(basis.size, passed_on))
    size = 1 + xp.abs(basis.centre / basis.spread)
    whiten, aliased = whitening(functools.partial(mean_gram, basis), gram, basis.aliased, size)
    problem = data.problem(basis._replace(whiten=whiten, aliased=aliased))
    return problem, complete(problem, data.drawn, data.key)


def whiten_all_rows(problem: Problem) -> Basis:
    """The basis in which X′X is n·I, with precision weights and the rows beyond the fences."""
    bk, basis = problem.backend, problem.basis
    needed = basis.fenced | problem.source.weighted

    def rewhitened() -> Basis:
        # From the plain columns: the whitening has mixed a column with huge values into others.
        def mean_gram(matrix: Array) -> Array:
            return problem.in_basis(basis._replace(whiten=matrix)).mean_gram()

        eye = bk.xp.broadcast_to(bk.eye(basis.size.shape[-1], basis.size), basis.whiten.shape)
        matrix, _ = whitening(mean_gram, mean_gram(eye), basis.aliased)
        broad = basis._replace(whiten=matrix, shift=matrix @ basis.unwhiten() @ basis.shift)
        return choose(needed, broad, basis)

    return bk.when(needed, rewhitened, basis)
