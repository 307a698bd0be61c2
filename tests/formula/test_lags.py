"""`lag` and `diff` against pandas, and the cautions about rows that are not in order of time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_same_fit

import robust_xp as rxp
from robust_xp._command import main

FIRMS, YEARS = list("abcdefghijkl"), range(2001, 2009)


def table(index):
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.normal(size=(len(index), 2)), index, ["x", "y"])


def panel():
    return table(pd.MultiIndex.from_product([FIRMS, YEARS], names=["firm", "year"]))


def fit(formula, data):
    return rxp.fit(formula, data, method="m", loss="huber")


@pytest.mark.parametrize("by", ["firm", "'firm'", "[firm]", "('firm', kind)"])
@pytest.mark.parametrize("shape", ["index", "columns", "by year"])
def test_lags_and_differences_stay_within_their_groups(by, shape):
    data = panel().assign(kind=1)
    within = data.groupby("firm")
    expected = pd.DataFrame({"a": within.x.shift(2), "b": within.x.diff(), "y": within.y.diff()})
    data = {"index": data, "columns": data.reset_index(), "by year": data.sort_index(level=1)}[
        shape
    ]
    ours = fit(f"diff(y, by={by}) ~ lag(x, 2, by={by}) + diff(x, by={by})", data)
    assert_same_fit(ours, fit("y ~ a + b", expected))
    assert (ours.n_dropped, ours.cautions) == (24, ())
    assert_allclose(ours.predict(data), ours.fitted)


def test_differences_as_in_r():
    data = table(range(50)).assign(p=lambda d: d.x > 0)
    ours = fit("y ~ diff(x, 4) + diff(x, differences=2) + diff(p)", data)
    made = data.assign(a=data.x.diff(4), b=data.x.diff().diff(), c=(1 * data.p).diff())
    assert_same_fit(ours, fit("y ~ a + b + c", made))


def test_a_row_without_a_group_has_no_lag():
    data = panel().reset_index().drop(columns="year")
    data.loc[[7, 15], "firm"] = None
    assert fit("y ~ lag(x, by=firm)", data).n_dropped == 14


MONTHS = pd.date_range("2000", periods=60, freq="MS")
TRADING = pd.bdate_range("2020-12-01", periods=60).delete([18, 23])
SOUND = {
    "positions": range(60),
    "sorted by a column": np.random.default_rng(0).permutation(60),
    "months": MONTHS,
    "ends of quarters": pd.date_range("2000", periods=60, freq="QE"),
    "periods": pd.period_range("2000", periods=60, freq="Q"),
    "trading days": TRADING,
    "days over a change of clocks": pd.date_range("2021-03-01", periods=60, tz="Europe/Paris"),
    "hours": pd.date_range("2021-03-27", periods=60, freq="h", tz="Europe/Paris"),
    "every fifth year": pd.Index(range(1750, 2020, 5)),
    "years and months": pd.MultiIndex.from_product([YEARS, range(1, 13)], names=["year", "month"]),
    "names": [f"r{i}" for i in range(60)],
}


@pytest.mark.parametrize("index", SOUND.values(), ids=SOUND)
def test_rows_in_order_get_no_caution(index):
    assert fit("y ~ lag(x)", table(index)).cautions == ()


UNSOUND = {
    "newest first": (MONTHS[::-1], "runs backwards"),
    "years downwards": (pd.Index(range(2020, 1960, -1)), "runs backwards"),
    "plain dates": (pd.Index(MONTHS.date[::-1]), "runs backwards"),
    "a month absent": (MONTHS.delete(9), "gap in time on 1 of"),
    "a quarter absent": (pd.period_range("2000", periods=60, freq="Q").delete(9), "gap"),
    "a week of trading absent": (TRADING.delete(range(30, 35)), "gap"),
    "a day absent": (pd.date_range("2020", periods=60).delete(9), "gap"),
    "a wave absent": (pd.Index(range(60), name="wave").delete(9), "gap"),
    "two levels": (panel().index, "panel.* by=firm"),
    "unnamed levels": (pd.MultiIndex.from_product([range(9), range(7)]), "panel"),
    "firms alone": (panel().index.droplevel(1), "panel"),
    "stacked dates": (MONTHS[:30].append(MONTHS[:30]), "panel"),
    "stacked positions": (pd.Index([*range(30), *range(30)]), "panel"),
}


@pytest.mark.parametrize("term", ["lag(x)", "diff(x)", "I(x.shift())"])
@pytest.mark.parametrize(("index", "message"), UNSOUND.values(), ids=UNSOUND)
def test_rows_out_of_order_get_a_caution(index, message, term):
    with pytest.warns(rxp.FitWarning, match=message):
        ours = fit(f"y ~ {term}", table(index))
    assert len(ours.cautions) == 1
    assert "takes the row above" in ours.summary()


@pytest.mark.parametrize("in_index", [True, False])
@pytest.mark.parametrize(
    ("change", "message"),
    [(lambda d: d[::-1], "backwards"), (lambda d: d.drop(("c", 2004)), "gap")],
)
def test_time_is_checked_within_the_groups(change, message, in_index):
    data = change(panel())
    with pytest.warns(rxp.FitWarning, match=message):
        fit("y ~ lag(x, by=firm)", data if in_index else data.reset_index())


def test_new_rows_are_checked_too():
    ours = fit("y ~ lag(x)", table(MONTHS))
    with pytest.warns(rxp.FitWarning, match="backwards"):
        ours.predict(table(MONTHS[::-1]))


DAYS = pd.date_range("2000", periods=60, freq="MS")


@pytest.mark.parametrize(
    "dates",
    [DAYS, DAYS.to_period("M"), DAYS.date, DAYS.strftime("%Y-%m-%d"), DAYS.tz_localize("CET")],
)
def test_a_lone_column_of_dates_is_the_time_whatever_its_name(dates):
    x, y = np.random.default_rng(0).normal(size=(2, 60))
    data = pd.DataFrame({"obs": dates, "year": DAYS.year, "x": x, "y": y})
    assert fit("y ~ lag(x)", data).cautions == ()
    with pytest.warns(rxp.FitWarning, match="backwards"):
        fit("y ~ lag(x)", data[::-1].reset_index(drop=True))
    assert fit("y ~ lag(x)", data.assign(born=DAYS[::-1]).drop(columns="year")).cautions == ()


def test_the_dates_of_a_file_and_of_a_groups_index(tmp_path, capsys):
    x, y = np.random.default_rng(0).normal(size=(2, 60))
    data = pd.DataFrame({"observation_date": DAYS[::-1].strftime("%d %b %Y"), "x": x, "y": y})
    data.assign(remark="n/a").to_csv(tmp_path / "data.csv", index=False)
    assert main(["fit", str(tmp_path / "data.csv"), "y ~ lag(x)"]) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert "time runs backwards" in line
    with pytest.warns(rxp.FitWarning, match="in 2 of 2 groups.*backwards"):
        rxp.fit("y ~ lag(x)", data[["x", "y"]].set_axis(DAYS[::-1]), by=np.arange(60) // 30)
