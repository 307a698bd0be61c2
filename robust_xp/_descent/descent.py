"""Descend to a root of Σψ(u)z = 0, for a whole stack at once, one pass a step.

Each step solves with a blend of two curvatures. A blend of one is reweighted least squares, which
always descends but slowly; zero is Newton's method. The blend moves towards Newton while the steps
are short and the objective falls. A step that raises it is taken back.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._descent.concentration import TrimmedScale
from robust_xp._descent.scale_rules import Move, Scale
from robust_xp._descent.verdict import Objective, Progress, judge
from robust_xp._maths.linalg import choose, solve_normal_equations
from robust_xp._maths.losses import Loss, row_terms
from robust_xp._maths.scales import standardise
from robust_xp._preparation.design import Design
from robust_xp._rows.source import RowSource

REUSE_FROM_ROWS = 5000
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
    def kept(self) -> Array:
        """On many rows, whether each descent has a curvature to use again."""
        xp = namespace_of(self.coef)
        return None if self.curvature is None else ~xp.isnan(self.curvature[..., 0, 0])

    @property
    @fused
    def solution(self) -> Solution:
        running, scale = self.progress.running, self.scale
        # The objective must not end above its start, so an unchecked step does not count.
        coef = choose(running & self.progress.bold, self.last_coef, self.coef)
        return Solution(coef, scale.value, scale.exact, running, self.progress.n_iter)


def begin(
    rows: RowSource | None, coef: Array, scale: Array, running: Array, blend: float
) -> Descent:
    return _begin(coef, scale, running, blend, rows is not None and rows.n > REUSE_FROM_ROWS)


@fused
def _begin(coef: Array, scale: Array, running: Array, blend: float, reuse: bool) -> Descent:
    bk, shape = backend_of(coef), coef.shape[:2]
    zero, infinite = bk.full(shape, 0.0, coef), bk.full(shape, math.inf, coef)
    no, scale, curvature = zero > 0, scale + zero, None
    if reuse:
        curvature = bk.full((*coef.shape, coef.shape[-1]), math.nan, coef)
    n_iter = bk.full(shape, 0, coef, bk.index_dtype)
    progress = Progress(
        running | no, n_iter, zero + blend, infinite, zero, no, no, no, scale, infinite
    )
    return Descent(coef, coef, Scale(scale, no, no, infinite, zero, zero), progress, curvature)


@fused
def _sums(design: Design, loss: Loss, now: Descent, fresh: Any) -> tuple[Array, ...]:
    """Σρ, Σw and Σψu; the gradient; and the curvature."""
    bk = design.backend
    xp = bk.xp
    u = standardise(design.residuals(now.coef), now.scale.value)
    rho, weight, slope = row_terms(loss, u, design.damping)

    def curvature() -> Array:
        return design.gram(design.counted(slope + now.progress.blend[..., None] * (weight - slope)))

    counted = design.counted(weight)
    psi = counted * u
    totals = design.total(rho), xp.sum(counted, axis=-1), xp.vecdot(psi, u)
    return *totals, design.project(psi), bk.when(fresh, curvature, now.curvature)


@fused
def _proposed(now: Descent, sums: tuple[Array, ...]) -> tuple[Array, Move, Array]:
    """The next coefficients, the move to them, and the curvature that it was found with."""
    xp = namespace_of(now.coef)
    before = now.progress
    rho, weight, psi_u, gradient, curvature = sums
    if (kept := now.kept) is not None:
        curvature = choose(kept, now.curvature, curvature)
    step = solve_normal_equations(curvature, gradient)
    size = xp.sqrt(xp.vecdot(step, gradient) / weight)
    move = Move(size, before.blend, before.n_iter + 1, rho, weight, psi_u)
    return now.coef + now.scale.value[..., None] * step, move, curvature


def _for_reuse(curvature: Array, creeps: bool, now: Descent, after: Progress) -> Array:
    before = now.progress
    good = (before.blend < 3 * _REUSE_BELOW) & ~after.failed
    if not creeps:
        good = good & (after.change < _REUSE_BELOW)
        good = good & (~now.kept | (after.change < _REUSE_RATE * before.change))
    return namespace_of(good).where(good[..., None, None], curvature, math.nan)


class _Turn(NamedTuple):
    now: Descent
    live: Array  # (B, T): the descents that take the next step
    stale: Array  # On many rows, those of them that need a new curvature


@fused
def _turn(objective: Objective, now: Descent, until: Array | None) -> _Turn:
    xp = namespace_of(now.coef)
    kept = now.kept
    limit = objective.max_iter if until is None else xp.minimum(until, objective.max_iter)
    live = now.progress.running & (now.progress.n_iter < limit)
    return _Turn(now, live, None if kept is None else live & ~kept)


@fused
def _judged(
    objective: Objective, turn: _Turn, proposed: tuple, measured: tuple, until: Array | None
) -> _Turn:
    (now, live, _), (coef, move, curvature) = turn, proposed
    bk = backend_of(live)
    xp = bk.xp
    rule = objective.rule
    before = now.progress
    scale = now.scale
    # Newton's steps shrink ever faster, unless the curvature is old or the scale lags behind.
    steady = rule.lags or now.curvature is not None or move.coef_size is not None
    coef_size = xp.sum(xp.abs(now.coef), axis=-1) if move.coef_size is None else move.coef_size
    after, rescaled = judge(objective, steady, before, scale, move, coef_size, measured)

    if bk.maybe(still := after.failed | ~live, wait=False):
        coef = choose(still, choose(after.risen & live, now.last_coef, now.coef), coef)
        # Of a finished descent only what it reports is held: the first two fields of each record.
        held = choose(live, (after[:2], rescaled[:2]), (before[:2], scale[:2]))
        after, rescaled = Progress(*held[0], *after[2:]), Scale(*held[1], *rescaled[2:])
    after = Progress(rule.survivors(rescaled, after.running), *after[1:])
    curvature = None if now.curvature is None else _for_reuse(curvature, rule.creeps, now, after)
    return _turn(objective, Descent(coef, now.coef, rescaled, after, curvature), until)


def descend(
    rows: RowSource | None,
    objective: Objective,
    start: Descent,
    until: Array | None = None,
    propose: Callable[[Descent], tuple[Array, Move, Array]] | None = None,
) -> Descent:
    """Step until every descent has converged, or has had `max_iter` steps, or `until`.

    Where there is no Gram matrix to solve with, `propose` finds the steps in place of `rows`.
    """
    bk = backend_of(start.coef)

    def decided(turn: _Turn) -> tuple[_Turn, Array, Any]:
        """With whether to go on, and whether to take the curvature."""
        if turn.stale is None:
            return turn, turn.live, None  # Not True, which a compiled loop would make an array
        return turn, *bk.prefetch(turn.live, turn.stale)

    def step(state: tuple[_Turn, Array, Any]) -> tuple[_Turn, Array, Any]:
        turn, _, stale = state
        now, fresh = turn.now, True if stale is None else stale
        if rows is None:
            assert propose is not None
            proposed = propose(now)
        elif isinstance(objective.rule, TrimmedScale):
            proposed = objective.rule.step(rows, now, fresh)
        else:
            kernel = functools.partial(_sums, loss=objective.loss, now=now, fresh=fresh)
            proposed = _proposed(now, rows.reduce(kernel))
        measured = objective.rule.measure(rows, now.coef, proposed[0], now.scale.value)
        return decided(_judged(objective, turn, proposed, measured, until))

    first = decided(_turn(objective, start, until))
    return bk.loop(lambda state: state[1], step, first, eagerly=True)[0].now
