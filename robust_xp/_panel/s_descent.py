"""The descent to a least scale, with absorbed effects: the S stage of an MM fit.

The objective is the M-scale of the deletion residuals (`deletion.py`), as a function of the slopes.
The effects are *profiled* out of it: for any slopes they are an M fit of what those leave. They do
not minimise the scale themselves, since each would then choose the few rows that agree best. The
scale would be too small in small levels, and have a local minimum for each such choice.

A step:

1. Weigh the rows by the effects' loss, and take the effects out of the residuals and of X.
2. Turn both into deletion residuals.
3. Take a reweighting step of the slopes on those, under the S loss. The effects follow.

Shapes: B fits of a batch, n rows, p slopes.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._descent.driver import Solver
from robust_xp._descent.scale_rules import ScaleUpdate, SScale
from robust_xp._descent.state import Iterate, Limits, Proposal
from robust_xp._descent.step import Step
from robust_xp._maths.linalg import product, solve_normal_equations
from robust_xp._maths.losses import Hampel, Loss
from robust_xp._maths.scales import scale_target, standardise
from robust_xp._panel.deletion import deletion_residuals
from robust_xp._panel.factors import minus_terms, ratio, split_by_term
from robust_xp._panel.panel import Panel
from robust_xp._panel.solver import fit_series
from robust_xp._preparation.design import Design

EFFECTS_LOSS = Hampel(a=2.25, b=2.25, c=4.0)
"""Least squares for normal errors, so that most levels have one root and reach it in one step."""
_ACCURACY = 0.01
"""Step 1 is solved to this share of its size, and more closely as the steps become shorter."""
_LOG_RISE, _MOST_LOG_RISE = math.log(1.4), math.log(100.0)
"""Log s may rise by the first in the first step, by twice that in the second, and so on."""


class _Rows(NamedTuple):
    """The result of step 2. Per-row arrays are (B, 1, n)."""

    residuals: Array
    z: Array  # (B, p, n)
    counts: Array


class _Sums(NamedTuple):
    total_count: Array  # (B, 1)
    rho: Array
    weight: Array
    psi_u: Array
    score: Array  # (B, 1, p)
    gram: Array  # (B, 1, p, p)


def _deletion_rows(
    scale: Array, panel: Panel, effects: Array, series: Array, weight: Array, importance: Array
) -> tuple[_Rows, Array]:
    """Step 2 for the `series` less their `effects`, with the (B, 1) number of outliers."""
    xp, main = namespace_of(series), panel.main
    within = minus_terms(panel.absorbed, series, split_by_term(panel.absorbed, effects))
    within = panel.times_sqrt_weights(within)
    deletion = deletion_residuals(panel, standardise(within[:, -1:, :], scale), weight)
    # In a level with one degree of freedom, such as one of two rows, a bad row makes outliers of
    # all. Together they count as one, to keep the breakdown.
    n_rows = main.collect(panel.copies)
    spoilt = xp.where(n_rows < 2.5 + len(panel.variables(0)), 1 - ratio(1.0, n_rows), 0.0)
    rows = _Rows(
        residuals=deletion.residuals,
        z=within[:, :-1, :] * deletion.inflation,
        counts=importance * (1 - main.spread(spoilt) * deletion.outlying),
    )
    return rows, xp.vecdot(deletion.outlying, panel.copies)


@dataclass(frozen=True, eq=False, kw_only=True)
class ProfileStep(Step):
    loss: Loss
    importance: Array
    """(B, 1, n): how much each row counts in the scale."""

    def _sums(self, shrinkage: Array, _: Panel, __: None, rows: _Rows) -> tuple[tuple, _Sums]:
        xp = namespace_of(shrinkage)
        u = rows.residuals * shrinkage[..., None]
        rho, weight, slope = self.loss.terms(u)
        psi, design = rows.counts * weight * u, Design(columns=rows.z, y=u)
        # Nearer to Newton's than the weight is. With half the weight or more, a step descends.
        curvature = rows.counts * xp.maximum(slope, 0.5 * weight)
        return (), _Sums(
            total_count=xp.sum(rows.counts, axis=-1),
            rho=xp.vecdot(rho, rows.counts),
            weight=xp.vecdot(weight, rows.counts),
            psi_u=xp.vecdot(psi, u),
            score=design.project(psi),
            gram=design.gram(curvature),
        )

    def propose(self, rows: Panel, now: Iterate, new_gram: Array | bool) -> Proposal:
        panel, scale, xp = rows, now.scale.value, namespace_of(now.coef)

        def weighted(part: Panel, coef: Array) -> tuple[tuple, tuple]:
            residuals = minus_terms(part.terms, part.y, part.split(coef))
            weight = EFFECTS_LOSS.weight(standardise(part.times_sqrt_weights(residuals), scale))
            z = xp.broadcast_to(part.z, (residuals.shape[0], *part.z.shape[1:]))
            series = xp.concat([z, residuals], axis=1)
            return (series, weight, part.times_weights(part.counts * weight)), ()

        (series, weight, counted), _ = panel.over_blocks(weighted, now.coef)
        share = xp.minimum(now.progress.step_length, _ACCURACY)[..., None]
        effects = fit_series(panel.absorbed, series, counted, share=share).coef

        work, joined = functools.partial(_deletion_rows, scale), xp.concat(effects, axis=-1)
        deleted, n_outliers = panel.over_blocks(work, joined, series, weight, self.importance)
        shrinkage = panel.shrinkage(n_outliers)
        _, sums = panel.over_blocks(functools.partial(self._sums, shrinkage), None, deleted)

        in_scales = solve_normal_equations(sums.gram, sums.score, trusted=True)
        change = in_scales * (scale / shrinkage)[..., None]
        following = [own[:, -1:, :] - product(change, own[:, :-1, :]) for own in effects]
        # The scale equation is for the rows' whole importance, some of which `sums` lack.
        whole = xp.sum(self.importance, axis=-1) / sums.total_count
        explained = xp.abs(xp.vecdot(in_scales, sums.score))
        return Proposal(
            coef=now.coef + xp.concat([*following, change], axis=-1),
            length=xp.sqrt(explained / xp.maximum(sums.weight, backend_of(scale).eps(scale))),
            sum_rho=whole * sums.rho,
            sum_weight=whole * sums.weight,
            sum_psi_u=whole * sums.psi_u,
            coef_size=xp.sum(xp.abs(panel.split(now.coef)[-1]), axis=-1),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _SlowlyRisingScale(SScale):
    """From below, Newton's step may overshoot so far that the outliers regain their weight."""

    def update(self, now: Iterate, proposal: Proposal, measured: None) -> ScaleUpdate:
        xp, found = namespace_of(now.coef), super().update(now, proposal, measured)
        steps = xp.astype(now.progress.n_iter, now.coef.dtype) + 1
        most = now.scale.value * xp.exp(xp.minimum(steps * _LOG_RISE, _MOST_LOG_RISE))
        return found._replace(scale=found.scale._replace(value=xp.minimum(found.scale.value, most)))


def s_solver(
    panel: Panel, loss: Loss, importance: Array, limits: Limits, to_beat: Array | None = None
) -> Solver:
    """For the S `loss`. `importance` is the rows' counts, or less for rows that should say less."""
    target = scale_target(loss, namespace_of(importance).sum(importance, axis=-1))
    return Solver(
        step=ProfileStep(loss=loss, importance=importance),
        scale_rule=_SlowlyRisingScale(rounding=panel.rounding, target=target, to_beat=to_beat),
        newton_radius=0.0,
        limits=limits,
    )
