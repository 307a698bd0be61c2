"""Fits with absorbed effects, against the same fits with dummies and against the truth."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from panels import panel, with_dummies
from support import assert_close, assert_same_fit, cautioned, host, with_peak_memory

import robust_xp as rxp
from robust_xp._backends.numpy import segments as numpy_segments
from robust_xp._panel import sweeps

pytestmark = pytest.mark.filterwarnings("ignore:.*(wholly rejected|singleton)")
FAIR = {"loss": "fair", "scale": 1.2}


def unbalanced(seed=0, **options):
    X, y, firm, year = panel(40, 6, seed, **options)
    kept = np.random.default_rng(seed).permutation(240)[:200]
    kept = kept[np.bincount(firm[kept])[firm[kept]] > 1]
    return X[kept], y[kept], firm[kept], year[kept]


@pytest.mark.filterwarnings("ignore:(no standard errors|local breakdown)")
@pytest.mark.parametrize("loss", ["huber", "fair", "logistic", "median"])
@pytest.mark.parametrize("factors", [1, 2, 3])
def test_a_convex_loss_has_the_slopes_of_the_fit_with_dummies(loss, factors):
    X, y, firm, year = unbalanced(share=0.1)
    absorb = [firm, year, np.arange(len(y)) % 7][:factors]
    fit = rxp.fit_m(X, y, absorb=absorb, loss=loss, scale=1.2)
    plain = rxp.fit_m(with_dummies(X, *absorb), y, intercept=False, loss=loss, scale=1.2)
    assert fit.status == rxp.Status.CONVERGED and fit.names == ("x1", "x2")
    assert_close(fit.coef, plain.coef[:2], 1e-7)


@pytest.mark.parametrize("kind", ["weights", "freq_weights", "case_weights"])
@pytest.mark.parametrize("cov", ["type1", "type2", "type3", "weighted"])
def test_weights_errors_and_statistics_are_those_of_the_fit_with_dummies(kind, cov):
    X, y, firm, year = unbalanced(1)
    X[3, 0] = y[7] = np.nan
    weights = {kind: np.random.default_rng(0).integers(1, 4, len(y))}
    options = FAIR | weights | {"cov": cov, "missing": "drop", "small_sample": True}
    fit = rxp.fit_m(X, y, absorb=[firm, year], **options)
    plain = rxp.fit_m(with_dummies(X, firm, year), y, intercept=False, **options)
    assert (fit.n_obs, fit.n_dropped, fit.df) == (plain.n_obs, 2, plain.df)
    assert_close(fit.cov, plain.cov[:2, :2], 1e-6)
    assert_close(fit.fitted, plain.fitted, 1e-7, 1e-8)
    assert_close(fit.robust_weights, plain.robust_weights, 1e-7)
    effects = np.concatenate([fit.effects["factor1"], fit.effects["factor2"][1:]])
    assert_close(effects, plain.coef[2:], 1e-7, 1e-8)
    constant = rxp.fit_m(
        with_dummies(X, firm, year)[:, np.r_[:2, 3 : len(plain.coef)]], y, **options
    )
    for name in ("r2", "adj_r2", "rw2", "deviance", "aicr", "bicr"):
        assert_close(getattr(fit.stats, name), getattr(constant.stats, name), 1e-6)


@pytest.mark.parametrize("loss", ["fair", "bisquare"])
def test_errors_are_clustered_by_the_first_factor(loss):
    X, y, firm, _ = panel(50, 6)
    fit = rxp.fit_m(X, y, absorb=firm, loss=loss, scale=1.5)
    options = {"loss": loss, "scale": 1.5, "cov": "cluster", "groups": firm}
    with pytest.warns(rxp.FitWarning):  # Of the dummies' own errors
        plain = rxp.fit_m(with_dummies(X, firm), y, intercept=False, **options)
    assert_close(fit.cov, plain.cov[:2, :2], 1e-6)
    assert rxp.fit_m(X, y, absorb=firm, small_sample=True).df == 49


def test_sandwiches_count_the_effects_that_lie_across_clusters():
    X, y, firm, year = panel(50, 6)
    ols, least_squares = sm.OLS(y, with_dummies(X, firm, year)), {"loss": "huber", "tuning": 1e6}
    fit = rxp.fit_m(X, y, absorb=[firm, year], cov="sandwich", **least_squares)
    assert_close(fit.cov, ols.fit(cov_type="HC0").cov_params()[:2, :2] * 300 / (300 - 55))
    plain = ols.fit(cov_type="cluster", cov_kwds={"groups": firm, "use_correction": False})
    for absorb in ([firm, year], [year, firm]):
        fit = rxp.fit_m(X, y, absorb=absorb, groups=firm, **least_squares)
        assert_close(fit.cov, plain.cov_params()[:2, :2] * 250 / (250 - 5))


def test_the_jackknife_is_that_of_refits_for_least_squares():
    X, y, firm, _ = panel(12, 5)
    options = {"loss": "huber", "tuning": 1e6, "small_sample": True}
    fit = rxp.fit_m(X, y, absorb=firm, cov="jackknife", **options)
    others = [firm != level for level in range(12)]
    moves = [rxp.fit_m(X[k], y[k], absorb=firm[k], **options).coef - fit.coef for k in others]
    assert_close(fit.cov, np.transpose(moves) @ moves * 11 / 12, 1e-6)


@pytest.mark.parametrize("rows", [2, 3, 10])
@pytest.mark.parametrize(
    "options",
    [None, {}, {"loss": "huber", "scale": "huber"}, {"loss": "fair", "scale": "madmed"}],
    ids=str,
)
def test_an_estimated_scale_does_not_shrink(rows, options):
    X, y, firm, year = panel(6000 // rows, rows, periods=150)
    estimator = rxp.fit_mm if options is None else rxp.fit_m
    assert_close(estimator(X, y, absorb=[firm, year], **(options or {})).scale, 1.0, 0.05)


def test_the_scale_allows_for_precisions():
    rng = np.random.default_rng(0)
    X, _, firm, _ = panel(3000, 2)
    weights = np.exp(2 * rng.normal(size=6000))
    y = X.sum(axis=1) + firm + 3 * rng.normal(size=6000) / np.sqrt(weights)
    for estimator in (rxp.fit_m, rxp.fit_mm):
        assert_close(estimator(X, y, absorb=firm, weights=weights).scale, 3.0, 0.05)


@pytest.mark.parametrize(("rows", "periods"), [(2, None), (4, None), (10, None), (4, 250)])
@pytest.mark.parametrize(("shift", "off"), [(5, 15), (10, 10), (1e9, 1e9), (0, 1e30)])
def test_mm_withstands_bad_rows(rows, periods, shift, off):
    X, y, firm, year = panel(2000 // rows, rows, 1, 0.1, periods, shift, off)
    fit = rxp.fit_mm(X, y + 40 * np.sin(year), absorb=[firm, year])
    assert fit.status == rxp.Status.CONVERGED
    assert (abs(fit.coef - 1) < 3.5 * fit.stderr).all() and (fit.stderr < 0.05).all()
    assert_close(fit.scale, 1.14, 0.1)  # That of any S fit with a tenth of gross outliers


def test_the_equations_hold_for_slopes_and_effects():
    X, y, firm, year = unbalanced(share=0.1)
    fit = rxp.fit_mm(X, y, absorb=[firm, year])
    u = fit.residuals / fit.scale
    psi = u * np.clip(1 - (u / 4.684) ** 2, 0, None) ** 2
    assert_close(psi @ with_dummies(X, firm, year), 0, atol=1e-6)


@pytest.mark.parametrize("estimator", [rxp.fit_m, rxp.fit_mm])
def test_what_must_not_change_a_fit(estimator):
    X, y, firm, year = unbalanced(2, share=0.05, shift=0)
    fit, rng = estimator(X, y, absorb=[firm, year]), np.random.default_rng(0)
    order = rng.permutation(len(y))
    assert_same_fit(estimator(X[order], y[order], absorb=[-firm[order], year[order]]), fit)
    assert_same_fit(estimator(X, y, absorb=[year, firm], groups=firm), fit)
    moved = X + 1e4 * rng.normal(size=(40, 2))[firm] + 1e6, y + 1e4 * year**2 - 1e5 * firm
    assert_same_fit(estimator(*moved, absorb=[firm, year]), fit, 1e-6)
    mixing = np.array([[1e-6, 2], [3e-6, -1]])
    mixed = estimator(X @ mixing, 1e9 * (y + X[:, 0]), absorb=[firm, year])
    assert_close(mixing @ mixed.coef / 1e9, fit.coef + np.array([1, 0]), 1e-6)
    counts = rng.choice([0, 1, 2], len(y), p=[0.1, 0.7, 0.2])
    repeated = [np.repeat(part, counts, axis=0) for part in (X, y, firm, year)]
    counted = estimator(X, y, absorb=[firm, year], freq_weights=counts)
    assert_same_fit(counted, estimator(*repeated[:2], absorb=repeated[2:]), 1e-6)


def test_singletons_are_left_out_and_still_have_effects():
    X, y, firm, year = panel(50)
    fit = rxp.fit_mm(X, y, absorb=[firm, year])
    # Firm 50 has one row. Firm 51 has one left once the only row of year 9 is gone.
    more = np.r_[X, X[:3]], np.r_[y, 70, 80, 90]
    absorb = [np.r_[firm, 50, 51, 51], np.r_[year, 0, 1, 9]]
    wider = cautioned(rxp.fit_mm, *more, absorb=absorb)
    assert wider.cautions[0].startswith("3 singleton rows left out")
    assert_same_fit(wider, fit)
    assert (wider.n_obs, wider.n_dropped) == (200, 0) and not wider.outliers()[-3:].any()
    assert_close(wider.stats.r2, fit.stats.r2)
    assert_close(wider.predict(more[0], absorb=absorb)[-3:], [70, 80, 90])


@pytest.mark.parametrize("estimator", [rxp.fit_m, rxp.fit_mm])
def test_a_level_without_two_rows_that_agree_is_named(estimator):
    X, y, firm, _ = panel(50)
    y = y + np.where(firm == 7, np.resize([900, -300, 500, -1400], 200), 0)
    fit = cautioned(estimator, X, y, absorb=firm)
    assert fit.cautions[0].startswith("1 level of factor1 (7) wholly rejected")
    others = estimator(X[firm != 7], y[firm != 7], absorb=firm[firm != 7])
    assert_close(fit.coef, others.coef, 0.005)


def test_a_level_that_lies_far_off_is_no_outlier():
    X, y, firm, _ = panel(50)
    fit = rxp.fit_mm(X.astype("f4"), (y + 1e5 * (firm == 3)).astype("f4"), absorb=firm)
    assert fit.status == rxp.Status.CONVERGED and fit.coef.dtype == np.float32
    assert_close(fit.coef, rxp.fit_mm(X, y, absorb=firm).coef, 1e-3)


@pytest.mark.parametrize(("code", "dtype"), [(9999, "f4"), (99_999_999, "f8")])
def test_a_code_in_most_rows_of_a_level(code, dtype):
    X, y, firm, year = panel(60, 5)
    expected = rxp.fit_mm(X, y, absorb=[firm, year])
    X[(firm < 3) & (year > 1), 0] = code
    fit = rxp.fit_mm(X.astype(dtype), y.astype(dtype), absorb=[firm, year])
    assert fit.status == rxp.Status.CONVERGED
    assert (abs(fit.coef - expected.coef) < 0.5 * expected.stderr).all()


def test_a_slope_whose_rows_are_all_rejected_is_named():
    X, y, firm, year = panel(50)
    X = np.column_stack([X, (firm < 2) & (year == 3)])
    y[[3, 7]] += [100, -100]
    fit = cautioned(rxp.fit_m, X, y, absorb=[firm, year])
    assert "the rows that determine x3 are rejected" in fit.cautions[0]


def test_disconnected_sets():
    X, y, firm, year = panel(60)
    year = year + 4 * (firm // 20)
    options = FAIR | {"cov": "type1", "small_sample": True}
    fit = cautioned(rxp.fit_m, X, y, absorb=[firm, year], **options)
    assert "form 3 disconnected sets" in fit.cautions[0]
    assert fit.df == 240 - np.linalg.matrix_rank(with_dummies(X, firm, year))
    assert (fit.effects["factor2"][[0, 4, 8]] == 0).all()
    effects = fit.effects["factor1"][firm].to_numpy() + fit.effects["factor2"][year].to_numpy()
    assert_close(X @ fit.coef + effects, fit.fitted)
    predicted = fit.predict(X[:2], absorb=[[0, 0], [3, 4]])
    assert np.isfinite(predicted[0]) and np.isnan(predicted[1])


def test_a_nested_factor_adds_nothing():
    X, y, firm, _ = panel(50)
    fit = cautioned(rxp.fit_mm, X, y, absorb=[firm, firm // 10])
    assert "the coarser adds nothing" in fit.cautions[0]
    assert_same_fit(fit, rxp.fit_mm(X, y, absorb=firm))


@pytest.mark.parametrize("loss", ["bisquare", "huber"])
def test_the_size_of_a_gross_response_does_not_matter_to_m(loss):
    X, y, firm, year = panel(100, 5)
    fits = [
        rxp.fit_m(X, np.where(np.arange(500) % 19, y, gross), absorb=[firm, year], loss=loss)
        for gross in (1e3, 1e30)
    ]
    assert_same_fit(*fits, 1e-6)


def test_levels_linked_in_one_long_chain():
    rng = np.random.default_rng(0)
    links = np.repeat(np.arange(150), 4)
    firm, plant = rng.permutation(150)[links], rng.permutation(151)[links + np.resize([0, 1], 600)]
    X = np.column_stack([rng.normal(size=600), np.sin(firm) + np.cos(plant)])
    y = X[:, 0] + links + rng.normal(size=600)
    fit = cautioned(rxp.fit_m, X, y, absorb=[firm, plant], cov="type1", small_sample=True, **FAIR)
    plain = rxp.fit_m(with_dummies(X[:, :1], firm, plant), y, intercept=False, **FAIR)
    assert fit.df == 600 - 300 - 1 and fit.aliased.tolist() == [False, True]
    assert_close(fit.coef[0], plain.coef[0])


@pytest.mark.parametrize("estimator", [rxp.fit_m, rxp.fit_mm])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_regressors_that_the_effects_absorb(estimator, dtype):
    X, y, firm, year = unbalanced()
    age, together = 2000.0 + year - (1950 + firm % 7), X[:, 0] + np.sin(firm)
    wide = np.column_stack([np.ones(len(y)), X[:, 0], age, together, X[:, 1]]).astype(dtype)
    fit = cautioned(estimator, wide, y.astype(dtype), absorb=[firm, year], small_sample=True)
    assert fit.aliased.tolist() == [True, False, True, True, False]
    assert "x1, x3, x4: absorbed by the effects" in fit.cautions[0]
    plain = estimator(X, y, absorb=[firm, year], small_sample=True)
    assert_close(fit.coef[[1, 4]], plain.coef, 1e-4)
    assert_close(fit.stderr[[1, 4]], plain.stderr, 1e-3)
    assert_close(fit.predict(wide, absorb=[firm, year]), plain.fitted, 1e-3, 1e-3)
    older = wide + np.array([0, 0, 1, 0, 0])
    assert np.isnan(fit.predict(older, absorb=[firm, year])).all()


@pytest.mark.filterwarnings("ignore:(no standard error|rival optimum)")  # Five rows fix a slope.
@pytest.mark.parametrize("effect", [0, 20, 1e4])
@pytest.mark.parametrize("firms", [1, 2, 6, 25])
def test_a_treatment_of_few_levels_is_not_taken_for_an_outlier(firms, effect):
    for seed in range(5):
        X, y, firm, year = panel(40, 8, seed, share=0.05)
        treated = (firm < firms) & (year >= 3 + firm % 3)
        fit = rxp.fit_mm(np.column_stack([X, treated]), y + effect * treated, absorb=[firm, year])
        assert (abs(fit.coef - [1, 1, effect]) < [0.25, 0.25, 3 / firms**0.5]).all()


@pytest.mark.parametrize("estimator", [rxp.fit_m, rxp.fit_mm])
def test_an_exact_fit(estimator):
    X, _, firm, year = panel(40, 8)
    y = X @ [2, -1] + np.sin(firm) + year
    y[::23] += 10
    fit = cautioned(estimator, X, y, absorb=[firm, year])
    assert fit.status == rxp.Status.EXACT_FIT and fit.scale == 0
    assert_close(fit.coef, [2, -1], 1e-10)
    assert np.flatnonzero(fit.outliers()).tolist() == list(range(0, 320, 23))


def test_labels_of_any_kind_and_missing_ones():
    X, y, firm, year = panel(50)
    fit, names = rxp.fit_mm(X, y, absorb=[firm, year]), np.array([f"f{j:02}" for j in firm])
    dates = pd.to_datetime(year, unit="D")
    frame = pd.DataFrame({"firm": pd.Categorical(names), "day": dates})
    for absorb in (frame, np.c_[firm, year], (names.tolist(), year / 2), [frame.firm, dates]):
        assert_same_fit(rxp.fit_mm(X, y, absorb=absorb), fit)
    effects = rxp.fit_mm(X, y, absorb=frame).effects
    assert_close(effects["firm"]["f07"], fit.effects["factor1"][7])
    assert effects["day"].index.equals(dates.unique())

    gaps = [None, *names[1:]]
    with pytest.raises(ValueError, match="missing label, first at row 0"):
        rxp.fit_mm(X, y, absorb=gaps)
    dropped = rxp.fit_mm(X, y, absorb=gaps, missing="drop")
    assert_same_fit(dropped, rxp.fit_mm(X[1:], y[1:], absorb=firm[1:]))
    assert dropped.n_dropped == 1 and np.isnan(dropped.fitted[0])


def test_members_of_a_batch_are_fitted_and_fail_alone():
    X, y, firm, year = panel(50, share=0.1)
    Y = np.stack([y, np.where(firm == 0, np.nan, -y), np.where(year > 0, np.nan, y)])
    fit = rxp.fit_mm(X, Y, absorb=[firm, year], missing="drop")
    assert fit.status.tolist() == [0, 0, rxp.Status.INVALID]
    for j in (0, 1):
        alone = rxp.fit_mm(X, Y[j], absorb=[firm, year], missing="drop")
        assert_close(fit.cov[j], alone.cov, 1e-6)
        assert_close(fit.effects["factor1"].loc[j], alone.effects["factor1"], 1e-6)
    assert np.isnan(fit.effects["factor1"].loc[1, 0]) and np.isnan(fit.fitted[2]).all()


def test_every_backend_gives_the_same(xp):
    X, y, firm, year = unbalanced(share=0.1)
    y[0], weights = np.nan, 1 + np.arange(len(y)) % 3
    firm[1] = 99
    options = {"weights": weights, "missing": "drop", "small_sample": True}
    expected = rxp.fit_mm(X, y, absorb=[firm, year], **options)
    fit = xp.fit(rxp.fit_mm, X, y, absorb=[xp.asarray(firm), year], **options)
    assert_same_fit(fit, expected, 1e-6)
    assert fit.cautions == expected.cautions
    assert_close(fit.effects["factor1"], expected.effects["factor1"], 1e-6)
    assert_close(fit.predict(xp.asarray(X), absorb=[firm, year]), expected.fitted, 1e-6)
    assert type(fit.coef) is type(xp.asarray(y))


def test_m_and_its_bootstrap_on_every_eager_backend(eager_xp):
    X, y, firm, year = panel(12, 5)
    options = {"absorb": [firm, year], "loss": "huber", "small_sample": True}
    expected, fit = rxp.fit_m(X, y, **options), eager_xp.fit(rxp.fit_m, X, y, **options)
    assert_same_fit(fit, expected, 1e-6)
    assert_close(*(rxp.bootstrap(own, replicates=4).coef for own in (fit, expected)), 1e-5)


def test_inside_jit_with_traced_labels_and_no_derivative():
    X, y, firm, _ = panel(50)

    def slopes(y, firm):
        return rxp.fit_m(jnp.asarray(X), y, absorb=firm, **FAIR).coef

    assert_close(jax.jit(slopes)(y, 3 * firm), rxp.fit_m(X, y, absorb=firm, **FAIR).coef)
    with pytest.raises(NotImplementedError, match="absorbed effects has no derivative"):
        jax.make_jaxpr(jax.grad(lambda y: slopes(y, firm)[0]))(y)


@pytest.mark.parametrize("estimator", [rxp.fit_m, rxp.fit_mm])
@pytest.mark.parametrize("periods", [5, 60])
def test_blocks_of_levels_change_nothing(estimator, periods, monkeypatch):
    X, y, firm, year = panel(200, 7, 3, 0.05, periods, shift=0)
    y[firm == 5], firm[:3] = np.nan, [200, 201, 202]
    options = {"absorb": [firm, year], "weights": 1 + year % 3, "missing": "drop"}
    whole = estimator(X, np.stack([y, y + X[:, 0]]), **options)
    draws = rxp.bootstrap(whole, replicates=3)
    monkeypatch.setattr(numpy_segments, "_BLOCK_OF_SEGMENTS", 100)
    monkeypatch.setattr(sweeps, "_ROWS_FOR_ONE_SWEEP", 100)
    fit = estimator(X, np.stack([y, y + X[:, 0]]), **options)
    assert_same_fit(fit, whole, 1e-6)
    assert_close(fit.fitted, whole.fitted, 1e-6, 1e-6)
    assert_close(rxp.bootstrap(fit, replicates=3).coef, draws.coef, 1e-5)
    assert_close(estimator(X, y, **options).cov, whole.cov[0], 1e-6)


def test_memory_is_linear_in_the_rows():
    X, y, firm, year = panel(20_000, 4, periods=5000)
    fit, peak = with_peak_memory(rxp.fit_mm, X, y, absorb=[firm, year])
    assert peak < 60 * y.nbytes and host(fit.converged)


def test_a_fit_is_stored_whole():
    X, y, firm, year = panel(50)
    fit = rxp.fit_mm(X, y, absorb=[firm, year])
    stored = pickle.dumps(fit)
    loaded = pickle.loads(stored)
    assert b"_panel" not in stored and loaded.summary() == fit.summary()
    assert_close(loaded.predict(X, absorb=[firm, year]), fit.fitted)
    assert_close(*(rxp.bootstrap(own, replicates=3).coef for own in (loaded, fit)))


def test_what_is_not_offered_is_refused():
    X, y, firm, year = panel(50)
    fit = rxp.fit_mm(X, y, absorb=firm)
    assert fit.s_fit is None and rxp.fit_mm(X, y).effects == {}
    for call, message in [
        (lambda: rxp.fit_m(X, y, absorb=firm, hmat=True), "hmat is not offered"),
        (lambda: rxp.fit_mm(X, y, absorb=firm, cov="hac"), "not offered"),
        (lambda: rxp.fit_mm(X, y, absorb=firm[1:]), "one label for each of the 200 rows"),
        (lambda: rxp.fit_mm(X, y, absorb="firm"), "write a formula"),
        (lambda: rxp.fit_mm(X, y, absorb=np.arange(200)), "200 that their own level fits"),
        (lambda: rxp.fit_mm(X, y, absorb=[0 * year, firm]), "single level"),
        (lambda: rxp.fit_mm(X, pd.Series(y), absorb=pd.Series(firm)[::-1]), "different indexes"),
        (lambda: fit.predict(X), "pass absorb= with 1 column"),
        (lambda: fit.predict(X, absorb=firm + 1), "unseen level 50"),
        (lambda: rxp.fit_mm(X, y).predict(X, absorb=firm), "no absorbed effects"),
        (lambda: fit.predict_interval(X), "not offered"),
        (fit.bias_test, "not offered"),
        (lambda: rxp.compare(fit, fit), "not offered"),
        (lambda: rxp.deviance_test(fit, fit), "not offered"),
        (lambda: rxp.bootstrap(fit, scheme="pairs"), 'use scheme="cluster"'),
        (lambda: rxp.bootstrap(fit, full_search=True), "not offered"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    median = cautioned(rxp.fit_m, X, y, absorb=firm, loss="median")
    assert np.isnan(median.stderr).all() and "Use the bootstrap" in median.cautions[-1]
