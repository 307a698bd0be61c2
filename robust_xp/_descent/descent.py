"""Descend to a root of Σψ(u)z = 0, for a whole stack at once, one pass a step.

Each step solves with a blend of two curvatures. A blend of one is reweighted least squares, which
always descends but slowly; zero is Newton's method. The blend moves towards Newton while the steps
are short and the objective falls. A step that raises it is taken back.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._descent.scale_rules import Move, Scale, ScaleRule, Sums
from robust_xp._descent.stopping import Progress, Solution, grain, judge
from robust_xp._maths.linalg import choose, solve_normal_equations
from robust_xp._maths.losses import Loss, row_terms
from robust_xp._maths.scales import standardise
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.design import Design
from robust_xp._rows.source import RowSource

_REUSE_FROM_ROWS = 5000
_REUSE_BELOW = 0.02
"""On many rows the Gram matrix is most of a pass, so Newton steps shorter than this share one."""
_REUSE_RATE = 0.2
"""They do so for as long as each is shorter than this share of the last."""
_SAFER_BLEND = 0.3
"""The least blend after a failure. With it, the bisquare's curvature is hardly ever indefinite."""
_TRUSTED_RADII = 3
"""A bold step that moves the fit or its scale by this many radii is taken back unchecked."""


@dataclass(frozen=True, eq=False)
class Objective:
    """Σρ(r/s), and the rule that moves s."""

    loss: Loss
    rule: ScaleRule
    radius: float
    """Reweighting is used alone until its steps are this short, in scales."""
    tol: float
    max_iter: int


class _Checkpoint(NamedTuple):
    """Where the last step was taken from."""

    coef: Array
    scale: Array
    rho: Array  # Σρ there


class Descent(NamedTuple):
    """The state of each of (B, T) descents."""

    coef: Array  # (B, T, p)
    scale: Scale
    running: Array
    n_iter: Array
    blend: Array
    progress: Progress
    checkpoint: _Checkpoint
    bold: Array  # The last step was more than reweighting, and has yet to be checked.
    curvature: Array | None  # (B, T, p, p), on many rows; NaN where it is not to be used again

    @property
    def solution(self) -> Solution:
        # The objective must not end above its start, so an unchecked step does not count.
        coef = choose(self.running & self.bold, self.checkpoint.coef, self.coef)
        return Solution(coef, self.scale.value, self.scale.exact, self.running, self.n_iter)


def begin(rows: RowSource, coef: Array, scale: Array, running: Array, blend: float) -> Descent:
    bk, shape = backend_of(coef), coef.shape[:2]
    zero, infinite = bk.full(shape, 0.0, coef), bk.full(shape, math.inf, coef)
    no, scale, curvature = zero > 0, scale + zero, None
    if rows.n > _REUSE_FROM_ROWS:
        curvature = bk.full((*coef.shape, coef.shape[-1]), math.nan, coef)
    n_iter, start = bk.full(shape, 0, coef, bk.index_dtype), _Checkpoint(coef, scale, infinite)
    scale, progress = Scale(scale, no, (zero, zero)), Progress(infinite, zero)
    return Descent(coef, scale, running | no, n_iter, zero + blend, progress, start, no, curvature)


def _sums(design: Design, loss: Loss, now: Descent, fresh: Any) -> tuple[Sums, Array]:
    bk = design.backend
    u = standardise(design.residuals(now.coef), now.scale.value)
    rho, weight, slope = row_terms(loss, u, design.damping)

    def curvature() -> Array:
        return design.gram(design.counted(slope + now.blend[..., None] * (weight - slope)))

    counted = design.counted(weight)
    psi = counted * u
    sums = Sums(design.total(rho), bk.total(counted), bk.dot(psi, u), design.project(psi))
    return sums, bk.when(fresh, curvature, now.curvature)


def _evaluate(rows: RowSource, loss: Loss, now: Descent, live: Array) -> tuple[Sums, Array, Array]:
    """The one pass: the sums, the curvature, and on many rows whether that is an earlier one."""
    if now.curvature is None:
        sums, curvature = rows.reduce(functools.partial(_sums, loss=loss, now=now, fresh=True))
        return sums, curvature, None
    bk = backend_of(live)
    kept = ~bk.xp.isnan(now.curvature[..., 0, 0])
    kernel = functools.partial(_sums, loss=loss, now=now, fresh=bk.decide(live & ~kept))
    sums, curvature = rows.reduce(kernel)
    return sums, choose(kept, now.curvature, curvature), kept


def _has_risen(now: Descent, sums: Sums, scale_moves: bool) -> Array:
    """Whether a bold step has raised Σρ, at the scale that it was taken with."""
    bk, rho = backend_of(sums.rho), sums.rho
    if scale_moves:
        gap = bk.xp.log(now.scale.value / now.checkpoint.scale)
        # The first term undoes the change of scale, and the second bounds the error in doing so.
        rho = rho + gap * (1 - 2 * gap) * sums.psi_u
    risen = now.bold & (rho > now.checkpoint.rho)
    if not bk.maybe(risen):
        return risen
    return risen & (rho > now.checkpoint.rho * (1 + 4 * grain(now.coef, now.scale.value)))


def _next_blend(blend: Array, change: Array, last: Array, radius: float) -> Array:
    xp = backend_of(blend).xp
    bolder = xp.where(2 * change < last, xp.minimum(blend / 3, change), blend / 3)
    return xp.where(change > radius, 1.0, bolder)


def _for_reuse(curvature: Array, now: Descent, kept: Array, change: Array, failed: Array) -> Array:
    xp = backend_of(change).xp
    good = (change < _REUSE_BELOW) & (now.blend < 3 * _REUSE_BELOW) & ~failed
    good = good & (~kept | (change < _REUSE_RATE * now.progress.change))
    return xp.where(good[..., None, None], curvature, xp.nan)


def _step(
    rows: RowSource, basis: Basis, objective: Objective, now: Descent, live: Array
) -> Descent:
    bk, rule = backend_of(live), objective.rule
    xp, scale, last = bk.xp, now.scale.value, now.progress.change
    sums, curvature, kept = _evaluate(rows, objective.loss, now, live)
    step = solve_normal_equations(curvature, sums.gradient)
    size = xp.sqrt(bk.dot(step, sums.gradient) / sums.weight)

    rash = now.bold & (last > _TRUSTED_RADII * objective.radius)
    risen = rash | _has_risen(now, sums, rule.moves)
    bold, failed = now.blend < 1, risen | xp.isnan(size)
    coef = now.coef + scale[..., None] * step
    if retreating := bk.maybe(failed):
        coef, size = choose(failed, now.coef, coef), xp.where(failed, 0.0, size)
    move = Move(coef, size, now.blend, now.n_iter + 1)
    rescaled, stop = rule.update(rows, basis, move, sums, now.scale)

    change = xp.maximum(size, xp.abs(xp.log(rescaled.value / scale))) if rule.moves else size
    # Newton's steps shrink ever faster, unless the curvature is old or the scale lags behind.
    steady = rule.lags or kept is not None
    done, progress = judge(now.progress, change, now.blend, steady, objective.tol, coef, scale)
    blend = _next_blend(now.blend, change, last, objective.radius)
    curvature = None if kept is None else _for_reuse(curvature, now, kept, change, failed)
    checkpoint = _Checkpoint(now.coef, scale, sums.rho)
    after = Descent(
        coef, rescaled, ~(done | stop), move.n_iter, blend, progress, checkpoint, bold, curvature
    )
    return _retreat(now, after, failed, risen) if retreating else after


def _retreat(now: Descent, after: Descent, failed: Array, risen: Array) -> Descent:
    """Go on with a safer blend, and from the checkpoint if Σρ has risen."""
    bk = backend_of(risen)
    xp, scale = bk.xp, after.scale
    return after._replace(
        coef=choose(risen, now.checkpoint.coef, after.coef),
        scale=scale._replace(value=xp.where(risen, now.checkpoint.scale, scale.value)),
        # Where even reweighting has no step, no row has weight.
        running=xp.where(failed, risen | (now.blend < 1), after.running),
        blend=xp.where(failed, bk.clip(5 * now.blend, _SAFER_BLEND, 1.0), after.blend),
        progress=after.progress._replace(change=xp.where(failed, 0.0, after.progress.change)),
        bold=after.bold & ~failed,
    )


def descend(
    rows: RowSource, basis: Basis, objective: Objective, start: Descent, until: Array | None = None
) -> Descent:
    """Step until every descent has converged, or has had `max_iter` steps, or `until`."""
    bk = backend_of(start.coef)
    limit = objective.max_iter if until is None else bk.at_most(until, objective.max_iter)

    def step(state: tuple[Descent, Array]) -> tuple[Descent, Array]:
        now, live = state
        after = _step(rows, basis, objective, now, live)
        if bk.maybe(~live):
            # Only what a finished descent reports is held still.
            where, (value, exact, memory) = bk.xp.where, after.scale
            value, exact = where(live, value, now.scale.value), where(live, exact, now.scale.exact)
            after = Descent(
                where(live[..., None], after.coef, now.coef),
                Scale(value, exact, memory),
                where(live, after.running, now.running),
                where(live, after.n_iter, now.n_iter),
                *after[4:],
            )
        return after, after.running & (after.n_iter < limit)

    live = start.running & (start.n_iter < limit)
    return bk.loop(lambda state: state[1], step, (start, live))[0]
