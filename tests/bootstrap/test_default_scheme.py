"""By default a bootstrap keeps together the rows that its fit takes to be dependent."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from support import assert_close

import robust_xp as rxp
from robust_xp._command import main

RNG, FIRM, YEAR = np.random.default_rng(0), np.arange(500) // 10, np.arange(500) % 10
X = RNG.normal(size=50)[FIRM] + 0.3 * RNG.normal(size=500)
Y = X + RNG.normal(size=(200, 50))[:, FIRM] + 0.5 * RNG.normal(size=(200, 500))
TABLE = pd.DataFrame({"y": Y[0], "x": X, "firm": FIRM, "half": YEAR % 2})
FAST = {"method": "fast", "replicates": 299}


@pytest.mark.parametrize(
    ("options", "asked", "same"),
    [
        ({}, {}, {"scheme": "pairs"}),
        ({"cov": "jackknife"}, {}, {"scheme": "pairs"}),
        ({"groups": FIRM}, {}, {"scheme": "cluster", "groups": FIRM}),
        ({"groups": FIRM, "cov": "jackknife"}, {}, {"scheme": "cluster", "groups": FIRM}),
        ({"groups": FIRM}, {"scheme": "wild"}, {"scheme": "wild", "groups": FIRM}),
        ({"groups": FIRM}, {"scheme": "pairs"}, {"scheme": "pairs"}),
        ({"cov": "hac"}, {}, {"scheme": "block", "block": 8}),
        ({"cov": "hac", "lags": 19}, {}, {"scheme": "block", "block": 20}),
        ({"cov": "hac"}, {"block": 3}, {"scheme": "block", "block": 3}),
    ],
)
def test_the_scheme_follows_the_fit(options, asked, same):
    draws = rxp.bootstrap(rxp.fit_mm(X, Y[0], **options), **FAST, **asked)
    assert_close(draws.coef, rxp.bootstrap(rxp.fit_mm(X, Y[0]), **FAST, **same).coef, 1e-9)
    assert draws.scheme == pickle.loads(pickle.dumps(draws)).scheme == same["scheme"]
    assert f'scheme "{same["scheme"]}"' in repr(draws)


@pytest.mark.parametrize("asked", [{}, {"scheme": "wild"}])
def test_its_intervals_cover(asked):
    low, high = rxp.bootstrap(rxp.fit_m(X, Y, groups=FIRM), **FAST, **asked).conf_int()[:, 1].T
    assert np.mean((low < 1) & (high > 1)) > 0.89


def test_of_two_ways_it_takes_the_coarser_and_says_so():
    with pytest.warns(rxp.FitWarning, match="takes only the second"):
        draws = rxp.bootstrap(rxp.fit_m(X, Y[0], groups=[FIRM, FIRM // 2]), **FAST)
    assert_close(draws.coef, rxp.bootstrap(rxp.fit_m(X, Y[0], groups=FIRM // 2), **FAST).coef)


def test_groups_have_their_own_clusters():
    draws = rxp.bootstrap(rxp.fit("y ~ x", TABLE, by="half", groups="firm"), **FAST)
    alone = rxp.bootstrap(rxp.fit("y ~ x", TABLE[TABLE.half == 1], groups="firm"), **FAST)
    assert draws.scheme == "cluster"
    assert_close(draws.stderr[1], alone.stderr, 1e-6)


@pytest.mark.parametrize(
    ("flags", "options", "scheme"),
    [
        ("--groups firm", {"groups": "firm"}, "cluster"),
        ("--cov hac", {"cov": "hac"}, "block"),
        (
            "--groups firm --cov jackknife --small-sample effective",
            {"groups": "firm", "cov": "jackknife", "small_sample": "effective"},
            "cluster",
        ),
    ],
)
def test_the_command_does_the_same(flags, options, scheme, tmp_path, capsys):
    TABLE.to_csv(tmp_path / "data.csv", index=False)
    words = ["fit", str(tmp_path / "data.csv"), "y ~ x", *flags.split()]
    words += ["--bootstrap", "299", "--bootstrap-method", "fast"]
    assert main(words) == 0
    assert f'scheme "{scheme}"' in capsys.readouterr().out
    assert main([*words, "--json"]) == 0
    found, fit = json.loads(capsys.readouterr().out), rxp.fit("y ~ x", TABLE, **options)
    assert found["bootstrap"]["scheme"] == scheme
    assert_close(found["pvalues"], fit.pvalues, 1e-6)
    assert_close(found["bootstrap"]["stderr"], rxp.bootstrap(fit, **FAST).stderr, 1e-6)


@pytest.mark.parametrize("options", [{"cov": "hac"}, {"groups": "firm"}])
def test_strata_that_cut_across_the_dependence_give_pairs_and_a_warning(options):
    fit = rxp.fit("y ~ x", TABLE, **options)
    with pytest.warns(rxp.FitWarning, match="ignore the dependence"):
        draws = rxp.bootstrap(fit, strata="half", **FAST)
    assert draws.scheme == "pairs"
    assert_close(draws.stderr, rxp.bootstrap(fit, scheme="pairs", strata="half", **FAST).stderr)
