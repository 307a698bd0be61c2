"""What each plot draws, read back from its artists."""

import io

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import robust_xp as rxp

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def hbk():
    return rxp.datasets.load("hbk").rename(index=lambda row: row + 1)


def points(ax):
    """The regular points and the outliers."""
    return [np.asarray(collection.get_offsets()) for collection in ax.collections[:2]]


def render(figure):
    image = io.StringIO()
    with plt.rc_context({"svg.fonttype": "none"}):
        figure.savefig(image, format="svg")
    return image.getvalue()


def test_the_panels_on_hbk(hbk):
    fit = rxp.fit("y ~ .", hbk)
    figure = rxp.plot.diagnostics(fit, labels=3)
    versus_fitted, quantiles, weights, outlier_map = figure.axes
    z = fit.residuals / fit.scale
    assert_allclose(points(versus_fitted)[1], np.column_stack([fit.fitted, z])[:10])
    drawn = np.sort(np.vstack(points(quantiles)), axis=0)
    assert_allclose(drawn.T, [stats.norm.ppf((np.arange(75) + 0.5) / 75), np.sort(z)], atol=1e-12)
    assert_allclose(points(weights)[1], [[row, 0] for row in range(1, 11)])
    # Rows 1 to 10 are the bad leverage points, and 11 to 14 the good ones.
    regular, outlying = points(outlier_map)
    assert (outlying[:, 0] > 20).all()
    assert (regular[:4, 0] > 20).all()
    assert (regular[4:, 0] < np.sqrt(stats.chi2.ppf(0.975, 3))).all()
    worst = [str(row + 1) for row in np.argsort(-np.abs(z))[:3]]
    assert all([text.get_text() for text in ax.texts] == worst for ax in figure.axes)


def test_distances_ignore_units_dummies_and_dropped_rows(hbk):
    def distances(formula, data):
        figure = rxp.plot.diagnostics(rxp.fit(formula, data), figure=Figure())
        return np.sort(np.vstack(points(figure.axes[3]))[:, 0])

    other = hbk.assign(x1=hbk.x1 * 1e-9, x2=hbk.x2 * 1e6 + 1e12, g=np.resize(list("ab"), 75))
    other.loc[76] = [np.nan, 0, 0, 0, "a"]
    assert_allclose(distances("y ~ .", other), distances("y ~ .", hbk), rtol=1e-6)
    assert not plt.get_fignums()


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ I(x1 > 2)"])
def test_no_continuous_regressor_is_explained(hbk, formula):
    figure = rxp.plot.diagnostics(rxp.fit(formula, hbk))
    assert "Robust distances need continuous regressors" in render(figure)


def test_an_exact_fit_shows_plain_residuals():
    x = np.arange(20.0)
    fit = rxp.fit_mm(x, np.where(x == 7, 900, 2 + x))
    figure = rxp.plot.diagnostics(fit)
    assert_allclose(points(figure.axes[0])[1], [[9, 891]])
    assert "exact fit" in render(figure)


@pytest.mark.parametrize("convert", [np.asarray, lambda a: da.from_array(a, 25_000)])
def test_many_rows_are_sampled_but_the_worst_are_kept(convert):
    x, y = np.random.default_rng(0).normal(size=(2, 60_000))
    y[[5, 59_999]] = 1e12, -500
    fit = rxp.fit_m(convert(x), convert(y), start=[0.0, 0.0])
    figure = rxp.plot.diagnostics(fit, labels=2)
    assert all(20_000 < len(np.vstack(points(ax))) < 21_000 for ax in figure.axes)
    assert [text.get_text() for text in figure.axes[0].texts] == ["5", "59999"]
    assert figure.axes[0].get_ylabel() == "Residual / scale (tails compressed)"
    assert_allclose(*points(figure.axes[1])[0].T, atol=0.05)
    assert "20,000 of 60,000 rows" in figure.get_supxlabel()


def test_the_line_and_its_band(hbk):
    fit = rxp.fit_mm(hbk.x1, hbk.y)
    ax = rxp.plot.line(fit, level=0.9)
    x, y = ax.lines[0].get_data()
    assert (x[0], x[-1]) == (hbk.x1.min(), hbk.x1.max())
    assert_allclose(y, fit.predict(x))
    band = ax.collections[2].get_paths()[0].vertices
    edge = band[band[:, 0] == x[-1], 1]
    assert_allclose([edge.min(), edge.max()], fit.predict_interval(x[-1:], level=0.9)[0])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x1", "y")


def test_bootstrap_histograms(hbk):
    fit = rxp.fit("y ~ x1 + x2", hbk)
    draws = rxp.bootstrap(fit, replicates=200, method="fast")
    assert [ax.get_title() for ax in rxp.plot.bootstrap(draws).axes] == ["const", "x1", "x2"]
    (ax,) = rxp.plot.bootstrap(draws, names="x2", level=0.8).axes
    marks = [line.get_xdata()[0] for line in ax.lines]
    assert_allclose(marks, [fit.coef[2], *draws.conf_int(0.8)[2]])
    hidden = int((ax.get_xlabel() or "0").split()[0])
    assert sum(bar.get_height() for bar in ax.patches) + hidden == 200
    with pytest.raises(ValueError, match="no coefficient is named 'x3'"):
        rxp.plot.bootstrap(draws, names=["x3"])


def test_names_are_not_read_as_mathematics(hbk):
    name = r"$\oops^$"
    data = hbk.rename(index=lambda row: f"${row}_$")
    fit = rxp.fit_mm(data.x1.rename(name), data.y.rename(name))
    draws = rxp.bootstrap(fit, replicates=20, method="fast")
    for figure in rxp.plot.diagnostics(fit), rxp.plot.line(fit).figure, rxp.plot.bootstrap(draws):
        assert name in render(figure)


def test_what_cannot_be_plotted(hbk):
    with pytest.raises(ValueError, match="one regressor, and this has 3"):
        rxp.plot.line(rxp.fit("y ~ .", hbk))
    with pytest.raises(ValueError, match="not a batch"):
        rxp.plot.diagnostics(rxp.fit_m(hbk.x1, pd.concat([hbk.y, hbk.x2], axis=1)))
    assert not plt.get_fignums()
