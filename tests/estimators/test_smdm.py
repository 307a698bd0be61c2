"""SMDM against lmrob's KS2014, and against its steps written plainly."""

import warnings

import numpy as np
import plain
import pytest
from support import (
    assert_close,
    assert_same_fit,
    cautioned,
    contaminated,
    load,
    reference,
    with_constant,
)

import robust_xp as rxp
from robust_xp._descent import design_scale
from robust_xp._maths.design_factors import design_factors, integrated_factors
from robust_xp._maths.losses import Bisquare, Lqq

LQQ = plain.DEFAULTS["lqq"]
CASES = reference("robustbase")["KS2014"]


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['data']}-{case['loss']}")
def test_against_ks2014(case):
    fit = rxp.fit_smdm(*load(case["data"]), loss=case["loss"])
    # For the optimal loss R has fitted constants, and we integrate.
    closeness = 1e-2 if case["loss"] == "optimal" else 1e-4
    assert fit.cautions == ()
    assert np.abs((fit.coef - case["coef"]) / case["stderr"]).max() < 2 * closeness
    assert_close(fit.stderr, case["stderr"], closeness)
    assert_close(fit.scale, case["scale"], closeness)
    assert_close(fit.pvalues, case["pvalues"], 0, atol=2 * closeness)


def test_every_backend_gives_the_published_fit(xp):
    fit = xp.fit(rxp.fit_smdm, *load("salinity"))
    assert_close(fit.coef, [16.00585282, 0.72856792, -0.13910385, -0.53692957], 1e-5)
    assert_close(fit.stderr, [3.38822118, 0.07477516, 0.14067680, 0.12065719], 1e-5)
    assert_close(fit.scale, 1.13674965, 1e-5)
    assert_close(fit.df, 24)


@pytest.mark.parametrize(
    ("loss", "kappa", "f", "g"),
    [
        (Lqq(LQQ), 0.8626400361, 0.94736359, -0.08594805),
        (Bisquare(4.685061), 0.8280771568, 0.9473684, -0.0900833),
    ],
)
def test_the_integrals_give_the_published_constants(loss, kappa, f, g):
    found = integrated_factors(loss)
    assert_close(found[:2], [kappa, f], 1e-6)
    assert found.g == pytest.approx(g, abs=3e-3)


@pytest.mark.parametrize("loss", ["lqq", "optimal", "welsch", "hampel", "andrews"])
@pytest.mark.parametrize("n", [24, 6000])
def test_the_steps_after_the_s_fit_against_their_formulas(loss, n):
    X, y = contaminated(n, 5, leverage=3)
    fit = rxp.fit_smdm(X, y, loss=loss, tol=1e-11)
    factors = design_factors(fit._result.plan.estimator.loss)
    start = fit.s_fit.coef, float(fit.s_fit.scale)
    coef, scale, cov = plain.smdm(with_constant(X), y, loss, plain.DEFAULTS[loss], *start, *factors)
    assert_close(fit.coef, coef, 1e-7)
    assert_close(fit.scale, scale, 1e-8)
    assert_close(fit.cov, cov, 1e-6, atol=1e-10)


def test_its_s_stage_has_the_same_loss_and_is_a_fit_of_its_own():
    X, y = load("salinity")
    s = rxp.fit_smdm(X, y).s_fit
    c = 0.26772461
    chi = plain.rho("lqq", s.residuals / s.scale, c) / (61 / 12 * c * c)
    assert chi.sum() == pytest.approx((28 - 4) / 2, rel=1e-7)
    assert_close(s.scale, 1.01708661, 2e-4)  # R's constant is rounded.
    expected = plain.huber_covariance(
        "weighted", with_constant(X), s.residuals / s.scale, s.scale, "lqq", c
    )
    assert_close(s.cov, expected, 1e-5)
    assert "S-estimation" in s.summary()
    assert rxp.bootstrap(s, replicates=20, method="fast").converged.all()


def test_its_sandwich_takes_the_scale_as_known():
    X, y = contaminated(80)
    fit, design = rxp.fit_smdm(X, y, cov="sandwich"), with_constant(X)
    u = fit.residuals / fit.scale
    bread = np.linalg.inv((design.T * plain.slope("lqq", u, LQQ)) @ design)
    f = fit.scale * (plain.psi("lqq", u, LQQ)[:, None] * design) @ bread
    assert_close(fit.cov, f.T @ f, 1e-6)
    assert "treat the scale as known" in fit.summary()


def test_with_few_rows_it_keeps_what_mm_loses_and_mm_says_so():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(300, 30, 9)), rng.normal(size=(300, 30))
    (caution,) = cautioned(rxp.fit_mm, X[0], y[0], cov="weighted").cautions
    assert "fit_smdm" in caution
    mm, smdm = rxp.fit_mm(X, y, trials=300, cov="weighted"), rxp.fit_smdm(X, y, trials=300)
    least_squares = np.mean(
        [
            plain.weighted_fit(with_constant(a), b, np.ones(30)) ** 2
            for a, b in zip(X, y, strict=True)
        ]
    )
    assert least_squares / np.mean(mm.coef**2) < 0.85 < 0.92 < least_squares / np.mean(smdm.coef**2)
    assert np.mean(mm.pvalues > 0.05) < 0.91 < 0.93 < np.mean(smdm.pvalues > 0.05)


def test_up_to_two_rows_a_coefficient_it_is_cautioned_too():
    X, y = contaminated(21, 9, share=0)
    (caution,) = cautioned(rxp.fit_smdm, X[:20], y[:20]).cautions
    assert caution.endswith("Use fewer columns, or breakdown=0.25.")
    assert cautioned(rxp.fit_smdm, X, y).cautions == ()
    assert cautioned(rxp.fit_smdm, X[:20], y[:20], breakdown=0.25).cautions == ()


def test_a_scale_that_falls_to_zero_after_the_s_fit_is_an_exact_fit():
    # Just too few ties for the S scale, and nothing else near them
    y = np.r_[np.zeros(20), np.arange(100, 111), -np.arange(100, 111)]
    fit = cautioned(rxp.fit_smdm, np.empty((42, 0)), y, efficiency=0.5)
    assert fit.s_fit.status == rxp.Status.CONVERGED
    assert (fit.status, fit.scale, fit.stderr[0]) == (rxp.Status.EXACT_FIT, 0, 0)
    assert np.flatnonzero(fit.robust_weights).tolist() == list(range(20))


def test_nested_fits_are_compared_as_mm_fits_are():
    X, y = contaminated(200)
    X = np.column_stack([X, np.random.default_rng(1).normal(size=200)])
    full, reduced = rxp.fit_smdm(X, y), rxp.fit_smdm(X[:, :3], y)
    assert_close(rxp.deviance_test(full, reduced).statistic, full.zvalues[-1] ** 2, 0.2)
    assert rxp.compare(full, reduced, rxp.fit_smdm(X[:, :2], y))["bicr"].idxmin() == 1


@pytest.mark.parametrize("loss", ["lqq", "optimal"])
def test_the_new_losses_serve_m_and_mm_fits(loss):
    X, y = contaminated()
    design, c = with_constant(X), plain.DEFAULTS[loss]
    assert_close(rxp.fit_m(X, y, loss=loss).coef, plain.reweight(design, y, loss, c, "madzero")[0])
    mm = rxp.fit_mm(X, y, loss=loss)
    assert_close(mm.coef, plain.reweight(design, y, loss, c, float(mm.scale), mm.s_fit.coef)[0])
    assert_same_fit(mm.s_fit, rxp.fit_s(X, y))


@pytest.mark.parametrize("loss", ["huber", "cauchy", "talworth"])
def test_a_loss_without_a_design_adaptive_scale_is_refused(loss):
    with pytest.raises(ValueError, match=f"fall smoothly to zero, and {loss}'s do not"):
        rxp.fit_smdm(*contaminated(), loss=loss)


def test_newtons_method_keeps_to_the_root_of_the_plain_iteration(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.standard_t(3, size=(4000, 14, 3))
    y = X.sum(axis=-1) + rng.standard_t(1.5, size=(4000, 14))
    several_roots = [817, 862, 1274, 1852, 2426, 2901, 3342, 3657]
    with warnings.catch_warnings(action="ignore", category=rxp.FitWarning):
        fit = rxp.fit_smdm(X[several_roots], y[several_roots], trials=60)
        monkeypatch.setattr(design_scale, "_NEWTON_WITHIN", 0.0)
        plain_iteration = rxp.fit_smdm(X[several_roots], y[several_roots], trials=60)
    assert_close(fit.scale, plain_iteration.scale, 1e-6)
