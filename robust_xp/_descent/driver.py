"""The one loop that takes every estimator from a start to a root of its equations.

A `Solver` is a kind of step with a scale rule. The loop knows neither of them. Each iteration:

1. The step reads the rows once, and proposes new coefficients.
2. The scale rule gives the scale that goes with those.
3. The step's length tells whether the descent has converged (`convergence.py`).
4. The step is taken, unless it is too long or the last one turns out to have raised the loss. That
   also sets the damping of the next, between reweighting and Newton's method (`acceptance.py`).

Shapes: B fits of a batch, T descents for each (starts or bootstrap replicates), p coefficients.
All B·T descents iterate together. Those that have finished are carried along unchanged, until
NumPy drops the fits that have none left.
"""

import math
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._descent import acceptance
from robust_xp._descent.convergence import convergence
from robust_xp._descent.scale_rules import ScaleRule
from robust_xp._descent.state import Iterate, Limits, Progress, Proposal, Scale
from robust_xp._descent.step import Step
from robust_xp._rows.source import HeldBlocks


@dataclass(frozen=True, eq=False, kw_only=True)
class Solver:
    step: Step
    scale_rule: ScaleRule
    newton_radius: float
    """Steps are fully damped until they are shorter than this, in scales; with zero, always."""
    limits: Limits

    @fused
    def start(self, coef: Array, scale: Array, running: Array, damping: float = 1.0) -> Iterate:
        """Only the (B, T) descents that are `running` will move."""
        bk = backend_of(coef)
        zero = bk.full(coef.shape[:2], 0.0, coef)
        infinite, no, scale = zero + math.inf, zero > 0, scale + zero
        progress = Progress(
            running=running | no,
            n_iter=bk.full(zero.shape, 0, coef, bk.index_dtype),
            damping=zero + (damping if self.newton_radius else 1.0),
            step_length=infinite,
            stalls=zero,
            unverified=no,
            previous_scale=scale,
            previous_loss=infinite,
        )
        return Iterate(
            coef=coef,
            previous_coef=coef,
            scale=Scale(value=scale, exact=no, state=self.scale_rule.first_state(zero)),
            progress=progress,
            step_state=self.step.first_state(coef),
        )

    def descend(self, rows: Any, start: Iterate, pause_at: Array | None = None) -> Iterate:
        """Iterate until every descent has converged, or has had `max_iter` or `pause_at` steps.

        `rows` is what the step and the scale rule read: a `RowSource` of designs, or a panel.
        """
        bk = backend_of(start.coef)
        inputs = _Inputs(solver=self, rows=rows, pause_at=pause_at)
        first, unfinished = _loop_state(_work_left(self, start, pause_at)), attrgetter("any_active")
        if isinstance(rows, HeldBlocks):  # Only of these can some members be taken.
            return bk.loop_flagged(unfinished, _iteration, inputs, first).work.iterate
        return bk.loop(unfinished, partial(_iteration, inputs), first, eagerly=True).work.iterate


class _Inputs(NamedTuple):
    solver: Solver
    rows: Any
    pause_at: Array | None


class _Work(NamedTuple):
    iterate: Iterate
    active: Array  # (B, T): the descents that take the next step
    needs_gram: Array | None  # Those of them that have no Gram matrix to reuse


class _LoopState(NamedTuple):
    work: _Work
    any_active: Array | bool
    any_needs_gram: Array | bool | None


def _iteration(inputs: _Inputs, state: _LoopState) -> _LoopState:
    (solver, rows, pause_at), now = inputs, state.work.iterate
    new_gram = True if state.any_needs_gram is None else state.any_needs_gram
    proposal = solver.step.propose(rows, now, new_gram)
    measured = solver.scale_rule.measure(rows, now, proposal)
    return _loop_state(_advanced(solver, state.work, proposal, measured, pause_at))


def _loop_state(work: _Work) -> _LoopState:
    """A GPU answers both questions in one transfer."""
    if work.needs_gram is None:
        return _LoopState(work=work, any_active=work.active, any_needs_gram=None)
    active, needs_gram = backend_of(work.active).prefetch(work.active, work.needs_gram)
    return _LoopState(work=work, any_active=active, any_needs_gram=needs_gram)


@fused
def _work_left(solver: Solver, now: Iterate, pause_at: Array | None) -> _Work:
    max_iter = solver.limits.max_iter
    limit = max_iter if pause_at is None else namespace_of(pause_at).minimum(pause_at, max_iter)
    active = now.progress.running & (now.progress.n_iter < limit)
    needs_gram = solver.step.needs_gram(now.step_state)
    return _Work(
        iterate=now, active=active, needs_gram=None if needs_gram is None else active & needs_gram
    )


@fused
def _advanced(
    solver: Solver, work: _Work, proposal: Proposal, measured: Any, pause_at: Array | None
) -> _Work:
    stepped = _next_iterate(solver, work.iterate, proposal, measured)
    now = backend_of(work.active).choose(work.active, stepped, work.iterate)
    running = solver.scale_rule.may_continue(now.scale, now.progress.running)
    return _work_left(
        solver, now._replace(progress=now.progress._replace(running=running)), pause_at
    )


def _next_iterate(solver: Solver, now: Iterate, proposal: Proposal, measured: Any) -> Iterate:
    """Steps 2 to 4."""
    bk = backend_of(now.coef)
    xp = bk.xp
    rule, radius, before = solver.scale_rule, solver.newton_radius, now.progress

    # The scale is updated even where no step exists, since it may be the scale that is wrong.
    known_length = xp.where(xp.isnan(proposal.length), 0.0, proposal.length)
    scale, stop = rule.update(now, proposal._replace(length=known_length), measured)
    scale_change = xp.abs(xp.log(scale.value / now.scale.value))
    length = xp.maximum(proposal.length, scale_change)

    linear = solver.step.converges_linearly or rule.converges_linearly
    done, stalls = convergence(
        now, length, scale_change, proposal.coef_size, tol=solver.limits.tol, linear=linear
    )

    coef, is_newton_step = proposal.coef, before.damping < 1
    progress = Progress(
        running=~(done | stop),
        n_iter=before.n_iter + 1,
        damping=acceptance.damping_after_acceptance(now, length, radius, rule.converges_linearly),
        step_length=length,
        stalls=stalls,
        unverified=is_newton_step,
        previous_scale=now.scale.value,
        previous_loss=proposal.sum_rho,
    )
    uphill, too_long, rejected = acceptance.objections(now, proposal, length, radius)
    if bk.maybe(rejected, wait=False):
        coef = bk.choose(rejected, bk.choose(uphill, now.previous_coef, now.coef), coef)
        old_scale = xp.where(uphill, before.previous_scale, now.scale.value)
        scale = bk.choose(uphill | too_long, rule.after_rejection(now.scale, old_scale), scale)
        progress = progress._replace(
            # If even a fully damped step does not exist, no row has weight, and the descent ends.
            running=xp.where(rejected, uphill | is_newton_step, progress.running),
            damping=xp.where(rejected, acceptance.damping_after_rejection(now), progress.damping),
            step_length=xp.where(rejected, 0.0, length),
            unverified=is_newton_step & ~rejected,
        )
    return Iterate(
        coef=coef,
        previous_coef=now.coef,
        scale=scale,
        progress=progress,
        step_state=solver.step.next_state(now, proposal, progress, rejected),
    )
