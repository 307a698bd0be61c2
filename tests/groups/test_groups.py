"""`by`: each member is the fit of its group alone."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from panels import panel_table
from support import assert_close, cautioned, with_peak_memory

import robust_xp as rxp

pytestmark = pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")


def grouped(sizes=(15, 17, 21, 22, 40, 58, 59, 200), seed=0):
    rng, n = np.random.default_rng(seed), sum(sizes)
    gene = np.repeat([f"g{j:03}" for j in range(len(sizes))][::-1], sizes)
    table = pd.DataFrame({"gene": gene, "a": rng.normal(size=n), "b": rng.uniform(1, 3, n)})
    table["y"] = table.a * np.repeat(sizes, sizes) + rng.standard_t(2, n)
    table["w"], table["kind"] = rng.integers(1, 4, n), rng.choice(list("uvw"), n)
    table["plate"] = rng.integers(0, 6, n)
    return table.sample(frac=1, random_state=0)


def assert_members_are_single_fits(formula, table, **options):
    fit = rxp.fit(formula, table, by="gene", **options)
    assert fit.members.tolist() == sorted(set(table.gene)) and isinstance(fit, rxp.Fit)
    frame, predicted, stats = fit.summary().to_frame(), fit.predict(table), fit.stats
    for j, gene in enumerate(fit.members):
        rows = (table.gene == gene).to_numpy()
        alone = rxp.fit(formula, table[rows], **options)
        own = [fit.names.index(name) for name in alone.names]
        assert_close(frame.loc[gene].loc[list(alone.names)], alone.summary().to_frame(), 1e-5, 1e-8)
        assert_close(fit.cov[j][np.ix_(own, own)], alone.cov, 1e-5, 1e-10)
        assert np.isnan(np.delete(fit.coef[j], own)).all()
        for name in ("scale", "n_obs", "n_dropped", "status"):
            assert_close(getattr(fit, name)[j], getattr(alone, name), 1e-6)
        for name in ("fitted", "residuals", "robust_weights"):
            assert_close(getattr(fit, name)[rows], getattr(alone, name), 1e-5, 1e-6)
        assert (fit.outliers()[rows] == alone.outliers()).all()
        assert_close(predicted[rows], alone.predict(table[rows]), 1e-5, 1e-6)
        assert_close(stats.deviance[j], alone.stats.deviance, 1e-5)
    return fit


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "s", "seed": 3},
        {"method": "m", "hmat": True, "weights": "w"},
        {"freq_weights": "w", "cov": "sandwich", "small_sample": True},
        {"case_weights": "w", "cov": "weighted"},
        {"method": "m", "loss": "huber", "cov": "hac"},
        {"cov": "cluster", "groups": "plate"},
    ],
    ids=str,
)
def test_options(options):
    table = grouped()
    table.iloc[::31, 1] = np.nan
    assert_members_are_single_fits("y ~ a + log(b)", table, **options)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ scale(a) + poly(b, 2)",
        "I(y - y.mean()) ~ a",
        "y ~ a + lag(b)",
        "y ~ a + offset(b - b.mean())",
        "y ~ a + offset(b) - 1",
        "y ~ a + kind",
        "y ~ a + b | plate",
    ],
)
def test_what_a_formula_learns_it_learns_from_the_group(formula):
    table = grouped((30, 33, 50))
    table.loc[(table.gene == "g000") & (table.kind == "v"), "kind"] = "w"
    assert_members_are_single_fits(formula, table)


def test_a_lag_by_groups_needs_no_caution_about_panels():
    table = panel_table(levels=3, rows=40).set_index(["firm", "year"])
    assert rxp.fit("y ~ lag(a)", table).cautions
    assert cautioned(rxp.fit, "y ~ lag(a)", table, by="firm").cautions == ()


def test_absent_levels_are_reported():
    table = grouped((30, 33, 50))
    table.loc[(table.gene == "g001") & (table.kind == "u"), "kind"] = "w"
    fit = assert_members_are_single_fits("y ~ a + kind", table)
    assert any("(g001): the base level of kind is absent" in text for text in fit.cautions)
    assert np.isnan(fit.wald_test("kind").pvalue).tolist() == [False, True, False]
    assert np.isnan(fit.predict({"a": [0], "kind": ["u"]}))[:, 0].tolist() == [False, True, False]
    table.loc[table.gene == "g002", "kind"] = "u"
    fit = rxp.fit("y ~ a + kind", table, by="gene")
    assert fit.aliased[2].tolist() == [False, False, True, True] and fit.converged.all()


def test_a_group_fails_alone_and_is_named():
    table = grouped((1, 2, 30, 30, 30, 31))
    table.loc[table.gene == "g000", "y"] = np.nan
    table.loc[table.gene == "g001", "w"] *= -1
    table.loc[table.index[table.gene == "g002"][0], "gene"] = None
    fit = cautioned(rxp.fit, "y ~ a + b", table, by="gene", weights="w")
    assert fit.converged.tolist() == [False, False, True, True, False, False]
    assert (fit.status[~fit.converged] == rxp.Status.INVALID).all()
    text = " ".join(fit.cautions)
    assert "1 row without a group" in text and "(g001): no fit: weights is negative" in text
    assert "(g000, g004, g005), as in the first: no fit: only 0 rows are left" in text
    assert_close(fit.coef[3], rxp.fit("y ~ a + b", table[table.gene == "g003"], weights="w").coef)
    assert (np.isnan(fit.fitted) == ~table.gene.isin(["g002", "g003"])).all()


def test_tests_intervals_and_the_bootstrap():
    table = grouped((30, 33, 70))
    fit, rows = rxp.fit("y ~ a + b", table, by="gene"), table[table.gene == "g002"]
    alone = rxp.fit("y ~ a + b", rows)
    assert_close([part[2] for part in fit.wald_test("a = b")], list(alone.wald_test("a = b")), 1e-5)
    assert_close(fit.bias_test().statistic[2], alone.bias_test().statistic, 1e-5)
    assert_close(fit.s_fit.coef[2], alone.s_fit.coef, 1e-5)
    assert_close(fit.stats.r2[2], alone.stats.r2, 1e-6)
    expected = alone.predict_interval(rows, "observation", weights="w")
    assert_close(fit.predict_interval(rows, "observation", weights="w"), expected, 1e-6)
    assert_close(fit.predict(rows[["a", "b"]])[2], alone.fitted, 1e-6)
    draws = rxp.bootstrap(fit, replicates=50, method="fast")
    assert_close(draws.coef[2], rxp.bootstrap(alone, replicates=50, method="fast").coef, 1e-4)
    assert draws.conf_int().shape == (3, 3, 2)


def test_ways_to_say_what_the_groups_are():
    table = grouped((40, 50, 60)).assign(half=lambda t: t.b > 2)
    fit = rxp.fit("y ~ a", table, by="gene")
    for data, by in [
        (table, table.gene),
        (table, table.gene.tolist()),
        (table.set_index("gene"), ["gene"]),
        (pl.DataFrame(table.to_dict("list")), "gene"),
    ]:
        assert_close(rxp.fit("y ~ a", data, by=by).coef, fit.coef)
    assert rxp.fit("y ~ .", table[["y", "a", "gene"]], by="gene").names == ("const", "a")
    both = rxp.fit("y ~ a", table, by=["gene", "half"])
    assert both.summary().to_frame().index.names == ["gene", "half", "coefficient"]
    alone = rxp.fit("y ~ a", table[(table.gene == "g001") & table.half])
    assert_close(both.coef[both.members.get_loc(("g001", True))], alone.coef, 1e-6)
    assert_close(both.predict(table), both.fitted)
    assert rxp.fit("y ~ a", table).members is None


def test_effects_by_group_and_storage():
    table = panel_table(levels=40, rows=4).assign(gene=lambda t: t.firm < "f15")
    fit = rxp.fit("y ~ a + b | firm", table, by="gene")
    alone = rxp.fit("y ~ a + b | firm", table[table.gene])
    assert_close(fit.effects["firm"].loc[True], alone.effects["firm"], 1e-6)
    for own in (fit, rxp.fit("y ~ scale(a)", table, by="gene")):
        stored = pickle.dumps((own, own.stats))
        loaded, stats = pickle.loads(stored)
        assert b"_interface" not in stored and loaded.summary() == own.summary()
        assert_close(loaded.predict(table), own.fitted)
        assert repr(stats) == repr(own.stats)


def test_one_huge_group_pads_no_other():
    table = grouped((20_000, *[20] * 300))
    fit, peak = with_peak_memory(rxp.fit, "y ~ a", table, by="gene", method="m", loss="huber")
    assert fit.converged.all() and peak < 301 * 20_000 * 8 / 3
    assert "Median error" in fit.summary() and len(fit.summary().to_frame()) == 602


def test_every_member_of_a_fit_works_for_groups_without_being_restated():
    table = grouped((30, 40))
    fit = rxp.fit("y ~ a", table, by="gene")
    arguments = {"predict": [table], "predict_interval": [table], "wald_test": ["a"]}
    arguments |= {"bootstrap_test": ["a"], "member": [0], "forecast": [table]}
    for name in (name for name in dir(rxp.Fit) if name[0] != "_"):
        assert name not in vars(type(fit))
        if callable(member := getattr(fit, name)) and name != "predictor":
            member(*arguments.get(name, []))


def test_jax_leaves_a_fit_of_groups_whole():
    fit = rxp.fit("y ~ a", grouped((30, 40)), by="gene")
    assert jax.tree_util.tree_leaves(fit) == [fit]


def test_refusals():
    table = grouped((30, 40))
    fit = rxp.fit("y ~ a", table, by="gene")
    for call, message in [
        (lambda: rxp.fit("y ~ a", table, by="gen"), "did you mean gene"),
        (lambda: rxp.fit("y ~ a", table, by=[1, 2]), "one label for each of the 70 rows"),
        (lambda: rxp.fit("y ~ a", table, by=table.gene.sort_index()), "different indexes"),
        (lambda: rxp.fit("y ~ a", table, by="gene", loss="none"), "unknown loss"),
        (lambda: rxp.fit("y ~ a", table, by="gene", method="m", scale=[1, 2]), "the same for all"),
        (lambda: fit.predict(table.assign(gene="new")), "no group 'new'"),
        (fit.predictor, "has no predictor"),
        (lambda: rxp.compare(fit, fit), "not offered for a fit with by"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
