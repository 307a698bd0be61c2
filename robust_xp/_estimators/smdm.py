"""SMDM (Koller and Stahel 2011), which stays efficient with few rows per coefficient.

1. S and M: an MM fit.
2. D: the design-adaptive scale of its residuals (`_descent/design_scale.py`).
3. M: hold that scale, and descend again.
"""

from dataclasses import dataclass

from robust_xp._backends import Array
from robust_xp._common.progress import announce
from robust_xp._covariance.final_fit import Equations
from robust_xp._descent.design_scale import design_scale, leverages_of
from robust_xp._descent.rows_to_fit import RowsToFit
from robust_xp._descent.solved import Solved
from robust_xp._descent.state import Solution
from robust_xp._descent.task import Task
from robust_xp._estimators.m_stage import m_stage
from robust_xp._estimators.s import StartingWithS

_FEW_ROWS_PER_COEFFICIENT = 2
"""With no more than so many, even this scale is far too small."""


@dataclass(frozen=True, kw_only=True)
class SMDMEstimator(StartingWithS):
    method = "smdm"
    reports_rival = True

    @property
    def equations(self) -> tuple[Equations, ...]:
        return self.s_equations, Equations(loss=self.loss)

    def later_stages(self, data: RowsToFit, first: Solution) -> tuple[Solution, ...]:
        announce("M stage")
        mm = m_stage(data, self.loss, first)

        announce("design-adaptive scale")
        leverages = leverages_of(data.problem, data.rows, self.loss, mm)
        floor = data.problem.rounding.floor(mm.coef)
        scale = design_scale(data.rows, leverages, data.wanted & ~mm.exact, floor, data.limits)

        start = mm._replace(
            scale=scale.value,
            exact=mm.exact | (data.wanted & (scale.value <= floor)),
            not_converged=mm.not_converged | scale.running,
        )
        final = m_stage(data, self.loss, start)
        return mm, final._replace(n_iter=mm.n_iter + scale.n_iter + final.n_iter)

    def solve(self, task: Task) -> Solved:
        """The MM fit is not reported, but its leverages belong to the covariance."""
        solved = super().solve(task)
        s, mm, final = solved.stages
        return solved._replace(stages=(s, final), mm_solution=mm)

    def has_few_rows(self, n: Array, p: Array) -> Array | None:
        return n < _FEW_ROWS_PER_COEFFICIENT * p + 0.5 if self.rejects_readily else None
