"""Varying slopes, against least squares on their dummies and against the truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import assert_close, assert_same_fit, kinds

import robust_xp as rxp
from robust_xp._backends.numpy import segments as numpy_segments

pytestmark = pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
LEAST_SQUARES = {"method": "m", "loss": "huber", "tuning": 1e9, "small_sample": True}


def trends(firms=30, years=8, seed=0, share=0.0, off=15.0, shift=5.0):
    """y = x + firm + year + each firm's trend + noise, with a share of bad leverage points."""
    rng, n = np.random.default_rng(seed), firms * years
    firm, t = np.arange(n) // years, np.arange(n) % years
    effects = rng.normal(size=(2, firms))[:, firm]
    effects = 2 * effects[0] + effects[1] * t + rng.normal(size=years)[t]
    x, bad = rng.normal(size=n) + 0.5 * effects, rng.random(n) < share
    columns = {"firm": firm, "year": 2000 + t, "t": t, "sector": firm // 5, "bad": bad}
    return pd.DataFrame(columns).assign(
        x=x + shift * bad,
        u=rng.normal(size=n),
        w=rng.uniform(1, 4, n),
        truth=x + effects,
        y=x + effects + rng.normal(size=n) + (shift - off) * bad,
    )


def ragged():
    """With gaps; and firms of one, two, three and four rows."""
    data = trends()
    kept = (np.random.default_rng(1).random(len(data)) < 0.85) & (data.firm > 3)
    return data[kept | ((data.firm <= 3) & (data.t <= data.firm))].reset_index(drop=True)


AS_DUMMIES = {
    "firm[year]": "C(firm) + C(firm):t",
    "firm[year] + year": "C(firm) + C(firm):t + C(year)",
    "year + firm + firm[[year]]": "C(firm) + C(firm):t + C(year)",
    "year + firm[year, year^2]": "C(firm) + C(firm):t + C(firm):I(t**2) + C(year)",
    "firm + year[u]": "C(firm) + C(year) + C(year):u",
    "firm[u] + year[u]": "C(firm) + C(year) + C(firm):u + C(year):u",
    "firm[t] + sector^year": "C(firm) + C(firm):t + C(sector):C(year)",
    "firm + sector^year[log(w)]": "C(firm) + C(sector):C(year) + C(sector):C(year):np.log(w)",
}


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("effects", AS_DUMMIES)
@pytest.mark.parametrize("weighted", [False, True])
def test_the_least_squares_limit_is_that_of_the_dummies(effects, weighted):
    data = ragged()
    weights = data.w if weighted else np.ones(len(data))
    expected = smf.wls(f"y ~ x + {AS_DUMMIES[effects]}", data, weights=weights).fit()
    options = LEAST_SQUARES | {"cov": "weighted", "weights": "w" if weighted else None}
    fit = rxp.fit(f"y ~ x | {effects}", data, **options)
    assert fit.df == expected.df_resid
    assert_close(fit.params.x, expected.params.x)
    assert_close(fit.bse.x, expected.bse.x)
    assert_close(fit.fitted, expected.fittedvalues, atol=1e-7)
    assert_close(fit.predict(data), expected.fittedvalues, atol=1e-7)
    without_x = smf.wls(f"y ~ {AS_DUMMIES[effects]}", data, weights=weights).fit()
    assert_close(fit.stats.within_r2, 1 - expected.ssr / without_x.ssr)


def test_the_effects_are_the_coefficients_of_dummies_without_the_first():
    data = trends()
    fit = rxp.fit("y ~ x | firm[t] + year", data, **LEAST_SQUARES)
    firms, years = (pd.get_dummies(data[name]).to_numpy(float) for name in ("firm", "year"))
    design = np.c_[data.x, firms, years[:, 1:], firms[:, 1:] * data.t.to_numpy()[:, None]]
    expected = np.linalg.lstsq(design, data.y)[0]
    effects = fit.effects
    assert list(effects) == ["firm", "year", "firm[t]"] and effects["firm[t]"].index.name == "firm"
    assert effects["year"].iloc[0] == effects["firm[t]"].iloc[0] == 0
    found = np.r_[fit.coef, effects["firm"], effects["year"][1:], effects["firm[t]"][1:]]
    assert_close(found, expected, atol=1e-7)
    assert "firm[t] (30 levels), year (8 levels)" in fit.summary()


def test_clustered_errors_are_those_of_the_dummies():
    data, options = trends(), {"method": "m", "loss": "fair", "scale": 1.2, "groups": "firm"}
    fit = rxp.fit("y ~ x | firm[t]", data, **options)
    dummies = rxp.fit("y ~ x + C(firm) + C(firm):t", data, **options)
    assert_close(fit.bse.x, dummies.bse.x, 1e-6)


def test_rows_that_their_level_fits_exactly_are_singletons():
    data = ragged()
    data.loc[data.firm == 2, "year"] = [2000, 2000, 2005]
    fit = rxp.fit("y ~ x | firm[year]", data)
    exact = (data.firm < 2) | ((data.firm == 2) & (data.year == 2005))
    assert fit.n_obs == len(data) - 4 and "singleton rows" in kinds(fit)
    assert_close(fit.predict(data[exact]), data.y[exact], atol=1e-9)
    assert_same_fit(fit, rxp.fit("y ~ x | firm[year]", data[~exact]), 1e-6)


def test_a_prediction_needs_a_level_whose_slope_is_known():
    data = trends()
    data.loc[data.firm == 0, "t"] = 3
    fit = rxp.fit("y ~ x | firm[t]", data)
    new = pd.DataFrame({"x": 0.0, "firm": [0, 0, 1, 1, 99], "t": [3, 4, 40, np.nan, 1]})
    found = fit.predict(new, unseen="nan")
    assert np.isnan(found).tolist() == [False, True, False, True, True]
    assert fit.effects["firm[t]"][0] == 0
    assert_close(found[2], fit.effects["firm"][1] + 40 * fit.effects["firm[t]"][1])


@pytest.mark.parametrize("method", ["m", "mm"])
def test_the_origin_and_units_of_the_variable_change_nothing(method):
    data = trends(share=0.05, shift=0).eval("seconds = 1.7e9 + 3.2e7 * t")
    fit = rxp.fit("y ~ x | firm[t] + year", data, method=method)
    for variable in ("seconds", "t / 1e9", "-year"):
        other = rxp.fit(f"y ~ x | firm[{variable}] + year", data, method=method)
        assert_same_fit(other, fit, 1e-5)
        assert_close(other.predict(data), fit.fitted, atol=1e-4)


def test_a_regressor_that_the_slopes_explain_is_aliased():
    fit = rxp.fit("y ~ x + t + t:sector | firm[year]", trends())
    assert fit.aliased.tolist() == [False, True, True]


@pytest.mark.parametrize("years", [3, 4, 10])
@pytest.mark.parametrize("method", ["m", "mm"])
def test_the_scale_is_consistent(years, method):
    fit = rxp.fit("y ~ x | firm[t] + year", trends(9000 // years, years), method=method)
    assert abs(fit.scale - 1) < 0.05


@pytest.mark.parametrize("method, shift", [("mm", 5), ("m", 0)])
@pytest.mark.parametrize("off", [15, 1e6])
def test_outliers_tilt_neither_the_slope_nor_the_trends(method, shift, off):
    for seed in range(3):
        data = trends(60, 10, seed, share=0.1, off=off, shift=shift)
        fit = rxp.fit("y ~ x | firm[t] + year", data, method=method)
        judged = ~data.bad & (data.groupby("firm").bad.transform("sum") <= 2)
        assert fit.converged and abs(fit.coef[0] - 1) < 0.15
        assert abs(fit.fitted - data.truth)[judged].max() < 4


def test_levels_of_four_rows_resist_bad_leverage_points():
    sets = (trends(150, 4, seed, share=0.2, off=30) for seed in range(1, 5))
    assert all(abs(rxp.fit("y ~ x | firm[t] + year", own).coef[0] - 1) < 0.4 for own in sets)


def test_a_missing_variable_drops_its_row():
    data = trends()
    data["t"] = data.t.where(data.index != 5)
    fit = rxp.fit("y ~ x | firm[t]", data)
    assert fit.n_dropped == 1 and np.isnan(fit.fitted[5])
    assert_same_fit(fit, rxp.fit("y ~ x | firm[t]", data.dropna()), 1e-6)
    with pytest.raises(ValueError, match=r"t, in which the slopes vary, is missing.* row 5"):
        rxp.fit("y ~ x | firm[t]", data, missing="raise")


def test_groups_bootstraps_and_pickles():
    data = trends(40).eval("half = firm // 20")
    groups = rxp.fit("y ~ x | firm[scale(t)]", data, by="half")
    fit = rxp.fit("y ~ x | firm[scale(t)]", data[data.half == 1])
    assert_close(groups.coef[1], fit.coef)
    assert_close(groups.effects["firm[scale(t)]"].loc[1], fit.effects["firm[scale(t)]"])
    fit = pickle.loads(pickle.dumps(fit))
    assert_close(fit.predict(data.tail(2)), fit.fitted[-2:])
    for method in ("fast", "refit"):
        draws = rxp.bootstrap(fit, method=method, replicates=100)
        assert_close(draws.stderr, fit.stderr, 0.3)


@pytest.mark.parametrize("method", ["m", "mm"])
def test_blocks_of_levels_change_nothing(method, monkeypatch):
    data = trends(40, 30, share=0.05, shift=0)
    whole = rxp.fit("y ~ x | firm[t] + sector[u]", data, method=method)
    monkeypatch.setattr(numpy_segments, "_BLOCK_OF_SEGMENTS", 100)
    assert_same_fit(rxp.fit("y ~ x | firm[t] + sector[u]", data, method=method), whole, 1e-6)


@pytest.mark.parametrize(
    "effects, error, words",
    [
        ("firm[]", ValueError, "write varying slopes as"),
        ("firm[t][u]", ValueError, "write varying slopes as"),
        ("firm[t]:year", ValueError, "write varying slopes as"),
        ("year + firm[[t]]", ValueError, "without an effect for each level"),
        ("firm[y]", ValueError, "on both sides"),
        ("firm[2]", ValueError, "names no column"),
        ("firm[name]", TypeError, "name must be numbers"),
        ("firm[poly(t, 2)]", ValueError, "must be one column"),
    ],
)
def test_what_is_refused(effects, error, words):
    with pytest.raises(error, match=words):
        rxp.fit(f"y ~ x | {effects}", trends().assign(name="a"))
