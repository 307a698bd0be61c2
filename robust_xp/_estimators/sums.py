"""The last pass: the sums over rows that covariances and statistics are made of."""

import functools
from typing import Any, NamedTuple

from .._backends import Array, backend_of
from .._backends.trees import add
from .._kernels.autocovariance import join_stretches, stretch_of
from .._kernels.basis import Basis
from .._kernels.covariance import SANDWICHES
from .._kernels.design import Design, centred_columns, standardise
from .._kernels.losses import Loss, row_terms
from .._solvers.exact import plane_tolerance
from .._solvers.levels import OUTLIER_CUTOFF
from .._solvers.problem import Problem
from .._solvers.settle import Solution
from .plan import Plan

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


class StageSums(NamedTuple):
    totals: Totals
    curvature: Array | None  # W
    scale_effect: Array | None  # Σψ′(u)u·z
    raw_score: Array  # (B, p): Σψ(u)·x, over the columns as given, less their centres


class Sums(NamedTuple):
    """What the covariance does not need is None."""

    stages: tuple[StageSums, ...]
    chi_slope: Array  # Σχ′(u₀)u₀, in units of ρ
    gram: Array  # X′X for Type III; without the outliers for Type I
    n_kept: Array
    precision: Array  # The sum of the precision weights, in their unit
    clusters: Array = None  # (B,): those with rows in use


def standardised_rows(design: Design, stage: Solution, tolerance: Array) -> tuple[Array, Array]:
    """Fitted values, and residuals over the scale; those of an exact fit are zero or huge."""
    bk = backend_of(stage.coef)
    fitted = design.fitted(stage.coef)
    scale = bk.xp.where(stage.exact, 1.0, stage.scale)
    u = standardise(design.y - fitted, scale)
    if bk.maybe(stage.exact):
        off = bk.xp.astype(~design.on_plane(stage.coef, tolerance), u.dtype)
        u = bk.xp.where(stage.exact[..., None], OFF_PLANE * off, u)
    return fitted, u


def _moments(design: Design, stage: Solution, weight: Array, fitted: Array, u: Array) -> Moments:
    bk = backend_of(u)
    fitted = standardise(fitted, bk.xp.where(stage.exact, 1.0, stage.scale))
    wf, wu = weight * fitted, weight * u
    if design.root is None:
        firsts = bk.total(weight), bk.total(wf), bk.total(wu)
    else:
        firsts = tuple(bk.dot(part, design.root) for part in (weight * design.root, wf, wu))
    return Moments(*firsts, bk.dot(wf, fitted), bk.dot(wf, u), bk.dot(wu, u))


def _meat(plan: Plan, design: Design, scores: Array) -> Any:
    bk = backend_of(scores)
    if plan.cov == "hac":
        return stretch_of(scores, design.counts, plan.lags or 0)
    if plan.cov == "cluster":
        # A first series of ones tells which clusters have rows in use.
        series = design.counted(bk.xp.concat([design.ones(), scores], axis=1))
        return bk.segment_sum(series, design.codes, plan.clusters or 0)
    return design.counted(scores) @ bk.transposed(scores)


def _block_sums(
    design: Design,
    plan: Plan,
    basis: Basis,
    stages: tuple[Solution, ...],
    tolerance: Array,
    mean_rho: Array,
) -> tuple[Sums, tuple]:
    bk = backend_of(design.y)
    xp, estimator = bk.xp, plan.estimator
    sandwich = plan.cov in SANDWICHES
    losses: tuple[Loss, ...] = estimator.stage_losses
    found, meats = [], []
    raw, _ = centred_columns(design.block, basis, plan.layout)
    chi_slope = chi = None
    for index, (loss, stage) in enumerate(zip(losses, stages, strict=True)):
        fitted, u = standardised_rows(design, stage, tolerance)
        rho, weight, slope = row_terms(loss, u, design.damping)
        psi = weight * u
        counted, counted_slope = design.counted(weight), design.counted(slope)
        is_s = index == 0 and estimator.search is not None
        totals = Totals(
            design.total(rho),
            bk.dot(design.counted(psi), psi),
            bk.total(counted_slope),
            bk.dot(counted_slope, slope),
            bk.total(counted),
            None if is_s else _moments(design, stage, counted, fitted, u),
        )
        effect = None
        if sandwich:
            if is_s:
                chi, chi_slope = rho - mean_rho[..., None], bk.dot(design.counted(psi), u)
            scores = psi * design.z
            if chi is not None:
                scores, effect = xp.concat([scores, chi], axis=1), design.project(counted_slope * u)
            meats.append(_meat(plan, design, scores))
        pull = design.counted(psi if design.root is None else psi * design.root)
        raw_score = bk.constant(pull) @ bk.transposed(bk.constant(raw))
        curvature = None if plan.cov == "type1" else design.gram(counted_slope)
        found.append(StageSums(totals, curvature, effect, raw_score[:, 0, :]))

    gram = n_kept = None
    if plan.cov == "type1":
        kept = design.counted(xp.astype(xp.abs(u) <= OUTLIER_CUTOFF, u.dtype))
        gram, n_kept = design.gram(kept), bk.total(kept)
    elif plan.cov == "type3":
        gram = design.plain_gram()
    precision = None if design.root is None else design.total(design.root * design.root)
    return Sums(tuple(found), chi_slope, gram, n_kept, precision), tuple(meats)


def _join_in_order(a: tuple, b: tuple, lags: int) -> tuple:
    return add(a[0], b[0]), tuple(
        join_stretches(*pair, lags) for pair in zip(a[1], b[1], strict=True)
    )


def final_sums(
    plan: Plan, problem: Problem, stages: tuple[Solution, ...], mean_rho: Array
) -> tuple[Sums, tuple[Array, ...]]:
    """The sums, and for a sandwich each stage's meat. `mean_rho` is the S stage's, (B, 1)."""
    tolerance = plane_tolerance(problem.basis, stages[0].coef)
    kernel = functools.partial(
        _block_sums,
        plan=plan,
        basis=problem.basis,
        stages=stages,
        tolerance=tolerance,
        mean_rho=mean_rho,
    )
    if plan.cov == "hac":
        join = functools.partial(_join_in_order, lags=plan.lags or 0)
        sums, stretches = problem.rows.reduce(kernel, join, min_rows=8 * (plan.lags or 0))
        return sums, tuple(stretch.meat for stretch in stretches)
    sums, meats = problem.rows.reduce(kernel, min_rows=plan.clusters or 0)
    if plan.cov == "cluster":
        bk = problem.backend
        sums = sums._replace(clusters=bk.total(bk.xp.astype(meats[0][:, 0, :] > 0, mean_rho.dtype)))
        meats = tuple(totals[:, 1:, :] @ bk.transposed(totals[:, 1:, :]) for totals in meats)
    return sums, meats
