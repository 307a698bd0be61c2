"""When a descent has converged, and what it then reports."""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of

_REWEIGHTING_RATE = 0.9
"""Reweighting may have a slow direction that its first steps do not show."""
_NO_PROGRESS = 0.5
"""Rounding errors are looked for only after a step of this share of the last, or more."""
_GRAINS = 100
"""Sums over the rows and the solve can raise one residual's rounding error this many times."""
_MOST_SETBACKS = 20.0
"""So many tiny steps, each no shorter than the one before, are rounding errors and no progress."""


class Solution(NamedTuple):
    """Estimates in working coordinates: one for each member, or a stack of replicates."""

    coef: Array  # (B, T, p)
    scale: Array  # (B, T); an exact fit's is its floor of rounding
    exact: Array
    stopped: Array  # Without having converged
    n_iter: Array


class Progress(NamedTuple):
    change: Array  # The length of the last step, in scales
    setbacks: Array


def grain(coef: Array, scale: Array) -> Array:
    """The rounding error of a residual in the working coordinates, in scales."""
    bk = backend_of(coef)
    return (4 * bk.eps(coef)) * (1 + bk.total(bk.xp.abs(coef)) / scale)


def judge(
    last: Progress, change: Array, blend: Array, steady: bool, tol: float, coef: Array, scale: Array
) -> tuple[Array, Progress]:
    """Whether what is left to go is within the tolerance, or is only rounding.

    The steps to come are taken for a geometric series: at the last rate if that is `steady`, and
    otherwise at its square, but never faster than the blend allows.
    """
    bk = backend_of(change)
    xp, ratio = bk.xp, change / last.change
    rate = xp.maximum(
        ratio if steady else ratio * ratio, xp.maximum(_REWEIGHTING_RATE * blend, change)
    )
    done, setbacks = (change + tol) * rate < tol, last.setbacks
    if bk.maybe(setback := (ratio >= _NO_PROGRESS) | (change == 0)):
        # One setback shows rounding only near the grain. Further from it, scale and coefficients
        # may just be swinging on their way in.
        unit, tiny = grain(coef, scale), change < 0.5 * bk.eps(change) ** 0.5
        counts = tiny & (ratio >= 1) & (last.change > 0)
        setbacks = setbacks + xp.astype(counts, change.dtype)
        stalled = counts & ((change < _GRAINS * unit) | (setbacks > _MOST_SETBACKS))
        done = done | (setback & (stalled | (change <= unit)))
    return done, Progress(change, setbacks)
