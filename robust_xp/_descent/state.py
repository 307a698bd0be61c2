"""What a descent carries from one iteration to the next, and what it ends with.

Shapes: B fits of a batch, T descents for each (starts or bootstrap replicates), p coefficients.
Fields are (B, T) unless they say otherwise.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from robust_xp._backends import Array, backend_of, fused


@dataclass(frozen=True, kw_only=True)
class Limits:
    """When to stop iterating."""

    tol: float
    """The error allowed in the fitted values, as a share of the scale."""
    max_iter: int


class Solution(NamedTuple):
    """Estimates in the working coordinates: for X whitened, and y in its own unit."""

    coef: Array  # (B, T, p)
    scale: Array  # For an exact fit not zero, but the size of a residual's rounding error
    exact: Array  # So many rows lie on the fitted plane that the true scale is zero.
    not_converged: Array
    n_iter: Array


class Scale(NamedTuple):
    value: Array
    exact: Array  # It has fallen to the size of the rounding errors.
    state: Any  # What else the scale rule remembers


class Progress(NamedTuple):
    running: Array
    n_iter: Array
    damping: Array  # Of the next step: one for reweighted least squares, zero for Newton's method
    step_length: Array  # Of the last step, in scales; zero if it was rejected
    stalls: Array  # How many tiny steps have been no shorter than the one before
    unverified: Array  # The last step had damping below one, and so may have raised the loss.
    previous_scale: Array  # The scale and Σρ at the point that the last step began from
    previous_loss: Array


class Iterate(NamedTuple):
    coef: Array  # (B, T, p)
    previous_coef: Array
    scale: Scale
    progress: Progress
    step_state: Any  # What the kind of step remembers

    @property
    @fused
    def solution(self) -> Solution:
        # The loss must not end above its start, so an unfinished descent drops an unverified step.
        dropped = self.progress.running & self.progress.unverified
        return Solution(
            coef=backend_of(dropped).choose(dropped, self.previous_coef, self.coef),
            scale=self.scale.value,
            exact=self.scale.exact,
            not_converged=self.progress.running,
            n_iter=self.progress.n_iter,
        )


class Proposal(NamedTuple):
    """A step from the present coefficients, and sums over the rows there, with u = r/s."""

    coef: Array  # (B, T, p): where the step leads
    length: Array
    """The root mean square change of the fitted values, in scales, with the rows weighted as in the
    step's own equations. NaN if no step exists."""
    sum_rho: Array  # Σρ(u)
    sum_weight: Array  # Σw(u)
    sum_psi_u: Array  # Σψ(u)u, which is how fast Σρ falls as log s rises
    coef_size: Array  # Σ|coef| before the step, to which the residuals' rounding is proportional
    step_state: Any = None
