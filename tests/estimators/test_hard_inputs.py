"""Ordinary data of the kinds that defeat other packages.

Most cases have one shape, so that JAX compiles each estimator once for them all.
"""

import numpy as np
import plain
import pytest
from support import (
    ESTIMATORS,
    HIGH_BREAKDOWN,
    assert_close,
    assert_same_fit,
    contaminated,
    host,
    load,
    with_constant,
)

import robust_xp as rxp

N = 240
every_estimator = pytest.mark.parametrize("estimator", ESTIMATORS)
high_breakdown = pytest.mark.parametrize("estimator", HIGH_BREAKDOWN)


def assert_exact(fit, coef, on_plane, atol=1e-11):
    assert host(fit.status) == rxp.Status.EXACT_FIT
    assert host(fit.scale) == 0
    assert_close(fit.coef, coef, 0, atol)
    assert host(fit.robust_weights).tolist() == on_plane.astype(float).tolist()
    assert host(fit.outliers()).tolist() == (~on_plane).tolist()
    assert not host(fit.stderr).any()


@every_estimator
@pytest.mark.parametrize("coef", [(0, 0, 0, 0), (5.1, 0, 0, 0), (0, 3, 0, 0), (1e6, 0.1, -7, 1e-3)])
def test_all_rows_on_a_plane(xp, estimator, coef):
    X, _ = contaminated(N)
    fit = xp.fit(estimator, X, with_constant(X) @ coef)
    assert_exact(fit, coef, np.ones(N, bool), atol=1e-14 * max(coef) + 1e-300)


@every_estimator
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_line_with_one_gross_error(eager_xp, estimator, dtype):
    x = np.arange(20, dtype=dtype)
    y = np.where(x == 11, 900, 2 + x)
    fit = eager_xp.fit(estimator, x, y)
    assert_exact(fit, [2, 1], x != 11, atol=100 * np.finfo(dtype).eps)
    assert "exact" in fit.summary().lower()


@pytest.mark.parametrize("loss", plain.DEFAULTS)
@pytest.mark.parametrize("scale", ["madzero", "madmed", "huber"])
def test_m_finds_an_exact_fit_with_every_loss_and_scale(loss, scale):
    x = np.arange(20.0)
    fit = rxp.fit_m(x, np.where(x == 11, 900, 2 + x), loss=loss, scale=scale)
    assert_exact(fit, [2, 1], x != 11)


@high_breakdown
@pytest.mark.parametrize("share", [0.52, 0.6])
def test_a_majority_on_a_plane(xp, estimator, share):
    X, y = contaminated(N, share=0)
    on_plane = np.arange(N) < share * N
    y[on_plane] = with_constant(X)[on_plane] @ [0.3, -1.7, 2, 0.1]
    assert_exact(xp.fit(estimator, X, y), [0.3, -1.7, 2, 0.1], on_plane)


@high_breakdown
def test_a_majority_of_many_rows_on_a_plane(estimator):
    X, y = contaminated(50_000, share=0)
    on_plane = np.arange(50_000) % 5 < 3
    y[on_plane] = with_constant(X)[on_plane] @ [0.3, -1.7, 2, 0.1]
    assert_exact(estimator(X, y), [0.3, -1.7, 2, 0.1], on_plane)


@high_breakdown
def test_tiny_noise_is_not_an_exact_fit_and_hides_no_outlier(xp, estimator):
    X, y = contaminated(N, leverage=10, share=0.3)
    fit, expected = xp.fit(estimator, X, 1e-9 * y + X @ [1, 2, 3]), estimator(X, y)
    assert_close(fit.scale, 1e-9 * expected.scale, 1e-5)
    assert_close((host(fit.coef) - [0, 1, 2, 3]) * 1e9, expected.coef, 0, atol=1e-4)


@every_estimator
def test_a_rare_dummy_for_every_seed(xp, estimator):
    for seed in range(10):
        X, y = contaminated(N, seed=seed)
        X[:, 2], y = np.arange(N) >= N - 7, y - X[:, 2] + 20 * (np.arange(N) >= N - 7)
        fit = xp.fit(estimator, X, y, **({} if estimator is rxp.fit_m else {"seed": seed}))
        assert host(fit.converged)
        assert_close(fit.coef, [1, 1, 1, 20], 0, atol=1.6)


@every_estimator
def test_a_rare_level_follows_its_majority(xp, estimator):
    for seed in range(10):
        X, y = contaminated(N, seed=seed, share=0)
        X[:, 2], y = np.arange(N) < 8, y - X[:, 2] + 5 * (np.arange(N) < 8)
        y[:2] += 10.0 ** (1.5 + seed)
        assert_close(host(xp.fit(estimator, X, y).coef)[3], 5, 0, atol=1.8)


def factor(seed, gross=0.0):
    rng = np.random.default_rng(seed)
    level, effects = np.repeat(np.arange(30), 5), 10 * rng.normal(size=30)
    y = effects[level] + rng.normal(size=150) + gross * (np.arange(150) % 5 == 0)
    return np.eye(30)[level][:, 1:], y, effects[level]


@every_estimator
@pytest.mark.parametrize("seed", range(5))
def test_a_factor_of_thirty_small_levels(estimator, seed):
    X, y, truth = factor(seed)
    fit = estimator(X, y)
    assert fit.converged
    assert_close(fit.fitted, truth, 0, atol=3)


@pytest.mark.parametrize("gross", [50, 1e12])
def test_a_gross_error_in_every_level(xp, gross):
    X, y, truth = factor(0, gross)
    assert_close(xp.fit(rxp.fit_mm, X, y).fitted, truth, 0, atol=3)


@every_estimator
@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
def test_dummies_on_three_of_many_rows(xp, estimator, unit):
    if xp.name == "jax" and estimator is rxp.fit_s:
        pytest.skip("the MM fit compiles and checks the same S stage")
    X, y = contaminated(50_000, 2, share=0.05)
    dummies = np.zeros((50_000, 2))
    dummies[[7000, 22_222, 49_999], 0] = dummies[[9000, 9001, 9002], 1] = 1
    fit = xp.fit(estimator, np.column_stack([X, unit * dummies]), y + dummies @ [30, -1000])
    assert_close(host(fit.coef) * [1, 1, 1, unit, unit], [1, 1, 1, 30, -1000], 0, atol=2)


@high_breakdown
def test_rare_levels_among_many_rows_follow_their_majority(estimator):
    X, y = contaminated(30_000, 2, leverage=10)
    dummies = np.zeros((30_000, 6))
    for level in range(6):
        rows = 5000 + 3000 * level + np.arange(8)
        dummies[rows, level] = 1
        y[rows] += 40 + 500 * (np.arange(8) < 2)
    fit = estimator(np.column_stack([X, dummies]), y)
    assert_close(fit.coef, [1, 1, 1] + [40] * 6, 0, atol=2)


DEPENDENT = {
    "duplicate": lambda X: X[:, 0],
    "combination": lambda X: 32 + 1.8 * X[:, 0] - X[:, 1] / 3,
    "zero": lambda X: 0 * X[:, 0],
    "constant": lambda X: 0 * X[:, 0] + 0.1,
}


@every_estimator
@pytest.mark.parametrize("kind", DEPENDENT)
def test_a_dependent_column_is_aliased_and_named(xp, estimator, kind):
    X, y = contaminated(N, 2)
    with pytest.warns(rxp.FitWarning, match="aliased column x3"):
        fit = xp.fit(estimator, np.column_stack([X, DEPENDENT[kind](X)]), y)
    expected = estimator(X, y)
    assert host(fit.aliased).tolist() == [False, False, False, True]
    assert_close(fit.coef, [*expected.coef, 0])
    assert_close(fit.stderr, [*expected.stderr, np.nan])
    assert_close(fit.stats.rn2, expected.stats.rn2, 1e-6)


@every_estimator
@pytest.mark.parametrize("n", [N, 9000])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_all_dummies_beside_a_constant_and_columns_after_them(estimator, n, dtype):
    X, y = (part.astype(dtype) for part in contaminated(n, 2))
    dummies = np.eye(3, dtype=dtype)[np.arange(n) % 3]
    with pytest.warns(rxp.FitWarning, match="columns x3, x5"):
        fit = estimator(np.column_stack([dummies, X[:, 0], 2 * X[:, 0], X[:, 1]]), y)
    expected = estimator(np.column_stack([dummies[:, :2], X]), y)
    assert_close(fit.coef[~fit.aliased], expected.coef, 0, 1e-7 if dtype == np.float64 else 1e-3)


@every_estimator
def test_epoch_milliseconds(xp, estimator):
    X, y = contaminated(N)
    elapsed = np.random.default_rng(1).integers(0, 86_400_000, size=N).astype(float)
    y = y - X[:, 2] + 0.002 * elapsed
    expected = estimator(np.column_stack([X[:, :2], elapsed]), y)
    fit = xp.fit(estimator, np.column_stack([X[:, :2], elapsed + 1.7e12]), y)
    assert_close(host(fit.coef)[3], 0.002, 1e-5)
    assert_close(host(fit.coef)[1:], expected.coef[1:])
    assert_close(host(fit.stderr)[1:], expected.stderr[1:], 1e-6)


@every_estimator
def test_epoch_milliseconds_before_the_constant(estimator):
    elapsed = np.random.default_rng(1).uniform(0, 86_400_000, size=N)
    y = contaminated(N, 0)[1] + 0.002 * elapsed
    fit = estimator(np.column_stack([elapsed + 1.7e12, np.ones(N)]), y, intercept=False)
    assert_close(fit.coef[0], estimator(elapsed, y).coef[1], 1e-9)


@every_estimator
@pytest.mark.parametrize("y_unit", [1e-12, 1e12, 1e-100, 1e100])
def test_wild_units(xp, estimator, y_unit):
    X, y = contaminated(N)
    units = np.array([1, 1e-9, 1e9, 1])
    fit, expected = xp.fit(estimator, X * units[1:], y * y_unit), estimator(X, y)
    assert_close(host(fit.coef) * units / y_unit, expected.coef)
    assert_close(host(fit.stderr) * units / y_unit, expected.stderr)
    assert_close(fit.stats.rn2, expected.stats.rn2)


def test_longley_to_nine_digits(xp):
    # NIST's certified values, for the units that R gives these data.
    certified = [-3482258.63459582, 15.0618722713733, -0.0358191792925910, -2.02022980381683]
    certified += [-1.03322686717359, -0.0511041056535807, 1829.15146461355]
    fit = xp.fit(rxp.fit_m, *load("longley"), loss="huber", tuning=1e9)
    assert_close(fit.coef, np.array(certified) * [1, 1, 1e3, 10, 10, 1e3, 1] / 1e3, 1e-10)


@high_breakdown
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("code", [1e12, 9.99e37])
@pytest.mark.parametrize("where", ["y", "one x", "every x", "x and y"])
def test_missing_value_codes(xp, estimator, dtype, code, where):
    X, y = contaminated(N, share=0)
    bad = np.arange(N) % 5 == 0
    # Any rows that are rejected give the same fit.
    expected = estimator(X, np.where(bad, y + 1000, y))
    if "x" in where:
        X[bad, slice(0, 1) if where == "one x" else slice(None)] = code
    if where in ("y", "x and y"):
        y[bad] = code
    fit = xp.fit(estimator, X.astype(dtype), y.astype(dtype))
    assert host(fit.status) == rxp.Status.CONVERGED
    assert_close(fit.coef, expected.coef, 0, atol=2e-4 if dtype == np.float32 else 1e-8)
    assert not host(fit.robust_weights)[bad].any()
    assert np.isfinite(host(fit.stderr)).all()
    assert np.isfinite(host(fit.fitted)).all()


@pytest.mark.parametrize("loss", ["bisquare", "huber"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_m_with_missing_value_codes_in_y(loss, dtype):
    X, y = contaminated(N, share=0)
    bad = np.arange(N) % 20 == 0
    expected = rxp.fit_m(X, np.where(bad, 1e4, y), loss=loss)
    fit = rxp.fit_m(X.astype(dtype), np.where(bad, 9.99e37, y).astype(dtype), loss=loss)
    assert_same_fit(fit, expected, 1e-4 if dtype == np.float32 else 1e-7)


@every_estimator
def test_good_leverage_points_of_every_magnitude(estimator):
    rng = np.random.default_rng(0)
    X = np.exp(5 * rng.normal(size=(300, 3)))
    fit = estimator(X, 1 + X @ [1, 2, 3] + rng.normal(size=300))
    assert fit.status == rxp.Status.CONVERGED
    assert_close(fit.coef[1:], [1, 2, 3], 1e-3)


@every_estimator
@pytest.mark.parametrize(
    ("n", "k", "intercept"), [(12, 5, True), (15, 0, True), (9, 1, False), (3, 1, True)]
)
def test_small_problems(eager_xp, estimator, n, k, intercept):
    X, y = contaminated(n, k)
    fit = eager_xp.fit(estimator, X, y, intercept=intercept)
    assert host(fit.converged)
    assert np.isfinite(host(fit.coef)).all()
    assert "Coefficient" in fit.summary()


@pytest.mark.parametrize(("n", "k", "intercept"), [(12, 5, True), (15, 0, True), (9, 1, False)])
def test_small_problems_on_every_backend(xp, n, k, intercept):
    X, y = contaminated(n, k)
    assert_same_fit(
        xp.fit(rxp.fit_mm, X, y, intercept=intercept), rxp.fit_mm(X, y, intercept=intercept)
    )


@high_breakdown
@pytest.mark.parametrize(
    ("n", "levels", "size", "gross"), [(20_000, 15, 10, 0), (5000, 1, 8, 2), (20_000, 20, 14, 1)]
)
def test_levels_that_the_sample_barely_sees(estimator, n, levels, size, gross):
    dummies = np.arange(n)[:, None] // size == np.arange(levels)
    effects = 10.0 * np.arange(levels)
    for seed in range(9):
        x, noise = np.random.default_rng(seed).normal(size=(2, n))
        y = (
            x
            + dummies @ effects
            + noise
            + 100 * (dummies.any(axis=1) & (np.arange(n) % size < gross))
        )
        assert_close(estimator(np.column_stack([x, dummies]), y).coef[2:], effects, 0, atol=2)


@every_estimator
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("n", "levels", "share"), [(60, 3, 0), (300, 6, 0.1), (3000, 3, 0.1)])
def test_an_exact_fit_keeps_every_level(estimator, dtype, n, levels, share):
    coef = np.array([1, 2, 3, -1, 0.5, 7, -4][: levels + 1])
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = np.column_stack([rng.normal(size=n), np.eye(levels)[np.arange(n) % levels, 1:]])
        on_plane = np.arange(n) >= share * n
        y = with_constant(X) @ coef + ~on_plane * rng.uniform(5, 20, size=n)
        fit = estimator(X.astype(dtype), y.astype(dtype))
        assert_exact(fit, coef, on_plane, atol=100 * np.finfo(dtype).eps)


def test_an_exact_fit_keeps_rows_of_every_magnitude():
    for seed in range(20):
        x = np.exp(3 * np.random.default_rng(seed).normal(size=3000))
        assert_exact(rxp.fit_m(x, 3 * x), [0, 3], np.ones(3000, bool), atol=1e-9)


def test_m_rescues_a_rare_base_level():
    rng = np.random.default_rng(0)
    x, rare = rng.normal(size=50_000), rng.choice(50_000, 8, replace=False)
    common = ~np.isin(np.arange(50_000), rare)
    y = x - 25 * common + rng.normal(size=50_000)
    y[rare[:2]] += 30
    assert_close(rxp.fit_m(np.column_stack([x, common]), y).coef, [0, 1, -25], 0, atol=1.5)


def test_whole_numbers_beside_float32_are_not_rounded():
    rng = np.random.default_rng(0)
    stamps = 1_700_000_000_000 + rng.integers(0, 86_400_000, size=200)
    y = (0.002 * (stamps - 1.7e12) + rng.normal(size=200)).astype(np.float32)
    for x in (stamps, stamps.tolist()):
        assert_same_fit(rxp.fit_mm(x, y), rxp.fit_mm(stamps * 1.0, y.astype(float)), 0)


@pytest.mark.parametrize("code", [1e12, 9.99e37])
def test_a_code_in_one_column_spoils_neither_other_errors_nor_the_bootstrap(code):
    X, y = contaminated(200, share=0)
    y -= 0.5 * X[:, 0]
    X[:40, 0] = 1e5
    y[:40] += 1e3
    expected = rxp.fit_mm(X, y)
    X[:40, 0], y[:40] = code, y[:40] - 1e3
    fit = rxp.fit_mm(X, y, cov="type1")
    assert_close(fit.coef[1], 0.5, 0, atol=0.2)
    assert_close(fit.stderr[2:], expected.stderr[2:], 0.1)
    draws = rxp.bootstrap(fit, replicates=200)
    assert_close(draws.stderr, rxp.fit_mm(X, y, cov="sandwich").stderr, 0.3)
