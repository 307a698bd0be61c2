"""The verdict on a step: whether it stands, how bold the next may be, and whether to stop."""

from dataclasses import dataclass
from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._descent.scale_rules import UNKNOWN, Move, Scale, ScaleRule
from robust_xp._maths.linalg import choose
from robust_xp._maths.losses import Loss

_SAFER_BLEND = 0.3
"""The least blend after a failure. With it, the bisquare's curvature is hardly ever indefinite."""
_TRUSTED_RADII = 3
"""A bold step that moves the fit or its scale by this many radii is not taken."""
_REWEIGHTING_RATE = 0.9
"""Reweighting may have a slow direction that its first steps do not show."""
_NO_PROGRESS = 0.5
"""Rounding errors are looked for only after a step of this share of the last, or more."""
_GRAINS = 100
"""Sums over the rows and the solve can raise one residual's rounding error this many times."""
_MOST_SETBACKS = 20.0
"""So many tiny steps, each no shorter than the one before, are rounding errors and no progress."""


@dataclass(frozen=True, eq=False)
class Objective:
    """Σρ(r/s), and the rule that moves s."""

    loss: Loss
    rule: ScaleRule
    radius: float
    """Reweighting is used alone until its steps are this short, in scales."""
    tol: float
    max_iter: int

    def first_blend(self, usual: float) -> float:
        """Without a radius, no step is more than reweighting."""
        return usual if self.radius else 1.0


class Progress(NamedTuple):
    running: Array  # (B, T)
    n_iter: Array
    blend: Array
    change: Array  # The length of the last step, in scales; zero if it failed
    setbacks: Array
    bold: Array  # The last step was more than reweighting, and has yet to be checked.
    failed: Array  # The last step was not taken,
    risen: Array  # and the one before it is taken back.
    last_scale: Array  # Where the last step was taken from
    last_rho: Array


def _grain(coef_size: Array, scale: Array) -> Array:
    """The rounding error of a residual in the working coordinates, in scales."""
    return (4 * backend_of(scale).eps(scale)) * (1 + coef_size / scale)


def _has_risen(now: Progress, scale: Array, move: Move, coef_size: Array, moves: bool) -> Array:
    """Whether a bold step has raised Σρ, at the scale that it was taken with."""
    bk = backend_of(scale)
    xp = bk.xp
    rho = move.rho
    if moves:
        gap = xp.log(scale / now.last_scale)
        # The first term undoes the change of scale, and the second bounds the error in doing so.
        rho = rho + gap * (1 - 2 * gap) * move.psi_u
    risen = now.bold & (rho > now.last_rho)
    if not bk.maybe(risen, wait=False):
        return risen
    return risen & (rho > now.last_rho * (1 + 4 * _grain(coef_size, scale)))


def has_converged(
    now: Progress, change: Array, steady: bool, tol: float, coef_size: Array, scale: Array
) -> tuple[Array, Array]:
    """Whether what is left to go is within the tolerance, or is only rounding; and the setbacks.

    The steps to come are taken for a geometric series: at the last rate if that is `steady`, and
    otherwise at its square, but never faster than the blend allows.
    """
    bk = backend_of(change)
    xp = bk.xp
    ratio = change / now.change
    slowest = xp.maximum(_REWEIGHTING_RATE * now.blend, change)
    rate = xp.maximum(ratio if steady else ratio * ratio, slowest)
    # A step of zero after another gives NaN, which is a setback too.
    done, setback, setbacks = (change + tol) * rate < tol, ~(ratio < _NO_PROGRESS), now.setbacks
    if bk.maybe(setback := setback & now.running, wait=False):
        # One setback shows rounding only near the grain. Further from it, scale and coefficients
        # may just be swinging on their way in.
        grain, tiny = _grain(coef_size, scale), change < 0.5 * bk.eps(change) ** 0.5
        counts = tiny & (ratio >= 1) & (now.change > 0)
        setbacks = xp.where(counts, setbacks + 1, setbacks)
        stalled = counts & ((change < _GRAINS * grain) | (setbacks > _MOST_SETBACKS))
        done = done | stalled | (setback & (change <= grain))
    return done, setbacks


def judge(
    objective: Objective,
    steady: bool,
    now: Progress,
    scale: Scale,
    move: Move,
    coef_size: Array,
    measured: tuple,
) -> tuple[Progress, Scale]:
    """The state after a move. `coef_size` is Σ|coef|, and `measured` is for the scale's rule."""
    bk = backend_of(coef_size)
    xp = bk.xp
    rule = objective.rule
    radius = objective.radius
    bold = now.blend < 1
    change = move.size
    if rule.moves:
        # Where there is no step, the scale may still be what is wrong.
        sized = move._replace(size=xp.where(xp.isnan(change), 0.0, change))
        rescaled, stop = rule.update(scale, sized, measured)
        change = xp.maximum(change, xp.abs(xp.log(rescaled.value / scale.value)))
    else:
        rescaled, stop = scale, scale.exact
    done, setbacks = has_converged(now, change, steady, objective.tol, coef_size, scale.value)
    running, blend = ~(done | stop), now.blend / 3
    blend = xp.where(change + change < now.change, xp.minimum(blend, change), blend)
    blend = xp.where(change > radius, 1.0, blend)

    risen = _has_risen(now, scale.value, move, coef_size, rule.moves)
    rash = bold & (change > _TRUSTED_RADII * radius)
    if bk.maybe(failed := risen | rash | xp.isnan(change), wait=False):
        # Where even reweighting has no step, no row has weight.
        running = xp.where(failed, risen | bold, running)
        blend = xp.where(failed, xp.clip(5 * now.blend, _SAFER_BLEND, 1.0), blend)
        change, bold = xp.where(failed, 0.0, change), bold & ~failed
        value = xp.where(risen, now.last_scale, scale.value)
        back = scale._replace(value=value, doubt=UNKNOWN * value)
        rescaled = choose(risen | rash, back, rescaled)
    course = running, move.n_iter, blend, change, setbacks, bold, failed, risen
    return Progress(*course, scale.value, move.rho), rescaled
