"""M-estimation: from least squares, update scale and coefficients until both stand still."""

import functools

from robust_xp._backends import Array
from robust_xp._common.progress import announce
from robust_xp._descent.descent import Descent, begin, descend
from robust_xp._descent.exact import confirm_exact
from robust_xp._descent.m_scales import SCALE_METHODS, MScale
from robust_xp._descent.scale_rules import EstimatedScale, ScaleRule
from robust_xp._descent.verdict import Objective
from robust_xp._estimators.settings import Given, Plan
from robust_xp._estimators.starts import working_start
from robust_xp._maths.linalg import choose
from robust_xp._maths.losses import Loss
from robust_xp._preparation.design import Design
from robust_xp._preparation.precondition import SurveyedRows, precondition
from robust_xp._preparation.problem import Problem
from robust_xp._preparation.rare_rows import sample_of
from robust_xp._safeguards.distant_values import Solved, with_fences_if_needed
from robust_xp._safeguards.lost_levels import rescue_levels

ROOT_RADIUS = 0.04
"""A redescending loss has several roots, and M and MM are defined as the one that reweighting
reaches. Newton's method takes over only once the steps are shorter than this many scales."""
_PATIENCE = {True: 10, False: 200}
"""The steps after which a swinging scale is damped: soon if the loss is convex and has one root."""
_STEPS_BETWEEN_RESCUES = 20
"""A lost level can drift for ever on the rounding errors of its column, so descents pause."""
_MOST_RESCUES = 10
"""Each brings a level back by the digits of the precision: from 1e38, float32 needs five."""


def m_objective(plan: Plan, loss: Loss, method: MScale | None, problem: Problem) -> Objective:
    if method is None:
        return Objective(loss, ScaleRule(), ROOT_RADIUS / 2, plan.tol, plan.max_iter)
    # A median of few residuals has corners, and with them roots that Newton would confuse.
    radius = 0.0 if problem.sample_is_whole and not loss.convex else ROOT_RADIUS / 2
    rule = EstimatedScale(method, problem.rounding, _PATIENCE[loss.convex])
    return Objective(loss, rule, radius, plan.tol, plan.max_iter)


def scale_method(plan: Plan, loss: Loss, mass: Array, freedom: Array) -> MScale | None:
    name = plan.estimator.scale
    return MScale(name, loss, mass, freedom) if name in SCALE_METHODS else None


def _alternate(
    problem: Problem, levels: Design, objective: Objective, start: Descent, key: Array
) -> Descent:
    """Descend, and go on from its majority whenever a level has lost most of its rows."""
    bk = problem.backend
    xp = bk.xp
    rows = problem.rows
    if objective.loss.convex:
        return descend(rows, objective, start)

    def unfinished(state: tuple[Descent, Array]) -> Array:
        return state[0].progress.running & (state[0].progress.n_iter < objective.max_iter)

    def step(state: tuple[Descent, Array]) -> tuple[Descent, Array]:
        before, rescues = state
        now = descend(rows, objective, before, before.progress.n_iter + _STEPS_BETWEEN_RESCUES)
        n_iter = now.progress.n_iter
        wanted = before.progress.running & (n_iter < objective.max_iter) & (rescues < _MOST_RESCUES)
        coef, moved = rescue_levels(
            problem, levels, now.solution, objective.loss, wanted[:, 0], key
        )
        if bk.maybe(moved, wait=False):
            again = begin(rows, coef, now.scale.value, moved[:, None], 1.0)
            now = choose(
                moved, again._replace(progress=again.progress._replace(n_iter=n_iter)), now
            )
        return now, rescues + xp.astype(moved[:, None], rescues.dtype)

    return bk.loop(unfinished, step, (start, start.progress.n_iter), eagerly=True)[0]


def _attempt(plan: Plan, data: SurveyedRows, given: Given, fence: Array, wanted: Array) -> Solved:
    estimator = plan.estimator
    problem, least_squares = precondition(data, fence)
    xp = problem.backend.xp
    basis = problem.basis
    levels = sample_of(problem, data.sample, data.key).level_design
    coef = working_start(given.start, basis, least_squares)
    if estimator.hmat:
        problem = problem.with_leverage()

    mass, freedom = problem.total_count[:, None], problem.residual_df[:, None]
    losses = [loss for loss in (estimator.first_loss, estimator.loss) if loss is not None]
    if (method := scale_method(plan, losses[0], mass, freedom)) is None:
        scale = (given.scale / basis.scale_unit)[:, None]
    else:
        floor = problem.rounding.floor(coef)
        scale = xp.maximum(method.estimate(problem.rows, coef, None, floor), floor)

    n_iter = 0
    for loss in losses:
        announce(f"{loss.name} loss")
        method = scale_method(plan, loss, mass, freedom)
        objective = m_objective(plan, loss, method, problem)
        start = begin(problem.rows, coef, scale, wanted[:, None], 1.0)
        solution = _alternate(problem, levels, objective, start, data.key).solution
        coef, scale, n_iter = solution.coef, solution.scale, n_iter + solution.n_iter
    solution = solution._replace(n_iter=n_iter)
    if method is not None:
        solution = confirm_exact(problem, solution, method.exact_allowance)
    return Solved(problem, (solution,), levels, xp.zeros_like(wanted))


def estimate_m(plan: Plan, data: SurveyedRows, valid: Array, given: Given) -> Solved:
    attempt = functools.partial(_attempt, plan, data, given)
    if plan.estimator.loss.rejects and plan.estimator.first_loss is None:
        return with_fences_if_needed(data, attempt, valid, None)
    plain = data.located.basis
    return attempt(plain.fence, valid)._replace(set_aside=plain.aliased)
