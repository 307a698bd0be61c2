"""Residuals that do not shrink where levels have few rows.

A row draws its level's effect towards itself, and so its residual is too small: by half its
variance in a level of two. For normal errors, these *deletion residuals* have the errors' scale in
levels of any size:

1. Compare each row with the mean of the *other* rows of its main level, without their outliers.
2. Divide that difference by its own standard deviation.

Shapes: B fits of a batch, n rows. All values are in scales.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._panel.panel import Panel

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
    """The same two steps multiply by this a series whose weighted mean in each level is zero."""
    outlying: Array


def deletion_residuals(panel: Panel, u: Array, weight_in_mean: Array) -> Deletion:
    """For the whole panel or a block of it."""
    bk, main = backend_of(u), panel.main
    xp = bk.xp
    # Never zero, so that a row with only outliers beside it in its level is an outlier too.
    kept = xp.maximum(weight_in_mean, bk.eps(u) ** 0.25)

    def sum_of_others(values: Array) -> Array:
        return main.spread(main.collect(panel.copies * values)) - values

    weight = panel.times_weights(kept)
    to_mean = 1 / xp.maximum(sum_of_others(weight), bk.eps(u) ** 0.5 * weight)
    mean = (
        sum_of_others(panel.times_sqrt_weights(kept * xp.clip(u, -_LEFT_OUT, _LEFT_OUT))) * to_mean
    )
    variance = xp.maximum(sum_of_others(weight * kept), 0.0) * to_mean * to_mean
    to_unit_variance = 1 / xp.sqrt(1 + panel.times_weights(variance))
    residuals = (u - panel.times_sqrt_weights(mean)) * to_unit_variance
    return Deletion(
        residuals=residuals,
        inflation=(1 + weight * to_mean) * to_unit_variance,
        outlying=1 - not_outlying(residuals),
    )
