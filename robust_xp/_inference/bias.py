"""The tests of bias: whether an MM fit has the slopes of least squares, or of its S stage."""

from typing import Any

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._common import options
from robust_xp._covariance.density import density_window, error_terms, gram_weight_of
from robust_xp._descent.state import Solution
from robust_xp._fitting.plan import Plan
from robust_xp._inference.hypotheses import (
    TestResult,
    quadratic_form,
    test_result,
    warn_of_assumptions,
)
from robust_xp._maths.linalg import congruence, inverse, invert_lower, ridged
from robust_xp._maths.losses import row_terms
from robust_xp._maths.scales import standardise
from robust_xp._maths.tuning import at_normal
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.design import Design, make_design
from robust_xp._preparation.precondition import whiten_all_rows
from robust_xp._preparation.problem import Problem
from robust_xp._results.passes import over_own_rows
from robust_xp._results.result import Result, refuse_absorbed
from robust_xp._rows.opening import open_rows
from robust_xp._rows.source import Block, Rows

_ROWS_AT_THE_NORMAL = 50.0
"""The mean of the S loss's ψ′ is erratic on few rows, so it is averaged with so many at its value
for normal errors. In simulations from 20 rows per coefficient, that keeps the size at 3 to 7%."""
_LEAST_SLOPE = 0.25
"""Of that value. Errors with one peak give more."""


def _difference(
    plan: Plan, rows: Rows, basis: Basis, mass: Array, fit: Solution, mean_slope: Array
) -> tuple[Array, Array]:
    """Least squares less MM, and its covariance: for centred and scaled columns, in scales."""
    bk = backend_of(mass)
    xp = bk.xp
    layout = plan.layout
    loss = plan.estimator.loss
    still = Problem(
        open_rows(bk.autodiff.stop_gradient(rows), plan.placement),
        layout,
        basis,
        bk.autodiff.stop_gradient(mass),
    )
    whole = basis._replace(whiten=whiten_all_rows(still))
    problem = Problem(open_rows(rows, plan.placement), layout, whole, mass)
    plain = xp.zeros_like(fit.coef)
    for _ in range(2):  # The second step mends the rounding of the first.
        plain = problem.weighted_fit(plain, Design.ones)

    def sums(block: Block) -> tuple[Array, Array, Array]:
        design = make_design(block, basis, layout)
        u = standardise(design.residuals(fit.coef), fit.scale)
        e = standardise(make_design(block, whole, layout).residuals(plain), fit.scale)
        weight = row_terms(loss, u, None).weight
        gap = e - weight * u / mean_slope[:, None, None]
        gram_weight = gram_weight_of(loss, weight)
        return (
            design.total(gap * gap),
            design.total(gram_weight),
            design.gram(design.counted(gram_weight)),
        )

    square, weight, gram = problem.source.reduce(sums)
    spread = inverse(ridged(gram[:, 0, ...] / weight[..., None], 0.0), basis.aliased)
    shape = (
        congruence(xp.matrix_transpose(basis.whiten), spread)
        * (square / mass[:, None] ** 2)[..., None]
    )
    return (plain @ whole.whiten - fit.coef @ basis.whiten)[:, 0, :] / fit.scale, shape


def _against_least_squares(fit: Result, absent: Array) -> Array:
    mean_slope = fit.stage.totals.slope / fit.outcome.survey.total_count
    distance, shape = over_own_rows(fit, _difference, fit.stage.solution, mean_slope)
    return quadratic_form(distance, shape, absent)


def _rise_of_s_loss(
    plan: Plan, rows: Rows, basis: Basis, mass: Array, s: Solution, mm: Solution, constant: Array
) -> Array:
    """Hausman's statistic, with the S loss itself as the measure of the slopes' difference.

    Near its minimum, Σρ₀ rises by ½·m₀·D′X′X·D for a difference D, whose variance is X′X⁻¹ times
    that of ψ₀/m₀ − ψ/m; the m are means of ψ′. The quadratic in D itself would reject far too
    often, since the S loss has many shallow minima. `constant` is (B, p), and flags that column.
    """
    xp = namespace_of(mass)
    s_loss, loss = (stage.loss for stage in plan.estimator.equations)
    layout = plan.layout
    problem = Problem(open_rows(rows, plan.placement), layout, basis, mass)
    own_column = xp.astype(constant, mass.dtype)[:, None, :]
    level = own_column @ invert_lower(basis.whiten, basis.aliased)

    def offset(design: Design) -> tuple[Array, Array]:
        u, ones = standardise(design.residuals(mm.coef), mm.scale), design.fitted(level)
        weighted = gram_weight_of(loss, loss.weight(u)) * ones
        return design.total(weighted * design.fitted(s.coef - mm.coef)), design.total(
            weighted * ones
        )

    # Under skewed errors the two have different constants, so the MM slopes take that of S.
    shift, size = problem.rows.reduce(offset)
    coef = mm.coef + (shift / xp.where(size > 0, size, 1.0))[..., None] * level
    window = density_window(problem, loss, mm.coef, mm.scale)

    def sums(design: Design) -> tuple[Array, ...]:
        at_s, moved, u = (
            standardise(design.residuals(b), s.scale) for b in (s.coef, coef, mm.coef)
        )
        rho, weight, slope = s_loss.terms(moved)
        own = error_terms(loss, u, None, window)
        first, last = weight * moved, own.weight * u
        parts = rho - s_loss.rho(at_s), slope, own.slope, first * first, first * last, last * last
        return tuple(design.total(part)[:, 0] for part in parts)

    rise, s_slope, slope, first, both, last = problem.rows.reduce(sums)
    m_s = (s_slope + _ROWS_AT_THE_NORMAL * at_normal(s_loss).slope) / (mass + _ROWS_AT_THE_NORMAL)
    ratio = m_s / (slope / mass)
    variance = (first - ratio * (2 * both - ratio * last)) / mass
    # A mean ψ₀′ that is small or negative would hide a rise, however large.
    return (
        2
        * xp.maximum(rise, 0.0)
        * xp.maximum(m_s, _LEAST_SLOPE * at_normal(s_loss).slope)
        / variance
    )


def _against_s_stage(fit: Result) -> Array:
    s, *_, mm = (stage.solution for stage in fit.outcome.stages)
    constant = fit.outcome.constant & ~fit.outcome.basis.aliased
    return over_own_rows(fit, _rise_of_s_loss, s, mm, constant)


def bias_test(fit: Result, against: Any) -> TestResult:
    against = options.choice("against", against, ("ols", "s"))
    if fit.method != "mm":
        raise ValueError(
            f"bias_test compares an MM fit with least squares or with its S stage, and this is an "
            f"{fit.method.upper()} fit; use fit_mm"
        )
    refuse_absorbed(fit, "bias_test", "give the levels as dummies")
    if fit.plan.layout.case_weights:
        raise ValueError("under case_weights the statistic of bias_test is not χ²")
    bk = fit.backend
    xp = bk.xp
    stage = fit.stage
    outcome = fit.outcome
    warn_of_assumptions(fit, "the test of bias")
    absent = outcome.basis.aliased | outcome.constant
    statistic = _against_s_stage(fit) if against == "s" else _against_least_squares(fit, absent)
    statistic = xp.where(stage.scale > 0, statistic, xp.nan)
    return test_result(statistic, xp.sum(xp.astype(~absent, bk.index_dtype), axis=-1))
