"""Nearly tied columns and codes for missing values look alike. The response tells them apart."""

import numpy as np
import pytest
from support import ESTIMATORS, assert_close, host

import robust_xp as rxp

N = 240


def price_change(rng, n):
    a, b = rng.integers(1, 50, (2, n)) / 10
    return (a + b + np.where(rng.random(n) < 0.3, rng.normal(size=n), 0)) - a - b


def quarterly(rng, n):
    return np.c_[np.sin(np.pi * np.arange(n) / 2), np.cos(np.pi * np.arange(n) / 2)]


NEARLY_TIED = {
    "harmonics": quarterly,
    "difference": price_change,
    "noisy dummy": lambda rng, n: (rng.random(n) < 0.3) + 1e-6 * rng.normal(size=n),
    "noisy rare dummy": lambda rng, n: (np.arange(n) % (n // 5) == 1) + 1e-12 * rng.normal(size=n),
    "noisy factor": lambda rng, n: np.eye(6)[np.arange(n) % 6, 1:] + 1e-9 * rng.normal(size=(n, 5)),
    "peaks": lambda rng, n: np.exp(-((np.linspace(0, 25, n)[:, None] - [3, 8, 13, 18]) ** 2) / 2),
}


def data(kind, n, seed):
    """The nearly tied columns, then two normal ones. Every slope is 3, and the scale is 0.5."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([NEARLY_TIED[kind](rng, n), rng.normal(size=(n, 2))])
    return X, 1 + 3 * X.sum(axis=1) + 0.5 * rng.normal(size=n)


@pytest.mark.parametrize("estimator", [rxp.fit_m, rxp.fit_mm])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [N, 9000])
@pytest.mark.parametrize("kind", NEARLY_TIED)
def test_nearly_tied_columns_are_ordinary_columns(estimator, dtype, n, kind):
    for seed in range(3):
        X, y = data(kind, n, seed)
        fit = estimator(X.astype(dtype), y.astype(dtype))
        assert fit.cautions == ()
        assert_close(fit.coef[1:], 3, 0, atol=0.9)
        assert_close(fit.scale, 0.5, 0.2)


CODES = {
    "one column": lambda X, y, bad, code: X.__setitem__((bad, -1), code),
    "two columns": lambda X, y, bad, code: X.__setitem__((bad, slice(-2, None)), code),
    "the tied column": lambda X, y, bad, code: X.__setitem__((bad, 0), code),
    "whole rows": lambda X, y, bad, code: (X.__setitem__(bad, code), y.__setitem__(bad, code)),
    "two codes": lambda X, y, bad, code: X.__setitem__((bad, -1), np.resize([code, -1e20], N // 6)),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("code", [1e7, 1e12, 9.99e37])
@pytest.mark.parametrize("where", CODES)
@pytest.mark.parametrize("kind", ["harmonics", "difference", "noisy dummy", "noisy factor"])
def test_codes_beside_nearly_tied_columns_give_the_fit_of_the_other_rows(dtype, code, where, kind):
    X, y = data(kind, N, 1)
    bad = np.random.default_rng(2).permutation(N) < N // 6
    expected = rxp.fit_mm(X, y + 1000 * bad)
    CODES[where](X, y, bad, code)
    fit = rxp.fit_mm(X.astype(dtype), y.astype(dtype))
    assert fit.status == rxp.Status.CONVERGED
    assert_close(fit.coef, expected.coef, 0, atol=1e-3 if dtype == np.float32 else 1e-7)


def test_codes_that_are_set_aside_are_named(xp):
    X, y = data("difference", N, 0)
    X[::6, 2] = 1e12
    with pytest.warns(rxp.FitWarning, match="the distant values of x3 were taken for codes"):
        fit = xp.fit(rxp.fit_mm, X, y)
    assert_close(fit.coef, [1, 3, 3, 3], 0, atol=0.3)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_distant_rows_that_agree_with_the_others_are_kept(estimator):
    X, y = data("difference", N, 0)
    X[:5, 2] += 1e8 * np.arange(1, 6)
    y[:5] += 3e8 * np.arange(1, 6)
    fit = estimator(X, y)
    assert_close(fit.coef[3], 3, 1e-8)
    assert fit.robust_weights[:5].max() > 0.5


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_code_that_columns_share_does_not_alias_them_even_without_a_signal(estimator):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(N, 3)), rng.normal(size=N)
    X[::40] = 9.99e37
    fit = estimator(X, y)
    assert not fit.aliased.any()
    assert_close(fit.coef, 0, 0, atol=0.4)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_harmonic_that_repeats_another_up_to_rounding_is_aliased(estimator):
    t = np.arange(N)
    X, y = np.cos(np.pi * np.c_[t, 3 * t] / 2), np.random.default_rng(0).normal(size=N)
    with pytest.warns(rxp.FitWarning, match="aliased column x2"):
        fit = estimator(X, y + 3 * X[:, 0])
    assert_close(fit.coef, [0, 3, 0], 0, atol=0.5)


def test_rounding_errors_that_follow_an_omitted_column_are_not_taken_for_the_data():
    # The rounding errors of the sine have the sign of the cosine.
    for n in (N, 20_000):
        X, y = data("harmonics", n, 0)
        assert_close(rxp.fit_mm(X[:, [0, 2, 3]], y - 2 * X[:, 1]).coef, [1, 3, 3, 3], 0, atol=0.4)


@pytest.mark.filterwarnings("ignore:local breakdown")
@pytest.mark.parametrize("method", ["m", "s", "mm"])
@pytest.mark.filterwarnings("ignore:rival optimum")
def test_quadratics_in_the_calendar_year(method):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        time, x = np.tile(np.arange(1, 13), 2), rng.normal(size=24)
        table = {"unit": np.repeat(["a", "b"], 12), "x": x, "y": x + rng.normal(size=24)}
        centred, raw = (
            rxp.fit("y ~ x + unit * (t + I(t**2))", table | {"t": t}, method=method)
            for t in (time, time + 2000)
        )
        assert raw.status == centred.status == rxp.Status.CONVERGED
        assert_close(raw.fitted, centred.fitted, 0, atol=1e-7)


def test_a_fit_whose_equations_fail_on_the_data_is_not_converged():
    # An unbounded loss gives weight to the codes that the S stage has set aside.
    X, y = data("difference", N, 0)
    X[::6, 1:] = 1e150
    with pytest.warns(rxp.FitWarning, match="did not converge"):
        assert not host(rxp.fit_mm(X, y, loss="huber").converged)


def test_codes_at_the_end_of_float32_overflow_no_fitted_value():
    X = np.random.default_rng(0).normal(size=(N, 3))
    y = 3 * X[:, 0] - 3 * X[:, 1] + X[:, 2] / 10
    X[::6, :2] = 3e38
    fit = rxp.fit_mm(X[:, :2].astype(np.float32), y.astype(np.float32))
    assert_close(fit.coef[1:], [3, -3], 0.02)
    assert_close(fit.fitted[::6], fit.coef[1:].astype(float).sum() * 3e38, 1e-3)


def test_nor_do_they_overflow_the_check_of_the_equations():
    x, y = np.random.default_rng(0).normal(size=(2, N)).astype(np.float32)
    x[::6] = 3e38
    assert rxp.fit_m(x, y, loss="huber").converged
