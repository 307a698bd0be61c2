"""The residual and stratified bootstraps."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_close, contaminated, host

import robust_xp as rxp
from robust_xp._bootstrap import program
from robust_xp._bootstrap.strata import strata_of, stratified_counts

X, Y = contaminated(120, 2, leverage=6)
STRATUM = np.random.default_rng(0).permutation(np.arange(120) % 3)
LEAST_SQUARES = {"loss": "huber", "tuning": 1e6}
METHODS = [{"method": "fast"}, {}, {"full_search": True}]


def test_each_stratum_draws_its_own_number_of_copies():
    copies, codes = np.array([[1] * 7, [3, 0, 1, 1, 0, 2, 0]]), np.array([2, 0, 2, 3, 0, 2, 3])
    words = np.arange(20_000, dtype=np.int32)[:, None]
    counts = stratified_counts(strata_of(copies, codes, 5, 7), words[None], np.ones(1))
    assert (counts @ np.eye(5)[codes] == (copies @ np.eye(5)[codes])[:, None, :]).all()
    assert_close(counts.mean(axis=1), copies, 0.02)
    observed = np.bincount(counts[1, :, 0].astype(int)) / 20_000
    assert_close(observed, stats.binom.pmf(range(7), 6, 0.5), 0, atol=0.01)


@pytest.mark.parametrize("n", [120, 30_000])
@pytest.mark.parametrize("scheme", ["pairs", "residual", "cluster"])
@pytest.mark.parametrize("method", ["fast", "refit"])
def test_strata_leave_only_the_variance_within_them(scheme, method, n):
    stratum, noise = np.arange(n) % 3, np.random.default_rng(0).normal(size=n)
    fit = rxp.fit_m(np.empty((n, 0)), 10 * stratum + noise, **LEAST_SQUARES)
    groups = np.arange(n) if scheme == "cluster" else None
    draws = rxp.bootstrap(
        fit, replicates=400, method=method, scheme=scheme, groups=groups, strata=stratum
    )
    assert_close(draws.stderr, noise.std() / np.sqrt(n), 0.1)
    assert abs(draws.coef.mean() - fit.coef) < 0.2 * draws.stderr


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("options", METHODS[:2])
def test_residuals_of_least_squares_give_the_classical_errors(options, intercept):
    weights = np.linspace(1, 30, 120)
    fit = rxp.fit_m(X, Y, weights=weights, intercept=intercept, **LEAST_SQUARES)
    draws = rxp.bootstrap(fit, scheme="residual", replicates=4000, **options)
    assert_close(draws.stderr, fit.stderr, 0.05)
    assert (abs(draws.coef.mean(axis=0) - fit.coef) < 0.06 * fit.stderr).all()


@pytest.mark.parametrize("options", METHODS[:2])
def test_bad_leverage_points_do_not_become_good_ones(options):
    X, y = contaminated(200, 2, leverage=30)
    fit = rxp.fit_mm(X, y, cov="weighted")
    draws = rxp.bootstrap(fit, scheme="residual", replicates=800, **options)
    assert_close(draws.stderr, fit.stderr, 0.1)
    assert_close(draws.scale.mean(), fit.scale, 0.05)


def test_fast_residual_replicates_track_refits_where_leverage_goes_with_large_errors():
    rng = np.random.default_rng(0)
    x = rng.standard_t(4, size=600)
    fit = rxp.fit_mm(x, x + (0.5 + abs(x)) * rng.exponential(size=600))
    fast, refit = (rxp.bootstrap(fit, scheme="residual", replicates=200, **m) for m in METHODS[:2])
    assert np.std(fast.coef[:, 1] - refit.coef[:, 1]) < 0.15 * refit.stderr[1]
    assert_close(fast.stderr, refit.stderr, 0.15)


@pytest.mark.parametrize("scheme", ["pairs", "residual"])
def test_the_methods_draw_the_same_resamples(scheme):
    X, y = contaminated(120, 2)
    y[::11] = np.nan
    fit = rxp.fit_m(X, y, loss="huber", weights=np.linspace(1, 3, 120), missing="drop")
    fast, refit, searched = (
        rxp.bootstrap(fit, replicates=30, scheme=scheme, strata=STRATUM, **options)
        for options in METHODS
    )
    assert_close(searched.coef, refit.coef, 0, atol=1e-6)
    assert np.corrcoef(fast.coef[:, 2], refit.coef[:, 2])[0, 1] > 0.95


@pytest.mark.parametrize("scheme", ["pairs", "residual"])
def test_replicates_are_the_same_on_every_backend(xp, scheme):
    options = {"replicates": 20, "method": "fast", "scheme": scheme}
    expected = rxp.bootstrap(rxp.fit_mm(X, Y), strata=STRATUM, **options)
    draws = rxp.bootstrap(xp.fit(rxp.fit_mm, X, Y), strata=xp.asarray(STRATUM), **options)
    assert_close(host(draws.coef), expected.coef, 0, atol=1e-7)


@pytest.mark.parametrize("scheme", ["pairs", "residual"])
@pytest.mark.parametrize("method", ["fast", "refit"])
def test_members_and_chunks_change_no_replicate(monkeypatch, scheme, method):
    responses = np.stack([Y, np.where(np.arange(120) % 7, Y, np.nan)])
    options = {"replicates": 25, "method": method, "scheme": scheme, "strata": STRATUM}
    singles = [rxp.bootstrap(rxp.fit_mm(X, y, missing="drop"), **options).coef for y in responses]
    monkeypatch.setattr(program, "_chunk_size", lambda *_: 4)
    batch = rxp.bootstrap(rxp.fit_mm(X, responses, missing="drop"), **options)
    assert_close(batch.coef, np.array(singles), 0, atol=1e-6)


def test_a_rare_level_fails_no_replicate():
    rare = np.arange(120) > 116
    fit = rxp.fit_mm(np.c_[X, rare], Y)
    for options in ({"scheme": "residual"}, {"strata": rare, "method": "fast"}):
        assert rxp.bootstrap(fit, replicates=200, **options).n_failed == 0


def test_only_residuals_see_the_error_of_a_lone_row():
    design = np.c_[X, np.arange(120) == 50]
    fit = rxp.fit_mm(design, Y, cov="weighted")
    errors = (Y - 1 - X.sum(axis=1))[12:]
    assert_close(rxp.bootstrap(fit, scheme="residual").stderr[3], errors.std(), 0.08)
    with pytest.warns(rxp.FitWarning, match='x3 vary far too little.*scheme="residual"'):
        rxp.bootstrap(fit, scheme="wild", replicates=20)


def test_groups_and_strata_name_columns():
    table = pd.DataFrame({"y": Y, "x": X[:, 0], "site": np.arange(120) % 30, "zone": "z"})
    table["zone"] += (table.site % 3).astype(str)
    table.loc[37] = np.nan
    options = {"replicates": 20, "method": "fast", "scheme": "cluster"}
    fit = rxp.fit("y ~ x + zone", table)
    expected = rxp.bootstrap(fit, groups=table.site, strata=table.zone, **options).coef
    lazy = rxp.fit("y ~ x + zone", dd.from_pandas(table.copy(), 2))
    sites = table.site
    table["site"] = 0
    for own in (fit, lazy):
        draws = rxp.bootstrap(own, groups="site", strata="zone", **options)
        assert_close(draws.coef, expected, 0, atol=1e-6)
    with pytest.raises(ValueError, match="no column 'zones'"):
        rxp.bootstrap(fit, strata="zones")

    stored = pickle.dumps(fit)
    assert b"site" not in stored
    draws = rxp.bootstrap(pickle.loads(stored), groups=sites, strata="zone", **options)
    assert_close(draws.coef, expected, 0)
    with pytest.raises(ValueError, match="pass the column itself"):
        rxp.bootstrap(pickle.loads(stored), groups="site", **options)


def test_small_strata_warn():
    fit = rxp.fit_m(X, Y)
    for strata, message in ((np.arange(120) // 2, "29% too small"), (Y[60] == Y, "a single row")):
        with pytest.warns(rxp.FitWarning, match=message):
            rxp.bootstrap(fit, replicates=20, method="fast", strata=strata)


def test_what_cannot_be_resampled_is_refused():
    fit = rxp.fit_m(X, Y)
    for options, message in [
        ({"scheme": "wild", "strata": STRATUM}, "strata is for"),
        ({"strata": STRATUM[1:]}, "strata must have one label for each"),
        ({"strata": np.where(STRATUM, STRATUM, np.nan)}, "strata has a missing label"),
        ({"strata": np.c_[STRATUM, STRATUM]}, "one column"),
        ({"scheme": "cluster", "groups": np.arange(120) // 4, "strata": STRATUM}, "one stratum"),
    ]:
        with pytest.raises(ValueError, match=message):
            rxp.bootstrap(fit, **options)
    with pytest.raises(ValueError, match="repeat the rows"):
        rxp.bootstrap(rxp.fit_m(X, Y, freq_weights=STRATUM), scheme="residual")
