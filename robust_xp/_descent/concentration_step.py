"""The concentration step of least trimmed squares, and the scale that goes with it.

1. Find the h-th smallest absolute residual. The *subset* is the rows below it, and as much of
   each row that ties with it as makes up h rows.
2. Fit least squares to the subset. That cannot raise the sum of the h smallest squares.
3. If the step continues in the direction of the last one, lengthen it by `OVER_RELAXATION`.

Shapes: B fits of a batch, T descents for each, p coefficients.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._descent.quantiles import absolute_residuals, rank_slack
from robust_xp._descent.scale_rules import MinimisedScale, ScaleUpdate
from robust_xp._descent.state import Iterate, Progress, Proposal, Scale
from robust_xp._descent.step import OVER_RELAXATION, GramStep
from robust_xp._maths.linalg import solve_normal_equations
from robust_xp._preparation.design import Design
from robust_xp._rows.source import RowSource

_MOST_STEPS_PER_GRAM = 8
"""On many rows the subset changes little, so one Gram matrix serves for up to so many steps."""
_SETTLED_RATE = 0.1
"""A step of less than this share of the last shows that the subset has stopped changing. A new
Gram matrix then gives that subset's fit exactly."""
_REUSE_BELOW_DAMPING = 0.06
"""The driver raises the damping after a rejected step. Until it is this low again, every step
gets a new Gram matrix."""
_REMAINING_FALL = 3.0
"""The scale may still fall by so many times the length of the last step."""


class _Sums(NamedTuple):
    n_below: Array  # (B, T): the rows whose residual is smaller than the h-th
    n_tied: Array  # Those whose residual equals it, but for rounding
    square: Array  # Σr² of the subset
    gradient: Array  # (B, T, p): its Σr·z
    gram: Array  # (B, T, p, p): its Σzz′


@fused
def _block_sums(
    design: Design, now: Iterate, cutoff: Array, tied_share: Array | None, new_gram: Array | bool
) -> _Sums:
    """Rows that tie with the `cutoff` have the weight `tied_share`, or else one."""
    bk = design.backend
    xp = bk.xp
    residuals = design.residuals(now.coef)
    size = xp.abs(residuals)
    rounding = 8 * bk.eps(cutoff) * (cutoff + xp.sum(xp.abs(now.coef), axis=-1)[..., None])
    below = design.counted(xp.astype(size < cutoff - rounding, cutoff.dtype))
    weights = design.counted(xp.astype(size <= cutoff + rounding, cutoff.dtype))
    n_below = xp.sum(below, axis=-1)
    n_tied = xp.sum(weights, axis=-1) - n_below
    if tied_share is not None:
        weights = below + tied_share[..., None] * (weights - below)
    weighted = weights * residuals
    return _Sums(
        n_below=n_below,
        n_tied=n_tied,
        square=xp.vecdot(weighted, residuals),
        gradient=design.project(weighted),
        gram=bk.when(new_gram, lambda: design.gram(weights), now.step_state),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class ConcentrationStep(GramStep):
    subset_size: Array  # (B, 1 or T): h

    def propose(self, rows: RowSource, now: Iterate, new_gram: Array | bool) -> Proposal:
        bk = backend_of(now.coef)
        xp = bk.xp
        h = self.subset_size + xp.zeros_like(now.scale.value)
        slack = rank_slack(h)
        sizes = functools.partial(absolute_residuals, coef=now.coef)
        cutoff = rows.select(sizes, (h - slack)[..., None])
        kernel = functools.partial(_block_sums, now=now, cutoff=cutoff, new_gram=new_gram)
        with_all_ties = rows.reduce(functools.partial(kernel, tied_share=None))
        too_many = with_all_ties.n_below + with_all_ties.n_tied > h + slack

        def with_part_of_the_ties() -> _Sums:
            missing = xp.maximum(h - with_all_ties.n_below, 0.0)
            share = xp.where(too_many, missing / xp.maximum(with_all_ties.n_tied, 1e-30), 1.0)
            return rows.reduce(functools.partial(kernel, tied_share=share))

        return self._solve(now, h, bk.when(too_many, with_part_of_the_ties, with_all_ties))

    @fused
    def _solve(self, now: Iterate, h: Array, sums: _Sums) -> Proposal:
        xp, scale = namespace_of(h), now.scale.value
        gram = self.gram_to_use(now, sums.gram)
        step = solve_normal_equations(gram, sums.gradient, trusted=True)
        length = xp.sqrt(xp.maximum(xp.vecdot(step, sums.gradient), 0.0) / h) / scale
        if self.reuses_gram:
            settled = length < _SETTLED_RATE * now.progress.step_length
            expired = (now.progress.n_iter + 1) % _MOST_STEPS_PER_GRAM == 0
            gram = xp.where((settled | expired)[..., None, None], xp.nan, gram)
        # A change of direction shows an overshoot. The plain step then lands on the subset's fit.
        onward = xp.vecdot(sums.gradient, now.coef - now.previous_coef) > 0
        square = sums.square / (scale * scale)
        return Proposal(
            coef=now.coef + xp.where(onward[..., None], OVER_RELAXATION * step, step),
            length=length,
            sum_rho=0.5 * square,  # The loss is u²/2 in the subset, and zero outside it.
            sum_weight=h,
            sum_psi_u=square,
            coef_size=xp.sum(xp.abs(now.coef), axis=-1),
            step_state=gram,
        )

    def may_reuse(self, now: Iterate, after: Progress) -> Array:
        return now.progress.damping < _REUSE_BELOW_DAMPING


@dataclass(frozen=True, eq=False, kw_only=True)
class TrimmedScale(MinimisedScale):
    """The root mean square of the subset's residuals, times a factor that makes it consistent."""

    factor: Array  # (B, 1 or T)

    def update(self, now: Iterate, proposal: Proposal, measured: None) -> ScaleUpdate:
        xp, floor = namespace_of(now.coef), self.rounding.floor(now.coef)
        root_mean_square = now.scale.value * xp.sqrt(proposal.sum_psi_u / proposal.sum_weight)
        exact = root_mean_square <= floor
        value = xp.maximum(self.factor * root_mean_square, floor)
        state = now.scale.state._replace(uncertainty=_REMAINING_FALL * proposal.length * value)
        scale = Scale(value=xp.where(exact, floor, value), exact=exact, state=state)
        return ScaleUpdate(scale=scale, stop=exact)
