"""All the rows of a fit, seen in one basis."""

import functools
from collections.abc import Callable
from dataclasses import replace

from .._backends import Array, backend_of
from .._backends.rows import Block, Rows, RowSource
from .._kernels.basis import Basis
from .._kernels.design import Design, Layout, affine_parts, make_design, make_unformed, near_rows
from .._kernels.linalg import apply, diagonal_matrix, ridged
from .sampling import sample_size

_UNFORMED_FROM_ROWS = 30_000


class Problem:
    def __init__(self, source: RowSource, layout: Layout, basis: Basis, mass: Array) -> None:
        self.source, self.layout, self.basis = source, layout, basis
        self.mass = mass
        """(B,): the n of the formulas."""
        self.backend = backend_of(mass)
        self.mild = self._is_mild()
        """Whether sums over the raw X lose too few digits to matter."""
        make: Callable[[Block], Design]
        if self.mild:
            parts = affine_parts(basis, layout)
            make = functools.partial(make_unformed, basis=basis, layout=layout, parts=parts)
        else:
            make = functools.partial(make_design, basis=basis, layout=layout)
        self.rows = source.view(make)
        """The blocks, each as a `Design`."""

    def _is_mild(self) -> bool:
        basis, layout = self.basis, self.layout
        if self.source.n < _UNFORMED_FROM_ROWS or self.source.weighted or basis.hat is not None:
            return False
        limit = 16.0 if layout.single else 1000.0
        # Offsets and whitening both magnify the rounding of a Gram matrix.
        magnitude = self.backend.xp.abs(basis.whiten)
        terms = apply(magnitude, self.backend.at_least(basis.size, 1.0))
        growth = terms * self.backend.total(magnitude)
        safe = (growth < limit) & (basis.y_size[:, None] < 1e3 * limit)
        return not (layout.wide or self.backend.maybe(~safe))

    def in_basis(self, basis: Basis) -> "Problem":
        return self if basis is self.basis else Problem(self.source, self.layout, basis, self.mass)

    @property
    def rank(self) -> Array:
        """(B,): the p of the formulas."""
        return self.backend.total(self.backend.xp.astype(~self.basis.aliased, self.mass.dtype))

    @property
    def few_rows(self) -> bool:
        """Whether the search's sample is all the rows."""
        return self.source.n <= sample_size(self.basis.size.shape[-1])

    @property
    def freedom(self) -> Array:
        return self.mass - self.rank

    @property
    def sample_layout(self) -> Layout:
        """A sample's rows are usable already."""
        return replace(self.layout, dirty=False)

    def design_of(self, sample: Rows) -> Design:
        return make_design(Block(sample, 0), self.basis, self.sample_layout)

    def near_design(self, sample: Rows) -> Design:
        """Without the rows beyond the fences."""
        design = self.design_of(sample)
        if not self.layout.wide:
            return design
        near = near_rows(design, self.basis, self.sample_layout)
        return replace(design, columns=design.z * near, counts=design.counted(near))

    def search_design(self, sample: Rows) -> Design:
        """With the rows beyond the fences as outliers to any fit."""
        design, xp = self.design_of(sample), self.backend.xp
        if not self.layout.wide:
            return design
        near = near_rows(design, self.basis, self.sample_layout)
        y = xp.where(near > 0, design.y, self.layout.far)
        return replace(design, columns=design.z * near, y=y)

    def weighted_fit(self, coef: Array, weights: Callable[[Design], Array]) -> Array:
        """One pass of weighted least squares. What the weights leave open stays at `coef`."""

        def sums(design: Design) -> tuple[Array, Array]:
            counted = design.counted(weights(design))
            return design.gram(counted), design.project(counted * design.residuals(coef))

        bk, basis = self.backend, self.basis
        gram, right = self.rows.reduce(sums)
        floor = bk.eps(gram) ** 0.9 * self.mass[:, None, None] * basis.metric
        gram = ridged(gram, (floor + diagonal_matrix(basis.aliased, gram))[:, None, ...])
        step = bk.solve(gram, right[..., None])[..., 0]
        return coef + bk.xp.where(bk.xp.isfinite(step), step, 0.0)

    def mean_gram(self) -> Array:
        gram = self.rows.reduce(lambda design: design.plain_gram())
        return gram[:, 0, ...] / self.mass[:, None, None]
