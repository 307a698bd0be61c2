"""Before a fit is called converged, its estimating equations are tried on the data as given.

The scores Σψ(u)x are taken over the user's own columns x, aliased ones included. So they show a
direction that the working coordinates have lost, and a clipped value that has weight.

Shapes: B fits of a batch, p coefficients.
"""

from robust_xp._backends import Array, backend_of
from robust_xp._covariance.final_fit import FinalFit
from robust_xp._covariance.totals import LastPass
from robust_xp._descent.state import Solution
from robust_xp._maths.scales import scale_target
from robust_xp._preparation.basis import rank_tolerance

_MARGIN = 100
"""The tolerance and the rounding error are only estimates, and of errors in other units."""


def _allowed_scores(fit: FinalFit, allowed_sum: Array) -> Array:
    """(B, stages, p). An aliased column obeys its relation only to the tolerance of rank."""
    bk, basis, n = backend_of(fit.n), fit.basis, fit.n
    xp = bk.xp
    allowed = (
        allowed_sum[..., None] + (_MARGIN * rank_tolerance(n) * n * basis.raw_size)[:, None, :]
    )
    if basis.stored_rounding is not None:
        noise = xp.sum(basis.stored_noise(bk.eye(basis.raw_size.shape[-1], n)), axis=-1)
        allowed = allowed + xp.where(basis.aliased, _MARGIN * n * noise[:, None], 0.0)[:, None, :]
    return max(fit.equations[-1].loss.peak_weight, 1.0) * allowed


def equations_hold(fit: FinalFit, stages: Solution, last: LastPass, tol: float) -> Array:
    """(B, stages), for the `stages` side by side. A stage fails if one before it does."""
    xp = backend_of(fit.n).xp
    allowed_sum = (_MARGIN * fit.n) * (tol + fit.basis.rounding.floor(stages.coef) / stages.scale)
    scores_vanish = xp.all(xp.abs(last.scores) <= _allowed_scores(fit, allowed_sum), axis=-1)
    holds, found = xp.ones_like(scores_vanish[:, :1]), []
    for stage, equations in enumerate(fit.equations):
        own = slice(stage, stage + 1)
        if equations.exist:
            holds = holds & scores_vanish[:, own]
        if equations.solves_scale:
            excess = last.totals[stage].rho - scale_target(equations.loss, fit.n - fit.p)
            holds = holds & (xp.abs(excess) <= allowed_sum[:, own])
        found.append(holds)
    return xp.concat(found, axis=1)
