"""The wild bootstrap under the null."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support import assert_close, contaminated, host, with_constant, with_peak_memory

import robust_xp as rxp
from robust_xp._bootstrap.null_test import multipliers
from robust_xp._bootstrap.replicates import replicate_words
from robust_xp._maths.random import streams
from robust_xp._options.inputs import seed_key

pytestmark = pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
LEAST_SQUARES = {"loss": "huber", "tuning": 1e6}
T = 199


def drawn(units, count=T, few=None):
    words = replicate_words(streams(seed_key(0, np.ones(1))), np.arange(count), None)
    few = np.array([units < 12 if few is None else few])
    return multipliers(words, np.arange(units), few, np.ones(1))[0]


def clustered(clusters, seed=0, size=12, sets=(), periods=4):
    """Uneven clusters. The regressors and the error share half their variance within each."""
    rng, n = np.random.default_rng(seed), clusters * size
    groups = np.sort(
        np.r_[np.arange(2 * clusters) // 2, rng.integers(clusters, size=n - 2 * clusters)]
    )
    parts = rng.normal(size=(4, *sets, n)) + rng.normal(size=(4, *sets, clusters))[..., groups]
    X = np.moveaxis(parts[:3], 0, -1)
    return X, X[..., 0] + parts[3], groups, np.arange(n) % periods


def plain_covariance(Z, residuals, kind, ways):
    bread = np.linalg.inv(Z.T @ Z)
    if kind in ("type1", "weighted"):
        return bread * (residuals @ residuals)
    total = 0
    for sign, codes in zip((1, 1, -1), ways, strict=False):
        steps, labels = [], np.unique(codes)
        for rows in (codes == label for label in labels):
            without = np.linalg.inv(Z[~rows].T @ Z[~rows]) if kind == "jackknife" else bread
            steps.append(without @ Z[rows].T @ residuals[rows])
        factor = 1 - 1 / len(labels) if kind == "jackknife" else 1
        total = total + sign * factor * np.transpose(steps) @ steps
    return total


def plain_p(Z, y, R, value, kind, ways, v):
    """Least squares, with a refit for each row of the multipliers v."""

    def wald(y):
        coef = np.linalg.lstsq(Z, y)[0]
        shape, gap = R @ plain_covariance(Z, y - Z @ coef, kind, ways) @ R.T, R @ coef - value
        return gap @ np.linalg.solve(shape, gap) if np.linalg.eigvalsh(shape)[0] > 0 else np.nan

    coef, bread = np.linalg.lstsq(Z, y)[0], np.linalg.inv(Z.T @ Z)
    fitted = Z @ (coef - bread @ R.T @ np.linalg.solve(R @ bread @ R.T, R @ coef - value))
    replicated = np.array([wald(fitted + own * (y - fitted)) for own in v])
    return (1 + np.sum(replicated >= wald(y) * (1 - 1e-9))) / (1 + np.isfinite(replicated).sum())


HYPOTHESES = [
    (np.array([[0, 0, 1.0, 0]]), 0.1),
    (np.array([[0, 1.0, 1, 0], [0, 0, 0, 1]]), [1.1, 0]),
]


@pytest.mark.parametrize("R, value", HYPOTHESES)
@pytest.mark.parametrize("kind", ["cluster", "jackknife"])
@pytest.mark.parametrize("clusters", [7, 15])
def test_least_squares_by_clusters_is_that_of_refits(clusters, kind, R, value):
    X, y, groups, _ = clustered(clusters)
    fit = rxp.fit_m(X, y, cov=kind, groups=groups, **LEAST_SQUARES)
    test = fit.bootstrap_test(R, value, replicates=T)
    expected = plain_p(with_constant(X), y, R, value, kind, [groups], drawn(clusters)[:, groups])
    assert 0.01 < expected < 0.99
    assert_close(test.pvalue, expected, 1e-12)
    assert_close(test.statistic, fit.wald_test(R, value).statistic, 0)
    assert test.df == len(R)


@pytest.mark.parametrize("R, value", HYPOTHESES)
@pytest.mark.parametrize("kind", ["type1", "weighted", "sandwich", "jackknife"])
def test_least_squares_by_rows_is_that_of_refits(kind, R, value):
    X, y, _, _ = clustered(3, size=10)
    test = rxp.fit_m(X, y, cov=kind, **LEAST_SQUARES).bootstrap_test(R, value, replicates=T)
    expected = plain_p(with_constant(X), y, R, value, kind, [np.arange(30)], drawn(30))
    assert_close(test.pvalue, expected, 1e-12)


@pytest.mark.parametrize("kind", ["cluster", "jackknife"])
def test_two_ways_draw_for_the_one_with_fewer_clusters(kind):
    (X, y, firm, year), (R, value) = clustered(14, periods=6), HYPOTHESES[0]
    fit = rxp.fit_m(X, y, cov=kind, groups=[firm, year], **LEAST_SQUARES)
    ways = firm, year, 6 * firm + year
    expected = plain_p(with_constant(X), y, R, value, kind, ways, drawn(6, 49)[:, year])
    assert_close(fit.bootstrap_test(R, value, replicates=49).pvalue, expected, 1e-12)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("clusters", [8, 20])
def test_absorbed_effects_are_fitted_anew_as_their_dummies_would_be(clusters, weighted):
    X, y, firm, year = clustered(clusters)
    weights = np.random.default_rng(0).uniform(0.2, 3, len(y)) if weighted else np.ones(len(y))
    fit = rxp.fit_m(X, y, absorb=[firm, year], weights=weights, **LEAST_SQUARES)
    Z, root = np.c_[X, np.eye(clusters)[firm], np.eye(4)[year, 1:]], np.sqrt(weights)
    R, v = np.eye(Z.shape[1])[1:3], drawn(clusters)[:, firm]
    expected = plain_p(Z * root[:, None], y * root, R, 0, "cluster", [firm], v)
    assert_close(fit.bootstrap_test(["x2", "x3"], replicates=T).pvalue, expected, 1e-12)


@pytest.mark.parametrize("options", [{"cov": "sandwich"}, {"cov": "weighted"}, {}])
def test_effects_that_are_held_are_allowed_for(options):
    """In pairs, the effects take half the variance of the residuals."""
    rng, pair = np.random.default_rng(3), np.arange(600) // 2
    X, y = rng.normal(size=(600, 1)), rng.normal(size=600)
    fit = rxp.fit_m(X, y, absorb=pair, **LEAST_SQUARES, **options)
    value = fit.coef[0] + 1.7 * fit.stderr[0]
    assert abs(fit.bootstrap_test("x1", value, replicates=9999).pvalue - 0.089) < 0.015


def test_webbs_six_values_are_drawn_below_twelve_clusters():
    values, counts = np.unique(drawn(11, 6000), return_counts=True)
    assert_close(values * np.abs(values), [-1.5, -1, -0.5, 0.5, 1, 1.5])
    assert_close(counts, 11_000, 0.04)
    assert set(np.unique(drawn(12))) == {-1, 1}


def test_against_wildboottest():
    """Version 0.3.2, with all 4,096 patterns of signs."""
    X, y, groups, _ = clustered(12, seed=1)
    fit = rxp.fit_m(X, y, groups=groups, **LEAST_SQUARES)
    found = [
        fit.bootstrap_test("x2", value, replicates=399_999).pvalue for value in (0.2, 0.4, 0.6)
    ]
    # It does not count the two patterns whose statistic is the fit's own.
    assert_close(found, np.array([864, 198, 8]) / 4096 + 2 / 4096, 0, atol=0.0015)


@pytest.mark.parametrize("outliers", [False, True])
@pytest.mark.parametrize("kind", ["cluster", "jackknife"])
def test_the_size_with_ten_clusters(kind, outliers):
    X, y, groups, _ = clustered(10, sets=(1500,))
    y += 15 * outliers * (np.random.default_rng(1).random(y.shape) < 0.1)
    fit = rxp.fit_mm(X, y, cov=kind, groups=groups, trials=30, compare=2)
    pvalues = fit.bootstrap_test("x2", replicates=199, shared=False).pvalue
    assert 0.03 <= np.mean(pvalues <= 0.05) <= 0.07


def test_a_hypothesis_under_which_rows_would_be_rejected_is_rejected():
    X, y = contaminated(100, 2)
    X[:, 1] = np.arange(100) % 5 == 0
    fit = rxp.fit_mm(X, y + 1000 * X[:, 1], cov="sandwich")
    assert fit.bootstrap_test("x2 = 0", replicates=T).pvalue == 1 / (T + 1)


def test_how_far_an_outlier_lies_does_not_matter():
    X, y = contaminated(80, 2)
    near, far = (
        rxp.fit_mm(X, y - shift * (np.arange(80) < 8), cov="sandwich") for shift in (0, 1e9)
    )
    assert near.bootstrap_test("x1 = 1.1").pvalue == far.bootstrap_test("x1 = 1.1").pvalue


@pytest.mark.parametrize("estimator", [rxp.fit_m, rxp.fit_s, rxp.fit_mm, rxp.fit_smdm])
def test_on_many_rows_it_agrees_with_the_wald_test(estimator):
    fit = estimator(*contaminated(30_000, 2), cov="sandwich")
    value = fit.coef[1] + 1.5 * fit.stderr[1]
    assert_close(
        fit.bootstrap_test("x1", value).pvalue, fit.wald_test("x1", value).pvalue, 0, 0.025
    )


@pytest.mark.parametrize("absorbs", [False, True])
def test_each_member_has_the_test_of_its_own_fit(absorbs):
    X, y, groups, year = clustered(9, sets=(2, 3))
    y[0, 1], y[1, 0, groups == 2] = np.nan, np.nan
    options = {"groups": groups, "missing": "drop", "absorb": [groups, year] if absorbs else None}
    fit = rxp.fit_m(X, y, **options)
    pvalues = fit.bootstrap_test("x2", replicates=T).pvalue
    assert np.isnan(pvalues[0, 1])
    for at in [(0, 0), (1, 0), (1, 2)]:
        single = rxp.fit_m(X[at], y[at], **options)
        assert pvalues[at] == single.bootstrap_test("x2", replicates=T).pvalue


def test_equal_members_differ_only_if_they_do_not_share():
    X, y = contaminated(50, 2)
    fit = rxp.fit_m(X, [y] * 20)
    assert np.ptp(fit.bootstrap_test("x1 = 1", replicates=T).pvalue) == 0
    assert np.ptp(fit.bootstrap_test("x1 = 1", replicates=T, shared=False).pvalue) > 0.03


def test_groups_have_the_tests_of_their_own_fits():
    X, y, _, _ = clustered(10)
    table = pd.DataFrame({"a": X[:, 1], "y": y, "g": np.repeat([5, 6, 7], [35, 40, 45])})
    found = rxp.fit("y ~ a", table, by="g", cov="sandwich").bootstrap_test("a").pvalue
    expected = [
        rxp.fit("y ~ a", own, cov="sandwich").bootstrap_test("a").pvalue
        for _, own in table.groupby("g")
    ]
    assert_close(found, expected, 0)


def test_frequency_weights_are_repeated_rows_within_clusters():
    (X, y, groups, _), counts = clustered(13), np.arange(156) % 3 + 1
    rows = np.repeat(np.arange(156), counts)
    weighted = rxp.fit_m(X, y, groups=groups, freq_weights=counts)
    repeated = rxp.fit_m(X[rows], y[rows], groups=groups[rows])
    assert weighted.bootstrap_test("x2").pvalue == repeated.bootstrap_test("x2").pvalue


def test_case_weights_of_least_squares_are_precisions():
    (X, y, _, _), weights = clustered(4), np.arange(48) % 5 + 0.5
    by_case, by_precision = (
        rxp.fit_m(X, y, cov="jackknife", **LEAST_SQUARES, **{name: weights}).bootstrap_test("x2")
        for name in ("case_weights", "weights")
    )
    assert by_case.pvalue == by_precision.pvalue


@pytest.mark.parametrize("clusters", [False, True])
def test_every_backend_gives_the_same(xp, clusters):
    X, y, groups, _ = clustered(9)
    options = {"cov": "jackknife", "groups": groups if clusters else None, "loss": "huber"}
    found = xp.fit(rxp.fit_m, X, y, **options).bootstrap_test("x2, x3", replicates=T)
    expected = rxp.fit_m(X, y, **options).bootstrap_test("x2, x3", replicates=T)
    assert_close(host(found.pvalue), expected.pvalue, 1e-12)


@pytest.mark.parametrize("clusters", [False, True])
def test_dask_arrays_give_the_same(clusters):
    import dask.array as da

    X, y, groups, _ = clustered(15)
    options = {"cov": "jackknife", "groups": groups if clusters else None}
    lazy = rxp.fit_m(da.from_array(X, chunks=(50, 3)), da.from_array(y, chunks=50), **options)
    assert (
        lazy.bootstrap_test("x2").pvalue == rxp.fit_m(X, y, **options).bootstrap_test("x2").pvalue
    )


def test_memory_does_not_grow_with_rows_times_replicates():
    fit = rxp.fit_m(*contaminated(20_000, 2), cov="sandwich")
    _, peak = with_peak_memory(fit.bootstrap_test, "x1 = 1", replicates=2000)
    assert peak < 40e6


def test_a_restriction_on_one_row_gets_a_warning():
    X, y = contaminated()
    fit = rxp.fit_mm(np.c_[X, np.arange(60) == 30], y)
    with pytest.warns(rxp.FitWarning, match="rest on very few rows"):
        fit.bootstrap_test("x4")
    with warnings.catch_warnings(action="error"):
        fit.bootstrap_test("x3")


def test_so_do_two_treated_clusters():
    _, y, firm, year = clustered(30)
    fit = rxp.fit_m((firm < 2) & (year > 1), y, absorb=[firm, year], loss="huber")
    with pytest.warns(rxp.FitWarning, match="rest on very few clusters"):
        fit.bootstrap_test("x1")


def test_what_has_no_wald_test_has_none_here():
    X, y, groups, _ = clustered(3)
    with pytest.warns(rxp.FitWarning, match="cannot estimate the variance"):
        assert np.isnan(rxp.fit_m(X, y, groups=groups).bootstrap_test("x1, x2, x3").pvalue)
    assert np.isnan(rxp.fit_mm(X, X[:, 0]).bootstrap_test("x2").pvalue)


@pytest.mark.parametrize(
    "estimator, options, words",
    [
        (rxp.fit_lts, {}, "not offered for LTS"),
        (rxp.fit_m, {"cov": "hac"}, "stretches of time as clusters"),
        (rxp.fit_m, {"freq_weights": np.full(60, 2)}, "repeat the rows"),
    ],
)
def test_what_is_refused(estimator, options, words):
    with pytest.raises(ValueError, match=words):
        estimator(*contaminated(), **options).bootstrap_test("x1")
