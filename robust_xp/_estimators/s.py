"""S-estimation: the coefficients whose residuals have the least scale, Σχ(r/s) = (n − p)B."""

from robust_xp._backends import Array
from robust_xp._descent.scale_rules import SolvedScale
from robust_xp._descent.verdict import Objective
from robust_xp._estimators.searching import least_scale
from robust_xp._estimators.settings import Given, Plan
from robust_xp._maths.scales import scale_target
from robust_xp._preparation.precondition import SurveyedRows
from robust_xp._preparation.problem import Problem
from robust_xp._safeguards.distant_values import Solved
from robust_xp._safeguards.level_moves import TIE

S_RADIUS = 0.3
"""Any optimum of the S objective will do, so Newton's method may take over early."""


def s_objective(plan: Plan, problem: Problem, n: Array) -> Objective:
    loss = plan.estimator.s_loss
    assert loss is not None
    target = scale_target(loss, n - problem.rank[:, None])
    rule = SolvedScale(problem.rounding, tie=3 * TIE, target=target)
    return Objective(loss, rule, S_RADIUS, plan.tol, plan.max_iter)


def estimate_s(plan: Plan, data: SurveyedRows, valid: Array, given: Given) -> Solved:
    return least_scale(plan, data, valid, s_objective, given.start)
