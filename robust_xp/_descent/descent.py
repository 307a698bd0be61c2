"""Descend to a root of Σψ(u)z = 0, for a whole stack at once, one pass a step.

Each step solves with a blend of two curvatures. A blend of one is reweighted least squares, which
always descends but slowly; zero is Newton's method. The blend moves towards Newton while the steps
are short and the objective falls. A step that raises it is taken back.
"""

import functools
import math
from typing import Any, NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._descent.scale_rules import Move, Scale
from robust_xp._descent.verdict import Objective, Progress, judge
from robust_xp._maths.linalg import choose, solve_normal_equations
from robust_xp._maths.losses import Loss, row_terms
from robust_xp._maths.scales import standardise
from robust_xp._preparation.design import Design
from robust_xp._rows.source import RowSource

_REUSE_FROM_ROWS = 5000
_REUSE_BELOW = 0.02
"""On many rows the Gram matrix is most of a pass, so Newton steps shorter than this share one."""
_REUSE_RATE = 0.2
"""They do so for as long as each is shorter than this share of the last."""


class Solution(NamedTuple):
    """Estimates in working coordinates: one for each member, or a stack of replicates."""

    coef: Array  # (B, T, p)
    scale: Array  # (B, T); an exact fit's is its floor of rounding
    exact: Array
    stopped: Array  # Without having converged
    n_iter: Array


class Descent(NamedTuple):
    """The state of each of (B, T) descents."""

    coef: Array  # (B, T, p)
    last_coef: Array
    scale: Scale
    progress: Progress
    curvature: Array  # (B, T, p, p), on many rows; NaN where it is not to be used again

    @property
    def solution(self) -> Solution:
        running, scale = self.progress.running, self.scale
        # The objective must not end above its start, so an unchecked step does not count.
        coef = choose(running & self.progress.bold, self.last_coef, self.coef)
        return Solution(coef, scale.value, scale.exact, running, self.progress.n_iter)


def begin(rows: RowSource, coef: Array, scale: Array, running: Array, blend: float) -> Descent:
    bk, shape = backend_of(coef), coef.shape[:2]
    zero, infinite = bk.full(shape, 0.0, coef), bk.full(shape, math.inf, coef)
    no, scale, curvature = zero > 0, scale + zero, None
    if rows.n > _REUSE_FROM_ROWS:
        curvature = bk.full((*coef.shape, coef.shape[-1]), math.nan, coef)
    n_iter = bk.full(shape, 0, coef, bk.index_dtype)
    progress = Progress(
        running | no, n_iter, zero + blend, infinite, zero, no, no, no, scale, infinite
    )
    return Descent(coef, coef, Scale(scale, no, no, infinite, zero, zero), progress, curvature)


def _sums(design: Design, loss: Loss, now: Descent, fresh: Any) -> tuple[Array, ...]:
    """Σρ, Σw and Σψu; the gradient; and the curvature."""
    bk = design.backend
    u = standardise(design.residuals(now.coef), now.scale.value)
    rho, weight, slope = row_terms(loss, u, design.damping)

    def curvature() -> Array:
        return design.gram(design.counted(slope + now.progress.blend[..., None] * (weight - slope)))

    counted = design.counted(weight)
    psi = counted * u
    totals = design.total(rho), bk.total(counted), bk.dot(psi, u)
    return *totals, design.project(psi), bk.when(fresh, curvature, now.curvature)


def _evaluate(rows: RowSource, loss: Loss, now: Descent, live: Array) -> tuple[list, Array, Array]:
    """The one pass: the sums, the curvature, and on many rows whether that is an earlier one."""
    bk = backend_of(live)
    kept = None if now.curvature is None else ~bk.xp.isnan(now.curvature[..., 0, 0])
    fresh = kept is None or bk.decide(live & ~kept)
    *sums, curvature = rows.reduce(functools.partial(_sums, loss=loss, now=now, fresh=fresh))
    return sums, curvature if kept is None else choose(kept, now.curvature, curvature), kept


def _for_reuse(curvature: Array, kept: Array, before: Progress, after: Progress) -> Array:
    good = (after.change < _REUSE_BELOW) & (before.blend < 3 * _REUSE_BELOW) & ~after.failed
    good = good & (~kept | (after.change < _REUSE_RATE * before.change))
    return backend_of(good).xp.where(good[..., None, None], curvature, math.nan)


def _step(rows: RowSource, objective: Objective, now: Descent, live: Array) -> Descent:
    bk, rule, before, scale = backend_of(live), objective.rule, now.progress, now.scale
    (rho, weight, psi_u, gradient), curvature, kept = _evaluate(rows, objective.loss, now, live)
    step = solve_normal_equations(curvature, gradient)
    coef = now.coef + scale.value[..., None] * step

    size = bk.xp.sqrt(bk.dot(step, gradient) / weight)
    move = Move(size, before.blend, before.n_iter + 1, rho, weight, psi_u)
    measured = rule.measure(rows, now.coef, coef, scale.value)
    # Newton's steps shrink ever faster, unless the curvature is old or the scale lags behind.
    verdict = bk.fused(functools.partial(judge, objective, rule.lags or kept is not None))
    after, rescaled = verdict(before, scale, move, bk.total(bk.xp.abs(now.coef)), measured)

    if bk.maybe(still := after.failed | ~live):
        coef = choose(still, choose(after.risen & live, now.last_coef, now.coef), coef)
        # Of a finished descent only what it reports is held: the first two fields of each record.
        held = choose(live, (after[:2], rescaled[:2]), (before[:2], scale[:2]))
        after, rescaled = Progress(*held[0], *after[2:]), Scale(*held[1], *rescaled[2:])
    after = Progress(rule.survivors(rescaled, after.running), *after[1:])
    curvature = None if kept is None else _for_reuse(curvature, kept, before, after)
    return Descent(coef, now.coef, rescaled, after, curvature)


def descend(
    rows: RowSource, objective: Objective, start: Descent, until: Array | None = None
) -> Descent:
    """Step until every descent has converged, or has had `max_iter` steps, or `until`."""
    bk = backend_of(start.coef)
    limit = objective.max_iter if until is None else bk.at_most(until, objective.max_iter)

    def with_live(now: Descent) -> tuple[Descent, Array]:
        return now, now.progress.running & (now.progress.n_iter < limit)

    def step(state: tuple[Descent, Array]) -> tuple[Descent, Array]:
        return with_live(_step(rows, objective, *state))

    return bk.loop(lambda state: state[1], step, with_live(start))[0]
