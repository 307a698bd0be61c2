"""Fitted values of the rows as given.

- On the plane of an exact fit they equal y, so that the residuals there are zero exactly.
- For a row that took no part they are predictions, and NaN if aliased columns leave them open.

Shapes: B fits of a batch, p coefficients, m rows of a block, n rows in all.
"""

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._descent.exact import plane_tolerance
from robust_xp._fitting.aliased_columns import Aliasing
from robust_xp._fitting.outcome import Stage
from robust_xp._preparation.aliasing import breaks
from robust_xp._preparation.basis import Basis, fitted_values
from robust_xp._preparation.design import make_design
from robust_xp._preparation.layout import Layout, as_floats, row_states
from robust_xp._rows.source import Block, RowSource

_HEADROOM = 1024
"""With distant values, terms that would overflow one by one may still add up to a finite number."""


@fused
def _of_block(block: Block, layout: Layout, basis: Basis | None, coefs: tuple[Array, ...]) -> Array:
    """From each stage's coefficients of the centred columns; without a `basis`, the user's own."""
    X = as_floats(block.rows, layout).X
    xp = namespace_of(X)
    coef = xp.stack(coefs, axis=1)
    if layout.has_missing_rows:
        finite = xp.all(xp.isfinite(X), axis=-1)
        X = xp.where(finite[..., None], X, 0.0)
    if basis is None:
        fitted = coef[..., int(layout.intercept) :] @ xp.matrix_transpose(X)
        fitted = fitted + coef[..., :1] if layout.intercept else fitted
    elif layout.has_distant_rows:
        shrunk = basis._replace(y_centre=basis.y_centre / _HEADROOM)
        largest = float(xp.finfo(X.dtype).max) / _HEADROOM
        fitted = fitted_values(X, coef / _HEADROOM, shrunk, layout.intercept)
        fitted = _HEADROOM * xp.clip(fitted, -largest, largest)
    else:
        fitted = fitted_values(X, coef, basis, layout.intercept)
    return xp.where(finite[:, None, :], fitted, xp.nan) if layout.has_missing_rows else fitted


def _where_determined(
    fitted: Array, block: Block, layout: Layout, basis: Basis, aliasing: Aliasing
) -> Array:
    rows, xp = as_floats(block.rows, layout), namespace_of(fitted)
    wanted, finite = row_states(rows)
    breaks_a_relation = xp.any(breaks(rows.X, basis, aliasing.relations, layout.intercept), axis=-1)
    return xp.where((breaks_a_relation & ~(wanted & finite))[:, None, :], xp.nan, fitted)


def _exact_on_plane(
    fitted: Array, block: Block, layout: Layout, basis: Basis, stages: tuple[Stage, ...]
) -> Array:
    bk, last = backend_of(fitted), stages[-1].solution
    xp, stop_gradient = bk.xp, bk.autodiff.stop_gradient
    y = as_floats(block.rows, layout).y[:, None, :]

    def find_plane() -> Array:
        rows, without_leverage, coef = stop_gradient((block, basis._replace(hat=None), last.coef))
        design = make_design(rows._replace(live=None), without_leverage, layout)
        in_use = design.counted(design.ones()) > 0
        return design.on_plane(coef, plane_tolerance(without_leverage.rounding, coef)) & in_use

    on_plane = bk.when(last.exact, find_plane, xp.zeros_like(y, dtype=xp.bool))
    exact = xp.concat([stage.solution.exact for stage in stages], axis=1)
    # The value of y, with the derivative of the fitted value.
    y_as_fitted = stop_gradient(y) + (fitted - stop_gradient(fitted))
    return xp.where(exact[..., None] & on_plane, y_as_fitted, fitted)


def fitted_rows(
    source: RowSource,
    layout: Layout,
    basis: Basis,
    stages: tuple[Stage, ...],
    aliasing: Aliasing | None,
    *,
    may_be_exact: bool,
    centre: bool = True,
) -> Array:
    """(B, stages, n). Not to `centre` the columns is faster, but needs a well-conditioned X."""
    coefs = tuple(stage.centred_coef if centre else stage.coef for stage in stages)
    if not (layout.has_missing_rows and backend_of(basis.aliased).maybe(basis.aliased, rare=True)):
        aliasing = None

    def of_block(block: Block) -> Array:
        fitted = _of_block(block, layout, basis if centre else None, coefs)
        if aliasing is not None:
            fitted = _where_determined(fitted, block, layout, basis, aliasing)
        return _exact_on_plane(fitted, block, layout, basis, stages) if may_be_exact else fitted

    return source.map(of_block)
