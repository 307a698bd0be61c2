"""Whether a proposed step is accepted, and how much damping the next one gets.

A step with a damping of one is reweighted least squares, and cannot raise Σρ. A step with less is
partly Newton's, and can. Whether it did shows only in the next pass over the rows, so:

1. If the last step has raised Σρ, take it back.
2. If the proposed step is partly Newton's and much longer than the *Newton radius*, or does not
   exist because its matrix is not positive definite, stay.
3. After either rejection, raise the damping.
4. Otherwise take the step. While steps are longer than the radius the damping is one; within it,
   the damping falls.

Lengths are in scales, and all arrays have one value for each descent.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._descent.convergence import residual_rounding
from robust_xp._descent.state import Iterate, Proposal

_MOST_RADII = 3
"""A Newton step of so many radii may leave for another root, and is rejected."""
_DAMPING_FALL, _DAMPING_RISE = 3, 5
"""The factors by which the damping changes after an accepted step, and after a rejected one."""
_LEAST_DAMPING_AFTER_REJECTION = 0.3
"""With so much, the bisquare's matrix is hardly ever indefinite."""


class Objections(NamedTuple):
    last_went_uphill: Array
    too_long: Array
    rejected: Array  # For either reason, or because no step exists


def _went_uphill(now: Iterate, proposal: Proposal) -> Array:
    """Whether the last step raised Σρ, at the scale that it was taken with."""
    bk = backend_of(now.coef)
    before, scale = now.progress, now.scale.value
    # The scale has changed since. To first order that lowered Σρ by log_change·Σψ(u)u, which is
    # added back. A margin of twice the second-order term of ρ = u²/2 is then taken off, so that the
    # error of this correction does not make a good step look bad.
    log_change = bk.xp.log(scale / before.previous_scale)
    loss = proposal.sum_rho + log_change * (1 - 2 * log_change) * proposal.sum_psi_u
    uphill = before.unverified & (loss > before.previous_loss)
    if not bk.maybe(uphill, wait=False):
        return uphill
    rounding = residual_rounding(proposal.coef_size, scale)
    return uphill & (loss > before.previous_loss * (1 + 4 * rounding))


def objections(now: Iterate, proposal: Proposal, length: Array, radius: float) -> Objections:
    """`length` is that of the step in the coefficients or in log s, whichever is more."""
    uphill = _went_uphill(now, proposal)
    too_long = (now.progress.damping < 1) & (length > _MOST_RADII * radius)
    rejected = uphill | too_long | namespace_of(length).isnan(length)
    return Objections(last_went_uphill=uphill, too_long=too_long, rejected=rejected)


def damping_after_acceptance(now: Iterate, length: Array, radius: float, lags: bool) -> Array:
    """If the scale `lags` behind the coefficients, Newton's steps overshoot, and need more."""
    xp = namespace_of(length)
    damping = now.progress.damping / _DAMPING_FALL
    # Where steps more than halve, Newton's method is safe, and any damping left would slow it.
    halving = length + length < now.progress.step_length
    damping = xp.where(halving, xp.minimum(damping, length if lags else length * length), damping)
    return xp.where(length > radius, 1.0, damping)


def damping_after_rejection(now: Iterate) -> Array:
    raised = _DAMPING_RISE * now.progress.damping
    return namespace_of(raised).clip(raised, _LEAST_DAMPING_AFTER_REJECTION, 1.0)
