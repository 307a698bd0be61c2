"""SMDM: an MM fit, a design-adaptive scale from its residuals, and an M fit at that scale."""

from robust_xp._backends import Array
from robust_xp._common.progress import announce
from robust_xp._descent.descent import Solution
from robust_xp._descent.design_scale import adaptation_of, design_scale
from robust_xp._estimators.mm import estimate_mm, m_stage
from robust_xp._estimators.settings import Given, Plan
from robust_xp._preparation.precondition import SurveyedRows
from robust_xp._preparation.problem import Problem
from robust_xp._rows.source import RowSource
from robust_xp._safeguards.distant_values import Solved


def adapted_stage(
    plan: Plan, problem: Problem, rows: RowSource, mm: Solution, wanted: Array
) -> Solution:
    """The D and the last M."""
    fit, floor = (
        adaptation_of(problem, rows, plan.estimator.loss, mm),
        problem.rounding.floor(mm.coef),
    )
    scale = design_scale(rows, fit, wanted & ~mm.exact, floor, plan.tol, plan.max_iter)
    exact, stopped = mm.exact | (wanted & (scale.value <= floor)), mm.stopped | scale.running
    final = m_stage(plan, rows, Solution(mm.coef, scale.value, exact, stopped, mm.n_iter), wanted)
    return final._replace(n_iter=mm.n_iter + scale.n_iter + final.n_iter)


def estimate_smdm(plan: Plan, data: SurveyedRows, valid: Array, given: Given) -> Solved:
    """The MM fit is kept beside the stages: its leverages belong to the covariance."""
    solved = estimate_mm(plan, data, valid, given)
    problem, (s, mm) = solved.problem, solved.stages
    announce("design-adaptive scale")
    final = adapted_stage(plan, problem, problem.rows, mm, valid[:, None])
    return solved._replace(stages=(s, final), mm_solution=mm)
