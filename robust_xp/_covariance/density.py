"""ψ′ for the median loss, from the density of the errors at zero, as in quantile regression.

The loss's own ψ′ is zero on all but the p rows that the fit passes through. So ψ′ is
estimated by a kernel over the residuals nearest zero. B is the number of fits in a batch.
"""

from typing import NamedTuple

from robust_xp._backends import Array, namespace_of
from robust_xp._descent.quantiles import differentiable_quantiles
from robust_xp._maths.losses import Loss, row_terms
from robust_xp._preparation.problem import Problem

_SHARE, _MOST_SHARE = 1.4, 0.75
"""The window holds this multiple of n^(−1/3) of the free residuals. The rate is Hall and
Sheather's, and the multiple gave 94 to 97% coverage from 20 rows on."""


class Window(NamedTuple):
    """Epanechnikov's kernel over the residuals nearest zero, each (B, 1, 1)."""

    width: Array  # Half of it, in scales
    height: Array  # The ψ′ of a zero residual


def density_window(problem: Problem, loss: Loss, coef: Array, scale: Array) -> Window | None:
    """None for a loss whose own ψ′ serves."""
    if not loss.needs_density:
        return None
    xp = problem.backend.xp
    n = problem.total_count[:, None]
    p = problem.rank[:, None]
    inside = xp.minimum(_SHARE * n ** (-1 / 3), _MOST_SHARE) * (n - p)
    inside = -xp.floor(1e-3 - inside)  # Upwards, but for rounding
    edge = differentiable_quantiles(problem.rows, coef, (p + inside)[..., None])
    width = xp.maximum(edge / scale[..., None], loss.c)
    # The fit itself puts p residuals at zero, where the kernel is 1.5 times its mean. This takes
    # their part out of the density.
    correction = inside / (inside + 1.5 * p) * n / (n - p)
    height = 1.5 * loss.c * loss.peak_weight * correction[..., None] / width
    return Window(width=width, height=height)


class ErrorTerms(NamedTuple):
    rho: Array
    weight: Array  # ψ(u)/u
    slope: Array  # ψ′, or its estimate
    gram_weight: Array


def gram_weight_of(loss: Loss, weight: Array) -> Array:
    """A row's w in M = Σw·zz′; one with the median loss, which puts nearly all of w on p rows."""
    return namespace_of(weight).ones_like(weight) if loss.needs_density else weight


def error_terms(
    loss: Loss, u: Array, leverage_factor: Array | None, window: Window | None
) -> ErrorTerms:
    rho, weight, slope = row_terms(loss, u, leverage_factor)
    if window is not None:
        near = namespace_of(u).clip(u / window.width, -1.0, 1.0)
        slope = window.height * (1 - near * near)
    return ErrorTerms(rho=rho, weight=weight, slope=slope, gram_weight=gram_weight_of(loss, weight))
