"""Wald tests by name."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import assert_close

import robust_xp as rxp

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(200, 4)), columns=["y", "x", "x2", "net income"])
TABLE["g"] = RNG.choice(["a", "b, c", "d=e"], 200)
FIT = rxp.fit("y ~ x + x2 + `net income` + I(x**2) + g + x:g", TABLE)


def row(**multiples):
    """By position, as in c1=2."""
    return [multiples.get(f"c{j}", 0) for j in range(9)]


def test_the_names_that_the_cases_rest_on():
    assert FIT.names == (
        *("const", "x", "x2", "net income", "I(x ** 2)"),
        *("g[T.b, c]", "g[T.d=e]", "x:g[T.b, c]", "x:g[T.d=e]"),
    )


@pytest.mark.parametrize(
    ("given", "R", "value"),
    [
        ("x", [row(c1=1)], 0),
        ("x = x2, net income = 0", [row(c1=1, c2=-1), row(c3=1)], 0),
        ("2*x - x2/4 + 1 = 3 - (const - x)*1e-1", [row(c0=0.1, c1=1.9, c2=-0.25)], 2),
        ("x == x2 == -0.5", [row(c1=1), row(c2=1)], -0.5),
        ("`net income`=I(x**2);\n Intercept = 1", [row(c3=1, c4=-1), row(c0=1)], [0, 1]),
        ("g[T.b, c] = g[T.d=e]", [row(c5=1, c6=-1)], 0),
        ("g", [row(c5=1), row(c6=1)], 0),
        ("g:x = 0.1, x2", [row(c7=1), row(c8=1), row(c2=1)], [0.1, 0.1, 0]),
        (["x2", "x:g"], [row(c2=1), row(c7=1), row(c8=1)], 0),
        (("x = 1", "x2 = 2"), [row(c1=1), row(c2=1)], [1, 2]),
        (np.array(["x2", "x"]), [row(c1=1), row(c2=1)], 0),
        (pd.Series({"x2": 2, "x": -1}), [row(c1=-1, c2=2)], 0),
        (pd.Series(row(c1=1, c4=3)), [row(c1=1, c4=3)], 0),
        (pd.DataFrame({"x2": [1, 0], "const": [0, 2]}), [row(c2=1), row(c0=2)], 0),
        (pl.DataFrame({"x2": [1], "x": [3]}), [row(c1=3, c2=1)], 0),
    ],
)
def test_restrictions_by_name(given, R, value):
    test, expected = FIT.wald_test(given), FIT.wald_test(np.array(R), value)
    assert_close(test.statistic, expected.statistic)
    assert test.df == len(R)


def test_values_follow_their_labels():
    expected = FIT.wald_test("x = 1, x2 = 2").statistic
    frame = pd.DataFrame(np.eye(2), index=["first", "second"], columns=["x", "x2"])
    for R, value in [
        (["x", "x2"], [1, 2]),
        (["x", "x2"], pd.Series({"x2": 2, "x": 1})),
        (frame, pd.Series({"second": 2, "first": 1})),
    ]:
        assert_close(FIT.wald_test(R, value).statistic, expected)


def test_names_of_arrays_batches_and_splines():
    X, y = TABLE[["x", "x2"]].to_numpy(), RNG.normal(size=(3, 200))
    fit = rxp.fit_m(X, y)
    assert_close(fit.wald_test("x1 = x2").pvalue, fit.wald_test([0, 1, -1]).pvalue)
    fit = rxp.fit_m(pd.DataFrame(X, columns=[2020, 1]), y[0])
    assert_close(fit.wald_test("`2020` = 1").pvalue, fit.wald_test([0, 1, 0], 1).pvalue)
    assert rxp.fit("y ~ bs(x, df=4) + C(g)", TABLE).wald_test("bs(x,df=4), C(g)").df == 6


def test_a_term_leaves_out_its_aliased_columns():
    table = TABLE.assign(h=np.where(TABLE.g == "d=e", "u", RNG.choice(["u", "v"], 200)))
    with pytest.warns(rxp.FitWarning, match="aliased"):
        fit = rxp.fit("y ~ g * h", table)
    assert fit.wald_test("g:h").df == 1


@pytest.mark.parametrize(
    ("R", "value", "message"),
    [
        ("x3 = 0", 0, "no coefficient 'x3'"),
        ("net incom = 0", 0, "did you mean 'net income'"),
        ("log(x) = 0", 0, r"no coefficient 'log\(x\)'"),
        ("x * x2 = 0", 0, r"x \* x2 is not linear"),
        ("x / 0 = 0", 0, "not linear"),
        ("x > 0", 0, "inequality"),
        ("x >= 0", 0, "inequality"),
        ("x = ", 0, "cannot read"),
        ("", 0, "no coefficient"),
        ("x = x", 0, "involves no coefficient"),
        ("x = 0, x = 1", 0, "linearly dependent"),
        ("g = x", 0, "can only be set to a number"),
        ("x = 1", 2, "not both"),
        (pd.Series({"x": 1, "z": 1}), 0, "no coefficient 'z'"),
        (pd.Series({"g": 1}), 0, "several coefficients"),
        (pd.Series({"x": np.nan}), 0, "NaN"),
        (pd.Series([1, 1], index=["x", "x"]), 0, "named twice"),
        (["x", "x2"], pd.Series({"x": 1, "const": 2}), "the same labels"),
    ],
)
def test_bad_restrictions_are_refused(R, value, message):
    with pytest.raises(ValueError, match=message):
        FIT.wald_test(R, value)


def test_restrictions_run_no_code(tmp_path):
    with pytest.raises(ValueError, match="no coefficient"):
        FIT.wald_test(f"open({str(tmp_path / 'made')!r}, 'w') = 0")
    assert not list(tmp_path.iterdir())
