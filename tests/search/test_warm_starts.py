"""`start`, with a search and without one."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import assert_close, assert_same_fit, cautioned, contaminated, host, kinds, load

import robust_xp as rxp

SEARCHING = [rxp.fit_s, rxp.fit_mm, rxp.fit_smdm]
X, Y = contaminated(100, 3, share=0.3, leverage=10)
LEAST_SQUARES = np.linalg.lstsq(np.column_stack([np.ones(100), X]), Y)[0]
FIRM = np.arange(100) % 10


def s_scale(fit):
    return float((fit.s_fit or fit).scale)


@pytest.mark.parametrize("estimator", SEARCHING)
def test_without_a_search_a_rough_start_leads_to_the_searched_fit(eager_xp, estimator):
    fit = eager_xp.fit(estimator, X, Y, start=[1.5, 0.7, 1.2, 1], trials=0)
    assert_same_fit(fit, estimator(X, Y))


@pytest.mark.parametrize("estimator", SEARCHING)
@pytest.mark.parametrize("name", ["salinity", "stackloss", "hbk"])
def test_an_earlier_fit_is_a_fixed_point(estimator, name):
    earlier = estimator(*load(name))
    fit = estimator(*load(name), start=earlier, trials=0)
    assert_same_fit(fit, earlier)
    assert (fit.s_fit or fit).n_iter <= 3
    assert_close(fit.stats.r2, earlier.stats.r2)
    assert "none, from the given start" in fit.summary()


def test_without_a_search_the_start_decides_and_with_one_it_does_no_harm():
    searched = rxp.fit_mm(X, Y)
    local = rxp.fit_mm(X, Y, start=LEAST_SQUARES, trials=0)
    assert local.converged and local.coef[1] < 0 and local.scale > 1.1 * searched.scale
    for start in (LEAST_SQUARES, [np.nan] * 4, [1e300] * 4):
        fit = rxp.fit_mm(X, Y, start=start)
        assert_same_fit(fit, searched)
        assert fit.cautions == searched.cautions


@pytest.mark.parametrize("n", [300, 12_000])
def test_a_start_finds_what_a_short_search_misses(n):
    X, y = contaminated(n, 4, share=0.4, leverage=10)
    short = {"trials": 1, "subsample": n // 2, "refine": 0}
    rng = np.random.default_rng(1)
    X[: int(0.4 * n)] = [10, 0, 0, 0] + 0.3 * rng.normal(size=(int(0.4 * n), 4))
    truth = rxp.fit_s(X, y, start=np.ones(5), trials=0)
    assert s_scale(rxp.fit_s(X, y, start=np.ones(5), **short)) <= s_scale(truth) * (1 + 1e-8)


@pytest.mark.parametrize("absorb", [None, FIRM])
@pytest.mark.parametrize("estimator", [rxp.fit_mm, rxp.fit_m])
def test_least_squares_replaces_a_start_that_is_not_finite(estimator, absorb):
    X, y = contaminated(100, 3)
    options = {"absorb": absorb} | ({"trials": 0} if estimator is rxp.fit_mm else {})
    starts = np.array([[1.0] * 4, [1, np.inf, 1, 1], [np.nan] * 4])[:, absorb is not None :]
    fit = cautioned(estimator, X, np.stack([y] * 3), start=starts, **options)
    assert "replaced start in 2 of 3 fits" in fit.cautions[0]
    assert_close(fit.coef, np.stack([estimator(X, y, absorb=absorb).coef] * 3), 1e-3)


def test_a_single_fit_is_flagged_too_and_keeps_the_flag():
    fit = cautioned(rxp.fit_s, X, Y, start=[np.nan] * 4, trials=0)
    assert_same_fit(fit, rxp.fit_s(X, Y, start=LEAST_SQUARES, trials=0))
    assert "replaced start" in kinds(pickle.loads(pickle.dumps(fit)))


@pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
@pytest.mark.parametrize("case", ["exact", "aliased", "coded", "weights", "single"])
def test_hard_inputs_without_a_search(case):
    X, y = contaminated(100, 3)
    options = {"weights": 1.0 * FIRM, "freq_weights": 1 + FIRM % 3} if case == "weights" else {}
    y = np.where(np.arange(100) < 30, y, 1 + X.sum(axis=1)) if case == "exact" else y
    X = X[:, [0, 1, 1]] if case == "aliased" else X
    X[-8:, 0] = 1e12 if case == "coded" else X[-8:, 0]
    X, y = (a.astype(np.float32 if case == "single" else float) for a in (X, y))
    expected = rxp.fit_mm(X, y, **options)
    fit = rxp.fit_mm(X, y, start=expected.coef * 1.05, trials=0, **options)
    assert fit.status == expected.status
    assert set(kinds(fit)) <= set(kinds(expected))
    assert_close(fit.coef, expected.coef, 1e-4 if case == "single" else 1e-7)


@pytest.mark.parametrize("options", [{}, {"method": "fast"}, {"full_search": True}])
def test_the_bootstrap_of_a_fit_without_a_search(options):
    X, y = contaminated(100, 2)
    fits = rxp.fit_mm(X, y, start=np.ones(3), trials=0), rxp.fit_mm(X, y)
    ours, theirs = (rxp.bootstrap(fit, replicates=20, **options) for fit in fits)
    assert_close(ours.coef, theirs.coef, 1e-5)


@pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
def test_the_replicates_of_a_fit_without_a_search_stay_at_its_optimum():
    local = rxp.fit_mm(X, Y, start=LEAST_SQUARES, trials=0)
    near, searched = (
        rxp.bootstrap(local, replicates=30, full_search=full).coef[:, 1] for full in (False, True)
    )
    assert np.nanmedian(near) < 0 < np.nanmedian(searched)


@pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
def test_a_start_with_names_is_matched_by_them():
    data = pd.DataFrame(X, columns=list("abc")).assign(y=Y + 3 * X[:, 1], g=FIRM // 5)
    earlier, expected = rxp.fit("y ~ a + b + c", data), rxp.fit("y ~ b + c + a", data)
    for start in (earlier, earlier.s_fit.params):
        fit = rxp.fit("y ~ b + c + a", data, start=start, trials=0)
        assert_same_fit(fit, expected)
        assert fit.s_fit.n_iter <= 2
    for start in (earlier, earlier.params):
        with pytest.raises(ValueError, match="start has const, a, b, c, but this model has"):
            rxp.fit("y ~ b + c + g", data, start=start)
    other_names = earlier.s_fit.params.rename({"const": "Intercept"})
    assert_same_fit(rxp.fit("y ~ a + b + c", data, start=other_names, trials=0), earlier)
    groups = rxp.fit("y ~ a + b + c", data, by="g", start=earlier, trials=0)
    assert_close(groups.coef[0], rxp.fit("y ~ a + b + c", data[data.g == 0]).coef)
    with pytest.raises(ValueError, match="the same for all groups"):
        rxp.fit("y ~ a + b + c", data, by="g", start=groups)


@pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
def test_a_group_that_lacks_a_level_takes_its_part_of_the_start():
    x, y = contaminated(120, 1)
    group = np.arange(120) % 2
    data = pd.DataFrame({"x": x[:, 0], "y": y, "g": group, "k": np.arange(120) // 2 % (2 + group)})
    pooled, expected = (rxp.fit("y ~ x + C(k)", data, by=by) for by in (None, "g"))
    assert_close(rxp.fit("y ~ x + C(k)", data, by="g", start=pooled).coef, expected.coef)


def test_no_search_needs_a_start():
    with pytest.raises(ValueError, match="at least 1 unless there is a start"):
        rxp.fit_mm(X, Y, trials=0)
    with pytest.raises(ValueError, match="trials must be at least 1"):
        rxp.fit_lts(X, Y, trials=0)
    with pytest.raises(ValueError, match="start must have 4 coefficients"):
        rxp.fit_mm(X, Y, start=[1, 2])


@pytest.mark.parametrize("engine", ["numpy", pytest.param("xla", marks=pytest.mark.slow)])
def test_in_a_scan_a_failed_window_fails_alone(engine):
    windows = [contaminated(80, 2, seed=seed) for seed in range(4)]
    X, y = map(np.stack, zip(*windows, strict=True))
    y[1, 7] = np.nan

    def step(start, window):
        fit = rxp.fit_mm(*window, start=start, trials=0, engine=engine)
        return fit.coef, (fit.coef, fit.status)

    coef, status = jax.lax.scan(step, jnp.ones(3), (X, y))[1]
    assert host(status).tolist() == [0, rxp.Status.INVALID, 0, 0]
    assert_close(coef, rxp.fit_mm(X, y).coef)


def test_numpy_data_follow_a_start_that_jax_traces():
    warm = jax.jit(lambda fit: rxp.fit_mm(X, Y, start=fit, trials=0, engine="numpy").coef)
    assert_close(warm(earlier := rxp.fit_mm(X, Y)), earlier.coef)
