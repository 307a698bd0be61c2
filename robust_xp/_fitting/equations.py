"""Before a fit is called converged, its equations are tried on the data as given."""

from robust_xp._backends import backend_of, namespace_of
from robust_xp._covariance.last_pass import Sums
from robust_xp._descent.descent import Solution
from robust_xp._estimators.settings import Plan
from robust_xp._maths.scales import scale_target
from robust_xp._preparation.basis import Basis, rank_tolerance
from robust_xp._preparation.problem import Size

_MARGIN = 100
"""The tolerance and the floor of rounding are estimates, of errors in other units than these."""


def checked(plan: Plan, basis: Basis, size: Size, stages: Solution, sums: Sums) -> Solution:
    """The (B, stages) solutions, marked as stopped from the first whose equations do not hold.

    The scores are over the user's own columns, aliased ones included, so they show a direction
    that the working basis has lost, and a clipped value that has weight.
    """
    xp, n, estimator = namespace_of(size.total_count), size.total_count[:, None], plan.estimator
    slack = (_MARGIN * n) * (plan.tol + basis.rounding.floor(stages.coef) / stages.scale)
    # An aliased column may differ from its relation by the tolerance of rank.
    allowed = slack[..., None] + (_MARGIN * rank_tolerance(n) * n * basis.size)[:, None, :]
    if basis.stored_rounding is not None:
        noise = xp.sum(basis.stored_noise(backend_of(n).eye(basis.size.shape[-1], n)), axis=-1)
        allowed = allowed + xp.where(basis.aliased, _MARGIN * n * noise[:, None], 0.0)[:, None, :]
    scores = xp.abs(sums.raw_scores)
    holds = xp.all(scores <= max(estimator.loss.peak_weight, 1.0) * allowed, axis=-1)
    if estimator.method == "lts":  # The raw fit's subset is known only to its descent.
        holds = holds[:, -1:] | estimator.is_raw
    if estimator.s_loss is not None:
        target = scale_target(estimator.s_loss, size.total_count - size.rank)[:, None]
        solved = xp.abs(sums.stages[0].totals.rho - target) <= slack[:, :1]
        holds = holds & holds[:, :1] & solved
    return stages._replace(stopped=stages.stopped | ~(holds | stages.exact))
