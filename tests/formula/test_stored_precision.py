"""A column is aliased to the precision in which it was stored, and no sooner."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import assert_close, cautioned

import robust_xp as rxp
from benchmarks.real_models import public_table
from robust_xp._command import main

pytestmark = pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
RNG, N = np.random.default_rng(0), 1200
UNIT, PERIOD = np.divmod(np.arange(N), 8)
EXACT = pd.DataFrame(
    {
        "unit": UNIT,
        "period": PERIOD,
        "half": UNIT % 2,
        "x": RNG.normal(size=N),
        "a": RNG.lognormal(3, 2, N),
        "b": RNG.lognormal(1, 1, N),
        "age": RNG.uniform(20, 60, N // 8)[UNIT] + PERIOD,
        "date": 2000 + RNG.uniform(0, 1, N // 8)[UNIT] + PERIOD,
        "level": RNG.choice([0.1, 0.5, 0.9], N),
    }
).assign(y=lambda d: d.x + RNG.normal(size=N), total=lambda d: d.a + d.b, ratio=lambda d: d.a / d.b)
STORED = EXACT.astype(
    dict.fromkeys(["a", "b", "age", "date", "level", "total", "ratio"], "float32")
)
M = {"method": "m", "loss": "huber"}


@pytest.mark.parametrize(
    "terms",
    [
        "a + b + total + x",
        "0 + total + I(a + b) + x",
        "log(a) + log(b) + log(ratio) + x",
        "x + age | unit + period",
        "x + date | unit + period",
        "x + age + I(age**2) + age:C(half) | unit + period",
        "x + date + I(date**2) + I(date**3)",
        "x + bs(age, df=5)",
        "x + level + I(level > 0.5)",
        "x + a + b | unit",
    ],
)
@pytest.mark.parametrize("options", [M, {"cov": "weighted"}, M | {"by": "half", "weights": "b"}])
def test_it_is_aliased_where_the_exact_values_are(terms, options):
    fit, expected = (cautioned(rxp.fit, f"y ~ {terms}", own, **options) for own in (STORED, EXACT))
    assert (fit.aliased == expected.aliased).all() and fit.converged.all()
    assert_close(fit.fitted, expected.fitted, 0, atol=0.01)
    assert_close(fit.predict(STORED), fit.fitted, 0, atol=1e-6)


def test_a_row_that_breaks_the_relation_has_no_prediction():
    fit = cautioned(rxp.fit, "y ~ a + x + b + total", STORED)
    assert "float32" in fit.cautions[0] and "the meaning of a, b, which" in fit.cautions[0]
    assert np.isnan(fit.predict(STORED.assign(total=STORED.total + 5))).all()
    fit = rxp.fit("y ~ x + age | unit + period", STORED)
    assert np.isnan(fit.predict(STORED.assign(age=STORED.age + 1))).all()


def test_wherever_the_table_comes_from(tmp_path, capsys):
    formula, columns = "y ~ a + b + total", ["a", "b", "total", "x"]
    for table in (pl.from_pandas(STORED), dd.from_pandas(STORED, 3)):
        assert rxp.fit(formula, table, **M).aliased.tolist() == [False, False, False, True]
    fit = rxp.fit_m(STORED[columns], STORED.y)
    assert fit.aliased.tolist() == [False, False, False, True, False]
    assert rxp.bootstrap(fit, replicates=5, full_search=True).n_failed == 0
    fit = rxp.fit_m(STORED[["x", "age"]], STORED.y, absorb=[UNIT, PERIOD])
    assert np.isnan(rxp.bootstrap(fit, replicates=5).stderr).tolist() == [False, True]
    STORED.to_stata(tmp_path / "data.dta")
    assert main(["fit", str(tmp_path / "data.dta"), formula, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["aliased"] == [False, False, False, True]


@pytest.mark.parametrize("tail", ["", " | unit"])
def test_huge_values_elsewhere_alias_nothing(tail):
    table = STORED.assign(z=EXACT.x.astype("float32"), w=1.0 * (np.arange(N) % 50 > 0))
    table.loc[table.w == 0, "z"] = np.float32(1e12)
    for options in ({}, {"weights": "w"}):
        assert_close(rxp.fit(f"y ~ z{tail}", table, **options).coef[-1], 1, 0.1)
    table = table.assign(z=(EXACT.x * np.where(table.half, 1e9, 1)).astype("float32"))
    assert not rxp.fit(f"y ~ z{tail}", table, by="half", **M).aliased.any()


def test_the_state_trends_of_a_stata_file():
    exact = public_table("causaldata/castle")[["sid", "year", "post", "l_homicide"]]
    formula = "l_homicide ~ post + C(sid):year | sid + year"
    fit = rxp.fit(formula, exact.astype("float32"))
    assert fit.aliased.sum() == 1
    assert_close(fit.pvalues[0], rxp.fit(formula, exact).pvalues[0], 1e-3)
