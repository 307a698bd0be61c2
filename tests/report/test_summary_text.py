import pickle
import re
from html.parser import HTMLParser

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import robust_xp as rxp


@pytest.fixture(scope="module")
def hbk():
    return rxp.datasets.load("hbk")


def words(summary):
    return " ".join(summary.split())


def cells(summary, name):
    line = next(line for line in summary.splitlines() if line.startswith(f"{name}  "))
    return line.removeprefix(name).split()


def rows_named(summary):
    return re.search(r"Worst first[^:]*: ((?:[\w-]+, )+[\w.-]+)", words(summary))[1].split(", ")


def test_the_table_against_statsmodels():
    data = rxp.datasets.load("stackloss")
    summary = rxp.fit("stack_loss ~ .", data, method="m", loss="huber").summary()
    theirs = sm.RLM(data.stack_loss, sm.add_constant(data.iloc[:, 1:])).fit(tol=1e-12)
    expected = pd.concat(
        [theirs.params, theirs.bse, theirs.tvalues, theirs.pvalues, theirs.conf_int()], axis=1
    )
    frame = summary.to_frame()
    assert list(frame.columns) == ["coef", "stderr", "zvalue", "pvalue", "lower", "upper"]
    assert list(frame.index) == list(expected.index)
    assert_allclose(frame, expected, rtol=1e-4)
    printed = [float(cell) for cell in cells(summary, "acid_conc")]
    assert_allclose(printed, expected.loc["acid_conc"], rtol=5e-3)
    assert float(cells(summary, "Scale")[0]) == pytest.approx(theirs.scale, rel=1e-4)


def test_a_summary_is_text_that_shows_itself(hbk):
    summary = rxp.fit("y ~ .", hbk, method="s").summary()
    assert isinstance(summary, str)
    assert repr(summary) == str(summary)
    assert summary.startswith("Robust regression of y: S-estimation")
    assert "Robust AIC" not in summary
    assert summary.isascii()
    assert max(map(len, summary.splitlines())) <= 80
    assert pickle.loads(pickle.dumps(summary)).to_frame().equals(summary.to_frame())


def test_outliers_go_by_the_labels_of_the_table(hbk):
    data = hbk.set_axis([f"case{i}" for i in range(1, 76)])[::-1].copy()
    data.loc["case70", "x1"] = np.nan
    fit = rxp.fit("y ~ .", data)
    named = rows_named(fit.summary())
    assert set(named) == {f"case{i}" for i in range(1, 11)}
    assert named[0] == data.index[np.nanargmax(np.abs(fit.residuals))]
    assert cells(fit.summary(), "Rows dropped")[0] == "1"


@pytest.mark.parametrize("convert", [np.asarray, lambda a: da.from_array(a, 70)])
def test_many_outliers_are_counted_and_the_worst_named(convert):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=300), rng.uniform(-1, 1, 300)
    y[::10] += np.arange(20, 110, 3)
    summary = rxp.fit_m(convert(x), convert(y)).summary()
    assert "30 rows. Worst first (counting from 0)" in words(summary)
    assert rows_named(summary) == [*map(str, range(290, 140, -10)), "..."]


def test_names_stay_text(hbk):
    name = "<script>alert(1)</script> & \x1b[2J"
    data = hbk.set_axis(["<b>y</b>", name, "x2", "x3"], axis=1).rename(index="<i>{}".format)
    summary = rxp.fit_mm(data.iloc[:, 1:], data.iloc[:, 0]).summary()
    tags, text = set(), []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), text.append
    parser.feed(summary._repr_html_())
    assert tags == {"div", "p", "strong", "table", "tr", "th", "td"}
    assert name in text
    assert "\x1b" not in summary


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_any_unit_keeps_its_digits(hbk, unit):
    fit = rxp.fit("y ~ .", hbk.assign(y=hbk.y * unit))
    assert float(cells(fit.summary(), "x1")[0]) == pytest.approx(fit.coef[1], rel=1e-4, abs=0)


def test_an_exact_fit_says_so():
    x = np.arange(20.0)
    summary = rxp.fit_mm(x, np.where(x == 7, 900, 2 + x)).summary()
    assert "Exact fit" in summary
    assert "only row 7 (counting from 0)" in words(summary)
    assert "nan" not in summary


def test_the_iteration_limit_says_so(hbk):
    with pytest.warns(rxp.FitWarning):
        summary = rxp.fit("y ~ .", hbk, method="m", max_iter=1).summary()
    assert "Not converged" in summary


def test_an_aliased_column_says_so(hbk):
    with pytest.warns(rxp.FitWarning):
        summary = rxp.fit("y ~ .", hbk.assign(twice=2 * hbk.x1)).summary()
    assert cells(summary, "twice")[0] == "aliased"
    assert "Aliased: twice." in summary


def test_distorted_standard_errors_point_to_the_weighted_ones():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 200))
    y += 2 * x
    assert "sandwich" not in rxp.fit_mm(x, y).summary()
    x[:20] += 50
    assert 'times too small. Use cov="weighted", or cov="sandwich"' in words(
        rxp.fit_mm(x, y).summary()
    )
    assert "too small" not in words(rxp.fit_mm(x, y, cov="sandwich").summary())
    assert "treat the scale as known" in rxp.fit_m(x, y, cov="sandwich").summary()


def test_a_batch_shows_its_spread_and_its_failures(hbk):
    X, y = hbk.to_numpy()[14:, 1:], hbk.y.to_numpy()[14:]
    many = np.stack([y, y + 10, y + 20, y * np.nan]).reshape(2, 2, -1)
    fit = rxp.fit_m(X, many)
    summary, single = fit.summary(), rxp.fit_m(X, y)
    spread = [float(cell) for cell in cells(summary, "const")[:5]]
    assert_allclose(spread, single.coef[0] + np.arange(0, 21, 5), rtol=1e-3)
    assert "Invalid in 1 of 4 fits" in summary
    assert_allclose(summary.to_frame().loc[(0, 0)], single.summary().to_frame(), rtol=1e-6)
