"""An M fit at a fixed scale, from a robust start: the last stage of MM and of SMDM."""

from robust_xp._descent.driver import Solver
from robust_xp._descent.newton_step import NewtonStep
from robust_xp._descent.rows_to_fit import RowsToFit
from robust_xp._descent.scale_rules import FixedScale
from robust_xp._descent.state import Solution
from robust_xp._maths.losses import Loss
from robust_xp._preparation.sampling import sample_size

NEWTON_RADIUS = 0.04
"""A redescending loss has several roots, and M and MM are defined as the one that reweighting
reaches. Newton's method takes over only once the steps are shorter than this many scales."""
_NEAR_FROM_SAMPLES = 10
"""With so many times the rows of the search's sample, the S fit is so near the root that the
first step is Newton's."""


def m_stage(data: RowsToFit, loss: Loss, start: Solution) -> Solution:
    """An exact fit stays as it is."""
    solver = Solver(
        step=NewtonStep.for_rows(data.rows, loss),
        scale_rule=FixedScale(),
        newton_radius=NEWTON_RADIUS,
        limits=data.limits,
    )
    is_near = data.rows.n > _NEAR_FROM_SAMPLES * sample_size(start.coef.shape[-1])
    first = solver.start(
        start.coef, start.scale, data.wanted & ~start.exact, 0.0 if is_near else 1.0
    )
    end = solver.descend(data.rows, first).solution
    return end._replace(exact=start.exact, not_converged=end.not_converged | start.not_converged)
