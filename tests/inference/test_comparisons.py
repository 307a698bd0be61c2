"""The deviance test, the test of bias, and model choice."""

import warnings

import dask.array as da
import jax
import numpy as np
import plain
import pytest
from scipy import stats
from support import assert_close, contaminated, host, load, reference, with_constant

import robust_xp as rxp

TUNING = {"m": 4.685, "mm": 4.684}
X, Y = contaminated(80, leverage=4)


def plain_deviance(full, reduced, X, y, damping=1.0):
    c, s, design = TUNING[full.method], float(host(full.scale)), with_constant(X)
    coef, _ = plain.reweight(design, y, "bisquare", c, s, host(reduced.coef), damping)
    u, other = host(full.residuals) / s / damping, (y - design @ coef) / s / damping
    gain = np.sum(damping**2 * (plain.rho("bisquare", other, c) - plain.rho("bisquare", u, c)))
    psi = damping * plain.psi("bisquare", u, c)
    return 2 * gain * plain.slope("bisquare", u, c).sum() / (psi @ psi)


def plain_bias(fit, X, y):
    design, s = with_constant(X), float(host(fit.scale))
    least = plain.weighted_fit(design, y, np.ones(len(y)))
    u = (y - design @ host(fit.coef)) / s
    w, influence = plain.weight("bisquare", u, 4.684), s * plain.psi("bisquare", u, 4.684)
    delta = np.mean(
        (y - design @ least - influence / plain.slope("bisquare", u, 4.684).mean()) ** 2
    )
    cov = delta * np.linalg.inv((design.T * w) @ design / w.sum()) / len(y)
    distance = (least - host(fit.coef))[1:]
    return distance @ np.linalg.solve(cov[1:, 1:], distance)


@pytest.mark.parametrize("name", ["coleman", "salinity", "stackloss", "hbk"])
def test_the_deviance_statistic_is_lmrobs(name):
    (X, y), expected = load(name), reference("lmrob")[name]
    test = rxp.deviance_test(rxp.fit_mm(X, y), rxp.fit_mm(X[:, expected["reduced_columns"]], y))
    assert_close(test.statistic, expected["deviance_statistic"], 1e-6)


def test_the_deviance_statistic_that_the_manual_quotes():
    X, y = load("coleman")
    assert round(float(rxp.deviance_test(rxp.fit_mm(X, y), rxp.fit_mm(X[:, :4], y))[0]), 2) == 25.62


def test_all_three_against_their_formulas(xp):
    # One shape for both fits, so that JAX compiles once; the last column of one is aliased.
    full = xp.fit(rxp.fit_mm, X, Y)
    with pytest.warns(rxp.FitWarning, match="aliased"):
        reduced = xp.fit(rxp.fit_mm, X * [1, 1, 0], Y)
    test, smaller = rxp.deviance_test(full, reduced), rxp.fit_mm(X[:, :2], Y)
    assert_close(test.statistic, plain_deviance(full, smaller, X[:, :2], Y), 1e-6)
    assert_close(test.pvalue, stats.chi2.sf(host(test.statistic), 1))

    test = full.bias_test()
    assert_close(test.statistic, plain_bias(full, X, Y), 1e-6)
    assert_close(test.pvalue, stats.chi2.sf(host(test.statistic), 3))
    assert host(test.df) == 3
    assert_close(reduced.bias_test().statistic, plain_bias(smaller, X[:, :2], Y), 1e-6)

    frame = rxp.compare(reduced, full)
    for j, (fit, p) in enumerate([(reduced, 3), (full, 4)]):
        u = host(fit.residuals) / host(full.scale)
        rho, psi, slope = (f("bisquare", u, 4.684) for f in (plain.rho, plain.psi, plain.slope))
        rfpe = (rho.mean() + p / 80 * np.mean(psi**2) / slope.mean()) / (4.684**2 / 6)
        expected = rfpe, rfpe * 160 * 4.684**2 / 6, 2 * rho.sum() + p * np.log(80)
        assert_close(frame.loc[j, ["rfpe", "aicr", "bicr"]].to_numpy(), np.array(expected), 1e-6)
    assert_close(frame.aicr[1], full.stats.aicr)


def test_with_hmat_both_models_take_the_full_ones_leverages():
    full, reduced = (rxp.fit_m(x, Y, hmat=True) for x in (X, X[:, :2]))
    damping = np.sqrt(1 - np.sum(np.linalg.qr(with_constant(X))[0] ** 2, axis=1))
    expected = plain_deviance(full, reduced, X[:, :2], Y, damping)
    assert_close(rxp.deviance_test(full, reduced).statistic, expected, 1e-6)
    assert_close(rxp.compare(reduced, full).aicr[1], full.stats.aicr)


def results(X, y, **options):
    full, reduced = (rxp.fit_mm(x, y, **options) for x in (X, X[..., 1:3]))
    tests = rxp.deviance_test(full, reduced), full.bias_test()
    criteria = rxp.compare(full, reduced).to_numpy().reshape(*full.scale.shape, 6)
    return np.concatenate([np.stack([test.statistic for test in tests], -1), criteria], -1)


def test_weights_missing_rows_members_and_lazy_rows():
    counts, expected = np.arange(80) % 3, results(X, Y)
    rows = np.repeat(np.arange(80), counts)
    assert_close(results(X, Y, freq_weights=counts), results(X[rows], Y[rows]), 1e-6)
    assert_close(results(X, Y, weights=np.full(80, 9.0)), expected, 1e-6)
    assert_close(results(da.from_array(X, 30), da.from_array(Y, 30)), expected, 1e-6)
    batch = results(X, np.stack([Y, np.where(counts, Y, np.nan), Y * np.nan]), missing="drop")
    assert_close(batch[0], expected, 1e-6)
    assert_close(batch[1], results(X[counts > 0], Y[counts > 0]), 1e-6)
    assert np.isnan(batch[2]).all()


@pytest.mark.filterwarnings("ignore:the distant values")
def test_codes_for_missing_values_lose_no_digits():
    def with_code(code):
        return results(np.where((np.arange(80) < 8)[:, None] & [0, 1, 0] > 0, code, X), Y)

    assert_close(with_code(1e12), with_code(1e5), 1e-3)


def test_the_derivative_of_the_deviance_statistic():
    def statistic(y):
        fits = (rxp.fit_m(x, y, loss="logistic", scale=1.0) for x in (X, X[:, :2]))
        return rxp.deviance_test(*fits).statistic

    step = 1e-5 * np.cos(np.arange(80))
    expected = (statistic(Y + step) - statistic(Y - step)) / 2
    assert_close(jax.jit(jax.grad(statistic))(Y) @ step, expected, 1e-4)


def test_the_deviance_test_keeps_its_size_and_power_among_outliers():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(200, 2)), rng.normal(size=(2, 600, 200))
    y[1] += 0.2 * X[:, 1]
    y[..., :40] += 20
    full, reduced = (rxp.fit_mm(x, y, trials=30) for x in (X, X[:, :1]))
    size, power = np.mean(rxp.deviance_test(full, reduced).pvalue < 0.05, axis=1)
    assert 0.03 < size < 0.07
    assert power > 0.55


def test_a_negative_deviance_statistic_is_explained():
    y = np.where(np.arange(80) % 4, 0, 30) + np.random.default_rng(0).normal(size=80)
    full = rxp.fit_m(X, y, scale=1.0, start=[30, 0, 0, 0])
    with pytest.warns(rxp.FitWarning, match="negative.*not at its best optimum"):
        test = rxp.deviance_test(full, rxp.fit_m(X[:, :1], y, scale=1.0, start=[0, 0]))
    assert test.statistic < 0
    assert np.isnan(test.pvalue)


def test_a_column_without_any_effect_has_a_statistic_of_zero():
    x, y, idle = np.tile(X[:, 0], 2), np.tile(Y, 2), np.repeat([-1, 1], 80)
    test = rxp.deviance_test(rxp.fit_mm(np.c_[x, idle], y), rxp.fit_mm(x, y))
    assert_close(test.pvalue, 1, 1e-5)


def test_tests_that_assume_more_than_the_fit_warn():
    full, reduced = (rxp.fit_mm(x, Y, cov="hac") for x in (X, X[:, :1]))
    for test in (full.bias_test, lambda: rxp.deviance_test(full, reduced)):
        with pytest.warns(rxp.FitWarning, match="assumes independent errors"):
            test()
    with pytest.warns(rxp.FitWarning, match="too few rows for the test of bias"):
        rxp.fit_mm(*load("stackloss")).bias_test()
    with warnings.catch_warnings(action="error"):
        rxp.fit_mm(*contaminated()).bias_test()


def test_the_test_of_bias_keeps_its_size_and_finds_leverage_points():
    rng = np.random.default_rng(0)
    fits = rxp.fit_mm(rng.normal(size=(50, 2)), rng.normal(size=(1500, 50)), trials=50)
    assert 0.03 < np.mean(fits.bias_test().pvalue < 0.05) < 0.07
    assert rxp.fit_mm(*load("hbk")).bias_test().pvalue < 1e-6


def test_the_true_model_always_beats_a_useless_one():
    rng = np.random.default_rng(0)
    real, useless = rng.normal(size=(2, 100))
    y = 5 * real + rng.normal(size=(300, 100))
    frame = rxp.compare(*(rxp.fit_mm(x, y, trials=50) for x in (useless, real)))
    assert (frame.xs(1, level="fit") < frame.xs(0, level="fit")).all(axis=None)
    assert "do not compare fits" in rxp.fit_mm(X, Y).summary()


def test_what_cannot_be_compared_is_refused():
    fit = rxp.fit_mm(X, Y)
    for call, error, message in [
        (lambda: rxp.compare([fit, fit]), TypeError, "separate arguments"),
        (lambda: rxp.compare(fit, rxp.fit_m(X, Y)), ValueError, "fit 0 and fit 1 must be"),
        (lambda: rxp.compare(fit, fit, rxp.fit_mm(X, 2 * Y)), ValueError, "different y"),
        (lambda: rxp.compare(fit, rxp.fit_mm(X[1:], Y[1:])), ValueError, "same rows"),
        (lambda: rxp.compare(fit.s_fit, fit.s_fit), ValueError, "M or MM"),
        (lambda: rxp.compare(rxp.fit_mm(X, X[:, 0])), ValueError, "exact fit"),
        (rxp.fit_m(X, Y).bias_test, ValueError, "use fit_mm"),
        (
            rxp.fit_mm(X, Y, case_weights=np.linspace(1, 2, 80)).bias_test,
            ValueError,
            "case_weights",
        ),
    ]:
        with pytest.raises(error, match=message):
            call()
