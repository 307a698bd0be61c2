"""Covariances, statistics, tests and intervals against the plain formulas."""

import numpy as np
import plain
import pytest
from scipy import stats
from support import ESTIMATORS, assert_close, contaminated, host, load, with_constant

import robust_xp as rxp

GROUPS = np.arange(60) % 11
TUNING = {"m": 4.685, "s": plain.S_TUNING, "mm": 4.684}


def influence(fit, X, y):
    design, s = with_constant(X), float(host(fit.scale))
    first = {"m": None, "s": fit, "mm": fit.s_fit}[fit.method]
    u0 = None if first is None else (y - design @ host(first.coef)) / s
    return plain.influence(design, (y - design @ host(fit.coef)) / s, s, TUNING[fit.method], u0)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("kind", ["type1", "type2", "type3", "weighted"])
def test_huber_covariances(estimator, kind):
    X, y = contaminated(leverage=5)
    fit = estimator(X, y, cov=kind)
    for stage in filter(None, (fit, fit.s_fit)):
        u, c = stage.residuals / stage.scale, TUNING[stage.method]
        expected = plain.huber_covariance(kind, with_constant(X), u, stage.scale, "bisquare", c)
        assert_close(stage.cov, expected, 1e-6)


def test_type1_with_rows_too_distant_for_normal_equations():
    X, y = contaminated(200)
    X[:20] = 1e9
    fit = rxp.fit_mm(X, y)
    u = fit.residuals / fit.scale
    slopes = plain.slope("bisquare", u, 4.684)
    factor = (1 + 4 / 200 * slopes.var() / slopes.mean() ** 2) / slopes.mean() * fit.scale
    factor *= np.sqrt(np.sum(plain.psi("bisquare", u, 4.684) ** 2) / 196)
    root = np.linalg.inv(np.linalg.qr(with_constant(X), mode="r"))
    assert_close(fit.stderr, factor * np.linalg.norm(root, axis=1), 1e-5)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_sandwiches(eager_xp, estimator):
    X, y = contaminated(leverage=5)
    fit = eager_xp.fit(estimator, X, y, cov="sandwich")
    f = influence(fit, X, y)
    assert_close(fit.cov, f.T @ f, 1e-6)
    sums = np.array([f[g == GROUPS].sum(axis=0) for g in range(11)])
    labels = [f"site {g}" for g in GROUPS]
    assert_close(
        eager_xp.fit(estimator, X, y, cov="cluster", groups=labels).cov, sums.T @ sums, 1e-6
    )
    for lags in (0, 4, 59):
        hac = eager_xp.fit(estimator, X, y, cov="hac", lags=lags)
        assert_close(hac.cov, plain.bartlett(f, lags), 1e-6)


@pytest.mark.parametrize("options", [{"cov": "hac", "lags": 7}, {"cov": "cluster"}])
def test_sandwiches_join_across_blocks(xp, options):
    X, y = contaminated(70_001, 2)
    groups = np.arange(len(y)) % 997
    y[::1000] = np.nan
    options = options | ({"groups": groups} if options["cov"] == "cluster" else {})
    fit = xp.fit(rxp.fit_m, X, y, missing="drop", **options)
    used = ~np.isnan(y)
    f = influence(fit, X[used], y[used])
    if options["cov"] == "hac":
        half = sum((1 - lag / 8) * f[lag:].T @ f[:-lag] for lag in range(1, 8))
        assert_close(fit.cov, f.T @ f + half + half.T, 1e-6)
    else:
        sums = np.array([np.bincount(groups[used], column) for column in f.T])
        assert_close(fit.cov, sums @ sums.T, 1e-6)


@pytest.mark.parametrize("estimator", [rxp.fit_m, rxp.fit_mm])
@pytest.mark.parametrize("intercept", [True, False])
def test_statistics_of_m_and_mm(eager_xp, estimator, intercept):
    X, y = contaminated()
    fit = eager_xp.fit(estimator, X, y, intercept=intercept)
    n, p, c, s = 60, 3 + intercept, TUNING[fit.method], float(host(fit.scale))
    fitted, coef, cov = host(fit.fitted), host(fit.coef)[intercept:], host(fit.cov)
    u = (y - fitted) / s
    w, total = plain.weight("bisquare", u, c), plain.rho("bisquare", u, c).sum()
    mu = estimator(np.empty((n, 0)), y).coef[0] if intercept else 0
    a, b = (v - intercept * np.average(v, weights=w) for v in (y, fitted))
    r2 = 1 - total / plain.rho("bisquare", (y - mu) / s, c).sum()
    rw2 = (w @ (a * b)) ** 2 / (w @ a**2) / (w @ b**2)
    ratio = plain.expect(lambda z: plain.weight("bisquare", z, c)) / plain.expect(
        lambda z: z * plain.psi("bisquare", z, c)
    )
    rn2 = coef @ np.linalg.solve(cov[intercept:, intercept:], coef)
    penalty = np.sum(plain.psi("bisquare", u, c) ** 2) / plain.slope("bisquare", u, c).sum()
    expected = {
        "r2": r2,
        "adj_r2": 1 - (1 - r2) * (n - intercept) / (n - p),
        "rw2": rw2,
        "adj_rw2": 1 - (1 - rw2) * (n - intercept) / (n - p),
        "rw2_consistent": w @ b**2 / (w @ b**2 + ratio * w @ (y - fitted) ** 2),
        "rn2": rn2,
        "rn2_pvalue": stats.chi2.sf(rn2, 3),
        "deviance": 2 * s * s * total,
        "aicr": 2 * total + 2 * p * penalty,
        "bicr": 2 * total + p * np.log(n),
    }
    for name, value in expected.items():
        assert_close(getattr(fit.stats, name), value, 1e-7)


@pytest.mark.parametrize("intercept", [True, False])
def test_statistics_of_s(intercept):
    X, y = contaminated()
    fit = rxp.fit_s(X, y, intercept=intercept)
    null = (
        plain.descend_s(np.ones((60, 1)), y, [np.median(y)])[1]
        if intercept
        else plain.s_scale(y, 0)
    )
    assert_close(fit.stats.r2, 1 - (57 - intercept) * fit.scale**2 / ((60 - intercept) * null**2))
    assert_close(fit.stats.deviance, fit.scale**2)
    assert fit.stats.rw2 is fit.stats.aicr is fit.stats.bicr is fit.s_fit is None


@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_constant_column_counts_as_the_constant(estimator, place):
    X, y = contaminated()
    own, added = estimator(np.insert(X, place, -2.0, axis=1), y, intercept=False), estimator(X, y)
    assert_close(own.coef[place], added.coef[0] / -2)
    assert_close(own.stderr[place], added.stderr[0] / 2)
    for name in ("r2", "adj_r2", "rn2", "rn2_pvalue", "rw2")[: 4 if own.method == "s" else 5]:
        assert_close(getattr(own.stats, name), getattr(added.stats, name), 1e-6)


def test_wald_test_and_prediction_intervals(xp):
    X, y = load("hbk")
    fit = xp.fit(rxp.fit_mm, X, y, cov="sandwich")
    coef, cov = host(fit.coef), host(fit.cov)
    R, value = np.array([[0, 1.0, -1, 0], [1, 0, 0, 2]]), np.array([0.1, -0.3])
    statistic = (R @ coef - value) @ np.linalg.solve(R @ cov @ R.T, R @ coef - value)
    test = fit.wald_test(R, value)
    assert_close(test.statistic, statistic)
    assert_close(test.pvalue, stats.chi2.sf(statistic, 2))
    assert host(test.df) == 2
    assert_close(fit.wald_test([0, 1, 0, 0]).pvalue, host(fit.pvalues)[1])

    new = with_constant(X[:5] + 1)
    variance = np.einsum("ij,jk,ik->i", new, cov, new)
    assert_close(fit.predict(xp.asarray(new[:, 1:])), new @ coef)
    for kind, extra in (("mean", 0), ("observation", host(fit.scale) ** 2)):
        expected = stats.norm.interval(0.9, new @ coef, np.sqrt(variance + extra))
        assert_close(
            fit.predict_interval(xp.asarray(new[:, 1:]), kind, 0.9), np.transpose(expected)
        )


def test_prediction_interval_with_precision_weights():
    X, y = contaminated()
    fit = rxp.fit_mm(X, y, weights=np.linspace(5, 50, 60))
    new = with_constant(X[:3])
    half = 1.959963984540054 * np.sqrt(np.einsum("ij,jk,ik->i", new, fit.cov, new))
    assert_close(np.diff(fit.predict_interval(X[:3]))[:, 0], 2 * half)


def test_tests_hold_their_size():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 3))
    y = X[:, 0] + rng.normal(size=(1500, 200))
    full = rxp.fit_m(X, y)
    for test in (rxp.deviance_test(full, rxp.fit_m(X[:, :1], y)), full.wald_test(np.eye(4)[2:])):
        assert 0.035 < np.mean(test.pvalue < 0.05) < 0.07


@pytest.mark.parametrize("n", [200, 20_000])
def test_summary_notes_when_leverage_makes_type1_misleading(n):
    assert "sandwich" in rxp.fit_mm(*contaminated(n, leverage=30)).summary()
    assert "sandwich" not in rxp.fit_mm(*contaminated(n)).summary()


def test_bad_restrictions_and_comparisons_are_refused():
    X, y = contaminated()
    fit, smaller = rxp.fit_mm(X, y), rxp.fit_mm(X[:, :2], y)
    for call, message in [
        (lambda: fit.wald_test([1, 0]), "each of the 4 coefficients"),
        (lambda: fit.wald_test([[0, 1, 0, 0], [0, 2, 0, 0]]), "linearly dependent"),
        (lambda: fit.wald_test(np.eye(4), [1, 2]), "value must be"),
        (lambda: fit.conf_int(95), "level must be between 0 and 1"),
        (lambda: fit.predict(with_constant(X)), "leave out the constant"),
        (lambda: fit.predict_interval(X, kind="both"), "'mean', 'observation'"),
        (lambda: rxp.deviance_test(smaller, fit), "larger model first"),
        (lambda: rxp.deviance_test(fit, rxp.fit_m(X[:, :2], y)), "same method"),
        (lambda: rxp.deviance_test(fit, rxp.fit_mm(X[:, :2], y + 1)), "different y"),
        (lambda: rxp.deviance_test(fit, rxp.fit_mm(X[1:, :2], y[1:])), "same rows"),
        (lambda: rxp.deviance_test(fit.s_fit, smaller.s_fit), "wald_test"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_models_that_are_not_nested_are_refused():
    X, y = contaminated(k=4)
    with pytest.raises(ValueError, match="not nested"):
        rxp.deviance_test(rxp.fit_mm(X[:, :3], y), rxp.fit_mm(X[:, 3:], y))
    assert rxp.deviance_test(rxp.fit_mm(X, y), rxp.fit_mm(X[:, 0] + X[:, 1], y)).df == 3


def test_only_clusters_with_rows_in_use_count():
    X, y = contaminated()
    with pytest.warns(rxp.FitWarning, match="no standard error"):
        few = rxp.fit_mm(X, y, cov="cluster", groups=GROUPS, weights=GROUPS < 3)
    assert np.isnan(few.stats.rn2)
    assert "3 clusters" in few.summary()
    with pytest.raises(ValueError, match="single cluster"):
        rxp.fit_mm(X, y, cov="cluster", groups=GROUPS, weights=GROUPS < 1)
    labels = np.where(np.arange(60) == 30, np.nan, GROUPS)
    fit = rxp.fit_mm(X, y, cov="cluster", groups=labels, missing="drop")
    kept = (np.delete(part, 30, axis=0) for part in (X, y))
    assert_close(fit.cov, rxp.fit_mm(*kept, cov="cluster", groups=np.delete(GROUPS, 30)).cov, 1e-6)
    assert fit.n_dropped == 1
