"""The descent of a fit with absorbed effects: the usual driver, with the panel's step.

A loss that is not convex gives each level several roots. So the descent is restarted whenever a
level's median is clearly better than where the level rests (`moves.py`).

Shapes: B fits of a batch. The coefficients are the effects of each factor, and then the slopes.
"""

from typing import NamedTuple

from robust_xp._backends import Array, namespace_of
from robust_xp._descent.driver import Solver
from robust_xp._descent.restarts import Restarts, descend_with_restarts
from robust_xp._descent.scale_rules import FixedScale, ScaleRule
from robust_xp._descent.state import Limits, Solution
from robust_xp._estimators.m_stage import NEWTON_RADIUS
from robust_xp._maths.losses import Loss
from robust_xp._panel.moves import move_to_medians
from robust_xp._panel.panel import Panel
from robust_xp._panel.step import AbsorbedStep

_FIRST_STEPS = 4
"""Most levels that must move show it after so many, which saves finishing the descent twice."""
_MOST_MOVES = 5
"""Rounds of moving levels to their medians. The scale follows them, so they might never end."""


class Start(NamedTuple):
    coef: Array  # (B, 1, ·)
    scale: Array  # (B, 1)
    wanted: Array  # (B, 1): the fits that are to move
    main_offset: Array
    """The part of the main factor's effects that was taken out of y and X."""


def descend_with_moves(solver: Solver, panel: Panel, loss: Loss, start: Start) -> Solution:
    """`loss` is the one whose equations the effects solve."""
    first = solver.start(start.coef, start.scale, start.wanted)
    if loss.convex:
        return solver.descend(panel, first).solution
    xp = namespace_of(start.coef)

    def next_pause(n_iter: Array) -> Array:
        return xp.where(n_iter == 0, _FIRST_STEPS, xp.full_like(n_iter, solver.limits.max_iter))

    def improve(fit: Solution, wanted: Array) -> tuple[Array, Array]:
        coef, moved = move_to_medians(panel, loss, fit, start.main_offset)
        return coef, moved & wanted & ~fit.exact

    restarts = Restarts(next_pause=next_pause, improve=improve, most=_MOST_MOVES)
    return descend_with_restarts(solver, panel, first, restarts).solution


def m_descent(
    panel: Panel, loss: Loss, start: Start, limits: Limits, scale_rule: ScaleRule | None = None
) -> Solution:
    """Of slopes and effects under one loss. Without a `scale_rule` the scale is held."""
    solver = Solver(
        step=AbsorbedStep.for_panel(panel, loss),
        scale_rule=scale_rule or FixedScale(),
        newton_radius=NEWTON_RADIUS,
        limits=limits,
    )
    return descend_with_moves(solver, panel, loss, start)
