"""Medians and other order statistics of the residuals, over all the rows.

Shapes: B fits of a batch, T sets of coefficients for each, R ranks.
"""

import functools

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._preparation.design import Design
from robust_xp._rows.source import RowSource


@fused
def _deviations(
    design: Design, coef: Array, centre: Array | None = None, signed: bool = False
) -> tuple[Array, Array | None]:
    """The residuals less any `centre`, and the rows' counts: what `RowSource.select` takes."""
    residuals = design.residuals(coef)
    if centre is not None:
        residuals = residuals - centre[..., None]
    return residuals if signed else namespace_of(coef).abs(residuals), design.counts


def absolute_residuals(design: Design, coef: Array) -> tuple[Array, Array | None]:
    return _deviations(design, coef)


def rank_slack(rank: Array) -> Array:
    """By how much a running total of fractional counts may miss a rank through rounding."""
    bk = backend_of(rank)
    return bk.xp.minimum(bk.eps(rank) ** 0.75 * rank, 0.25)


@fused
def middle_ranks(n: Array) -> Array:
    """(..., 2): the ranks of the low and the high median of n rows."""
    slack = rank_slack(n)
    return namespace_of(n).stack([n / 2 - slack, n / 2 + slack], axis=-1)


@fused
def _midpoint(pairs: Array) -> Array:
    return 0.5 * (pairs[..., 0] + pairs[..., 1])


def median_residual(
    rows: RowSource, coef: Array, n: Array, centre: Array | None = None, *, signed: bool = False
) -> Array:
    """(B, T): the median of |r − centre|, or if `signed` of r − centre."""
    kernel = functools.partial(_deviations, coef=coef, centre=centre, signed=signed)
    return _midpoint(rows.select(kernel, middle_ranks(n)))


def differentiable_quantiles(
    rows: RowSource, coef: Array, ranks: Array, centre: Array | None = None, *, signed: bool = False
) -> Array:
    """(B, 1, R): the |r − centre| of these ranks, each with the derivative of the row that has it.

    Selection itself has no derivative. So a second pass averages the rows at each value found.
    """
    bk = backend_of(coef)
    xp = bk.xp
    fixed_coef, fixed_centre, ranks = bk.autodiff.stop_gradient((coef, centre, ranks))
    kernel = functools.partial(_deviations, coef=fixed_coef, centre=fixed_centre, signed=signed)
    found = bk.autodiff.stop_gradient(rows.select(kernel, ranks))
    if not bk.autodiff.available:
        return found
    rounding = 8 * bk.eps(coef) * (xp.abs(found) + xp.sum(xp.abs(fixed_coef), axis=-1)[..., None])

    def sums(design: Design) -> tuple[Array, Array]:
        values, _ = _deviations(design, coef, centre, signed)
        at_value = xp.abs(values - found[:, 0, :, None]) <= rounding[:, 0, :, None]
        at_value = design.counted(xp.astype(at_value, values.dtype))
        return xp.vecdot(at_value, values), xp.sum(at_value, axis=-1)

    total, count = rows.reduce(sums)
    return xp.where(count > 0, total / xp.where(count > 0, count, 1.0), found[:, 0])[:, None]
