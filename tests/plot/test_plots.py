"""What each plot draws, read back from its artists."""

import io
import pickle

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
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


@pytest.fixture(scope="module")
def uniform():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(0, 10, 200), "z": rng.uniform(-1, 1, 200)})
    data.loc[0, "x"] = 25
    data["w"], data["g"] = rng.lognormal(size=200), rng.choice(list("aaaab"), 200)
    return data.assign(y=rng.normal(size=200))


def leverage(fit):
    """Each row's distance over the cutoff, in sorted order."""
    outlier_map = rxp.plot.diagnostics(fit, figure=Figure(), labels=0).axes[3]
    return np.sort(np.vstack(points(outlier_map))[:, 0]) / outlier_map.lines[0].get_xdata()[0]


def harmonics(t):
    return np.column_stack([np.sin(t), np.cos(t)])


@pytest.mark.parametrize(
    ("terms", "variables"),
    [
        ("x + I(x**2)", "x"),
        ("I(z**2)", "z"),
        ("bs(x, df=5)", "x"),
        ("poly(x, 3) * g", "x"),
        ("harmonics(x)", "x"),
        ("x + log(x) + I(x > 5)", "x"),
        ("ns(log(w), df=3)", "log(w)"),
        ("log(w) + np.power(log(w), 2)", "log(w)"),
        ("x + lag(x) + I(lag(x)**2)", "x + lag(x)"),
        ("cr(x, df=4):z", "x + z"),
    ],
)
def test_distances_are_those_of_the_variables_not_their_expansions(uniform, terms, variables):
    fit = rxp.fit(f"y ~ {terms}", uniform, method="m", loss="huber", scale=1.0)
    found = leverage(pickle.loads(pickle.dumps(fit)))
    plain = {"x": uniform.x, "z": uniform.z, "log(w)": np.log(uniform.w)}
    plain["lag(x)"] = uniform.x.shift()
    X = np.column_stack([plain[name] for name in variables.split(" + ")])
    assert_allclose(found, leverage(rxp.fit_m(X, uniform.y, missing="drop")), rtol=0.05, atol=0.02)
    assert (found > 1).mean() < 0.05 and (found[-1] > 1) == (variables != "z")


def test_expansions_are_found_in_arrays_too(uniform):
    x, a, y = uniform.x.to_numpy(), (uniform.g == "a").to_numpy(), uniform.y.to_numpy()
    expected = leverage(rxp.fit_m(x, y))
    for columns in (x, x**2, x**3), (x**3, x**2, x), (x, a, x * a), (x, (x - 4) ** 2):
        X = np.column_stack(columns).astype(np.float32)
        assert_allclose(leverage(rxp.fit_m(X, y, loss="huber")), expected, rtol=1e-3, atol=1e-5)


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


@pytest.mark.parametrize("n", [100, 60_000])
def test_the_line_stays_straight_among_gross_values(n):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, n)
    y = x + rng.standard_t(2, n)
    x[0], y[1], y[2] = 9.99e37, -1e6, 1e6
    ax = rxp.plot.line(rxp.fit_mm(x, y), labels=3)
    ax.figure.draw_without_rendering()
    across, up = ax.transData.transform(ax.lines[0].get_xydata()).T
    assert_allclose(up, np.polyval(np.polyfit(across, up, 1), across), atol=1e-6)
    assert ax.get_xlim()[1] < 25 and np.ptp(ax.get_ylim()) < 80
    # Each row is drawn, the gross ones on the edge.
    drawn = np.vstack([own.get_offsets().filled(np.nan) for own in ax.collections[:-1]])
    assert np.isfinite(drawn).all(axis=1).sum() >= min(n, 20_000)
    caption, *names = ax.texts
    assert sorted(name.get_text() for name in names) == ["0", "1", "2"]
    assert all(ax.viewLim.contains(*name.xy) for name in names)
    assert ("20,000 of 60,000" in caption.get_text()) == (n > 20_000)
    box = caption.get_window_extent()
    assert box.y0 >= 0 and box.y1 < ax.xaxis.label.get_window_extent().y0


def intervals(figure):
    """By coefficient, the estimate and the ends of each fit."""
    found = {}
    for ax in figure.axes:
        for row, label in enumerate(ax.get_yticklabels()):
            found[label.get_text()] = [
                [marks.get_xdata()[row], *(np.ravel(bars.get_segments()[row])[::2])]
                for marks, bars in zip(ax.lines, ax.collections, strict=False)
            ]
    return found


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_coefficients_side_by_side(hbk):
    data = hbk.assign(x3=hbk.x3 * 1e6)
    full, small = rxp.fit("y ~ .", data), rxp.fit("y ~ x2", data, method="s", cov="weighted")
    draws, ols = rxp.bootstrap(full, method="fast"), smf.ols("y ~ x1 + x2", data).fit()
    figure = rxp.plot.coefficients([full, small, draws, ols], level=0.9)
    assert legend(figure) == ["MM", "S", "Bootstrap", "OLS"]
    found = intervals(figure)
    assert list(found) == ["x1", "x2", "x3"] and len(figure.axes) == 2
    expected = [
        [full.coef[2], *full.conf_int(0.9)[2]],
        [small.coef[1], *small.conf_int(0.9)[1]],
        [full.coef[2], *draws.conf_int(0.9)[2]],
        [ols.params["x2"], *ols.conf_int(alpha=0.1).loc["x2"]],
    ]
    assert_allclose(found["x2"], expected)
    assert np.isnan(found["x1"][1]).all()
    (constants,) = intervals(rxp.plot.coefficients([full, ols], names="const")).values()
    assert_allclose(np.array(constants)[:, 0], [full.coef[0], ols.params["Intercept"]])


def test_the_labels_of_fits_and_of_batches(hbk):
    fit, groups = rxp.fit("y ~ x1", hbk), rxp.fit("y ~ x1", hbk, by=np.resize(list("ba"), 75))
    assert legend(rxp.plot.coefficients([fit, fit], figure=Figure())) == ["(1) MM", "(2) MM"]
    figure = rxp.plot.coefficients({"_all": fit, "group": groups})
    assert legend(figure) == ["_all", "group, a", "group, b"]
    assert_allclose(np.array(intervals(figure)["x1"])[1:, 1:], groups.conf_int()[:, 1])
    with pytest.raises(ValueError, match="1 to 8 fits, and not 9"):
        rxp.plot.coefficients([fit] * 9)
    with pytest.raises(TypeError, match="expected a fit"):
        rxp.plot.coefficients(hbk)


@pytest.mark.filterwarnings("ignore:rival optimum")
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
    assert render(rxp.plot.coefficients({name: fit})).count(name) == 2


def test_what_cannot_be_plotted(hbk):
    with pytest.raises(ValueError, match="one regressor, and this has 3"):
        rxp.plot.line(rxp.fit("y ~ .", hbk))
    with pytest.raises(ValueError, match="not a batch"):
        rxp.plot.diagnostics(rxp.fit_m(hbk.x1, pd.concat([hbk.y, hbk.x2], axis=1)))
    assert not plt.get_fignums()
