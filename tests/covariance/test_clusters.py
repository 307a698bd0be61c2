"""CR1, the jackknife and two-way clusters; and the errors that a sandwich cannot estimate."""

import pickle

import dask.dataframe as dd
import jax
import numpy as np
import pandas as pd
import plain
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats
from support import ESTIMATORS, assert_close, cautioned, contaminated, host, with_constant

import robust_xp as rxp
from robust_xp._covariance import clusters

X, Y = contaminated(240, 2, leverage=5)
RNG = np.random.default_rng(1)
FIRM, YEAR = RNG.integers(0, 14, 240), RNG.integers(0, 9, 240)
Y = Y + RNG.normal(size=14)[FIRM] + RNG.normal(size=9)[YEAR]
X = X + RNG.normal(size=(14, 2))[FIRM] + RNG.normal(size=(9, 2))[YEAR]
TABLE = pd.DataFrame({"y": Y, "a": X[:, 0], "b": X[:, 1], "firm": FIRM, "year": YEAR})
TUNING = {"m": 4.685, "s": plain.S_TUNING, "mm": 4.684}
LEAST_SQUARES = {"loss": "huber", "tuning": 1e6}


def plain_jackknife(fit, X, y, groups):
    design, s, c = with_constant(X), float(host(fit.scale)), TUNING[fit.method]
    u = (y - design @ host(fit.coef)) / s
    psi, slope = plain.psi("bisquare", u, c), plain.slope("bisquare", u, c)
    moves = np.array(
        [
            s * np.linalg.solve((design.T * slope * ~own) @ design, (psi * own) @ design)
            for own in groups == np.unique(groups)[:, None]
        ]
    )
    return (1 - 1 / len(moves)) * moves.T @ moves


@pytest.mark.parametrize("small_sample", [False, True])
@pytest.mark.parametrize("groups", [FIRM, np.c_[FIRM, YEAR]])
def test_least_squares_limit_is_that_of_statsmodels(groups, small_sample):
    fit = rxp.fit_m(X, Y, cov="cluster", groups=groups, small_sample=small_sample, **LEAST_SQUARES)
    options = {"groups": groups, "use_correction": small_sample}
    peer = sm.OLS(Y, with_constant(X)).fit(cov_type="cluster", cov_kwds=options, use_t=small_sample)
    assert_close(fit.cov, peer.cov_params())
    assert_close(fit.pvalues, peer.pvalues, 1e-6)
    assert_close(fit.conf_int(), peer.conf_int())
    assert fit.df == (peer.df_resid_inference if small_sample else None)
    test = peer.wald_test(np.eye(3)[1:], scalar=True)
    assert_close(fit.wald_test("x1, x2").pvalue, test.pvalue, 1e-6)


def test_the_jackknife_of_least_squares_is_that_of_refitting():
    fit = rxp.fit_m(X, Y, cov="jackknife", groups=FIRM, **LEAST_SQUARES)
    moves = np.array([plain.weighted_fit(with_constant(X), Y, g != FIRM) for g in range(14)])
    assert_close(fit.cov, 13 / 14 * (moves - fit.coef).T @ (moves - fit.coef))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_jackknife_against_its_formula(estimator):
    fit = estimator(X, Y, cov="jackknife", groups=FIRM)
    for stage in filter(None, (fit, fit.s_fit)):
        assert_close(stage.cov, plain_jackknife(stage, X, Y, FIRM), 1e-5)
    assert "cluster jackknife, 14 clusters" in fit.summary()


def test_two_way_jackknife_and_t_on_every_backend(xp):
    groups = xp.asarray(np.c_[FIRM, YEAR])
    fit = xp.fit(rxp.fit_m, X, Y, cov="jackknife", groups=groups, small_sample=True)
    a, b, both = (plain_jackknife(fit, X, Y, g) for g in (FIRM, YEAR, FIRM * 9 + YEAR))
    assert_close(fit.cov, a + b - both, 1e-5)
    assert host(fit.df) == 8
    coef, stderr = host(fit.coef), host(fit.stderr)
    assert_close(fit.pvalues, 2 * stats.t.sf(abs(coef / stderr), 8))
    assert_close(fit.conf_int(0.9), np.transpose(stats.t.interval(0.9, 8, coef, stderr)))
    test = fit.wald_test("x1 = 1, x2 = 1")
    assert_close(test.pvalue, stats.f.sf(host(test.statistic) / 2, 2, 8))
    assert isinstance(fit.pvalues, type(groups))
    assert "14 by 9 clusters" in fit.summary()


def test_traced_labels_and_the_derivative_of_the_jackknife():
    def errors(y, groups, library):
        fit = rxp.fit_m(library(X), y, cov="jackknife", groups=groups, small_sample=True)
        return fit.conf_int()[1, 0] + fit.pvalues[2]

    groups, step = np.c_[FIRM, YEAR], 1e-6 * np.cos(np.arange(240))
    value, gradient = jax.jit(jax.value_and_grad(errors), static_argnums=2)(
        Y, groups, jax.numpy.asarray
    )
    ahead, here, behind = (errors(Y + k * step, groups, np.asarray) for k in (1, 0, -1))
    assert_close(value, here)
    assert_close(gradient @ step, (ahead - behind) / 2, 1e-3)


@pytest.mark.parametrize("n_groups", [7, 3001])
def test_the_jackknife_in_blocks_of_rows_and_chunks_of_clusters(monkeypatch, n_groups):
    monkeypatch.setattr(clusters, "_GRAM_ELEMENTS", 9 * (n_groups // 3))
    X, y = contaminated(40_000, 2)
    groups = np.arange(len(y)) % n_groups
    fit = rxp.fit_m(X, y, cov="jackknife", groups=groups)
    assert_close(fit.cov, plain_jackknife(fit, X, y, groups), 1e-5)


@pytest.mark.parametrize("cov", ["cluster", "jackknife"])
@pytest.mark.parametrize("groups", [FIRM, np.c_[FIRM, YEAR]])
def test_members_counts_and_aliased_columns(cov, groups):
    options = {"cov": cov, "small_sample": True}
    counts = np.where(FIRM == 3, 0, np.arange(240) % 3)
    rows = np.repeat(np.arange(240), counts)
    with pytest.warns(rxp.FitWarning, match="aliased"):
        batch = rxp.fit_m(
            X[:, [0, 1, 0]], Y, freq_weights=[counts, [1] * 240], groups=groups, **options
        )
    for j, own in enumerate((rows, slice(None))):
        single = rxp.fit_m(X[own], Y[own], groups=groups[own], **options)
        assert_close(batch.cov[j, :3, :3], single.cov, 1e-6)
        assert_close(batch.pvalues[j, :3], single.pvalues, 1e-5)
        assert batch.df[j] == single.df


def test_two_ways_in_every_spelling():
    options = {"cov": "cluster", "small_sample": True}
    expected = rxp.fit_mm(X, Y, groups=np.c_[FIRM, YEAR], **options).cov
    ways, names = TABLE[["firm", "year"]], [f"firm {g}" for g in FIRM]
    pairs = list(zip(names, YEAR.tolist(), strict=True))
    for groups in (ways, pl.from_pandas(ways), (names, TABLE.year), [YEAR, FIRM], pairs):
        assert_close(rxp.fit_mm(X, Y, groups=groups, **options).cov, expected)
    for table, groups in [
        (TABLE, ["firm", "year"]),
        (TABLE, ("firm", YEAR)),
        (TABLE, ways),
        (TABLE.set_index(["firm", "year"]), ["firm", "year"]),
        (dd.from_pandas(TABLE, 3), ["firm", "year"]),
    ]:
        fit = rxp.fit("y ~ a + b", table, groups=groups, **options)
        assert_close(fit.cov, expected, 1e-6)
    assert_close(pickle.loads(pickle.dumps(fit)).conf_int(), fit.conf_int(), 0)
    assert rxp.fit("y ~ .", TABLE, groups=["firm", "year"], **options).names == ("const", "a", "b")
    one_way = rxp.fit_mm(X, Y, groups=FIRM, **options).cov
    assert_close(rxp.fit_mm(X, Y, groups=[FIRM, FIRM], **options).cov, one_way)
    assert_close(rxp.fit("y ~ a + b", TABLE, groups=["firm"], **options).cov, one_way)


def test_a_missing_label_of_either_way_drops_its_row():
    table = TABLE.assign(firm=TABLE.firm.mask(TABLE.index == 30), year=TABLE.year.mask(Y > 7))
    options = {"cov": "cluster", "groups": ["firm", "year"]}
    expected = rxp.fit("y ~ a + b", table.dropna(), **options)
    assert_close(rxp.fit("y ~ a + b", table, **options).cov, expected.cov, 1e-6)
    options = {"cov": "cluster", "groups": table[["firm", "year"]].to_numpy()}
    assert_close(rxp.fit_mm(X, Y, missing="drop", **options).cov, expected.cov, 1e-6)
    with pytest.raises(ValueError, match="missing label"):
        rxp.fit_mm(X, Y, **options)


def test_bad_groups_are_refused():
    for options, message in [
        ({"groups": np.c_[FIRM, YEAR, YEAR]}, "one column of labels or two"),
        ({"groups": np.stack([FIRM, YEAR])}, "one label for each of the 240 rows"),
        ({"groups": [FIRM, YEAR[1:]]}, "one label for each of the 240 rows"),
        ({"groups": [FIRM, 0 * YEAR]}, "single cluster"),
    ]:
        with pytest.raises(ValueError, match=message):
            rxp.fit_mm(X, Y, cov="jackknife", **options)
    with pytest.raises(ValueError, match='cov="cluster" needs groups'):
        rxp.fit_mm(X, Y, cov="cluster")
    with pytest.raises(ValueError, match="different indexes"):
        rxp.fit("y ~ a", TABLE, cov="cluster", groups=["firm", TABLE.year.sort_values()])
    with pytest.raises(ValueError, match="the fit has two"):
        rxp.bootstrap(rxp.fit_mm(X, Y, cov="cluster", groups=[FIRM, YEAR]), scheme="cluster")


def test_a_negative_two_way_variance_is_nan_with_a_caution():
    y = np.random.default_rng(0).normal(size=(200, 240))
    fit = cautioned(rxp.fit_m, X, y, cov="cluster", groups=[FIRM % 4, YEAR % 3], small_sample=True)
    negative = np.linalg.eigvalsh(fit._result.stage.cov)[:, 0] < 0
    assert fit.cautions[0].startswith(
        f"the two-way covariance has a negative eigenvalue in {negative.sum()} of 200 fits"
    )
    assert np.isnan(fit.stderr[np.diagonal(fit.cov, 0, 1, 2) < 0]).all()
    assert np.isnan(fit.stderr).any()


# What a sandwich cannot see


@pytest.mark.parametrize("cov", ["sandwich", "hac"])
@pytest.mark.parametrize("n", [74, 60_000])
def test_a_dummy_on_one_row_has_no_sandwich_error(eager_xp, cov, n):
    x, y = np.random.default_rng(0).normal(size=(2, n))
    design = np.c_[x, np.arange(n) == 9]
    fit = cautioned(eager_xp.fit, rxp.fit_m, design, y, cov=cov)
    (caution,) = fit.cautions
    assert caution.startswith("no standard error for x2:")
    assert 'cov="weighted"' in caution
    for values in (fit.stderr, fit.pvalues, fit.conf_int()[:, 0], fit.cov[0, :]):
        assert np.isnan(host(values)).tolist() == [False, False, True]
    ends = host(fit.predict_interval(eager_xp.asarray(design[8:10])))
    assert np.isnan(ends[:, 0]).tolist() == [False, True]
    assert np.isfinite(host(fit.wald_test("x1 = 1").pvalue))
    with pytest.warns(rxp.FitWarning, match="cannot estimate the variance"):
        assert np.isnan(host(fit.wald_test("x1 = x2").pvalue))
    assert np.isnan(host(fit.stats.rn2))


def test_a_lone_row_is_found_in_any_coding():
    rng = np.random.default_rng(0)
    g = np.array(["alone", *"bc" * 40])
    table = pd.DataFrame({"g": g, "x": rng.normal(size=81), "y": rng.normal(size=81)})
    for formula, lost in [
        ("y ~ x + g", [True, False, True, True]),
        ("y ~ x + g - 1", [False, True, False, False]),
        ("y ~ x + C(g, contr.sum)", [True, False, True, True]),
    ]:
        fit = cautioned(rxp.fit, formula, table, cov="sandwich")
        assert np.isnan(fit.stderr).tolist() == lost
    fit = cautioned(rxp.fit, "y ~ x + g", table, cov="sandwich")
    assert np.isfinite(fit.wald_test("g[T.b] = g[T.c]").pvalue)


def test_the_unseen_share_is_the_sandwichs_bias():
    rng = np.random.default_rng(0)
    design = np.c_[rng.normal(size=80), np.arange(80) < 2, np.arange(80) // 4 == 5]
    fit = cautioned(rxp.fit_m, design, rng.normal(size=(4000, 80)), cov="sandwich", **LEAST_SQUARES)
    truth = np.diag(np.linalg.inv(with_constant(design).T @ with_constant(design)))
    share = fit._result.outcome.errors.hidden_variance.share[0]
    assert_close(np.mean(fit.stderr**2, axis=0) / truth, 1 - share, 0.05)
    assert fit.cautions[-1].startswith("too few rows behind x2 in ")
    assert "Note: too few rows behind x3" in fit.summary()


@pytest.mark.parametrize("cov", ["cluster", "jackknife"])
@pytest.mark.parametrize("n_groups", [2, 50])
def test_a_single_treated_cluster_has_no_error(cov, n_groups):
    groups = np.arange(500) % n_groups
    x, y = np.random.default_rng(0).normal(size=(2, 500))
    fit = cautioned(rxp.fit_mm, np.c_[x, groups == 1], y, cov=cov, groups=groups)
    assert np.isnan(fit.stderr).tolist() == [n_groups == 2, False, True]
    assert any(caution.startswith("no standard error for") for caution in fit.cautions)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_with_cluster_dummies_the_jackknife_falls_back_to_cr1(dtype):
    design, y = np.c_[X[24:], np.eye(9)[YEAR[24:], 1:]].astype(dtype), Y[24:].astype(dtype)
    fit, cr1 = (
        cautioned(rxp.fit_m, design, y, cov=cov, groups=YEAR[24:], small_sample=True, loss="huber")
        for cov in ("jackknife", "cluster")
    )
    assert fit.cautions[0].startswith("no jackknife")
    assert np.isfinite(fit.stderr[1:3]).all()
    assert_close(fit.stderr, cr1.stderr, 1e-5)
    assert "clustered (CR1)" in fit.summary()
