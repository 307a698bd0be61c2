"""The covariance of an SMDM fit, which allows for the leverages as its scale does.

With the τ of `_descent/design_scale.py`, v = r/(τs) and M = Σw·zz′, it is

    mean(τ²ψ(v)²) / (mean τ² · (mean ψ′(v))²) · mean(w) · M⁻¹.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from robust_xp._backends import Array
from robust_xp._covariance.covariance import Covariance, CovarianceEstimate, CovarianceTask
from robust_xp._covariance.final_fit import FinalFit
from robust_xp._covariance.huber import Weighted
from robust_xp._covariance.totals import LastPass, Totals
from robust_xp._descent.design_scale import adaptive_variance, leverages_of


class _WithVariance(NamedTuple):
    grams: Any  # The sums of `Weighted`
    variance: Array  # (B, 1): the first factor of the formula


@dataclass(frozen=True, kw_only=True)
class DesignAdaptive(Weighted):
    name = "smdm"
    title = "design-adaptive"
    only_for = "smdm"

    def completed_sums(self, task: CovarianceTask, sums: Any) -> _WithVariance:
        """The leverages are those of the MM fit, and take two more passes."""
        assert task.mm_solution is not None
        problem, fit = task.problem, task.fit
        leverages = leverages_of(problem, problem.rows, fit.equations[-1].loss, task.mm_solution)
        variance = adaptive_variance(problem.rows, leverages, fit.stages[-1], fit.n)
        return _WithVariance(grams=sums, variance=variance)

    def estimate(self, task: CovarianceTask, last: LastPass) -> CovarianceEstimate:
        s_stage, final = last.sums
        sums = s_stage, self.completed_sums(task, final)
        return super().estimate(task, last._replace(sums=sums))

    def matrix(self, fit: FinalFit, stage: int, totals: Totals, sums: Any) -> Array:
        if stage == 0:
            return super().matrix(fit, stage, totals, sums)
        return (sums.variance * totals.weight / fit.n)[..., None] * sums.grams.inverted(fit)

    def of_first_stage(self) -> Covariance:
        return Weighted(small_sample=self.small_sample)
