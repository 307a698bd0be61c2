"""A block of rows in the working coordinates, and the three products that solvers take of it.

The products are `fitted` (Zβ), `project` (Z′v) and `gram` (Z′WZ). `make_design` prepares a block:

1. Give count zero to the rows that take no part.
2. Centre and scale the columns and y, and clip values so distant that their squares could overflow.
3. Multiply each row by the square root of its precision weight.
4. Whiten the columns, which gives the rows z.

Shapes: B fits of a batch (its *members*), T candidates or replicates of each, p coefficients,
k columns of X (p less any added constant), m rows of a block.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from robust_xp._backends import Array, Backend, backend_of, fused, namespace_of
from robust_xp._backends.trees import map_members
from robust_xp._maths.linalg import apply, congruence, in_chunks, product
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.layout import Layout, centred, near_rows, usable_rows
from robust_xp._rows.source import Block, Rows

_TABLE_ELEMENTS = 2**24
"""The largest table of `pair_products` that is worth its memory."""


@dataclass(eq=False)
class Design:
    columns: Array  # (B, p, m): the rows z, one to a column
    y: Array  # (B, 1, m)
    counts: Array | None = None  # (B, 1 or T, m)
    sqrt_weights: Array | None = None  # (B, 1, m): square roots of the precision weights
    leverage_factor: Array | None = None  # (B, 1, m): √(1 − leverage)
    codes: Array | None = None  # (m,): each row's cluster; (m, 3) for two ways and their crossing
    block: Any = None  # The rows as given
    within_fences: Array | None = None  # (B, 1, m): one inside any fences, and zero beyond
    pair_products: Array | None = None  # (B, m, p(p + 1)/2): see `with_pair_products`
    zero_weight: Array | None = None  # (B, 1, m): flags rows that are kept only for a derivative
    copies: Array | None = None  # (B, 1, m): in a resample, how often each row was drawn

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

    def map_members(self, function: Callable[[Array], Array]) -> "Design":
        """The clusters and the place of a block are the same for all members."""
        own = {name: part for name, part in vars(self).items() if name not in ("codes", "block")}
        block = self.block and self.block._replace(rows=map_members(function, self.block.rows))
        mapped = {name: map_members(function, part) for name, part in own.items()}
        return replace(self, block=block, **mapped)

    def fitted(self, coef: Array) -> Array:
        """(B, T, m), from (B, T, p) coefficients."""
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

        if self.pair_products is not None:
            upper = product(weights, self.pair_products)
            _, _, place_in_upper = bk.products.triangle(p, upper)
            return xp.reshape(xp.take(upper, place_in_upper, axis=-1), (*upper.shape[:2], p, p))
        if weights.shape[1] == 1:
            return xp.matmul(z * weights, xp.matrix_transpose(z))[:, None, ...]

        def in_one_product(weights: Array) -> Array:
            scaled = z[:, None, :, :] * weights[:, :, None, :]
            members, stack = scaled.shape[:2]
            flat = xp.matmul(xp.reshape(scaled, (members, stack * p, m)), xp.matrix_transpose(z))
            return xp.reshape(flat, (members, stack, p, p))

        return in_chunks(in_one_product, (weights,), p * m)

    def plain_gram(self) -> Array:
        """Σ counts·zz′, as (B, 1, p, p)."""
        xp = namespace_of(self.y)
        z = self.z
        return xp.matmul(self.counted(z), xp.matrix_transpose(z))[:, None, ...]

    def squared_lengths(self, root: Array) -> Array:
        """(B, 1, m): |root·z|², for a (B, p, p) root."""
        turned = root @ self.z
        return namespace_of(root).sum(turned * turned, axis=1, keepdims=True)

    @fused
    def with_pair_products(self) -> "Design":
        """With the products of pairs of columns, which give any number of Grams in one product."""
        bk = backend_of(self.y)
        xp = bk.xp
        members, p, m = self.z.shape
        if members * m * p * (p + 1) // 2 > _TABLE_ELEMENTS:
            return self.whitened()
        z, (left, right, _) = self.z, bk.products.triangle(p, self.y)
        products = xp.take(z, left, axis=1) * xp.take(z, right, axis=1)
        table = bk.programs.held(xp.matrix_transpose(products))
        return replace(self.whitened(), pair_products=table)

    def first(self, m: int) -> "Design":
        """The first m rows of a sample, with their `pair_products`."""
        counts = None if self.counts is None else self.counts[..., :m]
        part = Design(columns=self.z[..., :m], y=self.y[..., :m], counts=counts)
        if self.pair_products is None:
            return part.with_pair_products()
        return replace(part, pair_products=self.pair_products[:, :m, :])

    def whitened(self) -> "Design":
        """The same rows with z at hand, which a `RawDesign` would compute for each use."""
        return self

    def inside_fences(self) -> "Design":
        """With the rows beyond the fences as zeros, which add nothing to any product."""
        if self.within_fences is None:
            return self
        return replace(self, columns=self.z * self.within_fences)

    def residuals(self, coef: Array) -> Array:
        return self.y - self.fitted(coef)

    def counted(self, values: Array) -> Array:
        return values if self.counts is None else values * self.counts

    def over_copies(self, values: Array) -> Array:
        """In a resample, the part of one copy of each row."""
        if self.copies is None:
            return values
        return values / namespace_of(values).where(self.copies > 0, self.copies, 1.0)

    def case_weighted(self, values: Array) -> Array:
        """Times each row's case weight, which is its count unless the rows are a resample."""
        return self.counted(self.over_copies(values))

    def total(self, values: Array) -> Array:
        """The sum over rows, each as often as its count."""
        xp = namespace_of(values)
        return xp.sum(values, axis=-1) if self.counts is None else xp.vecdot(values, self.counts)

    def observed(self, values: Array) -> Array:
        """Zero on rows of weight zero, for sums whose terms do not vanish with the weight."""
        if self.zero_weight is None:
            return values
        return namespace_of(values).where(self.zero_weight, 0.0, values)

    def ones(self) -> Array:
        return namespace_of(self.y).ones_like(self.y)

    @fused
    def on_plane(self, coef: Array, tolerance: Array) -> Array:
        """Rows whose residual is within a (B, T) tolerance, widened for distant rows."""
        bk = backend_of(coef)
        xp = bk.xp
        row_size = 1 + 0.5 * xp.max(xp.abs(self.z), axis=1, keepdims=True)
        tolerance = xp.maximum(tolerance, 4 * bk.eps(coef) * xp.sum(xp.abs(coef), axis=-1))
        return xp.abs(self.residuals(coef)) <= tolerance[..., None] * row_size


@dataclass(eq=False, kw_only=True)
class RawDesign(Design):
    """The same products from the raw X, whitened after the sum over rows instead of before.

    A pass is about twice as fast, but needs a well-conditioned X. `columns` is X, (B, m, k),
    and z = slope · x + level.
    """

    slope: Array  # (B, p, k)
    level: Array  # (B, p, 1)

    @property
    def z(self) -> Array:
        return self.slope @ namespace_of(self.y).matrix_transpose(self.columns) + self.level

    def whitened(self) -> Design:
        return Design(
            columns=self.z,
            y=self.y,
            counts=self.counts,
            sqrt_weights=self.sqrt_weights,
            leverage_factor=self.leverage_factor,
            codes=self.codes,
            block=self.block,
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
        # Σw·zz′ = slope·(Σw·xx′)·slope′ + C + C′, where C = (slope·Σw·x + ½Σw·level)·level′.
        raw_gram = xp.matmul(xp.matrix_transpose(X * weights[..., None]), X)
        second = congruence(slope, raw_gram)
        first = apply(slope, product(weights, self.columns))[..., None]
        half_total = 0.5 * xp.sum(weights, axis=-1)[..., None, None]
        cross = (first + half_total * level) @ xp.matrix_transpose(level)
        return second + cross + xp.matrix_transpose(cross)

    def plain_gram(self) -> Array:
        return self.gram(self.counted(self.ones()))


def _counts_of(rows: Rows) -> Array | None:
    return None if rows.counts is None else rows.counts[:, None, :]


def _cluster_codes_of(rows: Rows) -> Array | None:
    return None if rows.extra is None else rows.extra[0, ...]


def _leverage_factor(hat_rows: Array) -> Array:
    """√(1 − leverage), from (B, p, m) rows whose squared lengths are their leverages."""
    bk = backend_of(hat_rows)
    xp = bk.xp
    rest = 1 - xp.sum(hat_rows * hat_rows, axis=1, keepdims=True)
    # A row of leverage one is fitted exactly whatever its loss, so it keeps the plain one.
    fitted_exactly = rest < (8 + 2 * hat_rows.shape[1]) * bk.eps(rest)
    return xp.sqrt(xp.where(fitted_exactly, 1.0, rest))


def _with_precisions(design: Design, weights: Array, layout: Layout) -> Design:
    """Step 3, for (B, 1, m) weights in their working unit."""
    bk = design.backend
    xp = bk.xp
    if layout.keeps_zero_weight_rows:
        # The square root has no derivative at zero. To first order, one row of a weight w near zero
        # is w/ε rows of a tiny fixed weight ε, so the derivative passes through the count instead.
        zero_weight = weights == 0
        tiny = bk.eps(design.y) ** 2
        counts = design.counted(xp.where(zero_weight, weights / tiny, 1.0))
        design = replace(design, counts=counts, zero_weight=zero_weight)
        weights = xp.where(zero_weight, tiny, weights)
    root = xp.sqrt(weights)
    return replace(design, columns=design.columns * root, y=design.y * root, sqrt_weights=root)


def scaled_design(block: Block, basis: Basis, layout: Layout) -> Design:
    """Steps 1 to 3: the rows centred, scaled and weighted, but not yet whitened."""
    rows = usable_rows(block, layout)
    xp = namespace_of(rows.y)
    columns, y = centred(rows, basis, layout)
    within_fences = None
    if layout.has_distant_rows:
        within_fences = xp.astype(near_rows(columns, basis), y.dtype)
    columns = columns / basis.spread[..., None]
    y = y / basis.y_unit[:, None, None]
    if layout.has_distant_rows:
        columns, y = (xp.clip(part, -layout.far, layout.far) for part in (columns, y))
    counts = _counts_of(rows)
    if layout.has_missing_rows and not layout.keeps_zero_weight_rows:
        # A row that takes no part holds zeros, which may be far from the centres.
        columns, y = (xp.where(counts != 0, part, 0.0) for part in (columns, y))
    design = Design(
        columns=columns,
        y=y,
        counts=counts,
        codes=_cluster_codes_of(rows),
        block=block,
        within_fences=within_fences,
    )
    if rows.weights is None:
        return design
    weights = rows.weights / basis.weight_unit[:, None]
    return _with_precisions(design, weights[:, None, :], layout)


@fused
def make_design(block: Block, basis: Basis, layout: Layout) -> Design:
    design = scaled_design(block, basis, layout)
    if basis.hat is not None:
        design.leverage_factor = _leverage_factor(basis.hat @ design.columns)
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
    """`parts` are the `affine_parts`, which all blocks share."""
    rows = usable_rows(block, layout)
    slope, level = parts
    y = (rows.y - basis.y_centre[:, None]) * (1 / basis.y_unit[:, None])
    return RawDesign(
        columns=rows.X,
        y=y[:, None, :],
        counts=_counts_of(rows),
        codes=_cluster_codes_of(rows),
        block=block,
        slope=slope,
        level=level,
    )
