"""From a block of rows as given to centred columns, in three steps.

1. `as_floats` converts them to the working precision.
2. `usable_rows` gives count zero and finite values to those that are missing or have no weight.
3. `centred` takes off the centres, and puts the axis of rows last.

Shapes: B fits of a batch, p coefficients, m rows of a block.
"""

from dataclasses import dataclass

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._preparation.basis import Basis, centre_columns
from robust_xp._rows.source import Block, Rows

FAR_IN_SINGLE = 1e12
"""`Layout.far` in float32, where sums of squares of 1e24 stay well below the largest number."""


@dataclass(frozen=True)
class Layout:
    """What is known of the rows before a pass. A `has_` flag that is false saves work."""

    intercept: bool
    single: bool
    """Whether the arithmetic is float32."""
    has_missing_rows: bool = True
    """Whether a row may be missing or have zero weight."""
    has_distant_rows: bool = True
    """Whether a value may lie beyond `far`, or beyond a fence."""
    case_weights: bool = False
    """Whether counts only weigh the rows, each of which is one observation."""
    keeps_zero_weight_rows: bool = False
    """Whether rows of weight zero keep their values, which a derivative by that weight needs."""
    searched_whole_up_to: int = 0
    """Up to so many rows, the search takes them all, even where its usual sample is smaller."""

    @property
    def name_of_counts(self) -> str:
        return "case_weights" if self.case_weights else "freq_weights"

    @property
    def far(self) -> float:
        """Spreads from the centre at which values are clipped, so products cannot overflow."""
        return FAR_IN_SINGLE if self.single else 1e100


def as_floats(rows: Rows, layout: Layout) -> Rows:
    xp = namespace_of(rows.y)
    dtype = xp.float32 if layout.single else xp.float64
    floats = tree_map(
        lambda a: a if a.dtype == dtype else xp.astype(a, dtype), rows._replace(extra=None)
    )
    return floats._replace(extra=rows.extra)


def row_states(rows: Rows) -> tuple[Array, Array]:
    """Which rows are wanted (have no zero weight), and which hold only finite numbers."""
    xp = namespace_of(rows.y)
    finite = xp.isfinite(rows.y) & xp.all(xp.isfinite(rows.X), axis=-1)
    wanted = xp.ones_like(finite)
    for weights in (rows.weights, rows.counts):
        if weights is not None:
            finite = finite & xp.isfinite(weights)
            wanted = wanted & (weights != 0)
    return wanted, finite


def counts_where(used: Array, rows: Rows) -> Array:
    """(B, m): each row's count, which is one if none are given, and zero unless it is `used`."""
    xp = namespace_of(rows.y)
    if rows.counts is None:
        return xp.astype(used, rows.y.dtype)
    return xp.where(used, xp.abs(rows.counts), 0.0)


def usable_rows(block: Block, layout: Layout) -> Rows:
    """The rows as floats. Those that take no part get count zero and harmless values."""
    rows = as_floats(block.rows, layout)
    xp = namespace_of(rows.y)
    if layout.has_missing_rows:
        wanted, finite = row_states(rows)
        used = finite if layout.keeps_zero_weight_rows else wanted & finite
        rows = rows._replace(
            X=xp.where(used[..., None], rows.X, 0.0),
            y=xp.where(used, rows.y, 0.0),
            weights=None if rows.weights is None else xp.where(used, xp.abs(rows.weights), 1.0),
            counts=counts_where(used, rows),
        )
    if block.live is not None:
        live = xp.astype(block.live, rows.y.dtype)[None, :]
        rows = rows._replace(counts=live if rows.counts is None else rows.counts * live)
    return rows


def centred(rows: Rows, basis: Basis, layout: Layout) -> tuple[Array, Array]:
    """Usable rows as (B, p, m) columns, any added constant first, and (B, 1, m) y, both centred."""
    bk = backend_of(rows.y)
    xp = bk.xp
    if layout.intercept:
        y = rows.y - basis.y_centre[:, None]
        return bk.products.with_constant(rows.X, basis.centre[:, 1:]), y[:, None, :]
    X, multiple = centre_columns(rows.X, basis, intercept=False)
    assert multiple is not None
    return xp.matrix_transpose(X), (rows.y - basis.y_centre[:, None] * multiple)[:, None, :]


def near_rows(columns: Array, basis: Basis) -> Array:
    """(B, 1, m): which rows of `centred` columns are inside the fences."""
    xp = namespace_of(columns)
    return xp.all(xp.abs(columns) <= basis.fence[..., None], axis=1, keepdims=True)
