"""MM-estimation: an S fit for robustness, then an M fit at its scale for efficiency.

1. Fit S.
2. Hold its scale, and descend from its coefficients with the efficient loss.

Both stages are kept: a sandwich needs the S residuals for the error of the scale.
"""

from dataclasses import dataclass

from robust_xp._common.progress import announce
from robust_xp._covariance.final_fit import Equations
from robust_xp._descent.rows_to_fit import RowsToFit
from robust_xp._descent.state import Solution
from robust_xp._estimators.m_stage import m_stage
from robust_xp._estimators.s import StartingWithS


@dataclass(frozen=True, kw_only=True)
class MMEstimator(StartingWithS):
    method = "mm"
    has_fast_bootstrap = True
    reports_rival = True

    @property
    def equations(self) -> tuple[Equations, ...]:
        return self.s_equations, Equations(loss=self.loss, has_s_scale=True)

    def later_stages(self, data: RowsToFit, first: Solution) -> tuple[Solution, ...]:
        announce("M stage")
        return (m_stage(data, self.loss, first),)
