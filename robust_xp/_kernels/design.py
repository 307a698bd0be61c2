"""A block of rows in the working coordinates, and the three products that solvers take of it.

Shapes: B members, T candidates or replicates of each, p coefficients, m rows.
"""

from dataclasses import dataclass, replace
from typing import Any

from .._backends import Array, Backend, backend_of
from .._backends.rows import Block, Rows
from .._backends.trees import tree_map
from .basis import Basis, centre_columns
from .linalg import apply, congruence, in_chunks, product


@dataclass(frozen=True)
class Layout:
    """What is known of the rows before a pass. Each false flag saves work."""

    intercept: bool
    single: bool
    """Whether the arithmetic is float32."""
    dirty: bool = True
    """Whether a row may be missing or have zero weight."""
    wide: bool = True
    """Whether a value may lie beyond `far`, or beyond a fence."""

    @property
    def far(self) -> float:
        """Spreads from the centre at which values are clipped, so products cannot overflow."""
        return 1e12 if self.single else 1e100


def as_floats(rows: Rows, layout: Layout) -> Rows:
    xp = backend_of(rows.y).xp
    dtype = xp.float32 if layout.single else xp.float64
    cast = tree_map(lambda a: a if a.dtype == dtype else xp.astype(a, dtype), tuple(rows[:4]))
    return rows._replace(X=cast[0], y=cast[1], weights=cast[2], counts=cast[3])


def row_states(rows: Rows) -> tuple[Array, Array]:
    """Which rows are wanted (have no zero weight), and which hold only finite numbers."""
    xp = backend_of(rows.y).xp
    finite = xp.isfinite(rows.y) & xp.all(xp.isfinite(rows.X), axis=-1)
    wanted = xp.ones_like(finite)
    for weights in (rows.weights, rows.counts):
        if weights is not None:
            finite, wanted = finite & xp.isfinite(weights), wanted & (weights != 0)
    return wanted, finite


def usable_rows(block: Block, layout: Layout) -> Rows:
    """The rows as floats. Those that take no part get count zero and harmless values."""
    rows = as_floats(block.rows, layout)
    xp = backend_of(rows.y).xp
    X, y, weights, counts, extra = rows
    if layout.dirty:
        wanted, finite = row_states(rows)
        used = wanted & finite
        X, y = xp.where(used[..., None], X, 0.0), xp.where(used, y, 0.0)
        weights = None if weights is None else xp.where(used, xp.abs(weights), 1.0)
        counts = xp.astype(used, y.dtype) if counts is None else xp.where(used, xp.abs(counts), 0.0)
    if block.live is not None:
        live = xp.astype(block.live, y.dtype)[None, :]
        counts = live if counts is None else counts * live
    return Rows(X, y, weights, counts, extra)


def centred_columns(block: Block, basis: Basis, layout: Layout) -> tuple[Array, Array | None]:
    """(B, p, m) columns less their centres, any added constant first, and (B, 1, m) counts."""
    rows = usable_rows(block, layout)
    bk = backend_of(rows.y)
    centred, _ = centre_columns(rows.X, basis, layout.intercept)
    columns = bk.transposed(centred)
    if layout.intercept:
        columns = bk.xp.concat([bk.xp.ones_like(rows.y)[:, None, :], columns], axis=1)
    return columns, _per_candidate(rows.counts)


def beyond_fences(columns: Array, basis: Basis) -> Array:
    """(B, 1, m), from `centred_columns`."""
    xp = backend_of(columns).xp
    return xp.any(xp.abs(columns) > basis.fence[..., None], axis=1, keepdims=True)


def near_columns(block: Block, basis: Basis, layout: Layout) -> tuple[Array, Array | None]:
    """`centred_columns` over their spreads, and zero on rows beyond a fence or not in use."""
    columns, counts = centred_columns(block, basis, layout)
    xp = backend_of(columns).xp
    if layout.wide:
        columns = xp.where(beyond_fences(columns, basis), 0.0, columns)
    if counts is not None:
        columns = xp.where(counts > 0, columns, 0.0)
    return columns / basis.spread[..., None], counts


@dataclass(eq=False)
class Design:
    columns: Array  # (B, p, m): the rows z, one to a column
    y: Array  # (B, 1, m)
    counts: Array | None = None  # (B, 1 or T, m)
    root: Array | None = None  # (B, 1, m): square roots of the precision weights
    damping: Array | None = None  # (B, 1, m): √(1 − leverage)
    codes: Array | None = None  # (m,): each row's cluster
    block: Any = None  # The rows as given
    table: Array | None = None  # (B, m, p(p + 1)/2): see `tabulated`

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
        return product(values, backend_of(values).transposed(self.z))

    def gram(self, weights: Array) -> Array:
        """Σ weights·zz′, as (B, T, p, p). Counts are the caller's to apply."""
        bk, z = backend_of(weights), self.z
        p, m = z.shape[1:]

        def direct(weights: Array) -> Array:
            scaled = z[:, None, :, :] * weights[:, :, None, :]
            members, stack = scaled.shape[:2]
            flat = bk.xp.reshape(scaled, (members, stack * p, m)) @ bk.transposed(z)
            return bk.xp.reshape(flat, (members, stack, p, p))

        if self.table is None:
            return in_chunks(direct, (weights,), p * m)
        upper = product(weights, self.table)
        flat = bk.xp.take(upper, bk.triangle(p, upper)[2], axis=-1)
        return bk.xp.reshape(flat, (*upper.shape[:2], p, p))

    def plain_gram(self) -> Array:
        """X′X, with the counts."""
        return self.gram(self.counted(self.ones()))

    def tabulated(self) -> "Design":
        """With the products of pairs of columns, which give any number of Grams in one product."""
        bk = backend_of(self.y)
        left, right, _ = bk.triangle(self.z.shape[1], self.y)
        table = bk.xp.take(self.z, left, axis=1) * bk.xp.take(self.z, right, axis=1)
        return replace(self.formed(), table=bk.held(bk.transposed(table)))

    def formed(self) -> "Design":
        return self

    def residuals(self, coef: Array) -> Array:
        return self.y - self.fitted(coef)

    def counted(self, values: Array) -> Array:
        return values if self.counts is None else values * self.counts

    def total(self, values: Array) -> Array:
        """The sum over rows, each as often as its count."""
        bk = backend_of(values)
        return bk.total(values) if self.counts is None else bk.dot(values, self.counts)

    def ones(self) -> Array:
        return backend_of(self.y).xp.ones_like(self.y)

    def on_plane(self, coef: Array, tolerance: Array) -> Array:
        """Rows whose residual is within a (B, T) tolerance, widened for distant rows."""
        bk = backend_of(coef)
        xp = bk.xp
        reach = 1 + 0.5 * xp.max(xp.abs(self.z), axis=1, keepdims=True)
        tolerance = xp.maximum(tolerance, 4 * bk.eps(coef) * bk.total(xp.abs(coef)))
        return xp.abs(self.residuals(coef)) <= tolerance[..., None] * reach


@dataclass(eq=False)
class UnformedDesign(Design):
    """The same products from the raw X, whitened after the sum over rows instead of before.

    A pass is about twice as fast, but only a mild basis allows it. `columns` is X, (B, m, k),
    and z = slope · x + level.
    """

    slope: Array = None  # (B, p, k)
    level: Array = None  # (B, p, 1)

    @property
    def z(self) -> Array:
        return self.slope @ backend_of(self.y).transposed(self.columns) + self.level

    def formed(self) -> Design:
        return Design(self.z, self.y, self.counts, self.root, self.damping, self.codes, self.block)

    def fitted(self, coef: Array) -> Array:
        X = backend_of(coef).transposed(self.columns)
        return product(coef @ self.slope, X) + coef @ self.level

    def project(self, values: Array) -> Array:
        bk = backend_of(values)
        moments = product(values, self.columns) @ bk.transposed(self.slope)
        return moments + bk.total(values)[..., None] * bk.transposed(self.level)

    def gram(self, weights: Array) -> Array:
        X = self.columns[:, None, ...]
        return self._gram(backend_of(weights).scale_rows(X, weights), weights)

    def plain_gram(self) -> Array:
        if self.counts is not None:
            return super().plain_gram()
        # A product of an array with itself takes a path in BLAS that is slow for narrow rows.
        return self._gram(backend_of(self.y).copy(self.columns[:, None, ...]), self.ones())

    def _gram(self, weighted: Array, weights: Array) -> Array:
        bk = backend_of(weights)
        X, slope, level = self.columns[:, None, ...], self.slope, self.level[:, None, ...]
        second = congruence(slope[:, None, ...], bk.transposed(weighted) @ X)
        first = apply(slope[:, None, ...], product(weights, self.columns))[..., None]
        cross = (first + 0.5 * bk.total(weights)[..., None, None] * level) @ bk.transposed(level)
        return second + cross + bk.transposed(cross)


def near_rows(design: Design, basis: Basis, layout: Layout) -> Array:
    """(B, 1, m): one for the rows inside the fences, and zero for the others."""
    if not layout.wide:
        return design.ones()
    beyond = beyond_fences(centred_columns(design.block, basis, layout)[0], basis)
    return design.backend.xp.astype(~beyond, design.y.dtype)


def standardise(residuals: Array, scale: Array) -> Array:
    """u = r/s, held where its square is finite."""
    bk = backend_of(residuals)
    limit = 1e18 if bk.eps(residuals) > 1e-10 else 1e150
    return bk.clip(residuals * (1 / scale)[..., None], -limit, limit)


def _per_candidate(values: Array | None) -> Array | None:
    return None if values is None else values[:, None, :]


def _leverage_damping(hat_rows: Array) -> Array:
    bk = backend_of(hat_rows)
    rest = 1 - bk.xp.sum(hat_rows * hat_rows, axis=1, keepdims=True)
    # A row of leverage one is fitted exactly whatever its loss, so it keeps the plain one.
    alone = rest < (8 + 2 * hat_rows.shape[1]) * bk.eps(rest)
    return bk.xp.sqrt(bk.xp.where(alone, 1.0, rest))


def make_design(block: Block, basis: Basis, layout: Layout) -> Design:
    X, y, weights, counts, extra = usable_rows(block, layout)
    bk = backend_of(y)
    skip = int(layout.intercept)
    centred, lead = centre_columns(X, basis, layout.intercept)
    y_centre = basis.y_centre[:, None] if lead is None else basis.y_centre[:, None] * lead
    y = ((y - y_centre) / basis.y_unit[:, None])[:, None, :]
    spread = basis.spread[:, None, skip:]
    if layout.wide:
        centred = bk.clip(centred / spread, -layout.far, layout.far)
        y = bk.clip(y, -layout.far, layout.far)
    root = None
    if weights is not None:
        root = bk.xp.sqrt(weights / basis.weight_unit[:, None])[:, None, :]
        y = y * root

    def mapped(matrix: Array) -> Array:
        slope = matrix[..., skip:] if layout.wide else matrix[..., skip:] / spread
        z = slope @ bk.transposed(centred)
        if layout.intercept:
            z = z + matrix[..., :1]
        return z if root is None else z * root

    damping = None if basis.hat is None else _leverage_damping(mapped(basis.hat))
    codes = None if extra is None else extra[0, :]
    return Design(mapped(basis.whiten), y, _per_candidate(counts), root, damping, codes, block)


def affine_parts(basis: Basis, layout: Layout) -> tuple[Array, Array]:
    """The `slope` and `level` of an `UnformedDesign`."""
    skip = int(layout.intercept)
    slope = basis.whiten[..., skip:] / basis.spread[:, None, skip:]
    level = -(slope @ basis.centre[:, skip:, None])
    return slope, level + basis.whiten[..., :1] if layout.intercept else level


def make_unformed(
    block: Block, basis: Basis, layout: Layout, parts: tuple[Array, Array]
) -> UnformedDesign:
    X, y, _, counts, extra = usable_rows(block, layout)
    y = ((y - basis.y_centre[:, None]) * (1 / basis.y_unit[:, None]))[:, None, :]
    codes = None if extra is None else extra[0, :]
    return UnformedDesign(X, y, _per_candidate(counts), None, None, codes, block, None, *parts)
