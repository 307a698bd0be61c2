"""The test of bias: whether least squares and an MM fit estimate the same coefficients."""

from robust_xp._backends import Array, backend_of
from robust_xp._descent.descent import Solution
from robust_xp._estimators.density import belief_of
from robust_xp._estimators.settings import Plan
from robust_xp._inference.hypotheses import (
    TestResult,
    quadratic_form,
    test_result,
    warn_of_assumptions,
)
from robust_xp._inference.passes import over_own_rows
from robust_xp._inference.result import Result, refuse_absorbed
from robust_xp._maths.linalg import congruence, inverse, ridged
from robust_xp._maths.losses import row_terms
from robust_xp._maths.scales import standardise
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.design import Design, make_design
from robust_xp._preparation.precondition import whiten_all_rows
from robust_xp._preparation.problem import Problem
from robust_xp._rows.opening import open_rows
from robust_xp._rows.source import Block, Rows


def _difference(
    plan: Plan, rows: Rows, basis: Basis, mass: Array, fit: Solution, mean_slope: Array
) -> tuple[Array, Array]:
    """Least squares less MM, and its covariance: for centred and scaled columns, in scales."""
    bk, layout, loss = backend_of(mass), plan.layout, plan.estimator.loss
    still = Problem(open_rows(bk.constant(rows), plan.storage), layout, basis, bk.constant(mass))
    whole = basis._replace(whiten=whiten_all_rows(still))
    problem = Problem(open_rows(rows, plan.storage), layout, whole, mass)
    plain = bk.xp.zeros_like(fit.coef)
    for _ in range(2):  # The second step mends the rounding of the first.
        plain = problem.weighted_fit(plain, Design.ones)

    def sums(block: Block) -> tuple[Array, Array, Array]:
        design = make_design(block, basis, layout)
        u = standardise(design.residuals(fit.coef), fit.scale)
        e = standardise(make_design(block, whole, layout).residuals(plain), fit.scale)
        weight = row_terms(loss, u, None)[1]
        gap = e - weight * u / mean_slope[:, None, None]
        belief = belief_of(loss, weight)
        return design.total(gap * gap), design.total(belief), design.gram(design.counted(belief))

    square, weight, gram = problem.source.reduce(sums)
    spread = inverse(ridged(gram[:, 0, ...] / weight[..., None], 0.0), basis.aliased)
    shape = (
        congruence(bk.transposed(basis.whiten), spread) * (square / mass[:, None] ** 2)[..., None]
    )
    return (plain @ whole.whiten - fit.coef @ basis.whiten)[:, 0, :] / fit.scale, shape


def bias_test(fit: Result) -> TestResult:
    if fit.method != "mm":
        raise ValueError(
            f"bias_test compares least squares with an MM fit, and this is an {fit.method.upper()} "
            "fit; use fit_mm"
        )
    refuse_absorbed(fit, "bias_test", "give the levels as dummies")
    if fit.plan.layout.case_weights:
        raise ValueError("under case_weights the statistic of bias_test is not χ²")
    bk, stage, outcome = fit.backend, fit.stage, fit.outcome
    warn_of_assumptions(fit, "the test of bias")
    mean_slope = stage.totals.slope / outcome.survey.mass
    distance, shape = over_own_rows(fit, _difference, stage.solution, mean_slope)
    absent = outcome.basis.aliased | outcome.constant
    statistic = bk.xp.where(stage.scale > 0, quadratic_form(distance, shape, absent), bk.xp.nan)
    return test_result(statistic, bk.xp.sum(bk.xp.astype(~absent, bk.index_dtype), axis=-1))
