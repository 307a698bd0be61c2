"""The damped Newton step on slopes and absorbed effects together.

1. Give each row its score ψ(u), and a curvature between ψ′(u) and the weight w(u), by the damping.
2. Raise the damping of each level of the main factor that is near a saddle of its own loss.
3. Solve that weighted least-squares problem by conjugate gradients, without forming any dummy.

The coefficients are one vector: the effects of each factor, and then the slopes.
Shapes: B fits of a batch, n rows, G levels, p slopes.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._descent.state import Iterate, Proposal
from robust_xp._descent.step import Step
from robust_xp._maths.linalg import product
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import standardise
from robust_xp._panel.factors import minus_terms, ratio
from robust_xp._panel.panel import Panel
from robust_xp._panel.solver import LinearFit, Slopes, fit_series, solve

_PROBE = 0.1
"""In tuning constants: how far downhill a level's Σψ is tried. Only reweighting may go further."""
_ACCURACY = 0.01
"""A step's equations are solved to this share of its length; the next step corrects the rest."""


class _Equations(NamedTuple):
    """Each (B, 1, n), times the rows' counts and precisions."""

    curvature: Array
    score: Array
    weight: Array


class _Sums(NamedTuple):
    rho: Array  # (B, 1)
    weight: Array
    psi_u: Array
    row_weight: Array  # With the precisions
    squared_length: Array  # Of the rows of X, under those weights


def _level_damping(panel: Panel, loss: Loss, u: Array, newton: _Equations) -> Array:
    """(B, 1, n): the least damping that each row's level needs.

    Among thousands of levels some are near a saddle, where Newton's step is far too long and
    reweighting's far too short. So each level's Σψ is also taken a little way downhill. With its
    value and slope, that gives a parabola, and the damping is that whose step goes to its root.
    """
    factor, xp = panel.main, panel.main.backend.xp
    slope, score, weight = map(factor.collect, newton)
    distance = _PROBE * loss.corners[0]
    if panel.sqrt_weights is not None:
        precision = factor.collect(panel.times_weights(panel.counts))
        distance = distance * xp.sqrt(ratio(factor.collect(panel.counts), precision))
    probe = xp.where(score < 0, -1.0, xp.ones_like(score)) * distance
    moved = u - panel.times_sqrt_weights(factor.spread(probe))
    moved_score = factor.collect(
        panel.times_sqrt_weights(panel.counts * loss.weight(moved) * moved)
    )
    quadratic = xp.maximum(ratio((score - moved_score) * probe, probe * probe) - slope, 0.0)
    to_probe = ratio(xp.abs(score), xp.abs(probe))  # The curvature whose step ends at the probe
    to_root = 0.5 * (xp.abs(slope) + xp.sqrt(slope * slope + 4 * quadratic * to_probe))
    needed = xp.maximum(to_root, to_probe)
    return factor.spread(xp.minimum(ratio(needed - slope, weight - slope), 1.0))


def _solved(panel: Panel, equations: _Equations, size: Array, far_out: Array) -> LinearFit:
    """Step 3. Where rows with weight lie `far_out` in X, the effects are first taken out of X anew.

    Effects may explain such rows, as when most of a level has one code, and cancel all digits.
    """
    bk = backend_of(far_out)
    if not bk.maybe(far_out):
        return solve(panel.terms, *equations, size, _ACCURACY)
    z = bk.xp.broadcast_to(panel.z, (far_out.shape[0], *panel.z.shape[1:]))

    def without_effects() -> tuple[Array, tuple[Array, ...]]:
        effects = fit_series(panel.absorbed, z, equations.weight).coef
        return minus_terms(panel.absorbed, z, effects), effects

    none = tuple(bk.full((*z.shape[:2], factor.size), 0.0, z) for factor in panel.absorbed)
    within, effects_in_z = bk.when(far_out, without_effects, (z, none), rare=True)
    found = solve((*panel.absorbed, Slopes(within)), *equations, size, _ACCURACY)
    *effects, slopes = found.coef
    effects = [own - product(slopes, in_z) for own, in_z in zip(effects, effects_in_z, strict=True)]
    return found._replace(coef=(*effects, slopes))


@dataclass(frozen=True, eq=False, kw_only=True)
class AbsorbedStep(Step):
    loss: Loss
    squared_length: Array  # (B, 1, n): the mean square of each row's regressors

    @classmethod
    def for_panel(cls, panel: Panel, loss: Loss) -> "AbsorbedStep":
        z = panel.z
        squares = backend_of(z).xp.sum(z * z, axis=1, keepdims=True)
        return cls(loss=loss, squared_length=squares / z.shape[1])

    def _equations(
        self, now: Iterate, panel: Panel, coef: Array, squared_length: Array
    ) -> tuple[_Equations, _Sums]:
        """Steps 1 and 2, for the whole panel or a block of it."""
        bk, damping = backend_of(coef), now.progress.damping
        xp = bk.xp
        u = standardise(panel.residuals(coef), now.scale.value)
        rho, weight, slope = self.loss.terms(u)
        counted = panel.counts * weight
        psi, weight = counted * u, panel.times_weights(counted)
        equations = _Equations(curvature=weight, score=panel.times_sqrt_weights(psi), weight=weight)
        if bk.maybe(damping < 1, wait=False):
            newton = equations._replace(curvature=panel.times_weights(panel.counts * slope))
            # A trace of damping holds still the levels whose loss is flat.
            damping = xp.maximum(damping, bk.eps(u) ** 0.4)[..., None]
            damping = xp.maximum(damping, _level_damping(panel, self.loss, u, newton))
            curvature = newton.curvature + damping * (weight - newton.curvature)
            equations = equations._replace(curvature=curvature)
        return equations, _Sums(
            rho=xp.vecdot(rho, panel.counts),
            weight=xp.sum(counted, axis=-1),
            psi_u=xp.vecdot(psi, u),
            row_weight=xp.sum(weight, axis=-1),
            squared_length=xp.vecdot(weight, squared_length),
        )

    def propose(self, rows: Panel, now: Iterate, new_gram: Array | bool) -> Proposal:
        bk, panel, running = backend_of(now.coef), rows, now.progress.running
        xp = bk.xp
        work = functools.partial(self._equations, now)
        equations, sums = panel.over_blocks(work, now.coef, self.squared_length)
        # The solver stops at a gain that is rounding beside this, so at once for finished fits.
        size = xp.where(running, bk.eps(sums.weight) ** 0.4 * sums.weight, xp.inf)
        # About one, unless rows with weight lie far out in X, where they cost digits.
        mean_square = xp.maximum(ratio(sums.squared_length, sums.row_weight), 1.0)
        found = _solved(panel, equations, size, (mean_square > bk.eps(size) ** -0.25) & running)
        no_step = found.indefinite & (now.progress.damping < 1)
        one_or_nan = xp.where(no_step, xp.nan, xp.ones_like(sums.weight))
        step = (one_or_nan * now.scale.value)[..., None] * xp.concat(found.coef, axis=-1)
        return Proposal(
            coef=now.coef + step,
            length=one_or_nan * xp.sqrt(xp.abs(found.explained) / sums.weight),
            sum_rho=sums.rho,
            sum_weight=sums.weight,
            sum_psi_u=sums.psi_u,
            coef_size=xp.sum(xp.abs(panel.split(now.coef)[-1]), axis=-1) * xp.sqrt(mean_square),
        )
