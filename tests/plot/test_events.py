"""The event study, read back from its artists, against the means of the periods."""

import io
import pickle
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import dates
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import robust_xp as rxp

plt.switch_backend("agg")

LEAST_SQUARES = {"method": "m", "loss": "huber", "tuning": 1e9, "small_sample": True}
PERIODS = [-4, -2, 0, 1, 3]
FORMULA = "y ~ i(t, ref=[-1, -1000])"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    rng, t = np.random.default_rng(0), np.repeat([-1000, -1, *PERIODS], 60)
    table = pd.DataFrame({"t": t, "g": ["a", "b"] * 210, "x": rng.normal(size=420)})
    return table.assign(y=(t >= 0) + rng.normal(size=420))


class Series(NamedTuple):
    points: np.ndarray
    ends: np.ndarray
    references: np.ndarray


def series(ax, at=0):
    filled, hollow = ax.lines[2 * at : 2 * at + 2]
    assert hollow.get_markerfacecolor() == "white" != filled.get_markerfacecolor()
    ends = np.array([segment[:, 1] for segment in ax.collections[at].get_segments()])
    return Series(points=filled.get_xydata(), ends=ends, references=hollow.get_xydata())


def marks(ax):
    return [line.get_xdata()[0] for line in ax.lines if line.get_linestyle() == ":"]


def differences(data, ref):
    means = data.groupby("t").y.mean()
    return (means - means[ref]).drop(ref).reset_index().to_numpy()


def ticks(ax):
    ax.figure.canvas.draw()
    low, high = ax.get_xlim()
    return [own.get_text() for own in ax.get_xticklabels() if low <= own.get_position()[0] <= high]


def test_what_is_drawn_for_a_stored_fit(data):
    fit = pickle.loads(pickle.dumps(rxp.fit(FORMULA, data, **LEAST_SQUARES)))
    expected = smf.ols("y ~ C(t, Treatment(-1))", data.replace({"t": {-1000: -1}})).fit()
    own = Figure().subplots()
    ax = rxp.plot.events(fit, level=0.9, ax=own)
    assert ax is own and not plt.get_fignums()
    found = series(ax)
    assert_allclose(found.points, np.column_stack([PERIODS, expected.params[1:]]))
    assert_allclose(found.ends, expected.conf_int(0.1)[1:])
    assert found.references.tolist() == [[-1, 0]]
    assert marks(ax) == [-0.5] and ax.get_xlim() == (-4.5, 3.5)
    assert ticks(ax) == ["−4", "−2", "−1", "0", "1", "3"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("t", "Effect on y, with 90% interval")
    assert ax.get_legend() is None and not ax.texts


@pytest.mark.parametrize(
    ("ref", "drawn", "marked"),
    [([-1000], [], []), ([-1000, -4, -1], [-4, -1], [-0.5]), ([3, -1000], [3], [])],
)
def test_references_far_and_near(data, ref, drawn, marked):
    ax = rxp.plot.events(rxp.fit("y ~ i(t, ref=ref)", data, **LEAST_SQUARES))
    assert series(ax).references[:, 0].tolist() == drawn
    assert marks(ax) == marked and ax.get_xlim() == (-4.5, 3.5)


def test_an_aliased_period_is_named_and_not_drawn(data):
    with pytest.warns(rxp.FitWarning):
        fit = rxp.fit("y ~ I(t == 1) + I(t < -9) + i(t, ref=-1)", data, **LEAST_SQUARES)
    ax = rxp.plot.events(fit)
    assert series(ax).points[:, 0].tolist() == [-4, -2, 0, 3]
    assert series(ax).references.tolist() == [[-1, 0]] and ax.get_xlim() == (-4.5, 3.5)
    assert ax.texts[0].get_text() == "No estimate for -1000, 1"


def test_an_estimate_without_an_error_has_no_interval(data):
    with pytest.warns(rxp.FitWarning):
        fit = rxp.fit(FORMULA, data[:-59], cov="sandwich", **LEAST_SQUARES)
    ax = rxp.plot.events(fit)
    assert (len(series(ax).points), len(series(ax).ends)) == (5, 4)
    assert ax.texts[0].get_text() == "No interval for 3"


def test_many_years_have_whole_ticks_in_full():
    year = np.repeat(np.arange(1990, 2020), 12)
    table = {"year": year, "y": np.random.default_rng(0).normal(size=360)}
    ax = rxp.plot.events(rxp.fit("y ~ i(year, ref=2000)", table, **LEAST_SQUARES))
    assert ticks(ax) == [str(year) for year in range(1990, 2020, 5)]


def test_dates_lie_on_their_scale_and_text_in_the_order_of_time(data):
    near = data[data.t > -9]
    quarters = pd.PeriodIndex([pd.Period("2011Q2") + t for t in near.t])
    days = dates.date2num(quarters.unique().sort_values().to_timestamp().delete(2))
    kinds = [
        (quarters, "2011Q1", days),
        (quarters.to_timestamp(), "2011-01-01", days),
        (near.t.astype(str), -1, PERIODS),
        (quarters.strftime("Q%q %Y"), "Q1 2011", [0, 1, 3, 4, 5]),
    ]
    for when, ref, expected in kinds:
        fit = rxp.fit(f"y ~ i(when, ref={ref!r})", near.assign(when=when), **LEAST_SQUARES)
        points = series(ax := rxp.plot.events(fit)).points
        points = points[points[:, 0].argsort()]
        assert_allclose(points, np.column_stack([expected, differences(near, -1)[:, 1]]))
    assert ticks(ax)[:3] == ["Q2 2010", "Q4 2010", "Q1 2011"]


def test_terms_by_name(data):
    near = data[data.t > -9]
    plain = rxp.fit("y ~ C(t, Treatment(-1))", near, **LEAST_SQUARES)
    for name in "t", "C(t,Treatment(-1))":
        found = series(rxp.plot.events(plain, name))
        assert_allclose(found.points, differences(near, -1))
        assert found.references.tolist() == [[-1, 0]]
    both = rxp.fit("y ~ i(t, ref=-1) + i(t, x, ref=0)", near, **LEAST_SQUARES)
    found = series(rxp.plot.events(both, "i(t, x, ref=0)"))
    assert_allclose(found.points[:, 1], both.params.filter(like=":x"))
    for name in None, "t":
        with pytest.raises(ValueError, match=r"several terms .* 'i\(t, x, ref=0\)' with term="):
            rxp.plot.events(both, name)


def test_a_fit_beside_its_bootstrap_and_statsmodels(data):
    near, formula = data[data.t > -9], "y ~ C(t, Treatment(-1))"
    fit, other = rxp.fit(formula, near, method="m"), smf.ols(formula, near[near.t < 3]).fit()
    draws = rxp.bootstrap(fit, replicates=200, method="fast")
    assert_allclose(series(rxp.plot.events(draws, "t")).ends, draws.conf_int()[1:])
    stored = pickle.loads(pickle.dumps(draws))
    ax = rxp.plot.events([other, fit, stored], "t")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["OLS", "M", "Bootstrap"]
    assert_allclose(series(ax, 0).ends, other.conf_int()[1:])
    assert len(series(ax, 0).references) == 1  # The period that it lacks is none.
    assert_allclose(series(ax, 2).ends, draws.conf_int()[1:])
    left, middle, right = (series(ax, at).references[0, 0] for at in range(3))
    assert -1.5 < left < middle == -1 < right < marks(ax)[0]
    with pytest.raises(ValueError, match="in a list with such a fit"):
        rxp.plot.events(stored, "t")


def test_each_group_has_its_own_reference(data):
    table = data[(data.t > -9) & ((data.t != -1) | (data.g == "a"))]
    with pytest.warns(rxp.FitWarning, match="base level"):
        fit = rxp.fit("y ~ i(t, ref=-1)", table, by="g", **LEAST_SQUARES)
    ax = rxp.plot.events(fit)
    for at, (group, ref) in enumerate([("a", -1), ("b", -4)]):
        found, expected = series(ax, at), differences(table[table.g == group], ref)
        assert_allclose(found.points[:, 1], expected[:, 1])
        assert found.references.round().tolist() == [[ref, 0]]


def test_a_series_for_each_level_of_a_category(data):
    near = data[data.t > -9]
    ax = rxp.plot.events(rxp.fit("y ~ g + i(t, g, ref=-1)", near, **LEAST_SQUARES))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["g = a", "g = b"]
    assert_allclose(series(ax, 1).points[:, 1], differences(near[near.g == "b"], -1)[:, 1])


def test_the_users_text_stays_text(data):
    table = pd.DataFrame({"$y^$": data.y, "$t_$": data.t.map("${}^^$".format)})
    fit = rxp.fit("`$y^$` ~ i(`$t_$`)", table, **LEAST_SQUARES)
    image = io.StringIO()
    with plt.rc_context({"svg.fonttype": "none"}):
        rxp.plot.events({"_$a^$": fit, "b": fit}).figure.savefig(image, format="svg")
    assert all(text in image.getvalue() for text in ("$y^$", "$t_$", "$-1^^$", "_$a^$"))


@pytest.mark.parametrize(
    ("right", "term", "message"),
    [
        ("x", None, "the formula has none"),
        ("C(t)", None, r"no term with i\(\); choose among 'C\(t\)'"),
        ("i(t) + x", "x", "no term named 'x'"),
        ("C(t, Sum)", "t", "needs a dummy"),
    ],
)
def test_what_is_no_event_study(data, right, term, message):
    with pytest.raises(ValueError, match=message):
        rxp.plot.events(rxp.fit(f"y ~ {right}", data, **LEAST_SQUARES), term)
    assert not plt.get_fignums()


def test_a_fit_of_arrays_is_refused(data):
    with pytest.raises(ValueError, match="from a formula"):
        rxp.plot.events(rxp.fit_m(data[["x"]], data.y))
