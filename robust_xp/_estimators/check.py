"""Before a fit is called converged, its equations are tried on the data as given."""

from .._kernels.basis import rank_tolerance
from .._kernels.scales import scale_target
from .._solvers.problem import Problem
from .._solvers.settle import Solution
from .plan import Plan
from .sums import Sums

_MARGIN = 100
"""The tolerance and the floor of rounding are estimates, of errors in other units than these."""


def checked(
    plan: Plan, problem: Problem, stages: tuple[Solution, ...], sums: Sums
) -> tuple[Solution, ...]:
    """The stages, marked as stopped from the first whose equations do not hold.

    The scores are over the user's own columns, aliased ones included, so they show a direction
    that the working basis has lost, and a clipped value that has weight.
    """
    bk, basis, search = problem.backend, problem.basis, plan.estimator.search
    xp, n = bk.xp, problem.mass[:, None]
    rows = n if sums.precision is None else xp.maximum(n, sums.precision)
    results: list[Solution] = []
    failed = xp.zeros_like(stages[0].exact)
    for loss, stage, found in zip(plan.estimator.stage_losses, stages, sums.stages, strict=True):
        slack = _MARGIN * (plan.tol + basis.noise_floor(stage.coef) / stage.scale)
        allowed = (slack + _MARGIN * rank_tolerance(n) * basis.size) * (rows * loss.peak_weight)
        holds = xp.all(xp.abs(found.raw_score / basis.spread) <= allowed, axis=-1, keepdims=True)
        if search is not None and not results:
            excess = found.totals.rho - scale_target(loss, problem.freedom)[:, None]
            holds = holds & (xp.abs(excess) <= slack * n)
        failed = failed | ~(holds | stage.exact)
        results.append(stage._replace(stopped=stage.stopped | failed))
    return tuple(results)
