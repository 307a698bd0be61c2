"""Formula fits against the same fit on a design built by hand, or by patsy."""

import math
import pickle
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rxp

N = 60


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"x": rng.uniform(1, 5, N), "k": rng.integers(0, 9, N), "g": np.resize(list("cab"), N)},
        index=[f"r{i}" for i in range(N)],
    )
    return frame.assign(y=1 + 2 * frame.x + 3 * (frame.g == "b") + rng.normal(size=N))


def fit(formula, data, **options):
    """Huber's objective has one minimum, so equal designs give equal fits."""
    return rxp.fit(formula, data, method="m", loss="huber", **options)


def by_hand(columns, y, **options):
    return rxp.fit_m(np.column_stack(columns).astype(float), np.asarray(y), loss="huber", **options)


def assert_same(ours, theirs):
    assert_allclose(ours.coef, theirs.coef, rtol=1e-6, atol=1e-7)
    assert_allclose(ours.stderr, theirs.stderr, rtol=1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        "x * g",
        "g:x + k",
        "0 + g + x",
        "C(k) + x",
        "(x + k + g)**2",
        "center(x) + I(x**2) + np.log(x)",
        "standardize(x) + C(g, Sum)",
        "bs(x, df=4)",
        "1",
    ],
)
def test_fitted_values_against_patsy(data, terms):
    design = np.asarray(patsy.dmatrix(terms, data))
    theirs = rxp.fit_m(design, data.y.to_numpy(), loss="huber", intercept=False)
    ours = fit(f"y ~ {terms}", data)
    assert len(ours.names) == design.shape[1]
    assert_allclose(ours.fitted, theirs.fitted, rtol=1e-6)
    assert_allclose(ours.predict(data.iloc[[7, 3]]), ours.fitted[[7, 3]])


@pytest.mark.parametrize("method", ["m", "s", "MM"])
def test_each_method_is_its_estimator(method):
    salinity = rxp.datasets.load("salinity")
    ours = rxp.fit("salinity ~ .", salinity, method=method)
    values = salinity.to_numpy()
    assert_same(ours, getattr(rxp, f"fit_{method.lower()}")(values[:, 1:], values[:, 0]))
    assert tuple(ours.names) == ("const", "lag", "trend", "discharge")


def test_names_and_levels(data):
    ours = fit("y ~ x * g", data)
    assert tuple(ours.names) == ("const", "x", "g[T.b]", "g[T.c]", "x:g[T.b]", "x:g[T.c]")
    b, c = data.g == "b", data.g == "c"
    assert_same(ours, by_hand([data.x, b, c, data.x * b, data.x * c], data.y))


@pytest.mark.parametrize("term", ["ordered", "C(g, levels=['z', 'c', 'b', 'a'])"])
def test_levels_keep_their_order_and_unused_ones_go(data, term):
    data["ordered"] = pd.Categorical(data.g, categories=["z", "c", "b", "a"])
    assert_same(fit(f"y ~ {term}", data), by_hand([data.g == "b", data.g == "a"], data.y))


def test_no_level_is_lost_for_its_name(data):
    ours = fit("y ~ 0 + g", data.replace({"g": {"c": "__other__"}}))
    assert ours.names == ("g[__other__]", "g[a]", "g[b]")
    assert_same(ours, by_hand([data.g == level for level in "cab"], data.y, intercept=False))


def test_a_chosen_base_level(data):
    ours = fit("y ~ C(g, Treatment('b'))", data)
    assert_same(ours, by_hand([data.g == "a", data.g == "c"], data.y))


def test_awkward_column_names(data):
    odd = data.rename(columns={"y": "net.gain", "x": "price ($)", "k": "class"})
    odd = odd.assign(**{"price____": 0.0, "C": data.k**2, "Air.Flow": data.k + 1})
    ours = fit("net.gain ~ center(`price ($)`) + I(`class`) + C + log(Air.Flow) + C(g)", odd)
    columns = [data.x - data.x.mean(), data.k, data.k**2, np.log(data.k + 1)]
    assert_same(ours, by_hand([*columns, data.g == "b", data.g == "c"], data.y))
    assert_allclose(ours.predict(odd[:2]), ours.fitted[:2])


def test_the_dot_leaves_out_the_response_and_the_weights(data):
    ours = fit("log(y) ~ . - g", data.assign(w=data.k + 1), weights="w")
    assert_same(ours, by_hand([data.x, data.k], np.log(data.y), weights=data.k.to_numpy() + 1.0))


def test_small_integers_do_not_wrap_round(data):
    data["k"] = (data.k * 10).astype("int8")
    wide = data.k.astype(float)
    ours = fit("y ~ I(k**2) + k:m", data.assign(m=data.k[::-1].to_numpy()))
    assert_same(ours, by_hand([wide**2, wide * wide[::-1].to_numpy()], data.y))


def test_float32_is_fitted_in_float64(data):
    single = data.astype({"x": "float32", "y": "float32"})
    formula, double = "y ~ center(x) + g + I(x**2)", single.astype({"x": float, "y": float})
    assert (fit(formula, single).coef == fit(formula, double).coef).all()
    assert fit("y ~ x", data.astype({"x": "float32"})).coef.dtype == np.float64


def halve(values):
    return values / 2


def test_functions_and_constants_of_the_caller_travel_with_the_fit(data):
    knots = [3.0]
    ours = rxp.fit("y ~ halve(x) + I(x > knots[0]) + I(k * math.pi)", data, method="m")
    design = np.column_stack([data.x / 2, data.x > knots[0], data.k * math.pi])
    assert_same(ours, rxp.fit_m(design, data.y.to_numpy()))
    knots[0] = 1.0
    assert_allclose(pickle.loads(pickle.dumps(ours)).predict(data), ours.fitted)


def test_a_variable_never_stands_in_for_a_missing_column(data):
    z = data.x.to_numpy()
    with pytest.raises(ValueError, match="no column 'z'"):
        rxp.fit("y ~ log(z)", data.assign(zeta=z))


TABLES = {
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow dtypes": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object).where(frame.notna(), None),
    "decimals": lambda frame: frame.assign(x=frame.x.map(Decimal)),
    "polars": pl.from_pandas,
    "polars categories": lambda frame: pl.from_pandas(frame.astype({"g": "category"})),
    "polars enum": lambda f: pl.from_pandas(f).cast({"g": pl.Enum(list("abcz")), "k": pl.Int8}),
    "arrow": pa.Table.from_pandas,
    "record batch": pa.RecordBatch.from_pandas,
    "mapping": lambda frame: frame.to_dict("list"),
}


@pytest.mark.parametrize("convert", TABLES.values(), ids=TABLES)
def test_every_kind_of_table_with_gaps(data, convert):
    data["flag"] = (data.x > 3).astype("boolean")
    data["k"] = data.k.astype("Int64")
    for row, name in enumerate(["x", "k", "g", "y", "flag"]):
        data.loc[f"r{row}", name] = None
    ours = fit("y ~ x + k + g + flag", convert(data))
    rest = data[5:]
    assert_same(ours, by_hand([rest.x, rest.k, rest.g == "b", rest.g == "c", rest.flag], rest.y))
    assert (ours.n_dropped, ours.n_obs) == (5, N - 5)
    assert_array_equal(np.isnan(ours.residuals), np.arange(N) < 5)
    assert_allclose(ours.predict(convert(data[5:6])), ours.fitted[5:6])


@pytest.mark.parametrize("terms", ["center(x) + g", "poly(x, 2) + C(k)", "bs(x, df=4) + scale(k)"])
@pytest.mark.parametrize("cause", ["y", "w", "zero weight"])
def test_dropped_rows_teach_no_mean_knot_or_level(data, terms, cause):
    data["w"] = 1.0
    data.loc["r0", ["x", "k", "g"]] = 50.0, -1, "A"
    data.loc["r0", "y" if cause == "y" else "w"] = 0.0 if cause == "zero weight" else np.nan
    data.loc["r1", "x"] = np.nan
    ours, theirs = fit(f"y ~ {terms}", data, weights="w"), fit(f"y ~ {terms}", data[2:])
    assert ours.names == theirs.names
    assert_same(ours, theirs)


def test_a_comparison_with_a_missing_value_is_missing(data):
    data.loc["r4", "x"] = np.nan
    assert fit("y ~ I(x > 3)", data).n_dropped == 1
    assert fit("y ~ C(np.where(x > 3, 'high', 'low'))", data).n_dropped == 1
    assert fit("y ~ I(x.fillna(0))", data).n_dropped == 0


def test_a_lag_does_not_jump_over_a_dropped_row(data):
    data.loc["r9", "y"] = np.nan
    ours = fit("y ~ lag(y) + I(lag(x) > 3)", data.assign(lag=0))
    rest = data.assign(before=data.y.shift(), high=data.x.shift() > 3).drop(["r0", "r9", "r10"])
    assert_same(ours, by_hand([rest.before, rest.high], rest.y))
    assert ours.n_dropped == 3
    assert fit("y ~ lag(center(x))", data).n_dropped == 2


def test_rows_lost_to_a_transform_are_announced(data):
    data.loc["r5", "x"] = 0.0
    with pytest.warns(rxp.FitWarning, match=r"log\(x\) is not a finite number on 1 .* row r5"):
        assert fit("y ~ log(x)", data).n_dropped == 1


def test_missing_raise_names_the_row_and_the_column(data):
    data.loc["r7", "g"] = None
    with pytest.raises(ValueError, match=r"r7.*g\[T.b\]|g\[T.b\].*r7"):
        fit("y ~ center(x) + g", data, missing="raise")


def test_counts_and_groups_by_name(data):
    data["n"] = data.k % 3
    repeated = data.loc[data.index.repeat(data.n)]
    assert_same(fit("y ~ x", data, freq_weights="n"), fit("y ~ x", repeated))
    data["firm"] = "firm " + data.k.astype(str)
    ours = fit("y ~ x", data, cov="cluster", groups="firm")
    assert_same(ours, by_hand([data.x], data.y, cov="cluster", groups=data.k.to_numpy()))


def test_a_row_without_a_group_is_dropped(data):
    data["firm"] = ("firm " + data.k.astype(str)).mask(data.index == "r0")
    ours = fit("y ~ x", data, cov="cluster", groups="firm")
    assert ours.n_dropped == 1
    assert_same(ours, fit("y ~ x", data[1:], cov="cluster", groups="firm"))


def test_predict_keeps_the_encoding(data):
    ours = fit("y ~ center(x) + g + C(k)", data)
    coef = dict(zip(ours.names, ours.coef, strict=True))
    expected = coef["const"] + coef["center(x)"] * (9 - data.x.mean())
    expected += coef["g[T.c]"] + coef["C(k)[T.2]"]
    new = pd.DataFrame({"k": [2.0, 2.0, None], "g": ["c", None, "c"], "x": 9})
    assert_allclose(ours.predict(new), [expected, np.nan, np.nan])
    assert_allclose(ours.predict({"x": 9, "g": "c", "k": 2}), [expected])
    assert_allclose(ours.predict_interval(new[:1]).mean(axis=-1), [expected])
    assert ours.predict(new[:0]).shape == (0,)


@pytest.mark.parametrize(
    ("new", "error", "message"),
    [
        ({"x": [1], "g": ["d"]}, ValueError, "g has the unseen level 'd' .* only 'a', 'b', 'c'"),
        ({"x": [1]}, ValueError, "no column 'g'"),
        ({"x": ["high"], "g": ["a"]}, TypeError, "x must be numbers"),
        (np.ones((2, 3)), TypeError, "predicts from a table .* 'x', 'g'"),
    ],
)
def test_predict_refuses(data, new, error, message):
    with pytest.raises(error, match=message):
        fit("y ~ x + g", data).predict(new)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ log(x)", "x ~ y", "y ~ g:x", "y ~ I(2 * x)"])
def test_a_stray_word_never_makes_a_category(data, formula):
    data["x"] = data.x.round(1).astype(str)
    data.loc["r8", "x"] = "about 3"
    with pytest.raises(ValueError, match="column 'x' looks numeric, but row r8 holds 'about 3'"):
        fit(formula, data)


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("x + g", ValueError, "a response, a ~ and"),
        ("y ~ x +", ValueError, "cannot parse"),
        ("y ~ I(x +)", ValueError, "cannot parse"),
        ("y ~ x | g | x", ValueError, "one bar"),
        ("y ~ y + x", ValueError, "both sides"),
        ("y ~ 0", ValueError, "no regressor and no constant"),
        ("y ~ x**2", ValueError, r"write I\(x\*\*2\)"),
        ("y ~ I(k^2)", ValueError, r"write \*\* for a power"),
        ("y ~ X", ValueError, r"no column 'X' \(did you mean x\?\)"),
        ("y ~ x + k - kk", ValueError, "no column 'kk'"),
        ("y ~ C(g, 3)", ValueError, "cannot encode"),
        ("y ~ spline(x)", ValueError, "unknown function spline"),
        ("y ~ I(x.mean())", ValueError, "one value for each"),
        ("g ~ x", TypeError, "g must be numbers"),
        ("y ~ digits", ValueError, r"numbers stored as text.*C\(digits\)"),
        ("y ~ name", ValueError, "60 different texts in 60 rows"),
        ("y ~ day", TypeError, "day holds dates"),
        ("y ~ same", ValueError, "one level 'a'"),
        ("y ~ empty", ValueError, "empty is missing on 60 rows"),
        ("y ~ C(g, levels=['a', 'b'])", ValueError, "unseen level 'c'"),
        ("y ~ C(name):C(day):C(k)", ValueError, "the limit is 1,000"),
    ],
)
def test_a_bad_formula_names_the_cause(data, formula, error, message):
    day = pd.date_range("2020-01-01", periods=N)
    data = data.assign(digits=data.k.astype(str), name=data.index, day=day, same="a", empty=np.nan)
    with pytest.raises(error, match=message):
        fit(formula, data)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "lms"}, ValueError, "m, s, mm, smdm, lts"),
        ({"hmat": True}, TypeError, "option of method m, not of mm"),
        ({"trails": 9}, TypeError, "unknown option 'trails'"),
        ({"intercept": False}, TypeError, "x - 1"),
        ({"weights": "w"}, ValueError, "no column 'w'"),
        ({"weights": "g"}, TypeError, "column 'g' of weights holds text"),
        ({"weights": [1, 2]}, ValueError, "each of the 60 rows"),
        ({"weights": pd.Series(np.ones(N))}, ValueError, "different indexes"),
    ],
)
def test_a_bad_option_names_the_cause(data, options, error, message):
    with pytest.raises(error, match=message):
        rxp.fit("y ~ x", data, **options)


def test_a_dask_frame_takes_the_large_data_path(data):
    data.loc["r3", "x"] = np.nan
    lazy = dd.from_pandas(data.reset_index(drop=True), npartitions=3)
    ours = fit("y ~ x + k", lazy)
    assert_same(ours, fit("y ~ x + k", data))
    assert hasattr(ours.residuals, "compute")
    assert tuple(ours.names) == ("const", "x", "k")
    clustered = {"cov": "cluster", "groups": "g", "weights": "k"}
    assert_same(fit("y ~ x", lazy, **clustered), fit("y ~ x", data, **clustered))
