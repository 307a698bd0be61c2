"""Student's t and F, the cautions that call for them, and the errors of the median loss."""

import warnings

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from support import assert_close, cautioned, contaminated, host, load, reference, with_constant

import robust_xp as rxp
from robust_xp._backends.jax import special as jax_tails


def noise(sets, n, k, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(sets, n, k)), rng.normal(size=(sets, n))


@pytest.mark.parametrize("name", reference("lmrob"))
def test_the_weighted_covariance_is_lmrobs(name):
    fit = rxp.fit_mm(*load(name), cov="weighted")
    assert_close(fit.stderr, reference("lmrob")[name]["weighted_stderr"], 1e-6)


def test_weighted_errors_ignore_rejected_leverage_points(eager_xp):
    X, y = contaminated(300, leverage=1e6)
    fit = cautioned(eager_xp.fit, rxp.fit_mm, X, y, cov="weighted")
    assert fit.cautions == ()
    assert_close(fit.stderr, rxp.fit_mm(X[30:], y[30:]).stderr, 0.03)


def test_weighted_errors_under_case_weights_are_type1s_for_least_squares():
    X, y = contaminated()
    options = {"loss": "huber", "tuning": 1e6, "case_weights": np.linspace(1, 9, 60)}
    assert_close(rxp.fit_m(X, y, cov="weighted", **options).cov, rxp.fit_m(X, y, **options).cov)


def test_the_least_squares_limit_is_the_classical_t_and_f():
    X, y = load("stackloss")
    fit = rxp.fit_m(X, y, loss="huber", tuning=1e6, small_sample=True)
    peer = sm.OLS(y, with_constant(X)).fit()
    assert fit.df == peer.df_resid
    assert_close(fit.pvalues, peer.pvalues)
    assert_close(fit.conf_int(0.99), peer.conf_int(0.01))
    assert_close(fit.stats.rn2_pvalue, peer.f_pvalue, 1e-6)
    assert_close(fit.predict_interval(X), peer.get_prediction().conf_int())
    assert "P>|t|" in fit.summary()
    assert "17 (Student's t and F)" in fit.summary()
    assert rxp.fit_m(X, y).df is None


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-6), (np.float32, 3e-3)])
def test_tails_inside_a_jax_trace(dtype, rtol):
    grid = np.meshgrid([0.01, 1, 4, 25], [1, 2, 9], [1, 4, 30, 900, 1100, 2e4, 7e5, 1e7, 2e9])
    statistic, q, df = (values.astype(dtype) for values in grid)
    expected = stats.f.sf(grid[0] / grid[1], *grid[1:])
    assert_close(jax.jit(jax_tails.f_tail)(statistic, q, df), expected, rtol)
    for probability in (0.6, 0.9995):
        found = jax.jit(jax_tails.t_quantile, static_argnums=0)(probability, df)
        assert_close(found, stats.t.ppf(probability, grid[2]), rtol)


def test_three_against_three_makes_few_discoveries_with_t():
    x, y = np.repeat([0.0, 1.0], 3), noise(4000, 6, 0)[1]
    plain, small = (cautioned(rxp.fit_mm, x, y, small_sample=flag) for flag in (False, True))
    found = [np.sum(stats.false_discovery_control(f.pvalues[:, 1]) < 0.05) for f in (plain, small)]
    assert found[0] > 200
    assert found[1] < 20
    assert any("small_sample=True" in caution for caution in plain.cautions)
    assert not any("small_sample" in caution for caution in small.cautions)


@pytest.mark.parametrize(
    ("n", "k", "options", "subject", "advice"),
    [
        (12, 1, {}, "few degrees of freedom", {"small_sample": True}),
        (50, 20, {}, "few rows for each coefficient", {"breakdown": 0.25}),
        (100, 1, {"cov": "cluster"}, "few clusters", {"cov": "jackknife", "small_sample": True}),
        (100, 10, {"cov": "sandwich"}, "too few rows for a joint test", {"cov": "weighted"}),
    ],
)
def test_a_caution_names_the_option_that_removes_it(n, k, options, subject, advice):
    X, y = (part[0] for part in noise(1, n, k, seed=3))
    options = options | ({"groups": np.arange(n) % 5} if options.get("cov") == "cluster" else {})
    (caution,) = cautioned(rxp.fit_mm, X, y, **options).cautions
    assert caution.startswith(subject)
    assert all(f"{key}={value!r}".replace("'", '"') in caution for key, value in advice.items())
    assert cautioned(rxp.fit_mm, X, y, **options | advice).cautions == ()


@pytest.mark.parametrize("cov", ["type1", "weighted", "sandwich", "hac", "cluster", "jackknife"])
def test_ample_data_get_no_caution(cov):
    groups = np.arange(400) % 50 if cov in ("cluster", "jackknife") else None
    fit = cautioned(rxp.fit_mm, *noise(20, 400, 3), cov=cov, groups=groups)
    assert fit.cautions == ()
    with warnings.catch_warnings(action="error"):
        fit.wald_test("x1, x2")


def test_a_joint_sandwich_test_on_few_rows_warns():
    fit = rxp.fit_mm(*(part[0] for part in noise(1, 100, 10)), cov="sandwich")
    with pytest.warns(rxp.FitWarning, match='joint test of 10 restrictions.*cov="weighted"'):
        fit.wald_test(np.eye(11)[1:])
    with warnings.catch_warnings(action="error"):
        fit.wald_test("x1, x2")


def test_a_level_below_a_half_warns():
    X, y = contaminated()
    fit = rxp.fit_mm(X, y)
    draws = rxp.bootstrap(fit, replicates=20, method="fast")
    for interval in (
        fit.conf_int,
        draws.conf_int,
        lambda level: fit.predict_interval(X, "mean", level),
    ):
        with pytest.warns(rxp.FitWarning, match=r"a 5% interval.*pass level=0\.95"):
            narrow = interval(0.05)
        assert (np.diff(narrow) < np.diff(interval(0.5))).all()


def test_an_observations_interval_takes_its_weight(eager_xp):
    X, y = contaminated()
    weights = np.linspace(5, 50, 60)
    fit, new = eager_xp.fit(rxp.fit_mm, X, y, weights=weights), eager_xp.asarray(X[:3])
    design = with_constant(X[:3])
    variance = np.einsum("ij,jk,ik->i", design, host(fit.cov), design)
    for given, own in (
        (7, 7),
        (eager_xp.asarray(weights[:3]), weights[:3]),
        ([1, 2, 3], [1, 2, 3]),
    ):
        half = stats.norm.ppf(0.975) * np.sqrt(variance + host(fit.scale) ** 2 / np.array(own))
        ends = host(fit.predict_interval(new, "observation", weights=given))
        assert_close(np.diff(ends)[:, 0], 2 * half)
    with pytest.warns(rxp.FitWarning, match="weights="):
        fit.predict_interval(new, "observation")
    for bad, message in ((0, "must be positive"), ([1, 2], "each of the 3 new rows")):
        with pytest.raises(ValueError, match=message):
            fit.predict_interval(new, "observation", weights=bad)


def test_new_rows_name_their_weights():
    table = rxp.datasets.load("salinity").assign(w=np.linspace(1, 9, 28))
    fit = rxp.fit("salinity ~ lag", table, weights="w")
    expected = fit.predict_interval(table, "observation", weights=table.w.to_numpy())
    for weights in ("w", table.w):
        assert_close(fit.predict_interval(table, "observation", weights=weights), expected, 0)
    with pytest.raises(ValueError, match="different indexes"):
        fit.predict_interval(table, "observation", weights=table.w[::-1])


@pytest.mark.parametrize("cov", ["type1", "type2", "weighted", "sandwich"])
def test_errors_of_the_median_loss_cover(cov):
    fit = rxp.fit_m(*noise(1000, 50, 2), loss="median", cov=cov)
    assert 0.92 < np.mean(fit.pvalues[:, 1:] > 0.05) < 0.975


def test_the_fast_bootstrap_of_the_median_loss_covers():
    fit = rxp.fit_m(*noise(600, 50, 2), loss="median")
    ends = rxp.bootstrap(fit, replicates=400, method="fast").conf_int()[:, 1:]
    assert 0.92 < np.mean(ends.prod(axis=-1) < 0) < 0.975


def test_errors_of_the_median_loss_are_those_of_quantile_regression(xp):
    X, y = (part[0] for part in noise(1, 20_000, 2))
    fit = xp.fit(rxp.fit_m, X, 50 * y, loss="median", scale=9.0)
    assert_close(fit.stderr, 50 * np.sqrt(np.pi / 2 / 20_000), 0.08)
    assert_close(fit.stderr, sm.QuantReg(50 * y, with_constant(X)).fit(vcov="iid").bse, 0.08)
    assert_close(fit.stderr, rxp.fit_m(X, 50 * y, loss="median", scale=9.0).stderr, 1e-5)
