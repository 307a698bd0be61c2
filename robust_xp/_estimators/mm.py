"""MM-estimation: an S fit for robustness, then an M fit at its scale for efficiency."""

from robust_xp._backends import Array
from robust_xp._common.progress import announce
from robust_xp._descent.descent import Solution, begin, descend
from robust_xp._descent.scale_rules import ScaleRule
from robust_xp._descent.verdict import Objective
from robust_xp._estimators.m import ROOT_RADIUS
from robust_xp._estimators.s import estimate_s
from robust_xp._estimators.settings import Given, Plan
from robust_xp._preparation.precondition import SurveyedRows
from robust_xp._preparation.sampling import sample_size
from robust_xp._rows.source import RowSource
from robust_xp._safeguards.distant_values import Solved

_NEAR_FROM_ROWS = 10
"""With this many times the search's sample, the S estimate is a Newton step from the answer."""


def m_stage(plan: Plan, rows: RowSource, s: Solution, wanted: Array) -> Solution:
    """Hold the S scale fixed, and descend from the S coefficients."""
    objective = Objective(plan.estimator.loss, ScaleRule(), ROOT_RADIUS, plan.tol, plan.max_iter)
    near = rows.n > _NEAR_FROM_ROWS * sample_size(s.coef.shape[-1])
    start = begin(rows, s.coef, s.scale, wanted & ~s.exact, 0.0 if near else 1.0)
    mm = descend(rows, objective, start).solution
    return mm._replace(exact=s.exact, stopped=mm.stopped | s.stopped)


def estimate_mm(plan: Plan, data: SurveyedRows, valid: Array, given: Given) -> Solved:
    """Both stages are kept: the covariance needs the S residuals for the error of the scale."""
    solved = estimate_s(plan, data, valid, given)
    problem, (s,) = solved.problem, solved.stages
    announce("M stage")
    mm = m_stage(plan, problem.rows, s, valid[:, None])
    return solved._replace(stages=(s, mm))
