"""All the rows of a fit, seen in one basis."""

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
    rank: Array  # Their p


@fused
def _measures(basis: Basis, mass: Array, effects: Array | None) -> tuple[Array, Array, Rounding]:
    """(B,): the p and n − p of the formulas; and the rounding."""
    xp = namespace_of(mass)
    rank = xp.sum(xp.astype(~basis.aliased, mass.dtype), axis=-1)
    rank = rank if effects is None else rank + effects
    return rank, mass - rank, basis.rounding


@fused
def _raw_sums_lose_digits(basis: Basis, limit: float) -> Array:
    """Offsets and whitening both magnify the rounding of a Gram matrix."""
    xp = namespace_of(basis.size)
    magnitude = xp.abs(basis.whiten)
    growth = apply(magnitude, xp.maximum(basis.size, 1.0)) * xp.sum(magnitude, axis=-1)
    return ~((growth < limit) & (basis.y_size[:, None] < 1e3 * limit))


class Problem:
    def __init__(
        self, source: RowSource, layout: Layout, basis: Basis, mass: Array, effects: Array = None
    ) -> None:
        """`effects` is the (B,) number of absorbed ones that count as coefficients."""
        self.source, self.layout, self.basis = source, layout, basis
        self.total_count = mass
        """(B,): the n of the formulas."""
        self.backend = backend_of(mass)
        self.rank, self.residual_df, self.rounding = _measures(basis, mass, effects)
        self.sample_is_whole = source.n <= sample_size_for(layout, source.n, basis.size.shape[-1])
        """Whether the search's sample is all the rows."""
        self.raw = self._allows_raw_sums()
        make: Callable[[Block], Design]
        if self.raw:
            parts = affine_parts(basis, layout)
            make = functools.partial(make_raw, basis=basis, layout=layout, parts=parts)
        else:
            make = functools.partial(make_design, basis=basis, layout=layout)
        self.rows = source.view(make)
        """The blocks, each as a `Design`."""

    def _allows_raw_sums(self) -> bool:
        bk, basis, layout = self.backend, self.basis, self.layout
        cheap = self.source.keeps_views and self.source.n < _RAW_FROM_ROWS
        if cheap or self.source.weighted or basis.hat is not None or layout.has_distant_rows:
            return False
        unsafe = _raw_sums_lose_digits(basis, _RAW_GROWTH[layout.single])
        return not bk.maybe(unsafe, rare=True)

    @property
    def size(self) -> Size:
        return Size(self.total_count, self.rank)

    def in_basis(self, basis: Basis) -> "Problem":
        return Problem(self.source, self.layout, basis, self.total_count)

    def design_of(self, sample: Rows) -> Design:
        """Rows that were drawn from these, and are usable already."""
        layout = replace(self.layout, has_missing_rows=sample.counts is not None)
        return make_design(Block(sample, 0), self.basis, layout)

    def spans_a_constant(self) -> Array:
        """(B,): whether some combination of the columns, with their weights, is one on all rows."""
        bk = self.backend
        xp = bk.xp
        if self.layout.intercept and not self.source.weighted:
            return xp.ones_like(self.basis.starts_with_constant)

        def sums(design: Design) -> tuple[Array, Array, Array]:
            inside = design.counted(
                design.ones() if design.within_fences is None else design.within_fences
            )
            return xp.sum(inside, axis=-1), design.project(inside), design.gram(inside)

        n, total, gram = self.rows.reduce(sums)
        explained = xp.vecdot(solve_normal_equations(gram, total, trusted=True), total)
        return (explained > n * (1 - bk.eps(n) ** 0.5))[:, 0]

    def weighted_fit(self, coef: Array, weights: Callable[[Design], Array]) -> Array:
        """One pass of weighted least squares. What the weights leave open stays at `coef`."""

        def sums(design: Design) -> tuple[Array, Array]:
            counted = design.counted(weights(design))
            return design.gram(counted), design.project(counted * design.residuals(coef))

        step = solve_normal_equations(*self.rows.reduce(sums))
        return coef + self.backend.xp.where(self.backend.xp.isfinite(step), step, 0.0)

    def mean_gram(self) -> Array:
        gram = self.rows.reduce(lambda design: design.plain_gram())
        return gram[:, 0, ...] / self.total_count[:, None, None]

    def with_leverage(self) -> "Problem":
        """The same, with each row's loss damped by its leverage."""
        gram = self.rows.reduce(lambda design: design.inside_fences().plain_gram())[:, 0, ...]
        root = self.backend.linalg.inverse_root(gram + diagonal_matrix(self.basis.aliased, gram))
        return self.in_basis(self.basis._replace(hat=root @ self.basis.whiten))
