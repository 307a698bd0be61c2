"""The last pass: the sums over rows that covariances and statistics are made of."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._backends.trees import add
from robust_xp._covariance.clusters import ClusterTotals, by_cluster
from robust_xp._covariance.density import ErrorTerms, Window, density_window, error_terms
from robust_xp._covariance.hidden_variance import row_lengths
from robust_xp._descent.descent import Solution
from robust_xp._descent.exact import plane_tolerance
from robust_xp._estimators.settings import WEIGHTED, Plan
from robust_xp._maths.autocovariance import Bartlett, join_stretches, newey_west_lags, stretch_of
from robust_xp._maths.linalg import product
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import OUTLIER_CUTOFF, scale_target, standardise
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.design import Design, RawDesign
from robust_xp._preparation.layout import Layout, centred, usable_rows
from robust_xp._preparation.problem import Problem

_ROOM = 2.0**24
OFF_PLANE = 1e15
"""Stands for the infinite u of a row off an exact fit."""


class Moments(NamedTuple):
    """Sums weighted by w, of products of the constant c, the fitted value f and u."""

    cc: Array
    cf: Array
    cu: Array
    ff: Array
    fu: Array
    uu: Array


class Totals(NamedTuple):
    """Each (B, 1), with fitted values and residuals in units of the scale."""

    rho: Array
    psi_squared: Array
    slope: Array
    slope_squared: Array
    weight: Array
    moments: Moments | None
    above: Array | None = None  # For the last stage: the outliers above the fit
    below: Array | None = None


class StageSums(NamedTuple):
    totals: Totals
    curvature: Array  # W; for the weighted Type I, X′X under the robust weights; None for Type I
    scale_effect: Array | None  # Σψ′(u)u·z
    filling: Array | None  # Under case weights: that matrix, or Type III's X′X, with their squares


class Sums(NamedTuple):
    """What the covariance does not need is None."""

    stages: tuple[StageSums, ...]
    chi_slope: Array  # Σχ′(u₀)u₀, in units of ρ
    gram: Array  # X′X for Type III; without the outliers for Type I
    n_kept: Array
    raw_scores: Array  # (B, stages, p): Σψ(u)·x, over the columns as given, centred and scaled
    weighted_gram: Array  # M, where W is inverted
    lengths: tuple[Array, ...]  # For a sandwich: see `leverage_bound`
    meats: tuple[Array, ...] = ()  # Of each stage's sandwich, without clusters
    ways: tuple[ClusterTotals, ...] = ()  # For each way of grouping the rows
    adapted: Array | None = None  # (B, 1): the scalar of SMDM's covariance


class FinalFit(NamedTuple):
    """The stages of a fit, with all that the terms of a row are found from."""

    losses: tuple[Loss, ...]
    stages: tuple[Solution, ...]
    tolerance: Array | None  # Of the plane, if any fit may be exact
    window: Window | None  # For the last stage

    def terms(self, design: Design, stage: int) -> tuple[Array, Array, ErrorTerms]:
        """The fitted values and residuals over the scale, and what the loss makes of the latter."""
        fitted, u = standardised_rows(design, self.stages[stage], self.tolerance)
        window = self.window if self.losses[stage].needs_density else None
        return fitted, u, error_terms(self.losses[stage], u, design.damping, window)

    def slopes(self, design: Design, stage: int) -> Array:
        return self.terms(design, stage)[2].slope

    def gram_weights(self, design: Design) -> Array:
        return self.terms(design, -1)[2].gram_weight


def final_fit(plan: Plan, problem: Problem, stages: tuple[Solution, ...], exact: bool) -> FinalFit:
    """`exact` is whether any fit may be exact."""
    tolerance = plane_tolerance(problem.rounding, stages[-1].coef) if exact else None
    window = density_window(problem, plan.estimator.loss, stages[-1].coef, stages[-1].scale)
    return FinalFit(plan.estimator.stage_losses, stages, tolerance, window)


def standardised_rows(design: Design, stage: Solution, tolerance: Array) -> tuple[Array, Array]:
    """Fitted values and residuals, over the scale. An exact fit's residuals are zero or huge."""
    xp = namespace_of(stage.coef)
    fitted = design.fitted(stage.coef)
    if tolerance is None:
        return standardise(fitted, stage.scale), standardise(design.y - fitted, stage.scale)
    scale, off = xp.where(stage.exact, 1.0, stage.scale), ~design.on_plane(stage.coef, tolerance)
    u = standardise(design.y - fitted, scale)
    u = xp.where(stage.exact[..., None], OFF_PLANE * xp.astype(off, u.dtype), u)
    return standardise(fitted, scale), u


def moments(design: Design, weight: Array, fitted: Array, u: Array) -> Moments:
    xp = namespace_of(u)
    wf, wu = weight * fitted, weight * u
    if design.sqrt_weights is None:
        firsts = xp.sum(weight, axis=-1), xp.sum(wf, axis=-1), xp.sum(wu, axis=-1)
    else:
        firsts = tuple(
            xp.vecdot(part, design.sqrt_weights) for part in (weight * design.sqrt_weights, wf, wu)
        )
    return Moments(*firsts, xp.vecdot(wf, fitted), xp.vecdot(wf, u), xp.vecdot(wu, u))


def scale_scores(
    design: Design, u: Array, terms: ErrorTerms, mean_rho: Array
) -> tuple[Array, Array]:
    """Of an S stage: each row's χ(u₀) − mean χ, which moves the scale; and Σχ′(u₀)u₀."""
    chi = design.observed(terms.rho - mean_rho[..., None])
    return chi, design.total(terms.weight * u * u)


def mean_s_loss(plan: Plan, problem: Problem) -> Array | None:
    """(B, 1), where a sandwich carries the error of an S scale."""
    if (s_loss := plan.estimator.s_loss) is None or not plan.is_sandwich:
        return None
    return (scale_target(s_loss, problem.residual_df) / problem.total_count)[:, None]


def kept_sums(design: Design, u: Array) -> tuple[Array, Array]:
    """X′X of the rows that are no outliers, and their number."""
    xp = design.backend.xp
    kept = design.counted(xp.astype(xp.abs(u) <= OUTLIER_CUTOFF, u.dtype))
    return design.gram(kept), xp.sum(kept, axis=-1)


def sandwich_meat(plan: Plan, design: Design, scores: Array, window: Bartlett | None = None) -> Any:
    xp = namespace_of(scores)
    if plan.layout.case_weights:
        # A row is one observation with a larger score, and not several with the same.
        present = xp.astype(design.counted(design.ones()) > 0, scores.dtype)
        design, scores = replace(design, counts=present), design.counted(scores)
    if window is not None:
        return stretch_of(scores, design.counts, window)
    if plan.groupings:
        # A first series of ones tells which clusters have rows in use.
        series = design.counted(xp.concat([design.ones(), scores], axis=1))
        return by_cluster(plan.groupings, design, series)
    return xp.matmul(design.counted(scores), xp.matrix_transpose(scores))


def _lengths(
    plan: Plan, design: Design, z: Array, gram_weight: Array, n: Array
) -> tuple[Array, ...]:
    bk = backend_of(z)
    xp = bk.xp
    lengths = bk.autodiff.stop_gradient(
        gram_weight * xp.sum(z * z, axis=1, keepdims=True) / n[:, None, None]
    )
    if plan.groupings:
        return by_cluster(plan.groupings[:2], design, design.counted(lengths))
    return (row_lengths(plan, design, lengths),)


def _raw_scores(design: Design, basis: Basis, layout: Layout, pulls: Array) -> Array:
    xp = design.backend.xp
    rows = design.backend.autodiff.stop_gradient(usable_rows(design.block, layout))
    if not isinstance(design, RawDesign):
        # With room to spare, since a column may reach the end of float32's range.
        scores = product(pulls / _ROOM, xp.matrix_transpose(centred(rows, basis, layout)[0]))
        return scores / basis.spread[:, None, :] * _ROOM
    total, scores = xp.sum(pulls, axis=-1)[..., None], product(pulls, rows.X)
    scores = xp.concat([total, scores], axis=-1) if layout.intercept else scores
    return (scores - total * basis.centre[:, None, :]) / basis.spread[:, None, :]


@fused
def _block_sums(
    design: Design,
    plan: Plan,
    basis: Basis,
    fit: FinalFit,
    n: Array,
    mean_rho: Array,
    window: Bartlett | None,
) -> tuple[Sums, tuple]:
    bk = backend_of(design.y)
    xp = bk.xp
    estimator = plan.estimator
    z = design.z if plan.is_sandwich else None
    found, meats = [], []
    pulls = []
    chi_slope = chi = kept_before = None
    for index in range(len(fit.stages)):
        fitted, u, terms = fit.terms(design, index)
        rho, weight, slope, gram_weight = terms
        psi = weight * u
        counted, counted_slope = design.counted(weight), design.counted(slope)
        counted_psi = design.counted(psi)
        is_s = index == 0 and estimator.s_loss is not None
        totals = Totals(
            design.total(rho),
            xp.vecdot(counted_psi, psi),
            xp.sum(design.observed(counted_slope), axis=-1),
            xp.vecdot(design.observed(counted_slope), slope),
            xp.sum(
                design.observed(counted if gram_weight is weight else design.counted(gram_weight)),
                axis=-1,
            ),
            None if is_s else moments(design, counted, fitted, u),
        )
        if index == len(fit.stages) - 1:
            totals = totals._replace(
                above=design.total(xp.astype(u > OUTLIER_CUTOFF, u.dtype)),
                below=design.total(xp.astype(u < -OUTLIER_CUTOFF, u.dtype)),
            )
        effect = None
        if plan.is_sandwich:
            if is_s:
                chi, chi_slope = scale_scores(design, u, terms, mean_rho)
            scores = psi * z
            if is_s or estimator.has_s_scale:
                scores, effect = xp.concat([scores, chi], axis=1), design.project(counted_slope * u)
            meats.append(sandwich_meat(plan, design, scores, window))
        # A reweighted fit solves its equations on the rows that the raw one keeps.
        pull = kept_before * u if index and estimator.reweighted else counted_psi
        pulls.append(pull if design.sqrt_weights is None else pull * design.sqrt_weights)
        kept_before = counted
        bending = design.counted(gram_weight) if plan.cov in WEIGHTED else counted_slope
        curvature = None if plan.cov == "type1" else design.gram(bending)
        filling = None
        if plan.layout.case_weights and plan.cov in ("type2", "type3", *WEIGHTED):
            filling = design.gram(design.counted(design.counts if plan.cov == "type3" else bending))
        found.append(StageSums(totals, curvature, effect, filling))

    gram = n_kept = None
    if plan.cov == "type1":
        gram, n_kept = kept_sums(design, u)
    elif plan.cov == "type3" and not plan.layout.case_weights:
        gram = design.plain_gram()
    scores = _raw_scores(
        design, basis, plan.layout, bk.autodiff.stop_gradient(xp.concat(pulls, axis=1))
    )
    weighted = (
        bk.autodiff.stop_gradient(design.gram(design.counted(gram_weight)))
        if plan.inverts_curvature
        else None
    )
    sums = Sums(
        stages=tuple(found),
        chi_slope=chi_slope,
        gram=gram,
        n_kept=n_kept,
        raw_scores=scores,
        weighted_gram=weighted,
        lengths=_lengths(plan, design, z, gram_weight, n) if plan.is_sandwich else (),
    )
    return sums, tuple(meats)


def last_lags(plan: Plan, n: Array) -> Array:
    """For "hac", of members with n rows in use."""
    bk = backend_of(n)
    xp = bk.xp
    lags = float(plan.lags or 0)
    if plan.lags_by_rule:
        return xp.minimum(newey_west_lags(bk.autodiff.stop_gradient(n)), lags)
    return xp.full_like(n, lags)


def _join_in_order(a: tuple, b: tuple, window: Bartlett) -> tuple:
    return add(a[0], b[0]), tuple(
        join_stretches(*pair, window) for pair in zip(a[1], b[1], strict=True)
    )


def final_sums(plan: Plan, problem: Problem, fit: FinalFit) -> Sums:
    n, window = problem.total_count, None
    if plan.cov == "hac":
        width = last_lags(plan, n)[:, None, None] + 1
        window = Bartlett(width=width, reach=min(plan.lags or 0, problem.source.n))
    kernel = functools.partial(
        _block_sums,
        plan=plan,
        basis=problem.basis,
        fit=fit,
        n=n,
        mean_rho=mean_s_loss(plan, problem),
        window=window,
    )
    if window is not None:
        join = functools.partial(_join_in_order, window=window)
        sums, stretches = problem.rows.reduce(kernel, join, min_rows=8 * window.reach)
        return sums._replace(meats=tuple(stretch.meat for stretch in stretches))
    sums, meats = problem.rows.reduce(kernel, min_rows=max(plan.groupings, default=0))
    if not plan.groupings:
        return sums._replace(meats=meats)
    xp = problem.backend.xp
    ways = (
        ClusterTotals(
            xp.sum(xp.astype(stages[0][:, 0, :] > 0, problem.total_count.dtype), axis=-1),
            tuple(totals[:, 1:, :] for totals in stages),
        )
        for stages in zip(*meats, strict=True)
    )
    return sums._replace(ways=tuple(ways))
