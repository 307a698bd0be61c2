"""Residuals that do not shrink where levels have few rows.

A row draws its level's effect towards itself, and so its residual is too small: by half its
variance in a level of two. For normal errors, these *deletion residuals* have the errors' scale in
levels of any size:

1. Compare each row with the mean of the *other* rows of its main level, without their outliers; or
   with their line, if the level has varying slopes.
2. Divide that difference by its own standard deviation.

Shapes: B fits of a batch, n rows. All values are in scales.
"""

from collections.abc import Sequence
from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._panel.panel import Panel
from robust_xp._panel.varying import LevelBasis

_KEPT, _LEFT_OUT = 3.0, 6.0
"""A row counts in full up to the first of these many scales, which leaves normal errors alone, and
is an outlier from the second."""


def not_outlying(u: Array) -> Array:
    """One for a row that is kept, falling to zero for an outlier."""
    xp = backend_of(u).xp
    return xp.clip((_LEFT_OUT - xp.abs(u)) * (1 / (_LEFT_OUT - _KEPT)), 0.0, 1.0)


class Deletion(NamedTuple):
    """Each (B, 1, n)."""

    residuals: Array
    inflation: Array
    """The same two steps multiply by this a series whose weighted fit in each level is zero."""
    outlying: Array


def deletion_residuals(panel: Panel, u: Array, weight_in_fit: Array) -> Deletion:
    """For the whole panel or a block of it."""
    bk, main = backend_of(u), panel.main
    xp = bk.xp
    # Never zero, so that a row with only outliers beside it in its level is an outlier too.
    kept = xp.maximum(weight_in_fit, bk.eps(u) ** 0.25)
    weight = panel.times_weights(kept)
    columns: tuple[Array, ...] = ()
    if variables := panel.variables(0):
        basis = LevelBasis.of(main, variables, panel.copies * weight)
        columns = tuple(column.values for column in basis.columns)

    def level_sum(values: Array) -> Array:
        return main.spread(main.collect(panel.copies * values))

    def from_others(values: Array, columns: Sequence[Array]) -> Array:
        """For row i: Σ values_j·(1 + Σ column_i·column_j), over the other rows j of its level."""
        total = level_sum(values) - values
        for column in columns:
            total = total + column * (level_sum(column * values) - column * values)
        return total

    # The others' fit at row i is Σ weight_j·u_j·(1 + Σ column_i·column_j), over this.
    own_share = weight * sum(column * column for column in columns) if columns else 0.0
    of_others = from_others(weight, ()) - own_share
    to_fit = 1 / xp.maximum(of_others, bk.eps(u) ** 0.5 * weight)
    clipped = panel.times_sqrt_weights(kept * xp.clip(u, -_LEFT_OUT, _LEFT_OUT))
    fit = from_others(clipped, columns) * to_fit
    # Its variance has the square of that bracket, which is such a bracket for these columns.
    products = [left * right for left in columns for right in columns]
    squares = from_others(weight * kept, [2**0.5 * column for column in columns] + products)
    variance = xp.maximum(squares, 0.0) * to_fit * to_fit
    to_unit_variance = 1 / xp.sqrt(1 + panel.times_weights(variance))
    residuals = (u - panel.times_sqrt_weights(fit)) * to_unit_variance
    return Deletion(
        residuals=residuals,
        inflation=(1 + (weight + own_share) * to_fit) * to_unit_variance,
        outlying=1 - not_outlying(residuals),
    )
