"""Least trimmed squares: the least sum of the h least squared residuals, and then reweighting."""

import math

from robust_xp._backends import Array
from robust_xp._common.progress import announce
from robust_xp._descent.concentration import TrimmedScale
from robust_xp._descent.descent import REUSE_FROM_ROWS, Solution
from robust_xp._descent.exact import confirm_exact
from robust_xp._descent.verdict import Objective
from robust_xp._estimators.searching import least_scale
from robust_xp._estimators.settings import Given, Plan
from robust_xp._maths.linalg import choose, solve_normal_equations
from robust_xp._maths.scales import standardise
from robust_xp._maths.trimming import FLAGGING, consistency, small_sample_factor, subset_size
from robust_xp._preparation.design import Design
from robust_xp._preparation.precondition import SurveyedRows
from robust_xp._preparation.problem import Problem
from robust_xp._rows.source import RowSource
from robust_xp._safeguards.distant_values import Solved


def _factor(plan: Plan, problem: Problem, n: Array, rows: Array, *, reweighted: bool) -> Array:
    """For a scale from so many of the n rows."""
    keep, p, constant = plan.estimator.keep, problem.rank[:, None], problem.spans_a_constant()
    few = small_sample_factor(n, p, constant[:, None], keep, reweighted=reweighted)
    return consistency(rows / n) * few


def lts_objective(plan: Plan, problem: Problem, n: Array) -> Objective:
    assert plan.estimator.search is not None
    size = subset_size(n, problem.rank[:, None], plan.estimator.keep)
    factor = _factor(plan, problem, n, size, reweighted=False)
    rule = TrimmedScale(problem.rounding, size=size, factor=factor)
    # Steps that reuse a Gram matrix are bold at any length, and so are checked.
    radius = math.inf if problem.source.n > REUSE_FROM_ROWS else 0.0
    return Objective(plan.estimator.search.loss, rule, radius, plan.tol, plan.max_iter)


def reweighted_stage(
    plan: Plan, problem: Problem, rows: RowSource, raw: Solution, n: Array
) -> tuple[Solution, Array]:
    """Least squares on the rows that the raw fit keeps; and how many it leaves out."""
    bk = problem.backend
    xp = bk.xp

    def kept(design: Design) -> Array:
        return FLAGGING.weight(standardise(design.residuals(raw.coef), raw.scale))

    def sizes(design: Design) -> tuple[Array, ...]:
        weight = kept(design)
        return design.gram(design.counted(weight)), design.total(weight), design.total(1 - weight)

    gram, count, left_out = rows.reduce(sizes)

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """The coefficients after it, and the sum of squares before."""

        def sums(design: Design) -> tuple[Array, Array]:
            residuals = kept(design) * design.residuals(state[0])
            return design.project(design.counted(residuals)), design.total(residuals * residuals)

        gradient, square = rows.reduce(sums)
        return state[0] + solve_normal_equations(gram, gradient, trusted=True), square

    # The later steps mend the rounding of the first.
    coef, square = bk.repeat(4 if problem.layout.single else 3, step, (raw.coef, count))
    spread, floor = xp.sqrt(square / xp.maximum(count - 1, 1.0)), problem.rounding.floor(coef)
    factor = xp.where(left_out > 0, _factor(plan, problem, n, count, reweighted=True), 1.0)
    exact = spread <= floor
    fit = raw._replace(coef=coef, scale=xp.where(exact, floor, factor * spread), exact=exact)
    return choose(raw.exact, raw, fit), left_out


def estimate_lts(plan: Plan, data: SurveyedRows, valid: Array, given: Given) -> Solved:
    solved = least_scale(plan, data, valid, lts_objective)
    if not plan.estimator.reweighted:
        return solved
    problem, (raw,) = solved.problem, solved.stages
    announce("reweighting")
    fit, left_out = reweighted_stage(plan, problem, problem.rows, raw, problem.total_count[:, None])
    fit = choose(raw.exact, raw, confirm_exact(problem, fit, left_out))
    return solved._replace(stages=(raw, fit._replace(stopped=raw.stopped)))
