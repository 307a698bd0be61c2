"""A block of rows in the working coordinates, and the three products that solvers take of it.

Shapes: B members, T candidates or replicates of each, p coefficients, m rows.
"""

from dataclasses import dataclass, replace
from typing import Any

from robust_xp._backends import Array, Backend, backend_of, fused, namespace_of
from robust_xp._maths.linalg import apply, congruence, in_chunks, product
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.layout import Layout, centred, near_rows, usable_rows
from robust_xp._rows.source import Block

_TABLE_ELEMENTS = 2**24
"""The largest table of products that is worth its memory."""


@dataclass(eq=False)
class Design:
    columns: Array  # (B, p, m): the rows z, one to a column
    y: Array  # (B, 1, m)
    counts: Array | None = None  # (B, 1 or T, m)
    sqrt_weights: Array | None = None  # (B, 1, m): square roots of the precision weights
    damping: Array | None = None  # (B, 1, m): √(1 − leverage)
    codes: Array = None  # (m,): each row's cluster; (m, 3) for two ways and their crossing
    block: Any = None  # The rows as given
    within_fences: Array | None = (
        None  # (B, 1, m): one inside the fences and zero beyond, if any stand
    )
    pair_products: Array | None = None  # (B, m, p(p + 1)/2): see `with_pair_products`
    zero_weight: Array | None = None  # (B, 1, m): see `scaled_design`

    @property
    def z(self) -> Array:
        return self.columns

    @property
    def start(self) -> Any:
        """The position of the first row among all rows."""
        return 0 if self.block is None else self.block.start

    @property
    def backend(self) -> Backend:
        return backend_of(self.y)

    def fitted(self, coef: Array) -> Array:
        return product(coef, self.z)

    def project(self, values: Array) -> Array:
        """Σ values·z, as (B, T, p). Counts are the caller's to apply."""
        return product(values, namespace_of(values).matrix_transpose(self.z))

    @fused
    def gram(self, weights: Array) -> Array:
        """Σ weights·zz′, as (B, T, p, p). Counts are the caller's to apply."""
        bk = backend_of(weights)
        xp = bk.xp
        z = self.z
        p, m = z.shape[1:]

        if self.pair_products is None and weights.shape[1] == 1:
            return xp.matmul(z * weights, xp.matrix_transpose(z))[:, None, ...]

        def direct(weights: Array) -> Array:
            scaled = z[:, None, :, :] * weights[:, :, None, :]
            members, stack = scaled.shape[:2]
            flat = xp.matmul(xp.reshape(scaled, (members, stack * p, m)), xp.matrix_transpose(z))
            return xp.reshape(flat, (members, stack, p, p))

        if self.pair_products is None:
            return in_chunks(direct, (weights,), p * m)
        upper = product(weights, self.pair_products)
        flat = xp.take(upper, bk.products.triangle(p, upper)[2], axis=-1)
        return xp.reshape(flat, (*upper.shape[:2], p, p))

    def plain_gram(self) -> Array:
        """X′X, with the counts."""
        z = self.z
        return self.backend.xp.matmul(self.counted(z), self.backend.xp.matrix_transpose(z))[
            :, None, ...
        ]

    @fused
    def with_pair_products(self) -> "Design":
        """With the products of pairs of columns, which give any number of Grams in one product."""
        bk = backend_of(self.y)
        xp = bk.xp
        members, p, m = self.z.shape
        if members * m * p * (p + 1) // 2 > _TABLE_ELEMENTS:
            return self.whitened()
        return replace(
            self.whitened(),
            pair_products=bk.programs.held(xp.matrix_transpose(bk.products.pair_products(self.z))),
        )

    def first(self, m: int) -> "Design":
        """The first rows of a sample, with their part of the table."""
        z, y, counts = (a if a is None else a[..., :m] for a in (self.z, self.y, self.counts))
        part = Design(z, y, counts)
        return (
            part.with_pair_products()
            if self.pair_products is None
            else replace(part, pair_products=self.pair_products[:, :m, :])
        )

    def whitened(self) -> "Design":
        return self

    def inside_fences(self) -> "Design":
        """With the rows beyond the fences as zeros, which add nothing to any product."""
        return (
            self
            if self.within_fences is None
            else replace(self, columns=self.z * self.within_fences)
        )

    def residuals(self, coef: Array) -> Array:
        return self.y - self.fitted(coef)

    def counted(self, values: Array) -> Array:
        return values if self.counts is None else values * self.counts

    def total(self, values: Array) -> Array:
        """The sum over rows, each as often as its count."""
        xp = namespace_of(values)
        return xp.sum(values, axis=-1) if self.counts is None else xp.vecdot(values, self.counts)

    def observed(self, values: Array) -> Array:
        """For sums to which a row adds something however small its precision weight."""
        return (
            values
            if self.zero_weight is None
            else namespace_of(values).where(self.zero_weight, 0.0, values)
        )

    def ones(self) -> Array:
        return namespace_of(self.y).ones_like(self.y)

    @fused
    def on_plane(self, coef: Array, tolerance: Array) -> Array:
        """Rows whose residual is within a (B, T) tolerance, widened for distant rows."""
        bk = backend_of(coef)
        xp = bk.xp
        reach = 1 + 0.5 * xp.max(xp.abs(self.z), axis=1, keepdims=True)
        tolerance = xp.maximum(tolerance, 4 * bk.eps(coef) * xp.sum(xp.abs(coef), axis=-1))
        return xp.abs(self.residuals(coef)) <= tolerance[..., None] * reach


@dataclass(eq=False)
class RawDesign(Design):
    """The same products from the raw X, whitened after the sum over rows instead of before.

    A pass is about twice as fast, but needs a well-conditioned X. `columns` is X, (B, m, k),
    and z = slope · x + level.
    """

    slope: Array = None  # (B, p, k)
    level: Array = None  # (B, p, 1)

    @property
    def z(self) -> Array:
        return self.slope @ namespace_of(self.y).matrix_transpose(self.columns) + self.level

    def whitened(self) -> Design:
        return Design(
            self.z, self.y, self.counts, self.sqrt_weights, self.damping, self.codes, self.block
        )

    def fitted(self, coef: Array) -> Array:
        X = namespace_of(coef).matrix_transpose(self.columns)
        return product(coef @ self.slope, X) + coef @ self.level

    def project(self, values: Array) -> Array:
        xp = namespace_of(values)
        moments = product(values, self.columns) @ xp.matrix_transpose(self.slope)
        return moments + xp.sum(values, axis=-1)[..., None] * xp.matrix_transpose(self.level)

    def gram(self, weights: Array) -> Array:
        bk = self.backend
        xp = bk.xp
        X, slope, level = (a[:, None, ...] for a in (self.columns, self.slope, self.level))
        second = congruence(
            slope, xp.matmul(xp.matrix_transpose(bk.products.scale_rows(X, weights)), X)
        )
        first = apply(slope, product(weights, self.columns))[..., None]
        cross = (
            first + 0.5 * xp.sum(weights, axis=-1)[..., None, None] * level
        ) @ xp.matrix_transpose(level)
        return second + cross + xp.matrix_transpose(cross)

    def plain_gram(self) -> Array:
        return self.gram(self.counted(self.ones()))


def _per_candidate(values: Array | None) -> Array | None:
    return None if values is None else values[:, None, :]


def _leverage_damping(hat_rows: Array) -> Array:
    bk = backend_of(hat_rows)
    xp = bk.xp
    rest = 1 - xp.sum(hat_rows * hat_rows, axis=1, keepdims=True)
    # A row of leverage one is fitted exactly whatever its loss, so it keeps the plain one.
    alone = rest < (8 + 2 * hat_rows.shape[1]) * bk.eps(rest)
    return xp.sqrt(xp.where(alone, 1.0, rest))


def scaled_design(block: Block, basis: Basis, layout: Layout) -> Design:
    """The rows centred and scaled, but not yet whitened."""
    rows = usable_rows(block, layout)
    bk = backend_of(rows.y)
    xp = bk.xp
    columns, y = centred(rows, basis, layout)
    near = None
    if layout.has_distant_rows:
        near = xp.astype(near_rows(columns, basis), y.dtype)
    columns, y = columns / basis.spread[..., None], y / basis.y_unit[:, None, None]
    if layout.has_distant_rows:
        columns, y = (xp.clip(part, -layout.far, layout.far) for part in (columns, y))
    root, zero_weight, counts = None, None, _per_candidate(rows.counts)
    if layout.has_missing_rows and not layout.keeps_idle_rows:
        # Such a row holds zeros, which may be far from the centres.
        columns, y = (xp.where(counts != 0, part, 0.0) for part in (columns, y))
    if rows.weights is not None:
        weights = (rows.weights / basis.weight_unit[:, None])[:, None, :]
        if layout.keeps_idle_rows:
            # The root has no derivative at zero. To first order, a weight w there is w/ε rows of
            # a faint weight ε, which are no observations.
            zero_weight, least = weights == 0, bk.eps(y) ** 2
            counts = counts * xp.where(zero_weight, weights / least, 1.0)
            weights = xp.where(zero_weight, least, weights)
        root = xp.sqrt(weights)
        columns, y = columns * root, y * root
    codes = None if rows.extra is None else rows.extra[0, ...]
    return Design(columns, y, counts, root, None, codes, block, near, None, zero_weight)


@fused
def make_design(block: Block, basis: Basis, layout: Layout) -> Design:
    design = scaled_design(block, basis, layout)
    if basis.hat is not None:
        design.damping = _leverage_damping(basis.hat @ design.columns)
    design.columns = basis.whiten @ design.columns
    return design


@fused
def affine_parts(basis: Basis, layout: Layout) -> tuple[Array, Array]:
    """The `slope` and `level` of a `RawDesign`."""
    skip = int(layout.intercept)
    slope = basis.whiten[..., skip:] / basis.spread[:, None, skip:]
    level = -(slope @ basis.centre[:, skip:, None])
    return slope, level + basis.whiten[..., :1] if layout.intercept else level


@fused
def make_raw(block: Block, basis: Basis, layout: Layout, parts: tuple[Array, Array]) -> RawDesign:
    X, y, _, counts, extra = usable_rows(block, layout)
    y = ((y - basis.y_centre[:, None]) * (1 / basis.y_unit[:, None]))[:, None, :]
    codes = None if extra is None else extra[0, ...]
    return RawDesign(
        X, y, _per_candidate(counts), None, None, codes, block, None, None, None, *parts
    )
