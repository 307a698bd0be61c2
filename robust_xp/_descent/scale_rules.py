"""How the scale follows each step of the coefficients.

- `FixedScale`: not at all, as in the M stage of an MM fit.
- `SScale`: by one Newton step on its equation, as in an S fit.
- `ReestimatedScale`: it is estimated anew from the new residuals, as in an M fit.

Shapes: B fits of a batch, T descents for each. Arrays are (B, T) unless they say otherwise.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._descent.scale_methods import Residuals, ScaleMethod
from robust_xp._descent.state import Iterate, Proposal, Scale
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import newton_factor

_NEWTON_BELOW_DAMPING, _REWEIGHTING_FALL = 0.35, 5.0
"""How far an S scale s may yet fall, after a step of length d: by d·s at most if the damping was
below the first of these, and else by the second times d·s."""
_FALL_AFTER_REJECTION = 0.1
"""A rejected step says nothing of how far a scale may yet fall, so this share is assumed."""
_RELAXATION_RECOVERY = 1.05
"""Only a share of each change of an M fit's scale is taken. It is halved when the change turns
round, and else grows by this factor."""
_LEAST_RELAXATION = 1 / 64
"""With a smaller share, the steps could look converged while the scale is not."""


class RoundingError(Protocol):
    def floor(self, coef: Array) -> Array:
        """The size of a residual's rounding error, at these coefficients. No scale goes below."""


class ScaleUpdate(NamedTuple):
    scale: Scale
    stop: Array  # The descents that need no further step, whatever the length of this one


@dataclass(frozen=True, eq=False, kw_only=True)
class ScaleRule:
    converges_linearly: ClassVar[bool] = False
    """Whether it lags a step behind the coefficients, so that neither converges as Newton's."""

    def first_state(self, zero: Array) -> Any:
        return None

    def measure(self, rows: Any, now: Iterate, proposal: Proposal) -> Any:
        """Read the rows, if `update` needs more than the sums in the proposal."""
        return None

    def update(self, now: Iterate, proposal: Proposal, measured: Any) -> ScaleUpdate:
        """The scale after the proposed step. This must not read the rows."""
        raise NotImplementedError

    def after_rejection(self, scale: Scale, value: Array) -> Scale:
        """The scale, put back to that `value` because a step was rejected."""
        return scale._replace(value=value)

    def may_continue(self, scale: Scale, running: Array) -> Array:
        """Those of the `running` descents that go on, in view of the other T of their fit."""
        return running


@dataclass(frozen=True, eq=False, kw_only=True)
class FixedScale(ScaleRule):
    def update(self, now: Iterate, proposal: Proposal, measured: None) -> ScaleUpdate:
        return ScaleUpdate(scale=now.scale, stop=now.scale.exact)


class Minimising(NamedTuple):
    """The state of a `MinimisedScale`."""

    uncertainty: Array  # How far the scale may be from where its descent will end
    flat: Array  # A whole range of scales solves its equation, which suggests an exact fit.


@dataclass(frozen=True, eq=False, kw_only=True)
class MinimisedScale(ScaleRule):
    """The scale is itself the objective, as in S and LTS."""

    rounding: RoundingError
    to_beat: Array | None = None
    """(B, 1). If given, only the least of a fit's T scales matters, and only if it is below this.
    A descent then stops as soon as it cannot end as that one."""

    def first_state(self, zero: Array) -> Minimising:
        return Minimising(uncertainty=zero + math.inf, flat=zero > 0)

    def after_rejection(self, scale: Scale, value: Array) -> Scale:
        state = scale.state._replace(uncertainty=_FALL_AFTER_REJECTION * value)
        return scale._replace(value=value, state=state)

    def may_continue(self, scale: Scale, running: Array) -> Array:
        if self.to_beat is None:
            return running
        xp, uncertainty = namespace_of(running), scale.state.uncertainty
        assured = xp.minimum(
            xp.min(scale.value + uncertainty, axis=-1, keepdims=True), self.to_beat
        )
        return running & ~(scale.value - uncertainty > assured)


@dataclass(frozen=True, eq=False, kw_only=True)
class SScale(MinimisedScale):
    """One Newton step on Σρ(r/s) = target."""

    target: Array  # (B, 1 or T)

    def update(self, now: Iterate, proposal: Proposal, measured: None) -> ScaleUpdate:
        bk = backend_of(now.coef)
        xp = bk.xp
        old, length, sum_psi_u = now.scale.value, proposal.length, proposal.sum_psi_u
        floor = self.rounding.floor(now.coef)
        # The sums are from before the step, which lowers Σρ by about this much.
        fall = xp.minimum(0.5 * length * length * proposal.sum_weight, 0.25 * sum_psi_u)
        excess = proposal.sum_rho - fall - self.target
        solved = old * newton_factor(excess, sum_psi_u)
        exact = solved <= floor
        # If just the allowed number of rows are rejected and all others lie on a plane, then Σρ
        # equals its target and no longer depends on s.
        flat = xp.maximum(sum_psi_u, xp.abs(excess)) < bk.eps(excess) ** 0.4 * proposal.sum_weight
        value = xp.maximum(solved, floor)

        uncertainty = now.scale.state.uncertainty
        if self.to_beat is not None:
            change = xp.maximum(length * value, xp.abs(value - old))
            was_newton = now.progress.damping < _NEWTON_BELOW_DAMPING
            uncertainty = xp.where(was_newton, change, _REWEIGHTING_FALL * change)
            uncertainty = xp.where(length > 0, uncertainty, _FALL_AFTER_REJECTION * value)
        state = Minimising(uncertainty=uncertainty, flat=flat)
        return ScaleUpdate(scale=Scale(value=value, exact=exact, state=state), stop=exact | flat)


class _Relaxation(NamedTuple):
    """The state of an `AlternatingScale`."""

    last_change: Array  # Of log s
    share: Array  # Of each change that is taken


class Reestimate(NamedTuple):
    scale: Array
    floor: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class AlternatingScale(ScaleRule):
    """Scale and coefficients alternate. If that oscillates, the scale moves part of the way."""

    method: ScaleMethod
    loss: Loss
    rounding: RoundingError
    relax_after: int
    """Iterations of plain alternation, before an oscillation is looked for."""
    converges_linearly = True

    def estimate(self, rows: Any, coef: Array, last: Array, floor: Array) -> Array:
        """The scale at these coefficients, of whichever residuals the subclass takes."""
        raise NotImplementedError

    def first_state(self, zero: Array) -> _Relaxation:
        return _Relaxation(last_change=zero, share=zero + 1)

    def measure(self, rows: Any, now: Iterate, proposal: Proposal) -> Reestimate:
        coef, floor = self._reached(now.coef, proposal.coef)
        return Reestimate(scale=self.estimate(rows, coef, now.scale.value, floor), floor=floor)

    @fused
    def _reached(self, before: Array, proposed: Array) -> tuple[Array, Array]:
        """Where no step exists the coefficients stay, and a new scale may yet give one."""
        xp = namespace_of(proposed)
        coef = xp.where(xp.isnan(proposed), before, proposed)
        return coef, self.rounding.floor(coef)

    def update(self, now: Iterate, proposal: Proposal, measured: Reestimate) -> ScaleUpdate:
        bk = backend_of(now.coef)
        xp = bk.xp
        exact = measured.scale <= measured.floor
        value = xp.maximum(measured.scale, measured.floor)
        state, n_iter = now.scale.state, now.progress.n_iter + 1
        if bk.maybe(late := n_iter > self.relax_after, wait=False):
            change = xp.where(late, xp.log(value / now.scale.value), 0.0)
            oscillating = change * state.last_change < 0
            share = xp.where(oscillating, 0.5 * state.share, _RELAXATION_RECOVERY * state.share)
            state = _Relaxation(last_change=change, share=xp.clip(share, _LEAST_RELAXATION, 1.0))
            value = value * xp.exp((state.share - 1) * change)
        return ScaleUpdate(scale=Scale(value=value, exact=exact, state=state), stop=exact)


@dataclass(frozen=True, eq=False, kw_only=True)
class ReestimatedScale(AlternatingScale):
    """The scale is that of the residuals y − Xβ, as in an M fit without absorbed effects."""

    n: Array  # (B, 1 or T)
    residual_df: Array

    def estimate(self, rows: Any, coef: Array, last: Array, floor: Array) -> Array:
        residuals = Residuals(rows=rows, coef=coef, n=self.n, residual_df=self.residual_df)
        return self.method.estimate(residuals, self.loss, last, floor)
