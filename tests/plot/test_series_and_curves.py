"""Plots over time, curves in one variable, and the axes of a factor's levels."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import dates
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from statsmodels.datasets import macrodata

import robust_xp as rxp

US = macrodata.load_pandas().data
QUARTERS = pd.period_range("1959Q1", periods=len(US), freq="Q")
DAYS = QUARTERS.to_timestamp()
plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "index", [QUARTERS, QUARTERS.astype(str), DAYS, DAYS.tz_localize("Asia/Tokyo"), DAYS.date]
)
def test_a_series_is_drawn_over_its_dates(index):
    table = US.assign(unemp=US.unemp.mask(US.year == 1980)).set_axis(index)
    fit = rxp.fit("infl ~ unemp + offset(tbilrate)", table, sample="year >= 1970")
    upper, lower = rxp.plot.series(fit, labels=1).axes
    frame = fit.to_frame()[44:].assign(actual=table.infl).mask(table.unemp[44:].isna())
    for line, name in zip(
        [*upper.lines, lower.lines[0]], ("actual", "fitted", "residual"), strict=True
    ):
        assert_allclose(line.get_xdata(), dates.date2num(DAYS[44:]))
        assert_allclose(line.get_ydata(), frame[name].astype(float), atol=1e-12)
    assert len(lower.collections[0].get_offsets()) == fit.outliers().sum()
    assert [text.get_text()[:4] for text in lower.texts] == [str(frame.residual.abs().idxmax())[:4]]

    weights = rxp.plot.diagnostics(fit).axes[2]
    drawn = np.concatenate([own.get_offsets()[:, 0] for own in weights.collections])
    assert_allclose(np.sort(drawn), dates.date2num(DAYS[np.isfinite(fit.residuals)]))
    for ax in (lower, weights):
        assert isinstance(ax.xaxis.get_major_formatter(), dates.ConciseDateFormatter)


def test_the_series_of_a_panel_is_drawn_by_position():
    table = US[:200].set_axis(pd.MultiIndex.from_product([["a", "b"], DAYS[:100]]))
    fit = rxp.fit("infl ~ unemp", table)
    lower = rxp.plot.series(fit, figure=Figure()).axes[1]
    assert_allclose(lower.lines[0].get_xdata(), np.arange(200))
    assert rxp.plot.diagnostics(fit).axes[2].get_xlabel() == "Date"


@pytest.mark.parametrize(
    "terms", ["unemp + I(unemp**2)", "poly(unemp, 3)", "bs(unemp, df=5)", "unemp + log(unemp)"]
)
def test_a_curve_in_one_variable(terms):
    fit = rxp.fit(f"infl ~ {terms}", US)
    for own in (fit, pickle.loads(pickle.dumps(fit))):
        ax = rxp.plot.line(own)
        across, mean = ax.lines[0].get_data()
        assert (ax.get_xlabel(), across[0], across[-1]) == ("unemp", 3.4, 10.7)
        assert_allclose(mean, fit.predict({"unemp": across}))


def test_a_curve_through_a_transform_is_drawn_over_the_column():
    fit = rxp.fit("infl ~ log(unemp) + I(log(unemp)**2)", US)
    across, mean = rxp.plot.line(fit).lines[0].get_data()
    assert_allclose(mean, fit.predict({"unemp": across}))


@pytest.mark.parametrize("terms", ["unemp * cpi", "unemp + lag(unemp)", "C(quarter)"])
def test_what_is_no_curve(terms):
    with pytest.raises(ValueError, match="a formula in one numeric variable"):
        rxp.plot.line(rxp.fit(f"infl ~ {terms}", US, method="ols"))


@pytest.mark.parametrize("term", ["C(quarter)", "i(quarter, ref=1)"])
def test_the_levels_of_a_factor_share_an_axis(term):
    table = US.assign(y=US.unemp + 1000 * (US.quarter == 3)).astype({"quarter": int})
    fits = [rxp.fit(f"y ~ {term} + realgdp", table)]
    fits += [smf.ols("y ~ C(quarter) + realgdp", table).fit()] * term.startswith("C")
    for shown in (fits, fits[-1]):
        panels = [ax.get_yticklabels() for ax in rxp.plot.coefficients(shown).axes]
        counts = sorted(sum("quarter" in own.get_text() for own in labels) for labels in panels)
        assert counts == [0, 3]
