"""Groups that lack levels, or have levels of their own; and limits that are refused at once."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close, cautioned, kinds, with_peak_memory

import robust_xp as rxp
from robust_xp._interface import grouping

pytestmark = pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
M, ROW = {"method": "m", "loss": "huber", "small_sample": True}, np.arange(240)
TABLE = pd.DataFrame({"g": ROW // 120, "c": np.array(list("uvw"))[ROW % 3], "f": ROW // 4})
TABLE[["x", "y"]] = np.random.default_rng(0).normal(size=(240, 2))


def probes(genes, rows=6):
    index = pd.MultiIndex.from_product([range(genes), range(4), range(rows)])
    table = index.to_frame(index=False, name=["gene", "k", "row"])
    table = table.assign(probe="p" + (4 * table.gene + table.k).astype(str), sample=table.row % 6)
    return table.assign(y=np.random.default_rng(0).normal(size=len(table)))


def test_a_nested_factor_costs_only_each_groups_own_columns():
    table, formula = probes(260), "y ~ 0 + C(sample) + C(probe, Sum)"
    fit = cautioned(rxp.fit, formula, table, by="gene", **M)
    rows = table.gene == 77
    alone = rxp.fit(formula, table[rows], **M)
    assert fit.coef.shape == (260, 6 + 3 * 260) and "absent level" not in kinds(fit)
    assert_close(fit.params.loc[77].dropna()[list(alone.names)], alone.coef)
    assert_close(fit.predict(table[rows]), alone.fitted)
    assert_close(fit.summary().to_frame().loc[77], alone.summary().to_frame())
    assert len(fit.summary().splitlines()) < 100  # Not a line for each of the 786 columns.
    with pytest.raises(ValueError, match="nearly all NaN"):
        _ = fit.cov


def test_the_columns_of_the_whole_table_are_never_made():
    table = probes(40, rows=150)
    _, peak = with_peak_memory(rxp.fit, "y ~ probe", table, by="gene", **M)
    assert peak < 0.5 * len(table) * 160 * 8


def test_a_group_without_a_fit_is_described_by_its_own_columns():
    table = probes(5).query("gene > 0 or k == 0")
    fit = cautioned(rxp.fit, "y ~ 0 + C(sample) + C(probe, Sum)", table, by="gene", **M)
    assert "(0): no fit: only 6 rows are left for 6 coefficients" in fit.cautions[0]


@pytest.mark.parametrize("term", ["c", "C(c, Sum)", "C(c, Treatment('u'))", "C(c, contr.poly)"])
def test_a_group_with_one_level_has_no_coefficient_for_it(term):
    table = TABLE.query("g == 1 or c == 'w'").assign(c=lambda d: d.c.mask(d.index == 2))
    fit = cautioned(rxp.fit, f"y ~ x + {term}", table, by="g", **M)
    alone = rxp.fit("y ~ x", table.query("g == 0").dropna(), **M)
    assert_close(fit.coef[0], [*alone.coef, np.nan, np.nan])
    assert kinds(fit) == ["absent level"] and fit.n_dropped.tolist() == [1, 0]
    assert_close(fit.predict(table), fit.fitted)
    assert np.isnan(fit.predict({"x": [0, 0], "c": ["u", "w"]})[0]).tolist() == [True, False]


@pytest.mark.parametrize(
    ("terms", "absent", "changed"),
    [
        ("c", "u", True),
        ("c", "w", False),
        ("0 + c", "u", False),
        ("C(c, Sum)", "w", True),
        ("C(c, Helmert)", "v", True),
        ("C(c, Treatment('w'))", "u", False),
        ("C(c, Treatment('w'))", "w", True),
    ],
)
def test_an_absent_level_gets_a_caution_where_it_changes_meanings(terms, absent, changed):
    table = TABLE[(TABLE.g == 1) | (TABLE.c != absent)]
    fit = cautioned(rxp.fit, f"y ~ {terms}", table, by="g", **M)
    assert kinds(fit) == ["absent level"] * changed
    assert_close(fit.fitted[table.g == 0], rxp.fit("y ~ c", table[table.g == 0], **M).fitted)


def test_a_matrix_of_contrasts_serves_a_group_that_lacks_a_level():
    table = TABLE.query("g == 1 or c != 'w'")
    fit = rxp.fit("y ~ C(c, [[1, 0], [0, 1], [-1, -1]])", table, by="g", **M)
    assert_close(fit.fitted, rxp.fit("y ~ c", table, by="g", **M).fitted)


@pytest.mark.parametrize("slope", ["x", "scale(x)"])
@pytest.mark.parametrize(
    "texts",
    [
        pytest.param(np.where(ROW < 120, ROW % 2, ROW % 3), id="half numbers in one group"),
        pytest.param(np.where(ROW < 120, ROW // 2 + (ROW == 1) * 60, ROW % 3 + 61), id="names"),
    ],
)
def test_whether_text_is_a_category_is_judged_on_the_whole_table(texts, slope):
    table = TABLE.assign(c=["4" if code == 0 else f"k{code}" for code in texts])
    first = table.query("g == 0")
    with pytest.raises(ValueError, match="if it is a category"):
        rxp.fit("y ~ x + c", first, **M)
    fit = rxp.fit(f"y ~ {slope} + c", table, by="g", **M)
    assert_close(fit.params.loc[0].dropna(), rxp.fit(f"y ~ {slope} + C(c)", first, **M).coef)


def test_text_that_is_numbers_in_the_whole_table_is_refused_for_all_groups():
    table = TABLE.assign(c=["n/a" if row == 7 else str(row % 3) for row in ROW])
    with pytest.raises(ValueError, match="looks numeric, but row 7 holds 'n/a'"):
        rxp.fit("y ~ x + c", table, by="g", **M)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + c", "y ~ x | f"])
def test_a_group_without_rows_counts_them_as_dropped(formula):
    table = TABLE.assign(y=TABLE.y.where(TABLE.g == 1), w=1.0 * (ROW > 9))
    assert rxp.fit(formula, table, by="g", weights="w", **M).n_dropped.tolist() == [110, 0]


def test_failed_replicates_of_groups_are_warned_of():
    fit = rxp.fit("y ~ x + rare", TABLE.assign(rare=ROW % 120 < 2), by="g", **M)
    with pytest.warns(rxp.FitWarning, match=r"of 50 replicates failed in 2 of 2 fits"):
        assert rxp.bootstrap(fit, replicates=50).n_failed.min() > 0


def test_batches_of_other_rows_are_not_compared():
    X = TABLE.assign(a=TABLE.x.mask(ROW < 40), b=np.where(ROW < 200, np.cos(ROW), np.nan))
    y = np.stack([TABLE.y, TABLE.y.mask((ROW < 40) | (ROW >= 200))])
    small, large = (rxp.fit_m(X[own].to_numpy(), y, missing="drop") for own in (["a"], ["x", "b"]))
    assert rxp.compare(small, large).isna().all(axis=1).tolist() == [True, True, False, False]
    assert np.isnan(rxp.deviance_test(large, small).pvalue).tolist() == [True, False]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | f", {"method": "lts"}, "LTS is not offered"),
        ("y ~ x | f", {"cov": "hac"}, "not offered with absorbed effects"),
        ("y ~ scale(x)", {"cov": "hc1"}, "unknown cov"),
        ("y ~ x", {"trials": 0}, "trials must be at least"),
        ("y ~ x", {"max_iter": 0}, "max_iter must be at least"),
        ("y ~ x | " + "+".join(f"I(f % {j})" for j in range(2, 11)), {}, "the limit is 8"),
    ],
)
def test_a_bad_option_is_refused_before_any_group_is_prepared(
    formula, options, message, monkeypatch
):
    monkeypatch.delattr(grouping, "_members")
    with pytest.raises(ValueError, match=message):
        rxp.fit(formula, TABLE, by="g", **options)


def test_an_empty_factor_is_named():
    table = TABLE.assign(firm=np.nan)
    for formula, options in [
        ("y ~ x | f + firm", {}),
        ("y ~ C(firm)", {}),
        ("y ~ x", {"by": "firm"}),
        ("y ~ x", {"groups": "firm"}),
    ]:
        with pytest.raises(ValueError, match="firm"):
            rxp.fit(formula, table, **options)
    with pytest.raises(ValueError, match="firm has no label on any row"):
        rxp.fit_m(table.x, table.y, absorb=table.firm, missing="drop")
