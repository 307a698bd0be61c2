"""Fitted values of the rows as given."""

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._descent.descent import Solution
from robust_xp._descent.exact import plane_tolerance
from robust_xp._preparation.aliasing import breaks
from robust_xp._preparation.basis import Basis, fitted_values
from robust_xp._preparation.design import make_design
from robust_xp._preparation.layout import Layout, as_floats, row_states
from robust_xp._rows.source import Block, RowSource


@fused
def _fitted_block(block: Block, layout: Layout, basis: Basis | None, coef: Array) -> Array:
    """From the coefficients of the centred columns; without a `basis`, from the user's own."""
    X = as_floats(block.rows, layout).X
    xp = namespace_of(X)
    if layout.has_missing_rows:
        finite = xp.all(xp.isfinite(X), axis=-1)
        X = xp.where(finite[..., None], X, 0.0)
    if basis is None:
        fitted = coef[..., int(layout.intercept) :] @ xp.matrix_transpose(X)
        fitted = fitted + coef[..., :1] if layout.intercept else fitted
    elif layout.has_distant_rows:
        # With room to spare, terms that overflow one by one still add up to the right value.
        small = basis._replace(y_centre=basis.y_centre / 1024)
        largest = float(xp.finfo(X.dtype).max) / 1024
        fitted = fitted_values(X, coef / 1024, small, layout.intercept)
        fitted = 1024 * xp.clip(fitted, -largest, largest)
    else:
        fitted = fitted_values(X, coef, basis, layout.intercept)
    return xp.where(finite[:, None, :], fitted, xp.nan) if layout.has_missing_rows else fitted


def fitted_rows(
    source: RowSource,
    layout: Layout,
    basis: Basis,
    stages: tuple[Solution, ...],
    coef: Array,
    relations: Array | None,
    snapping: bool,
    *,
    raw: bool = False,
) -> Array:
    """(B, stages, n), from coefficients of the centred columns, or of the `raw` ones.

    With `snapping` they equal y on the plane of an exact stage, so residuals there are 0.
    """
    bk, last = backend_of(basis.centre), stages[-1]
    tolerance = plane_tolerance(basis.rounding, last.coef) if snapping else None
    predicting = relations is not None and layout.has_missing_rows
    predicting = predicting and bk.maybe(basis.aliased, rare=True)

    def kernel(block: Block) -> Array:
        fitted = _fitted_block(block, layout, None if raw else basis, coef)
        if predicting:
            # For a row that took no part, the fitted value is a prediction.
            rows, here = as_floats(block.rows, layout), namespace_of(fitted)
            wanted, finite = row_states(rows)
            open_ = here.any(breaks(rows.X, basis, relations, layout.intercept), axis=-1)
            fitted = here.where((open_ & ~(wanted & finite))[:, None, :], here.nan, fitted)
        if not snapping:
            return fitted
        here = backend_of(fitted)
        y = as_floats(block.rows, layout).y[:, None, :]

        def on_plane() -> Array:
            still, frame, coef, limit = here.autodiff.stop_gradient(
                (block, basis, last.coef, tolerance)
            )
            design = make_design(still._replace(live=None), frame._replace(hat=None), layout)
            return design.on_plane(coef, limit) & (design.counted(design.ones()) > 0)

        nowhere = here.xp.zeros_like(y, dtype=here.xp.bool)
        exact = here.xp.concat([stage.exact for stage in stages], axis=1)
        snap = exact[..., None] & here.when(last.exact, on_plane, nowhere)
        return here.xp.where(
            snap,
            here.autodiff.stop_gradient(y) + (fitted - here.autodiff.stop_gradient(fitted)),
            fitted,
        )

    return source.map(kernel)
