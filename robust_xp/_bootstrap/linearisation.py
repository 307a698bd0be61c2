"""How a fit answers, to first order, a change in the sums of its estimating equations.

The coefficients solve Σψ(u)z = 0, and the scale solves Σχ(v) = constant. v is u, but for the S
stage's residuals in an MM fit, and less their median for a MAD about the median. Given changes of
the two sums, Newton's step on both equations together is the response.

Shapes: B fits of a batch, T replicates of each, p coefficients, m rows of a block.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._bootstrap.replicates import Resampler
from robust_xp._bootstrap.residuals import of_block
from robust_xp._covariance.density import Window, density_window, error_terms
from robust_xp._covariance.flat_directions import MOST_FLAT_SHARE, find_flatness
from robust_xp._descent.quantiles import median_residual
from robust_xp._descent.scale_methods import MadAboutMedian, MScale, ScaleMethod
from robust_xp._descent.state import Solution
from robust_xp._estimators.estimator import Estimator
from robust_xp._maths.linalg import apply, inverse, ridged
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import standardise
from robust_xp._maths.tuning import NORMAL_MAD
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem


class LinearTerms(NamedTuple):
    """Each (B, 1, m)."""

    u: Array
    psi: Array
    weight: Array  # w(u); one for the median loss
    slope: Array  # ψ′(u)
    v: Array
    chi: Array
    chi_slope: Array  # χ′(v)


class FitPoint(NamedTuple):
    """The fit at which the equations are linearised."""

    loss: Loss
    scale_method: ScaleMethod | None  # None takes the scale as known.
    coef: Array  # (B, 1, p)
    s_coef: Array | None  # Those of the S stage, if it defines the scale
    scale: Array  # (B, 1)
    density: Window | None  # For the median loss
    bandwidth: Array  # (B, 1, 1), for a MAD: half the width over which its step of χ is spread
    median: Array  # (B, 1, 1): the u that a MAD is taken about
    median_effect: Array  # (B, 1, 1): how a MAD's Σχ changes with the count above that median

    def _scale_terms(self, design: Design, u: Array) -> tuple[Array, Array, Array]:
        """v, χ(v) and χ′(v)."""
        bk = backend_of(u)
        xp = bk.xp
        if self.scale_method is None:
            return u, xp.zeros_like(u), xp.zeros_like(u)
        if isinstance(self.scale_method, MScale):
            v = u if self.s_coef is None else standardise(design.residuals(self.s_coef), self.scale)
            chi, weight, _ = self.scale_method.loss.terms(v)
            return v, chi, weight * v
        v = u - self.median
        beyond = xp.abs(v) - NORMAL_MAD
        rounding = bk.eps(u) ** 0.5  # The middle row itself is on the step of χ.
        above_median = xp.astype(v > rounding, u.dtype)
        chi = xp.astype(beyond > rounding, u.dtype) - self.median_effect * above_median
        density = xp.astype(xp.abs(beyond) < self.bandwidth, u.dtype) / (2 * self.bandwidth)
        return v, chi, xp.copysign(density, v)

    def terms(self, design: Design) -> LinearTerms:
        u = standardise(design.residuals(self.coef), self.scale)
        own = error_terms(self.loss, u, design.leverage_factor, self.density)
        v, chi, chi_slope = self._scale_terms(design, u)
        return LinearTerms(
            u=u,
            psi=own.weight * u,
            weight=own.gram_weight,
            slope=own.slope,
            v=v,
            chi=chi,
            chi_slope=chi_slope,
        )


class Linearisation(NamedTuple):
    point: FitPoint
    bread: Array  # (B, p, p): the inverse of Σψ′(u)·zz′
    weighted_gram: Array  # (B, p, p): Σw·zz′
    mean_chi: Array  # (B, 1)
    coef_by_scale: Array  # (B, p): the fall of the coefficients as log s rises
    chi_by_coef: Array  # (B, p): the fall of Σχ as the coefficients rise
    chi_by_scale: Array  # (B, 1): the fall of Σχ as log s rises, and the coefficients follow
    flat: Array  # (B, p): the coefficients along which the loss does not curve

    def response(self, score: Array, chi: Array) -> tuple[Array, Array]:
        """The changes of coefficients and scale, in scales, from (B, T, p) Σψz and (B, T) Σχ."""
        at_fixed_scale = score @ self.bread
        chi = chi - namespace_of(score).vecdot(at_fixed_scale, self.chi_by_coef[:, None, :])
        of_scale = chi / self.chi_by_scale
        return at_fixed_scale - of_scale[..., None] * self.coef_by_scale[:, None, :], of_scale


def _about_the_median(problem: Problem, point: FitPoint) -> FitPoint:
    median = median_residual(problem.rows, point.coef, problem.total_count[:, None], signed=True)
    point = point._replace(median=(median / point.scale)[..., None])

    def counts(design: Design) -> tuple[Array, Array]:
        """The rows near χ's upper step less those near its lower, and those near the median."""
        xp, terms = design.backend.xp, point.terms(design)
        near_median = xp.astype(xp.abs(terms.v) < point.bandwidth, terms.v.dtype)
        return design.total(2 * point.bandwidth * terms.chi_slope), design.total(near_median)

    imbalance, central = problem.rows.reduce(counts)
    effect = imbalance / problem.backend.xp.maximum(central, 1.0)
    return point._replace(median_effect=effect[..., None])


def _fit_point(estimator: Estimator, problem: Problem, stages: tuple[Solution, ...]) -> FitPoint:
    xp, last = problem.backend.xp, stages[-1]
    has_s_scale = estimator.equations[-1].has_s_scale
    zero = xp.zeros_like(last.scale)[..., None]
    point = FitPoint(
        loss=estimator.loss,
        # The scale method is that of the first stage.
        scale_method=estimator.scale_method if has_s_scale or len(stages) == 1 else None,
        coef=last.coef,
        s_coef=stages[0].coef if has_s_scale else None,
        scale=last.scale,
        density=density_window(problem, estimator.loss, last.coef, last.scale),
        bandwidth=xp.clip(problem.total_count[:, None] ** -0.2, 0.01, 0.6)[..., None],
        median=zero,
        median_effect=zero,
    )
    if isinstance(point.scale_method, MadAboutMedian):
        return _about_the_median(problem, point)
    return point


class _Sums(NamedTuple):
    curvature: Array  # (B, p, p): Σψ′·zz′
    weighted_gram: Array
    score_by_scale: Array  # (B, p): Σψ′u·z
    chi_by_coef: Array  # (B, p): Σχ′·z
    chi_by_scale: Array  # (B, 1): Σχ′v
    chi: Array
    slope: Array
    weight: Array


def _sums(design: Design, point: FitPoint, resampler: Resampler | None) -> _Sums:
    terms = point.terms(design)
    slope, slope_u = terms.slope, terms.slope * terms.u
    if resampler is not None and (donors := resampler.donors) is not None:
        # Where residuals are redrawn, a row has the mean ψ′ of the rows that it may draw from.
        place = resampler.places(design)
        slope, slope_u = of_block(donors.slope, place), of_block(donors.slope_u, place)
    return _Sums(
        curvature=design.gram(design.counted(slope))[:, 0, ...],
        weighted_gram=design.gram(design.counted(terms.weight))[:, 0, ...],
        score_by_scale=design.project(design.counted(slope_u))[:, 0, :],
        chi_by_coef=design.project(design.counted(terms.chi_slope))[:, 0, :],
        chi_by_scale=design.total(terms.chi_slope * terms.v),
        chi=design.total(terms.chi),
        slope=design.total(slope),
        weight=design.total(terms.weight),
    )


def linearise(
    estimator: Estimator,
    problem: Problem,
    stages: tuple[Solution, ...],
    resampler: Resampler | None = None,
) -> Linearisation:
    bk, basis, n = problem.backend, problem.basis, problem.total_count[:, None]
    xp = bk.xp
    point = _fit_point(estimator, problem, stages)
    sums = problem.rows.reduce(lambda design: _sums(design, point, resampler))
    mean_slope, inexact = (sums.slope / sums.weight)[:, 0], ~stages[-1].exact[:, 0]
    flatness = find_flatness(basis, sums.curvature, sums.weighted_gram, mean_slope, inexact)
    floor = bk.eps(n) ** 2 * n[..., None] * bk.eye(point.coef.shape[-1], n)
    bread = inverse(ridged(sums.curvature + flatness.filling, floor), basis.aliased)
    coef_by_scale = apply(bread, sums.score_by_scale)
    # An S scale is stationary in its coefficients, and a MAD about the median nearly so.
    stationary = point.s_coef is not None or isinstance(point.scale_method, MadAboutMedian)
    chi_by_coef = sums.chi_by_coef * float(not stationary)
    chi_by_scale = sums.chi_by_scale - xp.vecdot(chi_by_coef, coef_by_scale)[:, None]
    return Linearisation(
        point=point,
        bread=bread,
        weighted_gram=sums.weighted_gram,
        mean_chi=sums.chi / n,
        coef_by_scale=coef_by_scale,
        chi_by_coef=chi_by_coef,
        chi_by_scale=xp.where(chi_by_scale > 0, chi_by_scale, xp.inf),  # Else the scale stays.
        flat=flatness.lost.share > MOST_FLAT_SHARE,
    )
