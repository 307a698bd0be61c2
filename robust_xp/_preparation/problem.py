"""All the rows of a fit, seen in one basis: what every solver is given.

Shapes: B fits of a batch, T candidates of each, p coefficients.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._maths.linalg import apply, diagonal_matrix, solve_normal_equations
from robust_xp._preparation.basis import Basis, Rounding
from robust_xp._preparation.design import Design, affine_parts, make_design, make_raw
from robust_xp._preparation.layout import Layout
from robust_xp._preparation.sampling import sample_size_for
from robust_xp._rows.source import Block, Rows, RowSource

_RAW_FROM_ROWS = 50_000
"""Fewer rows are whitened once and kept, since sums over the raw X take more operations."""
_RAW_GROWTH = {True: 16.0, False: 1000.0}
"""How many times sums over the raw X may magnify rounding errors, in float32 and in float64."""


class Size(NamedTuple):
    total_count: Array  # (B,): the n of the formulas
    rank: Array  # (B,): the p of the formulas


class _Measures(NamedTuple):
    rank: Array
    residual_df: Array
    rounding: Rounding


@fused
def _measures(basis: Basis, total_count: Array, effects: Array | None) -> _Measures:
    xp = namespace_of(total_count)
    rank = xp.sum(xp.astype(~basis.aliased, total_count.dtype), axis=-1)
    rank = rank if effects is None else rank + effects
    return _Measures(rank=rank, residual_df=total_count - rank, rounding=basis.rounding)


@fused
def _raw_sums_lose_digits(basis: Basis, limit: float) -> Array:
    """(B, p): whether offsets and whitening magnify the rounding of X′X more than `limit` times."""
    xp = namespace_of(basis.raw_size)
    magnitude = xp.abs(basis.whiten)
    growth = apply(magnitude, xp.maximum(basis.raw_size, 1.0)) * xp.sum(magnitude, axis=-1)
    return ~((growth < limit) & (basis.y_raw_size[:, None] < 1e3 * limit))


class _RegressionOfOnes(NamedTuple):
    n: Array  # (B, 1)
    cross: Array  # (B, 1, p): Z′1
    gram: Array  # (B, 1, p, p): Z′Z


class Problem:
    def __init__(
        self,
        source: RowSource,
        layout: Layout,
        basis: Basis,
        total_count: Array,
        effects: Array | None = None,
    ) -> None:
        """`effects` is the (B,) number of absorbed effects that count as coefficients."""
        self.source = source
        self.layout = layout
        self.basis = basis
        self.total_count = total_count
        """(B,): the n of the formulas."""
        self.backend = backend_of(total_count)
        measures = _measures(basis, total_count, effects)
        self.rank = measures.rank
        """(B,): the p of the formulas, without aliased columns."""
        self.residual_df = measures.residual_df
        self.rounding = measures.rounding
        self.sample_is_whole = source.n <= sample_size_for(
            layout, source.n, basis.raw_size.shape[-1]
        )
        """Whether the search's sample is all the rows."""
        self.raw = self._allows_raw_sums()
        """Whether the blocks are each a `RawDesign`, which whitens sums and not rows."""
        make: Callable[[Block], Design]
        if self.raw:
            parts = affine_parts(basis, layout)
            make = functools.partial(make_raw, basis=basis, layout=layout, parts=parts)
        else:
            make = functools.partial(make_design, basis=basis, layout=layout)
        self.rows = source.view(make)
        """The blocks, each as a `Design`."""

    def _allows_raw_sums(self) -> bool:
        basis = self.basis
        layout = self.layout
        cheap = self.source.keeps_views and self.source.n < _RAW_FROM_ROWS
        if cheap or self.source.weighted or basis.hat is not None or layout.has_distant_rows:
            return False
        unsafe = _raw_sums_lose_digits(basis, _RAW_GROWTH[layout.single])
        return not self.backend.maybe(unsafe, rare=True)

    @property
    def size(self) -> Size:
        return Size(total_count=self.total_count, rank=self.rank)

    def in_basis(self, basis: Basis) -> "Problem":
        return Problem(self.source, self.layout, basis, self.total_count)

    def design_of(self, sample: Rows) -> Design:
        """The design of rows that were drawn from these, and hold no missing value any more."""
        layout = replace(self.layout, has_missing_rows=sample.counts is not None)
        return make_design(Block(rows=sample, start=0), self.basis, layout)

    def spans_a_constant(self) -> Array:
        """(B,): whether some combination of the columns, with their weights, is one on all rows."""
        bk = self.backend
        xp = bk.xp
        if self.layout.intercept and not self.source.weighted:
            return xp.ones_like(self.basis.starts_with_constant)

        # Regress ones on the columns, and see whether that explains their whole sum of squares.
        def sums(design: Design) -> _RegressionOfOnes:
            ones = design.ones() if design.within_fences is None else design.within_fences
            counts = design.counted(ones)
            return _RegressionOfOnes(
                n=xp.sum(counts, axis=-1), cross=design.project(counts), gram=design.gram(counts)
            )

        found = self.rows.reduce(sums)
        coef = solve_normal_equations(found.gram, found.cross, trusted=True)
        return (xp.vecdot(coef, found.cross) > found.n * (1 - bk.eps(found.n) ** 0.5))[:, 0]

    def weighted_fit(self, coef: Array, weights: Callable[[Design], Array]) -> Array:
        """One pass of weighted least squares. What the weights leave open stays at `coef`."""

        def sums(design: Design) -> tuple[Array, Array]:
            counted = design.counted(weights(design))
            return design.gram(counted), design.project(counted * design.residuals(coef))

        step = solve_normal_equations(*self.rows.reduce(sums))
        xp = self.backend.xp
        return coef + xp.where(xp.isfinite(step), step, 0.0)

    def mean_gram(self) -> Array:
        """(B, p, p): Z′Z/n, with the rows beyond any fences."""
        gram = self.rows.reduce(lambda design: design.plain_gram())
        return gram[:, 0, ...] / self.total_count[:, None, None]

    def with_leverage(self) -> "Problem":
        """The same problem, in which each row's loss is adjusted by √(1 − leverage)."""
        gram = self.rows.reduce(lambda design: design.inside_fences().plain_gram())[:, 0, ...]
        root = self.backend.linalg.inverse_root(gram + diagonal_matrix(self.basis.aliased, gram))
        return self.in_basis(self.basis._replace(hat=root @ self.basis.whiten))
