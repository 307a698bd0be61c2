"""The damped Newton step towards a root of Σψ(u)z = 0, for rows z and residuals u = r/s.

1. In one pass, sum the gradient g = Σψ(u)z and the matrix H = Σ[ψ′ + damping·(w − ψ′)]·zz′,
   where w = ψ(u)/u.
2. Add s·H⁻¹g to the coefficients.

With a damping of one this is iteratively reweighted least squares, which always lowers Σρ, but
slowly. With zero it is Newton's method. The driver sets the damping.

Shapes: B fits of a batch, T descents for each, p coefficients.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

from robust_xp._backends import Array, fused, namespace_of
from robust_xp._descent.state import Iterate, Progress, Proposal
from robust_xp._descent.step import REUSE_GRAM_FROM_ROWS, GramStep
from robust_xp._maths.linalg import solve_normal_equations
from robust_xp._maths.losses import Loss, row_terms
from robust_xp._maths.scales import standardise
from robust_xp._preparation.design import Design
from robust_xp._rows.source import RowSource

_REUSE_BELOW_LENGTH = 0.02
"""In scales. So short a step hardly changes H, which then serves for the next."""
_REUSE_BELOW_DAMPING = 0.06
"""An H with more damping is too far from Newton's to be worth keeping."""
_REUSE_BELOW_RATE = 0.2
"""An old H serves only as long as each step is shorter than this share of the last."""


class _Sums(NamedTuple):
    rho: Array  # (B, T)
    weight: Array
    psi_u: Array
    gradient: Array  # (B, T, p)
    gram: Array  # (B, T, p, p): H


@dataclass(frozen=True, eq=False, kw_only=True)
class NewtonStep(GramStep):
    loss: Loss

    @classmethod
    def for_rows(cls, rows: RowSource, loss: Loss) -> "NewtonStep":
        return cls(loss=loss, reuses_gram=rows.n > REUSE_GRAM_FROM_ROWS)

    def propose(self, rows: RowSource, now: Iterate, new_gram: Array | bool) -> Proposal:
        sums = rows.reduce(functools.partial(self._block_sums, now=now, new_gram=new_gram))
        return self._solve(now, sums)

    @fused
    def _block_sums(self, design: Design, now: Iterate, new_gram: Array | bool) -> _Sums:
        bk = design.backend
        xp = bk.xp
        u = standardise(design.residuals(now.coef), now.scale.value)
        rho, weight, slope = row_terms(self.loss, u, design.leverage_factor)

        def gram() -> Array:
            damping = now.progress.damping[..., None]
            return design.gram(design.counted(slope + damping * (weight - slope)))

        counted_weight = design.counted(weight)
        psi = counted_weight * u
        return _Sums(
            rho=design.total(rho),
            weight=xp.sum(counted_weight, axis=-1),
            psi_u=xp.vecdot(psi, u),
            gradient=design.project(psi),
            gram=bk.when(new_gram, gram, now.step_state),
        )

    @fused
    def _solve(self, now: Iterate, sums: _Sums) -> Proposal:
        xp = namespace_of(now.coef)
        gram = self.gram_to_use(now, sums.gram)
        step = solve_normal_equations(gram, sums.gradient)
        return Proposal(
            coef=now.coef + now.scale.value[..., None] * step,
            length=xp.sqrt(xp.vecdot(step, sums.gradient) / sums.weight),
            sum_rho=sums.rho,
            sum_weight=sums.weight,
            sum_psi_u=sums.psi_u,
            coef_size=xp.sum(xp.abs(now.coef), axis=-1),
            step_state=gram,
        )

    def may_reuse(self, now: Iterate, after: Progress) -> Array:
        before, length = now.progress, after.step_length
        near_the_root = (before.damping < _REUSE_BELOW_DAMPING) & (length < _REUSE_BELOW_LENGTH)
        shrinking_fast = length < _REUSE_BELOW_RATE * before.step_length
        was_fresh = self.needs_gram(now.step_state)
        assert was_fresh is not None
        return near_the_root & (shrinking_fast | was_fresh)
