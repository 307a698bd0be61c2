"""What the covariances share that invert the curvature of the loss, W = Σψ′(u)·zz′."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from robust_xp._backends import Array
from robust_xp._covariance.covariance import (
    Covariance,
    CovarianceEstimate,
    CovarianceTask,
    Inverted,
)
from robust_xp._covariance.final_fit import FittedBlock
from robust_xp._covariance.flat_directions import find_flatness
from robust_xp._covariance.totals import LastPass


class CheckSums(NamedTuple):
    weighted_gram: Array  # (B, p, p): M = Σw·zz′, for B fits and p coefficients
    lengths: tuple[Array, ...] = ()  # For a sandwich: what bounds the leverages


@dataclass(frozen=True, kw_only=True)
class CurvatureCovariance(Covariance):
    """Its `sums` must be a named tuple with W as the field `curvature`.

    If W is flat in some direction it is made invertible, and the errors that this affects are NaN.
    """

    inverts: ClassVar[Inverted | None] = Inverted.CURVATURE

    def check_sums(self, block: FittedBlock) -> CheckSums:
        gram = block.gram(block.terms[-1].gram_weight)
        return CheckSums(weighted_gram=block.design.backend.autodiff.stop_gradient(gram))

    def estimate(self, task: CovarianceTask, last: LastPass) -> CovarianceEstimate:
        *earlier, sums = last.sums
        mean_slope = (last.totals[-1].slope / last.totals[-1].weight)[:, 0]
        flatness = find_flatness(
            task.fit.basis,
            sums.curvature,
            last.check_sums.weighted_gram,
            mean_slope,
            task.has_errors,
        )
        sums = sums._replace(curvature=sums.curvature + flatness.filling)
        found = self.estimate_with_inverse(task, last._replace(sums=(*earlier, sums)))
        return found._replace(checks=found.checks._replace(flat=flatness.lost))

    def estimate_with_inverse(self, task: CovarianceTask, last: LastPass) -> CovarianceEstimate:
        """`estimate`, once W has an inverse."""
        return super().estimate(task, last)
