"""The bar of a formula."""

import dask.dataframe as dd
import numpy as np
import polars as pl
import pytest
from panels import panel_table
from support import assert_close, assert_same_fit, cautioned

import robust_xp as rxp

TABLE = panel_table(levels=50, rows=6)


def test_it_is_absorb():
    expected = rxp.fit_mm(TABLE[["a", "b"]], TABLE.y, absorb=TABLE[["firm", "year"]])
    assert_close(expected.predict(TABLE), expected.fitted)
    for formula, table in [
        ("y ~ a + b | firm + year", TABLE),
        ("y~.|firm+year", pl.DataFrame(TABLE.to_dict("list"))),
        ("y ~ a + b - 1 | firm + year", TABLE.set_index(["firm", "year"])),
        ("y ~ a + b | `firm` + C(year)", TABLE),
    ]:
        fit = rxp.fit(formula, table)
        assert fit.names == ("a", "b")
        assert_same_fit(fit, expected)
        assert_close(fit.predict(table), fit.fitted)
        assert fit.effects["firm"].index.tolist() == sorted(set(TABLE.firm))
    summary = " ".join(fit.summary().split())
    assert "firm (50 levels), C(year) (6 levels)" in summary and "Free effects 55" in summary
    assert "clustered, 50 clusters" in summary


@pytest.mark.parametrize("term", ["half:year", "half^year"])
def test_crossed_factors_categories_and_offsets(term):
    table = TABLE.assign(half=TABLE.firm < "f25", kind=np.resize(list("uvwuv"), 300))
    options = {"method": "m", "loss": "fair", "scale": 1.0, "cov": "type1"}
    with pytest.warns(rxp.FitWarning, match="2 disconnected sets"):
        fit = rxp.fit(f"y ~ a + kind + offset(b) | firm + {term}", table, **options)
    with pytest.warns(rxp.FitWarning, match="aliased"):
        plain = rxp.fit("y ~ a + kind + offset(b) + firm + C(half):C(year)", table, **options)
    assert fit.names == ("a", "kind[T.v]", "kind[T.w]")
    assert_close(fit.stderr, plain.stderr[1:4], 1e-6)
    assert_close(fit.predict(table[::-1]), plain.fitted[::-1], 1e-6)
    assert fit.effects["half:year"][(True, 2000)] == 0


def test_rows_without_a_level_are_dropped_before_anything_is_learnt():
    table = TABLE.assign(year=TABLE.year.mask(TABLE.a > 2))
    formula = "y ~ scale(a) + b | firm + year"
    expected = rxp.fit(formula, table.dropna())
    fit = cautioned(rxp.fit, formula, table)
    assert_same_fit(fit, expected)
    assert fit.n_dropped == table.year.isna().sum() > 0
    assert fit.effects["year"].index.tolist() == list(range(2000, 2006))
    assert np.isnan(fit.predict(table))[table.year.isna()].all()


def test_more_levels_than_dummies_may_have():
    table = panel_table(levels=1500, rows=3)
    with pytest.raises(ValueError, match=r"absorb it as in \"y ~ x \| firm\""):
        rxp.fit("y ~ a + b + firm", table)
    assert_close(rxp.fit("y ~ a + b | firm + year", table).coef, 1, 0.06)


def test_refusals():
    for formula, options, message in [
        ("y ~ a + (1 | firm)", {}, "random effects"),
        ("y ~ a |", {}, "followed by the names"),
        ("y ~ a | 1", {}, "followed by the names"),
        ("y ~ a | frim", {}, "did you mean firm"),
        ("y ~ a | firm - year", {}, "followed by the names"),
        ("y ~ a | firm", {"method": "s"}, "S is not offered"),
        ("y ~ a", {"absorb": "firm"}, "the formula names"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            rxp.fit(formula, TABLE, **options)
    with pytest.raises(ValueError, match="depends on the other rows"):
        rxp.fit("y ~ a | firm + I(b > b.mean())", TABLE).predict(TABLE[:9])
    with pytest.raises(TypeError, match="in memory"):
        rxp.fit("y ~ a | firm", dd.from_pandas(TABLE, 2))
    with pytest.raises(ValueError, match="unseen level 'new'"):
        rxp.fit("y ~ a | firm", TABLE).predict(TABLE.assign(firm="new"))
