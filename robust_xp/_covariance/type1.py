"""Huber's Type I covariance, K²A/m² · (X′X)⁻¹, with the terms of `huber.py`.

X′X includes the rows that the fit rejects. If those are leverage points the errors are too small,
so they are compared with the errors that X′X without those rows would give.

Shapes: B fits of a batch, p coefficients.
"""

from dataclasses import dataclass
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._covariance.covariance import (
    Covariance,
    CovarianceEstimate,
    CovarianceTask,
    ErrorChecks,
    Inverted,
    inverse_of_sum,
)
from robust_xp._covariance.final_fit import FinalFit, FittedBlock
from robust_xp._covariance.huber import Grams, HuberTerms
from robust_xp._covariance.totals import LastPass, Totals
from robust_xp._maths.linalg import congruence, inverse, ridged
from robust_xp._maths.scales import OUTLIER_CUTOFF
from robust_xp._preparation.basis import uncentring
from robust_xp._preparation.precondition import whiten_all_rows


class _Inliers(NamedTuple):
    gram: Array  # (B, p, p)
    n: Array  # (B, 1)


class _MeanGram(NamedTuple):
    """X′X/n of all the rows, including any set aside as too distant. Each is (B, p, p)."""

    whiten: Array  # The whitening under which it is the identity
    measured: Array | None = None  # What it is under that whitening, if the rows were read again
    squared: Array | None = None  # The same with the squares of the case weights


def _mean_gram(task: CovarianceTask) -> _MeanGram:
    problem, layout = task.problem, task.problem.layout
    whiten = whiten_all_rows(task.without_derivatives or problem)
    # Derivatives need it as a function of the rows, and float32 for its last digits. With absorbed
    # effects, the whitening is that of other weights.
    read_again = task.without_derivatives or task.robustly_centred or layout.single
    if not (read_again or layout.case_weights):
        return _MeanGram(whiten=whiten)
    whitened, squared = problem.in_basis(problem.basis._replace(whiten=whiten, hat=None)), None
    if layout.case_weights:
        total = whitened.rows.reduce(
            lambda design: design.gram(design.counted(design.counted(design.ones())))
        )
        squared = total[:, 0, ...] / problem.total_count[:, None, None]
    return _MeanGram(whiten=whiten, measured=whitened.mean_gram(), squared=squared)


def _inverses(fit: FinalFit, gram: _MeanGram) -> tuple[Array, Array]:
    """For the centred and scaled columns: (X′X)⁻¹, and the same allowing for any case weights."""
    n, unwhiten = fit.n[..., None], namespace_of(fit.n).matrix_transpose(gram.whiten)
    if gram.measured is None:
        plain = unwhiten @ gram.whiten / n
        return plain, plain
    whitened = inverse(ridged(gram.measured, 0.0), fit.basis.aliased)
    plain = congruence(unwhiten, whitened) / n
    if gram.squared is None:
        return plain, plain
    return plain, congruence(unwhiten, congruence(whitened, gram.squared)) / n


def _error_ratio(fit: FinalFit, with_all: Array, inliers: _Inliers) -> Array:
    """(B,): the most times that an error from the inverse `with_all` rows is too small."""
    bk, basis = backend_of(with_all), fit.basis
    xp = bk.xp
    with_inliers = congruence(xp.matrix_transpose(basis.whiten), inverse_of_sum(fit, inliers.gram))
    to_user = uncentring(basis)
    ratio = xp.vecdot(to_user @ with_inliers, to_user) / xp.vecdot(to_user @ with_all, to_user)
    ratio = bk.autodiff.stop_gradient(ratio * (inliers.n / fit.n))
    return xp.sqrt(xp.max(xp.where(basis.aliased | fit.stages[-1].exact, 1.0, ratio), axis=-1))


class _OfResample(Covariance):
    """The whitening does not have the X′X of a resample, so it is summed."""

    def sums(self, block: FittedBlock, stage: int) -> Grams:
        return Grams.under(block, block.design.ones())

    def matrix(self, fit: FinalFit, stage: int, totals: Totals, sums: Grams) -> Array:
        return HuberTerms.of(fit, stage, totals).type1_factor[..., None] * sums.inverted(fit)


@dataclass(frozen=True, kw_only=True)
class Type1(Covariance):
    name = "type1"
    title = "Huber type I"
    inverts = Inverted.GRAM

    def sums(self, block: FittedBlock, stage: int) -> None:
        """The whitening has X′X already."""

    def check_sums(self, block: FittedBlock) -> _Inliers:
        u, xp = block.terms[-1].u, block.xp
        is_inlier = xp.astype(xp.abs(u) <= OUTLIER_CUTOFF, u.dtype)
        return _Inliers(gram=block.gram(is_inlier), n=block.design.total(is_inlier))

    def scaled_matrix(self, fit: FinalFit, stage: int, totals: Totals, sums: Array) -> Array:
        return HuberTerms.of(fit, stage, totals).type1_factor[..., None] * sums

    def unchecked_matrix(self, task: CovarianceTask) -> Array:
        return _OfResample().unchecked_matrix(task)

    def estimate(self, task: CovarianceTask, last: LastPass) -> CovarianceEstimate:
        if task.robustly_centred is not None:  # Outliers have moved the means of the levels, too.
            fit = task.fit
            inliers = task.robustly_centred.rows.reduce(
                lambda design: self.check_sums(FittedBlock(design, fit))
            )
            last = last._replace(check_sums=inliers)
        return self._from_gram(task.fit, last, _mean_gram(task))

    @fused
    def _from_gram(self, fit: FinalFit, last: LastPass, gram: _MeanGram) -> CovarianceEstimate:
        plain, allowing_for_weights = _inverses(fit, gram)
        return CovarianceEstimate(
            matrices=self.matrices(
                fit, last._replace(sums=(allowing_for_weights,) * len(last.sums))
            ),
            checks=ErrorChecks(type1_error_ratio=_error_ratio(fit, plain, last.check_sums)),
        )
