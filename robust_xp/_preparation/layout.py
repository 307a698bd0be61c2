"""A block of rows as given: its type, its missing rows, and its columns about their centres."""

from dataclasses import dataclass

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._preparation.basis import Basis, centre_columns
from robust_xp._rows.source import Block, Rows

FAR_IN_SINGLE = 1e12


@dataclass(frozen=True)
class Layout:
    """What is known of the rows before a pass. Each false flag saves work."""

    intercept: bool
    single: bool
    """Whether the arithmetic is float32."""
    has_missing_rows: bool = True
    """Whether a row may be missing or have zero weight."""
    has_distant_rows: bool = True
    """Whether a value may lie beyond `far`, or beyond a fence."""
    case_weights: bool = False
    """Whether counts only weigh the rows, each of which is one observation."""
    keeps_idle_rows: bool = False
    """Whether rows of weight zero keep their values, on which the derivative by it depends."""
    searched_whole_up_to: int = 0
    """So many rows are their own sample, even where the usual one is smaller."""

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
    floats = (a if a is None or a.dtype == dtype else xp.astype(a, dtype) for a in rows[:4])
    return Rows._make((*floats, rows.extra))


def row_states(rows: Rows) -> tuple[Array, Array]:
    """Which rows are wanted (have no zero weight), and which hold only finite numbers."""
    xp = namespace_of(rows.y)
    finite = xp.isfinite(rows.y) & xp.all(xp.isfinite(rows.X), axis=-1)
    wanted = xp.ones_like(finite)
    for weights in (rows.weights, rows.counts):
        if weights is not None:
            finite, wanted = finite & xp.isfinite(weights), wanted & (weights != 0)
    return wanted, finite


def usable_rows(block: Block, layout: Layout) -> Rows:
    """The rows as floats. Those that take no part get count zero and harmless values."""
    rows = as_floats(block.rows, layout)
    xp = namespace_of(rows.y)
    X, y, weights, counts, extra = rows
    if layout.has_missing_rows:
        wanted, finite = row_states(rows)
        used = finite if layout.keeps_idle_rows else wanted & finite
        X, y = xp.where(used[..., None], X, 0.0), xp.where(used, y, 0.0)
        weights = None if weights is None else xp.where(used, xp.abs(weights), 1.0)
        counts = xp.astype(used, y.dtype) if counts is None else xp.where(used, xp.abs(counts), 0.0)
    if block.live is not None:
        live = xp.astype(block.live, y.dtype)[None, :]
        counts = live if counts is None else counts * live
    return Rows(X, y, weights, counts, extra)


def centred(rows: Rows, basis: Basis, layout: Layout) -> tuple[Array, Array]:
    """Usable rows as (B, p, m) columns, any added constant first, and (B, 1, m) y, both centred."""
    bk = backend_of(rows.y)
    xp = bk.xp
    if layout.intercept:
        y = rows.y - basis.y_centre[:, None]
        return bk.products.with_constant(rows.X, basis.centre[:, 1:]), y[:, None, :]
    X, lead = centre_columns(rows.X, basis, intercept=False)
    return xp.matrix_transpose(X), (rows.y - basis.y_centre[:, None] * lead)[:, None, :]


def near_rows(columns: Array, basis: Basis) -> Array:
    """(B, 1, m): which rows of `centred` columns are inside the fences."""
    xp = namespace_of(columns)
    return xp.all(xp.abs(columns) <= basis.fence[..., None], axis=1, keepdims=True)
