"""Fits of the same rows against each other: the deviance test, and criteria of model choice."""

import functools
import itertools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from robust_xp._backends import (
    NUMPY,
    Array,
    any_seen,
    backend_of,
    block_results,
    namespace_of,
    to_host,
)
from robust_xp._common.cautions import warn_of_members
from robust_xp._covariance.density import density_window, error_terms
from robust_xp._descent.rows_to_fit import RowsToFit
from robust_xp._descent.state import Solution
from robust_xp._estimators.m_stage import m_stage
from robust_xp._fitting.derivatives import score_sums
from robust_xp._fitting.plan import Plan
from robust_xp._inference.goodness import robust_aic, robust_bic
from robust_xp._inference.hypotheses import TestResult, test_result, warn_of_assumptions
from robust_xp._maths.losses import row_rho
from robust_xp._maths.scales import standardise
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._results import per_row
from robust_xp._results.passes import over_own_rows
from robust_xp._results.result import Result, coefficients, rank, unchanged_rows
from robust_xp._rows.opening import open_rows
from robust_xp._rows.source import Rows

_ROUNDING = 64
"""Two sums of losses may differ by so many units of their last digit, for rounding alone."""


def check_comparable(fits: Mapping[str, Result]) -> None:
    """That the fits, by the names that the user knows them by, share their estimator and rows."""
    (name, first), *others = fits.items()
    for other_name, other in others:
        both = f"{name} and {other_name}"
        a, b = first.plan.estimator, other.plan.estimator
        if (a.method, a.loss, a.adjusts_for_leverage) != (b.method, b.loss, b.adjusts_for_leverage):
            raise ValueError(f"{both} must be fitted by the same method, loss and tuning")
        if first.backend is not other.backend:
            raise TypeError(f"{both} hold arrays of different libraries")
        shapes = [(*fit.batch, fit.data.y.shape[-1]) for fit in (first, other)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"the rows of {name} have shape {shapes[0]} and those of {other_name} {shapes[1]}; "
                "fit both to the same rows"
            )
        if not first.backend.is_traced(coefficients(first), coefficients(other)):
            _check_same_rows(first, other, both)


def _differ(a: Array, b: Array) -> bool:
    return any_seen((a != b) & (a == a) & (b == b))


def _weights_differ(a: Array, b: Array | None = None) -> bool:
    """On the rows that have a weight in both. None stands for ones."""
    return any_seen(
        (a != 0) & (a == a) & ((a != 1) if b is None else (b != 0) & (b == b) & (a != b))
    )


def _check_same_rows(first: Result, other: Result, both: str) -> None:
    names = "y", "weights", first.plan.layout.name_of_counts
    for name, a, b in zip(names, first.data[1:4], other.data[1:4], strict=True):
        given = [own for own in (a, b) if own is not None]
        if a is not b and any(block_results(_differ if name == "y" else _weights_differ, *given)):
            raise ValueError(f"{both} were fitted to different {name}")
    if not first.batch and not any_seen(_same_rows(first, other)):
        used = int(first.outcome.survey.n_obs), int(other.outcome.survey.n_obs)
        raise ValueError(
            f"{both} use different rows ({used[0]} and {used[1]}); "
            "give both the same sample=, or drop rows with missing values before fitting either"
        )


def _same_rows(first: Result, other: Result) -> Array:
    """For each member, whether the two fits left out the same rows."""
    bk = first.backend
    xp = bk.xp
    one, two = (fit.outcome.survey for fit in (first, other))
    same = one.n_obs == two.n_obs
    if not (first.plan.layout.has_missing_rows and bk.maybe(one.n_rows < first.data.y.shape[-1])):
        return same
    left_out = [per_row.standardised(fit) for fit in (first, other)]
    blocks = block_results(lambda a, b: xp.any(xp.isnan(a) != xp.isnan(b), axis=-1), *left_out)
    differ = functools.reduce(operator.or_, blocks)
    differ = differ if backend_of(differ) is bk else bk.asarray(to_host(differ), same)
    # A member without a fit has no residuals to tell by, and no criteria either.
    return same & (~differ | xp.isnan(first.stage.scale + other.stage.scale))


def _check_nested(full: Result, reduced: Result) -> None:
    if {"s", "lts", "ols"} & {full.method, reduced.method}:
        raise ValueError(
            "the deviance test compares M or MM fits, or SMDM; use wald_test for an S fit, LTS or "
            "least squares"
        )
    if full.plan.layout.case_weights or reduced.plan.layout.case_weights:
        raise ValueError("under case_weights the deviance is not χ²; use wald_test")
    check_comparable({"full": full, "reduced": reduced})
    if full.batch or full.backend.is_traced(coefficients(full), coefficients(reduced)):
        return
    if int(rank(full)) <= int(rank(reduced)):
        raise ValueError(
            f"full has {int(rank(full))} coefficients and reduced {int(rank(reduced))}; "
            "give the larger model first"
        )
    if full.backend is NUMPY and not full.plan.placement.streams:
        _check_span(full, reduced)


def _check_span(full: Result, reduced: Result) -> None:
    """On some rows that the full fit kept, the reduced fit must be a sum of its columns."""
    xp = NUMPY.xp
    rows = xp.nonzero(per_row.robust_weights(full) > 0.1)[0]
    rows = rows[:: max(len(rows) // (4 * len(full.names) + 200), 1)]
    X, fitted = (
        xp.astype(part[rows], xp.float64)
        for part in (unchanged_rows(full).X, per_row.fitted(reduced))
    )
    size = xp.max(xp.abs(fitted), axis=0)
    if full.intercept:
        X = xp.concat([xp.ones_like(fitted)[:, None], X - X[0]], axis=1)
    X = X / (xp.max(xp.abs(X), axis=0) + xp.finfo(X.dtype).smallest_normal)
    basis = xp.linalg.qr(X)[0]
    miss = xp.max(xp.abs(fitted - basis @ (fitted @ basis)))
    if miss > size * NUMPY.eps(coefficients(full)) ** 0.5:
        raise ValueError("reduced is not nested in full: it has a column that full does not span")


def _problem(plan: Plan, rows: Rows, basis: Basis, mass: Array) -> Problem:
    """With `hmat`, every model's rows are adjusted alike, by the factors in `rows.extra`."""
    problem = Problem(open_rows(rows, plan.placement), plan.layout, basis._replace(hat=None), mass)
    if rows.extra is not None:
        problem.rows = problem.rows.view(
            lambda design: replace(design, leverage_factor=design.block.rows.extra[:, None, :])
        )
    return problem


def _working_scale(basis: Basis, scale: Array) -> Array:
    """An exact fit's scale of zero measures nothing, and any other stands in."""
    return namespace_of(scale).where(scale > 0, scale / basis.scale_unit, 1.0)[:, None]


class _Losses(NamedTuple):
    rho: Array
    psi_squared: Array
    slope: Array


def _losses(
    plan: Plan, rows: Rows, basis: Basis, mass: Array, coef: Array, scale: Array
) -> _Losses:
    problem, loss = _problem(plan, rows, basis, mass), plan.estimator.loss
    scale = _working_scale(basis, scale)
    window = density_window(problem, loss, coef, scale)

    def sums(design: Design) -> _Losses:
        u = standardise(design.residuals(coef), scale)
        rho, weight, slope, _ = error_terms(loss, u, design.leverage_factor, window)
        return _Losses(
            rho=design.total(rho)[:, 0],
            psi_squared=design.total((weight * u) ** 2)[:, 0],
            slope=design.total(slope)[:, 0],
        )

    return problem.rows.reduce(sums)


def _least_loss(
    plan: Plan, rows: Rows, basis: Basis, mass: Array, start: Solution, scale: Array
) -> Array:
    """Σρ at the end of a descent from `start`, at this scale."""
    bk = backend_of(mass)
    xp = bk.xp
    loss = plan.estimator.loss
    data = (rows, basis, mass)
    held, inexact = _working_scale(basis, scale), xp.zeros_like(start.exact)
    still, start = bk.autodiff.stop_gradient((data, start._replace(scale=held, exact=inexact)))
    wanted = (scale > 0) & xp.all(xp.isfinite(start.coef), axis=(1, 2))
    coef = m_stage(RowsToFit.of_data(_problem(plan, *still), wanted, plan.limits), loss, start).coef

    def equations(coef: Array, known: tuple) -> Array:
        data, held, inexact = known
        return score_sums(_problem(plan, *data), loss, coef[:, None, :], held, inexact)[:, 0, :]

    coef = bk.autodiff.implicit(equations, coef[:, 0, :], (data, held, inexact))[:, None, :]

    def total(design: Design) -> Array:
        return design.total(
            row_rho(loss, standardise(design.residuals(coef), held), design.leverage_factor)
        )

    return _problem(plan, *data).rows.reduce(total)[:, 0]


def _negative_deviance_words(among: str) -> str:
    return (
        f"the deviance statistic is negative{among}, and has no p value: the reduced fit has a "
        "smaller loss than the full one, which is thus not at its best optimum. Compare the rows "
        "that each rejects, and refit the full model with more trials, or by fit_m from the "
        "reduced coefficients; or use wald_test."
    )


def deviance_statistic(full: Result, reduced: Result) -> TestResult:
    bk = full.backend
    xp = bk.xp
    scale = full.stage.scale
    totals = full.stage.totals
    with bk.memory.working_on(full.key):
        _check_nested(full, reduced)
        warn_of_assumptions(full, "the deviance test", " Use wald_test.")
        start, leverage_factor = reduced.stage.solution, per_row.leverage_factor(full)
        gain = over_own_rows(reduced, _least_loss, start, scale, extra=leverage_factor) - totals.rho
        n, df = full.outcome.survey.n_obs, rank(full) - rank(reduced)
        comparable = (df > 0) & _same_rows(full, reduced) & (scale > 0)
        comparable = comparable & (totals.slope > 0) & ~xp.isnan(reduced.stage.scale)
        lower = comparable & (gain < -_ROUNDING * bk.eps(gain) * (totals.rho + totals.slope))
        gain = xp.where(lower, gain, xp.maximum(gain, 0.0))
        statistic = xp.where(comparable, 2 * gain * totals.slope / totals.psi_squared, xp.nan)
        if not bk.is_traced(lower):
            warn_of_members(to_host(lower), _negative_deviance_words)
        return test_result(
            statistic, df, n - rank(full) if full.plan.covariance.small_sample else None
        )


class Criteria(NamedTuple):
    """(..., fits) arrays on the host."""

    rfpe: Array
    aicr: Array
    bicr: Array


def criteria(fits: Sequence[Result]) -> Criteria:
    """At the scale of each member's largest model; of several as large, the least scale."""
    if any(fit.method == "s" for fit in fits):
        raise ValueError("compare takes M or MM fits; of S fits, the smaller scale is the better")
    if any(fit.method == "lts" for fit in fits):
        raise ValueError("compare takes M, MM or SMDM fits; the criteria do not apply to LTS")
    if fits[0].backend.is_traced(*map(coefficients, fits)):
        raise TypeError("compare makes a data frame, so call it outside a JAX transformation")
    check_comparable({f"fit {j}": fit for j, fit in enumerate(fits)})
    xp, first = NUMPY.xp, fits[0]

    def side_by_side(arrays: Sequence[Array]) -> Array:
        return xp.stack([to_host(array) for array in arrays], axis=-1).astype(float)

    n, p, scales = (
        side_by_side([part(fit) for fit in fits])
        for part in (lambda f: f.outcome.survey.total_count, rank, lambda f: f.stage.scale)
    )
    valid = ~xp.isnan(scales)
    largest = valid & (p == xp.max(p * valid, axis=-1, keepdims=True))
    scale = xp.min(xp.where(largest, scales, xp.inf), axis=-1)
    if not first.batch and scale == 0:
        raise ValueError("the largest model is an exact fit, so there is no scale to compare at")
    with first.on_device():
        common = first.backend.memory.placed(
            scale.astype(to_host(first.stage.scale).dtype), first.stage.scale
        )
        leverage_factor = per_row.leverage_factor(
            fits[int(to_host(p).reshape(-1, len(fits)).sum(axis=0).argmax())]
        )
        found = [
            over_own_rows(fit, _losses, fit.stage.solution.coef, common, extra=leverage_factor)
            for fit in fits
        ]
    rho, psi_squared, slope = map(side_by_side, zip(*found, strict=True))
    same_rows = xp.ones(first.batch, dtype=bool)
    with first.on_device():  # Single fits of other rows have been refused.
        for j, k in itertools.combinations(range(len(fits)) if first.batch else (), 2):
            both = valid[..., j] & valid[..., k]
            same_rows &= ~both | to_host(_same_rows(fits[j], fits[k]))
    rho = xp.where(valid & (same_rows & (scale > 0))[..., None], rho, xp.nan)
    with NUMPY.memory.working_on(rho):
        # For a model that misses most rows mean ψ′ falls to zero, and the penalty has no bound.
        aicr = xp.where(slope > 0, robust_aic(rho, psi_squared, slope, p), rho + xp.inf)
        return Criteria(
            rfpe=aicr / (2 * n * first.plan.estimator.loss.max_rho),
            aicr=aicr,
            bicr=robust_bic(rho, n, p),
        )
