"""Bring back to their majority the levels that an M fit has lost.

A *level* is a set of rows that the model can shift alone, such as those of a rare dummy. Least
squares puts it between its good rows and its gross errors, and a redescending loss then rejects
them all. Any value of that level solves the equations, and the useful one is near its majority.

1. Find the *lost* levels: those in which the fit rejects most rows.
2. Refit, with the weights of all other rows held, and a Cauchy loss on the rows of those levels.
   Its width starts at their largest residual, which is nearly least squares, and is halved with
   each step down to the scale. On the way, the smaller group of rows is the first to lose weight.
3. Give up the levels that this did not help, and those that it moved at a cost to the other rows.
   If any was given up, go back to step 2 with the rest.

Shapes: B fits of a batch, J candidate levels, p coefficients, m rows of the sample.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._descent.state import Solution
from robust_xp._maths.linalg import solve_normal_equations
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import OUTLIER_CUTOFF, standardise
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._safeguards.levels import Levels, Rejections, find_levels, rejections_of

_MOST_HALVINGS = 64
"""These take the width through all the digits of a double."""
_STEPS_AT_THE_SCALE = 4
"""Step 2 ends with so many steps whose width is the scale."""
_TILT = 0.1
"""A level's rows differ in weight by up to this much, so that one of two equal halves wins."""
_GOLDEN_RATIO = 0.618
"""The fractional parts of its multiples are spread evenly over (0, 1)."""
_NEARER = 0.8
"""A refit has helped a level if its absolute residuals fall below this share. A move from one of
three rows to the other two halves them. In a level that is only noisy they hardly change."""
_MOST_HARM_TO_OTHERS = 8.0
"""A rise of the other rows' Σρ by this, as for a z of 4, shows the level to be leverage points."""


class _Narrowing(NamedTuple):
    coef: Array  # (B, 1, p)
    width: Array  # (B, 1); where it is below the scale, the loss takes the scale
    steps_left: Array


def _majority_fit(
    design: Design, coef: Array, scale: Array, in_lost_level: Array, held_weights: Array
) -> Array:
    """Step 2: (B, 1, p). The flags and the weights are (B, 1, m)."""
    bk = backend_of(coef)
    xp = bk.xp
    m = in_lost_level.shape[-1]
    tilt = 1 - _TILT * (bk.arange(m, coef, coef.dtype) * _GOLDEN_RATIO % 1.0)

    def is_narrowing(now: _Narrowing) -> Array:
        return now.width > scale / 2**_STEPS_AT_THE_SCALE

    def step(now: _Narrowing) -> _Narrowing:
        residuals = design.residuals(now.coef)
        u = standardise(residuals, xp.maximum(now.width, scale))
        weights = design.counted(xp.where(in_lost_level, tilt / (1 + u * u), held_weights))
        change = solve_normal_equations(design.gram(weights), design.project(weights * residuals))
        moving = xp.isfinite(change) & is_narrowing(now)[..., None]
        return _Narrowing(
            coef=now.coef + xp.where(moving, change, 0.0),
            width=now.width / 2,
            steps_left=now.steps_left - 1,
        )

    start = _Narrowing(
        coef=coef,
        width=xp.max(xp.where(in_lost_level, xp.abs(design.residuals(coef)), 0.0), axis=-1),
        steps_left=bk.full((), _MOST_HALVINGS, coef, bk.index_dtype),
    )
    return bk.loop(lambda now: xp.any(is_narrowing(now)) & (now.steps_left > 0), step, start).coef


class _Rescue(NamedTuple):
    coef: Array  # (B, 1, p): the latest refit
    lost: Array  # (B, J): the lost levels that have not been given up
    unfinished: Array  # (B,)


def _rescued(levels: Levels, rejections: Rejections, loss: Loss) -> tuple[Array, Array]:
    """`rescue_levels`, once the levels are known."""
    design = rejections.design
    coef, scale = rejections.coef, rejections.scale
    u = rejections.u
    bk = design.backend
    xp = bk.xp
    terms = loss.terms(u)
    rows_kept = levels.rows_with(~rejections.rejected)
    all_rejected = rows_kept == 0

    def refit(state: _Rescue) -> _Rescue:
        in_lost_level = xp.any(state.lost[..., None] & (levels.inside > 0), axis=1, keepdims=True)
        new = _majority_fit(design, coef, scale, in_lost_level, terms.weight / loss.peak_weight)

        after = xp.abs(standardise(design.residuals(new), scale))
        has_majority = 2 * levels.rows_with(after <= OUTLIER_CUTOFF) > levels.size
        nearer = xp.vecdot(levels.inside, after) < _NEARER * xp.vecdot(levels.inside, xp.abs(u))
        helped = has_majority | nearer | all_rejected
        harm = design.total(xp.where(in_lost_level, 0.0, loss.rho(after) - terms.rho))
        # The levels with no row left are the likely leverage points. Without any, all are suspect.
        suspect = all_rejected | ~xp.any(state.lost & all_rejected, axis=-1, keepdims=True)
        lost = state.lost & helped & ~(suspect & (harm > _MOST_HARM_TO_OTHERS))
        unfinished = xp.any(lost != state.lost, axis=-1) & xp.any(lost, axis=-1)
        return _Rescue(coef=new, lost=lost, unfinished=unfinished)

    lost = levels.found & (2 * rows_kept < levels.size)
    start = _Rescue(coef=coef, lost=lost, unfinished=xp.any(lost, axis=-1))
    last = bk.loop(lambda state: state.unfinished, refit, start)
    moved = xp.any(last.lost, axis=-1)
    return bk.choose(moved, last.coef, coef), moved


def rescue_levels(
    problem: Problem, sample: Design, fit: Solution, loss: Loss, wanted: Array, key: Array
) -> tuple[Array, Array]:
    """The (B, 1, p) coefficients with lost levels at their majority, and which fits changed."""
    bk = problem.backend
    rejections = rejections_of(problem, sample, fit)
    wanted = wanted & rejections.has_rejected_direction

    def rescued(rejections: Rejections) -> tuple[Array, Array]:
        return _rescued(find_levels(rejections, key), rejections, loss)

    unchanged = fit.coef, bk.xp.zeros_like(wanted)
    return bk.for_flagged(wanted, rescued, rejections, unchanged, rare=True)
