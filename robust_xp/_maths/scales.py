"""The equation of an M-scale s of residuals r: Σρ(r/s) = target."""

from robust_xp._backends import Array, backend_of
from robust_xp._maths.losses import Loss, Talworth
from robust_xp._maths.tuning import at_normal

HUBER_SCALE_LOSS = Talworth(2.5)
"""Huber's scale solves Σ min(u², 2.5²) = (n − p)·E min(Z², 2.5²), and this ρ is half that."""
OUTLIER_CUTOFF = 2.5
"""A row with a residual of more scales than this is rejected; the default of `Fit.outliers`."""
GROSS_MADS = 100.0
"""A value this many MADs from the median is gross: it would set the scale of an axis by itself."""


def standardise(residuals: Array, scale: Array) -> Array:
    """u = r/s, clipped so that its square is finite. The last axis of r is that of the rows."""
    bk = backend_of(residuals)
    is_single = bk.eps(residuals) > 1e-10
    limit = 1e18 if is_single else 1e150
    return bk.xp.clip(residuals * (1 / scale)[..., None], -limit, limit)


def scale_target(loss: Loss, residual_df: Array) -> Array:
    """The right side of the scale equation, (n − p)·Eρ(Z)."""
    return residual_df * at_normal(loss).rho


def newton_factor(excess: Array, slope: Array, most: float = 100.0) -> Array:
    """The factor on the scale of one Newton step, from `excess` Σρ − target and `slope` Σψ(u)u.

    The step is taken in 1/s², where Σρ is concave: from above it never passes the root. From
    below it may not exist, and then the factor is `most`.
    """
    bk = backend_of(excess)
    eps = bk.eps(excess)
    # The eps keeps the scale still where only rounding errors are left on both sides.
    return bk.xp.clip(1 - excess / (0.5 * slope + eps**0.5), most**-2, 1 / eps) ** -0.5
