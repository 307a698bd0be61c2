"""The errors of functions of the coefficients, from their gradients: the delta method.

Shapes: q functions of p coefficients, after the leading axes of the batch.
"""

from typing import NamedTuple

from robust_xp._backends import Array
from robust_xp._inference.hypotheses import as_contrasts
from robust_xp._inference.intervals import around, two_sided
from robust_xp._maths.linalg import safe_sqrt
from robust_xp._preparation.aliasing import is_inestimable
from robust_xp._results.result import Result, error_margins, joint_df


class Combinations(NamedTuple):
    """Each (..., q)."""

    estimate: Array
    stderr: Array
    zvalue: Array
    pvalue: Array
    lower: Array
    upper: Array


def is_undetermined(fit: Result, gradient: Array) -> Array:
    """(..., q): whether other coefficients with the same fitted values would give another value."""
    xp, outcome = fit.backend.xp, fit.outcome
    basis = outcome.basis
    if outcome.aliasing is not None:
        contrasts, _ = as_contrasts(fit, gradient)
        return is_inestimable(contrasts, basis, outcome.aliasing.relations)
    touches_aliased = xp.any((gradient != 0) & basis.aliased[..., None, :], axis=-1)
    if outcome.absorbed is None:  # The oldest stored fits do not know their relations.
        return touches_aliased
    size = xp.max(xp.abs(gradient) / basis.spread[..., None, :], axis=-1, keepdims=True)
    moves = outcome.absorbed.predictor.is_undetermined_change(
        gradient / xp.where(size > 0, size, 1.0)
    )
    return moves & xp.any(basis.aliased, axis=-1)[..., None]


def _degrees_of_freedom(fit: Result, gradient: Array) -> Array | None:
    """(..., q)."""
    xp, rows = fit.backend.xp, range(gradient.shape[-2])
    each = [joint_df(fit, gradient[..., row, :] != 0) for row in rows]
    return None if each[0] is None else xp.stack(each, axis=-1)


def combinations(fit: Result, value: Array, gradient: Array, level: float) -> Combinations:
    """From the functions' (..., q) values and (..., q, p) gradients at the fit."""
    xp, stage = fit.backend.xp, fit.stage
    contrasts, size = as_contrasts(fit, gradient)
    variance = xp.vecdot(contrasts @ stage.unit_cov, contrasts)
    for margin in error_margins(fit.outcome):
        variance = xp.where(xp.vecdot(contrasts @ margin, contrasts) < 0, xp.nan, variance)
    stderr = size * stage.solution.scale * safe_sqrt(variance)

    known = xp.isfinite(value) & ~xp.isnan(stage.scale)[..., None] & ~is_undetermined(fit, gradient)
    value = xp.where(known, value, xp.nan)
    stderr = xp.where(known & (variance >= 0), stderr, xp.nan)
    z = value / xp.where(stderr > 0, stderr, xp.nan)
    df = _degrees_of_freedom(fit, gradient)
    ends = around(fit, value, stderr, df, level)
    return Combinations(
        estimate=value,
        stderr=stderr,
        zvalue=z,
        pvalue=two_sided(z, df),
        lower=ends[..., 0],
        upper=ends[..., 1],
    )
