"""Least squares: the M fit whose loss is the square, and whose scale is the residuals' deviation.

So it shares the rows, weights, absorbed effects and covariances of the robust fits that it is
compared with. The descent starts at the solution, and its first step only mends the rounding.
"""

from dataclasses import dataclass, field

from robust_xp._descent.scale_methods import ScaleMethod, StandardDeviation
from robust_xp._estimators.estimator import FitFacts
from robust_xp._estimators.m import MEstimator
from robust_xp._maths.losses import SQUARES, Loss


@dataclass(frozen=True, kw_only=True)
class LeastSquares(MEstimator):
    method = "ols"
    is_robust = False
    lacks_statistics = frozenset(
        {"rw2", "adj_rw2", "rw2_consistent", "rn2", "rn2_pvalue", "deviance", "aicr", "bicr"}
    )

    # It has no options.
    loss: Loss = field(default=SQUARES, init=False)
    scale: ScaleMethod | None = field(default=StandardDeviation(), init=False)
    first_loss: Loss | None = field(default=None, init=False)
    hmat: bool = field(default=False, init=False)

    @property
    def title(self) -> str:
        return "least squares"

    def settings(self, fit: FitFacts) -> dict[str, str]:
        return {}
