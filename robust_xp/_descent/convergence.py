"""Whether a descent has converged, judged by the lengths of its last two steps, in scales.

1. Estimate the rate at which the steps shrink.
2. Take the steps to come for a geometric series at that rate. The descent has converged if their
   sum, length·rate/(1 − rate), is within the tolerance.
3. A tolerance may be too small for the arithmetic. So a descent has also converged if its steps
   have stopped shrinking, and are no longer than rounding errors could make them.

All arrays have one value for each descent.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._descent.state import Iterate

_REWEIGHTING_RATE = 0.9
"""The rate assumed for a fully damped step, whose slowest direction may not show at first."""
_COEFFICIENT_LAG = 0.1
"""A change of log s moves the fitted values by about this share of it, in scales."""
_SLOW_RATE = 0.5
"""Rounding errors are suspected only after a step of this share of the last, or more."""
_ROUNDING_GROWTH = 100
"""Sums over the rows and the solve can magnify one residual's rounding error so many times."""
_MOST_STALLS = 20
"""So many tiny steps, each no shorter than the one before, can only be rounding errors."""


class Convergence(NamedTuple):
    done: Array
    stalls: Array


def residual_rounding(coef_size: Array, scale: Array) -> Array:
    """The rounding error of one residual, in scales. `coef_size` is Σ|coef|."""
    return (4 * backend_of(scale).eps(scale)) * (1 + coef_size / scale)


def convergence(
    now: Iterate, length: Array, scale_change: Array, coef_size: Array, *, tol: float, linear: bool
) -> Convergence:
    """After a step of that `length` from `now`. Unless it is `linear`, convergence is quadratic."""
    bk = backend_of(length)
    xp = bk.xp
    before = now.progress
    ratio = length / before.step_length
    # Newton's method about squares the error, and so has a rate of about the length itself.
    least_rate = xp.maximum(_REWEIGHTING_RATE * before.damping, length)
    rate = xp.maximum(ratio if linear else ratio * ratio, least_rate)
    # Step 2, length·rate/(1 − rate) < tol, without the division.
    done, stalls = (length + tol) * rate < tol, before.stalls
    if not linear:  # The coefficients have yet to follow the scale's last change.
        done = done & (_COEFFICIENT_LAG * scale_change < tol)

    slow = ~(ratio < _SLOW_RATE) & before.running  # Two steps of zero give NaN, and count as slow.
    if bk.maybe(slow, wait=False):
        # One stall is proof only close to the rounding error. Further from it, scale and
        # coefficients may just be oscillating on their way to the root.
        rounding = residual_rounding(coef_size, now.scale.value)
        tiny = length < 0.5 * bk.eps(length) ** 0.5
        stalled = tiny & (ratio >= 1) & (before.step_length > 0)
        stalls = xp.where(stalled, stalls + 1, stalls)
        only_rounding = (length < _ROUNDING_GROWTH * rounding) | (stalls > _MOST_STALLS)
        done = done | (stalled & only_rounding) | (slow & (length <= rounding))
    return Convergence(done=done, stalls=stalls)
