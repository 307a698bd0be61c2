"""Models of effects alone, and the within R², which is measured against such a model."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from panels import panel, panel_table
from support import assert_close, host

import robust_xp as rxp

pytestmark = pytest.mark.filterwarnings("ignore:few clusters")
LEAST_SQUARES = {"method": "m", "loss": "huber", "tuning": 1e9}


def test_the_least_squares_limit_is_the_analysis_of_variance():
    data = panel_table().iloc[1:]
    fit = rxp.fit("y ~ 1 | firm + year", data, **LEAST_SQUARES)
    expected = smf.ols("y ~ 0 + C(firm) + C(year)", data).fit()
    assert fit.names == () and fit.coef.shape == (0,) and fit.cov.shape == (0, 0)
    assert_close(np.r_[fit.effects["firm"], fit.effects["year"][1:]], expected.params)
    assert_close(fit.predict(data), expected.fittedvalues)
    assert_close([fit.stats.rw2, fit.stats.within_r2], [expected.rsquared, 0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"method": "m"}, {"method": "m", "loss": "median"}])
def test_a_two_way_table_shows_its_outlying_cells(options):
    rng, (a, b) = np.random.default_rng(0), np.indices((20, 7)).reshape(2, -1)
    truth, bad = 5 * rng.normal(size=20)[a] + b, (a + b) % 9 == 0
    data = {"a": a, "b": b, "y": truth + 0.1 * rng.normal(size=140) + 30 * bad}
    fit = pickle.loads(pickle.dumps(rxp.fit("y ~ 1 | a + b", data, **options)))
    assert abs(fit.fitted - truth).max() < 0.25 and fit.outliers()[bad].all()
    assert "a (20 levels), b (7 levels)" in fit.summary() and fit.stats.rn2 is None
    assert fit.summary().to_frame().empty and fit.cautions == ()
    assert "Std. error" not in fit.summary() + fit.summary()._repr_html_()


def test_by_group_and_what_is_refused():
    data = panel_table().assign(half=np.arange(120) // 60)
    groups = rxp.fit("y ~ 1 | firm", data, by="half")
    alone = rxp.fit("y ~ 1 | firm", data[60:])
    assert_close(groups.fitted[60:], alone.fitted)
    assert "Groups" in groups.summary()
    with pytest.raises(ValueError, match="no coefficient to bootstrap"):
        rxp.bootstrap(alone)
    with pytest.raises(ValueError, match="nothing to estimate"):
        rxp.fit_mm(np.empty((120, 0)), data.y, intercept=False)


def test_on_every_backend_and_in_a_batch(xp):
    X, y, firm, year = panel(12, 5)
    both = np.stack([y, X[:, 0]])
    fit = xp.fit(rxp.fit_m, X[:, :0], both, absorb=[firm, year])
    assert_close(
        host(fit.fitted)[1], rxp.fit_m(X[:, :0], both[1], absorb=[firm, year]).fitted, 1e-6
    )


def test_the_within_r2_on_every_eager_backend(eager_xp):
    X, y, firm, year = panel(12, 5)
    both = np.stack([y, y + X[:, 0]])
    fit = eager_xp.fit(rxp.fit_m, X, both, absorb=[firm, year])
    expected = [rxp.fit_m(X, own, absorb=[firm, year]).stats.within_r2 for own in both]
    assert_close(fit.stats.within_r2, expected, 1e-6)


@pytest.mark.parametrize("kind", ["weights", "freq_weights", "case_weights"])
def test_the_within_r2_of_least_squares(kind):
    data = panel_table().assign(w=1 + np.arange(120) % 3)
    data.loc[3, "a"] = np.nan
    fit = rxp.fit("y ~ a + b | firm + year", data, **LEAST_SQUARES, **{kind: "w"})
    data = data.dropna()
    full, effects = (
        smf.wls(f"y ~ {own} C(firm) + C(year)", data, weights=data.w).fit().ssr
        for own in ("a + b +", "")
    )
    assert_close(fit.stats.within_r2, 1 - full / effects)
    assert f"{fit.stats.within_r2:.4f}" in fit.summary()


@pytest.mark.filterwarnings("ignore:.*wholly rejected")
@pytest.mark.parametrize("share", [0, 0.1])
def test_the_within_r2_is_that_of_the_good_rows(share):
    X, y, firm, year = panel(400, 10, share=share)
    # Within a firm and a year, x1 + x2 has a variance of two, and the noise of one.
    assert abs(rxp.fit_mm(X, y, absorb=[firm, year]).stats.within_r2 - 2 / 3) < 0.02
    assert rxp.fit_mm(X, y).stats.within_r2 is None
