"""The jackknife of rows, effective clusters, and a treatment that one cluster has alone."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from panels import with_dummies
from scipy import stats
from support import (
    ALL_ESTIMATORS,
    assert_close,
    cautioned,
    contaminated,
    host,
    kinds,
    with_constant,
)

import robust_xp as rxp

X, Y = contaminated(90, 2, leverage=5)
LEAST_SQUARES = {"loss": "huber", "tuning": 1e6}
EFFECTIVE = {"cov": "jackknife", "small_sample": "effective"}


def treatment(treated, units=50, sets=(), seed=0):
    """Eight periods, in the last four of which the first units are treated to no effect."""
    unit, period = np.divmod(np.arange(8 * units), 8)
    y = np.random.default_rng(seed).normal(size=(*sets, 8 * units))
    return 1.0 * ((unit < treated) & (period >= 4)), y, unit, period


@pytest.mark.parametrize("estimator", ALL_ESTIMATORS)
@pytest.mark.parametrize("weights", [None, "weights", "case_weights"])
def test_the_jackknife_of_rows_has_a_cluster_for_each(estimator, weights):
    options = EFFECTIVE | ({weights: np.arange(90) % 4} if weights else {})
    fit, expected = (estimator(X, Y, groups=own, **options) for own in (None, np.arange(90)))
    assert_close(fit.cov, expected.cov)
    assert_close(fit.df, expected.df)
    assert "jackknife of rows" in fit.summary()


def test_it_leaves_out_one_copy_of_a_counted_row(eager_xp):
    counts, options = np.arange(90) % 3, {"cov": "jackknife", "small_sample": True}
    fit = eager_xp.fit(rxp.fit_m, X, Y, freq_weights=counts, **options)
    expected = rxp.fit_m(X.repeat(counts, 0), Y.repeat(counts), groups=np.arange(90), **options)
    assert_close(fit.cov, expected.cov, 1e-6)
    assert host(fit.df) == expected.df == 89


def test_for_least_squares_it_is_hc3():
    fit = rxp.fit_m(X, Y, cov="jackknife", **LEAST_SQUARES)
    assert_close(fit.cov, 89 / 90 * sm.OLS(Y, with_constant(X)).fit(cov_type="HC3").cov_params())


def test_its_derivative():
    def error(y):
        return rxp.fit_m(X, y, loss="logistic", scale=2.0, cov="jackknife").stderr[1]

    step = 1e-5 * np.cos(np.arange(90))
    assert_close(jax.grad(error)(Y) @ step, (error(Y + step) - error(Y - step)) / 2, 1e-4)


def test_a_dummy_on_one_row_has_no_jackknife():
    design = np.c_[X, np.arange(90) == 50]
    fit = cautioned(rxp.fit_m, design, Y, cov="jackknife", **LEAST_SQUARES)
    assert kinds(fit)[:2] == ["no jackknife", "no standard error"]
    hc1 = sm.OLS(Y, with_constant(design)).fit(cov_type="HC1").bse
    assert_close(fit.stderr, [*hc1[:3], np.nan])


@pytest.mark.parametrize("estimator", ALL_ESTIMATORS)
def test_groups_alone_mean_clusters(estimator):
    groups = np.arange(90) // 2
    expected = estimator(X, Y, groups=groups, cov="cluster")
    assert_close(estimator(X, Y, groups=groups).cov, expected.cov, 0)


def test_effective_degrees_of_freedom_against_their_formula(eager_xp):
    d, y, unit, _ = treatment(3)
    design = np.c_[d, np.random.default_rng(1).normal(size=400)]
    fit = cautioned(eager_xp.fit, rxp.fit_m, design, y, groups=unit, **EFFECTIVE)
    w, design = host(fit.robust_weights), with_constant(design)
    c = np.linalg.solve((design.T * w) @ design, design.T)
    gamma = (w * c**2).reshape(3, 50, 8).sum(axis=-1)
    df = gamma.sum(axis=1) ** 2 / (gamma**2).sum(axis=1) - 1
    assert_close(fit.df, df)
    coef, stderr = host(fit.coef), host(fit.stderr)
    assert_close(fit.pvalues, 2 * stats.t.sf(abs(coef / stderr), df))
    assert_close(fit.conf_int(), np.transpose(stats.t.interval(0.95, df, coef, stderr)))
    assert_close([host(fit.wald_test(name).pvalue) for name in fit.names], fit.pvalues)
    joint = fit.wald_test("x1, x2")
    assert_close(joint.pvalue, stats.f.sf(host(joint.statistic) / 2, 2, df[1]))
    assert fit.cautions == ()


@pytest.mark.parametrize("treated", [2, 3, 5, 25])
@pytest.mark.parametrize("cov", ["cluster", "jackknife"])
def test_few_treated_units_get_a_caution_and_a_test_that_holds(treated, cov):
    d, y, unit, period = treatment(treated, sets=(400,))
    options = {"absorb": [unit, period], "cov": cov}
    fit = cautioned(rxp.fit_m, d, y[0], small_sample=True, **options)
    assert ("few effective clusters" in kinds(fit)) == (treated < 25)
    fit = cautioned(rxp.fit_m, d, y, small_sample="effective", **options)
    assert "few effective clusters" not in kinds(fit)
    assert np.mean(fit.pvalues < 0.05) <= 0.07


def test_groups_have_their_own_effective_degrees_of_freedom():
    table = pd.DataFrame({"y": Y, "a": X[:, 0], "b": X[:, 1], "g": np.arange(90) % 2})
    fit = rxp.fit("y ~ a + b", table, by="g", **EFFECTIVE)
    assert_close(fit.df[1], rxp.fit("y ~ a + b", table[table.g == 1], **EFFECTIVE).df)
    assert "effective" in fit.summary()


def test_effective_degrees_of_freedom_need_a_sandwich():
    with pytest.raises(ValueError, match='but cov is "type1"'):
        rxp.fit_mm(X, Y, small_sample="effective")
    with pytest.raises(TypeError, match='or "effective"'):
        rxp.fit_mm(X, Y, small_sample="yes")


def lone_designs():
    for units in (4, 50):
        d, y, unit, period = treatment(1, units)
        yield pytest.param(d, y, [unit, period], unit, id=f"one of {units}")
    yield pytest.param(treatment(50)[0] - d, y, [unit, period], unit, id="one control")
    yield pytest.param(d, y, [unit, 8 * (unit // 2) + period], unit, id="matched pairs")
    yield pytest.param(treatment(3)[0], y, [unit, period], unit // 5, id="one treated state")
    yield pytest.param(d, y, [unit, period], [unit, period], id="two ways")
    yield pytest.param(d, y, [unit, 8 * (unit // 10) + period], [period, unit], id="two, by state")
    kept = (np.random.default_rng(2).random(400) < 0.8) | (unit == 0)
    yield pytest.param(d[kept], y[kept], [period[kept], unit[kept]], unit[kept], id="unbalanced")


@pytest.mark.parametrize(("d", "y", "absorb", "groups"), list(lone_designs()))
@pytest.mark.parametrize("cov", ["cluster", "jackknife"])
def test_one_treated_cluster_has_no_error_with_absorbed_effects(d, y, absorb, groups, cov):
    design = np.c_[d, np.random.default_rng(1).normal(size=len(y))]
    options = {"groups": groups, "small_sample": True, "loss": "huber"}
    fit = cautioned(rxp.fit_m, design, y, absorb=absorb, cov=cov, **options)
    assert np.isnan(fit.stderr).tolist() == [True, False]
    assert any(own.startswith("no standard error for x1:") for own in fit.cautions)
    assert ("no jackknife" in kinds(fit)) == (cov == "jackknife")
    dummies = with_dummies(design, *absorb)
    assert np.isnan(cautioned(rxp.fit_m, dummies, y, intercept=False, **options).stderr[0])


@pytest.mark.parametrize("cov", ["cluster", "jackknife", "type1", "weighted"])
def test_a_slope_whose_rows_are_all_rejected_has_no_error(cov):
    d, y, unit, period = treatment(1, 30)
    design = np.c_[d, np.random.default_rng(1).normal(size=240)]
    y[:8] = [0, 0.1, -0.1, 0, -300, -100, 100, 300]
    fit = cautioned(rxp.fit_m, design, y, absorb=[unit, period], cov=cov)
    assert not fit.robust_weights[4:8].any()
    assert "local breakdown" in kinds(fit)
    assert np.isnan(fit.stderr).tolist() == [True, False]
    with warnings.catch_warnings(action="ignore"):
        tests = [fit.wald_test(name).pvalue for name in fit.names]
    assert_close(tests, fit.pvalues)


def test_members_are_judged_alone_on_every_backend(xp):
    (one, y, unit, period), two = treatment(1, 12), treatment(2, 12)[0]
    design = np.stack([one, two])[..., None]
    fit = cautioned(xp.fit, rxp.fit_m, design, y, absorb=[unit, period], **EFFECTIVE)
    expected = rxp.fit_m(two, y, absorb=[unit, period], **EFFECTIVE)
    assert_close(fit.stderr, [[np.nan], expected.stderr], 1e-6)


def test_a_dummy_on_one_row_of_a_small_level_has_no_sandwich_error():
    rng, level = np.random.default_rng(0), np.arange(300) // 3
    design = np.c_[rng.normal(size=300), np.arange(300) == 4]
    fit = cautioned(rxp.fit_m, design, rng.normal(size=300), absorb=level, cov="sandwich")
    assert np.isnan(fit.stderr).tolist() == [False, True]


@pytest.mark.parametrize(("treated", "units", "is_few"), [(9, 150, True), (8, 42, False)])
def test_the_plain_clustered_covariance_needs_more_among_many_clusters(treated, units, is_few):
    d, y, unit, period = treatment(treated, units)
    fit = cautioned(rxp.fit_m, d, y, absorb=[unit, period], small_sample=True)
    assert ("few effective clusters" in kinds(fit)) == is_few


@pytest.mark.filterwarnings("error:too few clusters")
def test_the_jackknife_tests_three_restrictions_on_fewer_clusters_than_the_sandwich():
    X, y = contaminated(450, 3, share=0)
    options = {"groups": np.arange(450) // 10, "small_sample": True}
    assert rxp.fit_m(X, y, cov="jackknife", **options).wald_test(np.eye(4)[1:]).pvalue < 1e-6
    with pytest.warns(rxp.FitWarning, match="too few clusters for a joint test"):
        rxp.fit_m(X, y, cov="cluster", **options).wald_test(np.eye(4)[1:])
