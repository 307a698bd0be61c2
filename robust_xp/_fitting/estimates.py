"""From solutions in the working coordinates to estimates and covariances in the user's units.

1. Make a last pass over the rows, and estimate the covariance.
2. Verify the estimating equations, and settle each fit's status.
3. Undo the whitening, the scaling and the centring.

Shapes: B fits of a batch, p coefficients. Within this file the stages lie side by side, on axis 1.
"""

from typing import NamedTuple

from robust_xp._backends import Array, fused, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._common.progress import announce
from robust_xp._common.status import Status
from robust_xp._covariance.covariance import CovarianceEstimate, CovarianceTask, ErrorChecks
from robust_xp._covariance.final_fit import FinalFit
from robust_xp._covariance.last_pass import last_pass
from robust_xp._covariance.totals import LastPass
from robust_xp._descent.state import Solution
from robust_xp._fitting.outcome import Stage
from robust_xp._fitting.plan import Plan
from robust_xp._fitting.verification import equations_hold
from robust_xp._maths.linalg import congruence, safe_sqrt
from robust_xp._preparation.basis import Basis, uncentring


def _side_by_side(solutions: tuple[Solution, ...]) -> Solution:
    xp = namespace_of(solutions[0].coef)
    return tree_map(lambda *parts: xp.concat(parts, axis=1), *solutions)


def _is_finite(stages: Solution) -> Array:
    xp = namespace_of(stages.coef)
    return xp.all(xp.isfinite(stages.coef + stages.scale[..., None]), axis=(1, 2))


def _in_user_units(
    basis: Basis, solutions: tuple[Solution, ...], stages: Solution, valid: Array
) -> tuple[Stage, ...]:
    xp, valid = namespace_of(valid), valid[:, None]
    status = xp.astype(stages.not_converged, stages.n_iter.dtype) * int(Status.MAX_ITER)
    status = xp.where(stages.exact, int(Status.EXACT_FIT), status)
    status = xp.where(valid, status, int(Status.INVALID))
    scale = xp.where(stages.exact, 0.0, stages.scale * basis.scale_unit[:, None])
    scale = xp.where(valid, scale, xp.nan)
    # Adding zero turns an aliased column's −0 into 0.
    centred = xp.where(valid[..., None], basis.centred_coef(stages.coef) + 0.0, xp.nan)
    coef = basis.uncentred(centred)
    return tuple(
        Stage(
            coef=coef[:, j, :],
            scale=scale[:, j],
            status=status[:, j],
            n_iter=stages.n_iter[:, j],
            solution=solution,
            centred_coef=centred[:, j, :],
        )
        for j, solution in enumerate(solutions)
    )


@fused
def without_errors(
    basis: Basis, solutions: tuple[Solution, ...], valid: Array
) -> tuple[Stage, ...]:
    """Step 3 alone."""
    stages = _side_by_side(solutions)
    return _in_user_units(basis, solutions, stages, valid & _is_finite(stages))


def _errors(basis: Basis, unit_cov: Array, scale: Array, valid: Array) -> tuple[Array, Array]:
    """The covariances and the standard errors."""
    xp = namespace_of(unit_cov)
    uncentred = congruence(uncentring(basis)[:, None, ...], unit_cov)
    units = scale[..., None] * (basis.y_unit[:, None] / basis.spread)[:, None, :]
    blank = (basis.aliased | ~valid[:, None])[:, None, :]
    stderr = xp.abs(units) * safe_sqrt(xp.linalg.diagonal(uncentred))
    cov = uncentred * units[..., :, None] * units[..., None, :]
    symmetric = 0.5 * (cov + xp.matrix_transpose(cov))
    return (
        xp.where(blank[..., :, None] | blank[..., None, :], xp.nan, symmetric),
        xp.where(blank, xp.nan, stderr),
    )


@fused
def _verified_stages(
    fit: FinalFit, last: LastPass, covariance: CovarianceEstimate, valid: Array, tol: float
) -> tuple[Stage, ...]:
    stages = _side_by_side(fit.stages)
    valid = valid & _is_finite(stages) & (last.totals[-1].weight[:, 0] > 0)
    if covariance.checks.clusters is not None:
        valid = valid & (covariance.checks.clusters > 1)
    unsolved = ~(equations_hold(fit, stages, last, tol) | stages.exact)
    stages = stages._replace(not_converged=stages.not_converged | unsolved)
    cov, stderr = _errors(fit.basis, covariance.matrices, stages.scale, valid)
    return tuple(
        stage._replace(
            cov=cov[:, j, ...],
            stderr=stderr[:, j, :],
            unit_cov=covariance.matrices[:, j, ...],
            totals=tree_map(lambda total: total[:, 0], last.totals[j]),
            jackknifed=None if covariance.jackknifed is None else covariance.jackknifed[j],
        )
        for j, stage in enumerate(_in_user_units(fit.basis, fit.stages, stages, valid))
    )


class Estimates(NamedTuple):
    stages: tuple[Stage, ...]
    errors: ErrorChecks


def with_errors(plan: Plan, task: CovarianceTask, valid: Array) -> Estimates:
    announce("covariance")
    last = last_pass(plan.covariance, task.problem, task.fit)
    covariance = plan.covariance.estimate(task, last)
    stages = _verified_stages(task.fit, last, covariance, valid, plan.limits.tol)
    return Estimates(stages=stages, errors=covariance.checks)
