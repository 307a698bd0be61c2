"""The descent on slopes and effects together."""

import functools
from typing import Any

from robust_xp._backends import Array, backend_of
from robust_xp._descent.descent import Descent, Solution, begin, descend
from robust_xp._descent.scale_rules import EstimatedScale, Move, Scale, ScaleRule
from robust_xp._descent.verdict import Objective
from robust_xp._estimators.m import ROOT_RADIUS
from robust_xp._estimators.settings import Plan
from robust_xp._maths.linalg import choose, product
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import standardise
from robust_xp._panel.factors import Factor, less, ratio
from robust_xp._panel.moves import moved_levels
from robust_xp._panel.panel import Panel
from robust_xp._panel.scale import PanelRounding, PanelScale
from robust_xp._panel.solver import Slopes, Solved, fit_series, solve

_REACH = 0.1
"""How far a level is probed, in tuning constants. Only reweighting may take it further."""
_SMALL_LEVELS = 50
"""Levels of fewer rows, on average, may each have a curvature of either sign."""
_STEP_ACCURACY = 0.01
"""A step's equations are solved to this share of its length; the next step mends the rest."""
_PATIENCE, _HELD_AFTER = 15, 50
"""Steps after which a swinging scale is damped, and after which it is held. A level with two roots
may jump from one to the other and back as the scale follows it."""
_FIRST_STEPS = 4
"""Most levels that are to move show it after so many, and the descent need not finish twice."""
_MOST_MOVES = 5
"""Rounds of moving levels to their medians. The scale follows them, so they might never end."""


class _SettlingScale(EstimatedScale):
    def update(self, scale: Scale, move: Move, measured: tuple) -> tuple[Scale, Array]:
        found, exact = super().update(scale, move, measured)
        # One that is on its way to zero goes on.
        held = (move.n_iter > _HELD_AFTER) & (found.value > 0.9 * scale.value)
        return choose(held, scale, found), exact


def small_factors(panel: Panel) -> list[int]:
    """The places of the main factor, and of others with small levels."""
    n = panel.y.shape[-1]
    return [at for at, own in enumerate(panel.factors) if at == 0 or _SMALL_LEVELS * own.size > n]


def _safe_blend(panel: Panel, loss: Loss, factor: Factor, u: Array, rows: tuple) -> Array:
    """For each row, how far from Newton's curvature towards reweighting's its level must go.

    Among thousands of levels some are near a saddle, where Newton's step is wild and reweighting
    crawls. So each level's Σψ is also taken a little way downhill, and the step is to the root of
    the parabola that this gives.
    """
    xp = factor.backend.xp
    pull, weight, slope = map(factor.collect, rows)
    reach = _REACH * loss.corners[0]
    if panel.sqrt_weights is not None:
        mass = factor.collect(panel.counts)
        reach = reach * xp.sqrt(ratio(mass, factor.collect(panel.precise(panel.counts))))
    probe = xp.where(pull < 0, -1.0, xp.ones_like(pull)) * reach
    there = u - panel.rooted(factor.spread(probe))
    there = factor.collect(panel.rooted(panel.counts * loss.weight(there) * there))
    bending = xp.maximum(ratio((pull - there) * probe, probe * probe) - slope, 0.0)
    steep = ratio(xp.abs(pull), xp.abs(probe))
    wanted = xp.maximum(0.5 * (xp.abs(slope) + xp.sqrt(slope * slope + 4 * bending * steep)), steep)
    return factor.spread(xp.minimum(ratio(wanted - slope, weight - slope), 1.0))


def _step(panel: Panel, far: Array, *equations: Any) -> Solved:
    """`solve`, with X swept anew where rows with weight lie `far` out in it.

    Effects may explain that, as for a code in most rows of a level, and would take all the digits.
    """
    bk = backend_of(far)
    xp = bk.xp
    guide = equations[2]
    if not bk.maybe(far):
        return solve(panel.terms, *equations)
    z = xp.broadcast_to(panel.z, (far.shape[0], *panel.z.shape[1:]))

    def swept() -> tuple[Array, tuple[Array, ...]]:
        effects = fit_series(panel.factors, z, guide).coef
        return less(panel.factors, z, effects), effects

    none = tuple(bk.full((*z.shape[:2], factor.size), 0.0, z) for factor in panel.factors)
    within, taken = bk.when(far, swept, (z, none), rare=True)
    found = solve((*panel.factors, Slopes(within)), *equations)
    *effects, slopes = found.coef
    effects = [own - product(slopes, lost) for own, lost in zip(effects, taken, strict=True)]
    return found._replace(coef=(*effects, slopes))


def _equations(
    loss: Loss, now: Descent, small: list[int], panel: Panel, coef: Array, reach: Array
) -> tuple:
    """Each row's curvature, pull and robust weight; and the sums that a step is judged by."""
    bk = backend_of(coef)
    xp = bk.xp
    blend = now.progress.blend
    u = standardise(panel.residuals(coef), now.scale.value)
    rho, weight, slope = loss.terms(u)
    counted = panel.counts * weight
    psi = counted * u
    pull, guide = panel.rooted(psi), panel.precise(counted)
    curvature = guide
    if bk.maybe(blend < 1, wait=False):
        # A trace of reweighting holds still the levels whose loss is flat.
        blend = xp.maximum(blend, bk.eps(u) ** 0.4)[..., None]
        slope = panel.precise(panel.counts * slope)
        for at in small:
            needed = _safe_blend(panel, loss, panel.factors[at], u, (pull, guide, slope))
            blend = xp.maximum(blend, needed)
        curvature = slope + blend * (guide - slope)
    distance = xp.vecdot(guide, reach) - bk.eps(u) ** -0.25 * xp.sum(guide, axis=-1)
    sums = xp.vecdot(rho, panel.counts), xp.sum(counted, axis=-1), xp.vecdot(psi, u), distance
    return (curvature, pull, guide), sums


def _propose(panel: Panel, loss: Loss, reach: Array, now: Descent) -> tuple[Array, Move, None]:
    bk = backend_of(now.coef)
    xp = bk.xp
    before = now.progress
    scale = now.scale.value
    small = small_factors(panel)
    work = functools.partial(_equations, loss, now, small)
    # The levels of the other factors lie across the blocks.
    rows, sums = (
        work(panel, now.coef, reach) if small[1:] else panel.over_blocks(work, now.coef, reach)
    )
    rho, mass, psi_u, distance = sums
    size = xp.where(before.running, bk.eps(mass) ** 0.4 * mass, xp.inf)
    found = _step(panel, (distance > 0) & before.running, *rows, size, _STEP_ACCURACY)
    stride = xp.where(found.indefinite & (before.blend < 1), xp.nan, xp.ones_like(scale))
    size = stride * xp.sqrt(xp.abs(found.explained) / mass)
    slopes = xp.sum(xp.abs(panel.split(now.coef)[-1]), axis=-1)
    move = Move(size, before.blend, before.n_iter + 1, rho, mass, psi_u, slopes)
    return now.coef + (stride * scale)[..., None] * xp.concat(found.coef, axis=-1), move, None


def scale_of(plan: Plan, panel: Panel, loss: Loss) -> PanelScale | None:
    """None for a fixed one."""
    estimator = plan.estimator
    if estimator.search is not None:
        return PanelScale(panel, None, estimator.search.loss)
    return None if estimator.scale == "fixed" else PanelScale(panel, estimator.scale, loss)


def converge(
    plan: Plan, panel: Panel, loss: Loss, start: tuple[Array, Array], wanted: Array, shift: Array
) -> Solution:
    """From (coefficients, scale). `shift` is what the main effects lack of the full ones."""
    bk = backend_of(wanted)
    xp = bk.xp
    rule = ScaleRule()
    if (method := scale_of(plan, panel, loss)) is not None:
        rule = _SettlingScale(method, PanelRounding(panel.basis.rounding), _PATIENCE)
    objective = Objective(loss, rule, ROOT_RADIUS, plan.tol, plan.max_iter)
    reach = xp.sum(panel.z * panel.z, axis=1, keepdims=True) / panel.z.shape[1]
    step = functools.partial(_propose, panel, loss, reach)
    first = begin(None, *start, wanted, 1.0)
    if loss.convex:
        return descend(None, objective, first, propose=step).solution

    def one_round(state: tuple[Descent, Array]) -> tuple[Descent, Array]:
        before, rounds = state
        until = xp.where(rounds == 0, _FIRST_STEPS, xp.full_like(rounds, plan.max_iter))
        now = descend(None, objective, before, until, propose=step)
        coef, moved = moved_levels(panel, loss, now.solution, shift)
        n_iter = now.progress.n_iter
        moved = moved & before.progress.running & ~now.scale.exact & (rounds < _MOST_MOVES)
        moved = moved & (n_iter < plan.max_iter)
        again = begin(None, coef, now.scale.value, moved, 1.0)
        again = again._replace(progress=again.progress._replace(n_iter=n_iter))
        return choose(moved, again, now), rounds + 1

    def unfinished(state: tuple[Descent, Array]) -> Array:
        return state[0].progress.running & (state[0].progress.n_iter < plan.max_iter)

    rounds = bk.full((), 0, wanted, bk.index_dtype)
    return bk.loop(unfinished, one_round, (first, rounds), eagerly=True)[0].solution
