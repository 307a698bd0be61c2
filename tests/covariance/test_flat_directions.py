"""A dummy whose rows all lie where the loss does not curve."""

import re
import warnings

import numpy as np
import pytest
from support import assert_close, cautioned, host, kinds

import robust_xp as rxp

RNG, N = np.random.default_rng(0), 500
UNIT, PERIOD = np.divmod(np.arange(N), 10)
RARE = np.isin(np.arange(N), [3, 47])
X = np.c_[RNG.normal(size=N), RARE]
Y = X[:, 0] + RNG.normal(size=N)
Y[RARE] = X[RARE, 0] + [3.0, -3.0]
COVARIANCES = [
    *({"cov": cov} for cov in ("type2", "type3", "sandwich", "hac", "jackknife")),
    *({"cov": cov, "groups": UNIT} for cov in ("cluster", "jackknife")),
    *({"cov": cov, "absorb": [UNIT, PERIOD]} for cov in ("type2", "cluster", "jackknife")),
]


def without_rare_rows(options):
    return options | {"weights": 1.0 * ~RARE}


@pytest.mark.parametrize("options", COVARIANCES)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_it_has_no_error_and_the_others_keep_theirs(options, dtype):
    fit = cautioned(rxp.fit_m, X.astype(dtype), Y.astype(dtype), loss="huber", **options)
    expected = rxp.fit_m(X[:, 0], Y, loss="huber", **without_rare_rows(options))
    assert_close(fit.stderr, [*expected.stderr, np.nan], 0.05)
    assert any(
        own.startswith("flat direction: the loss does not curve along x2,") for own in fit.cautions
    )
    assert not {"no jackknife", "high leverage", "few effective clusters"} & set(kinds(fit))


def test_on_every_backend(xp):
    fit = cautioned(xp.fit, rxp.fit_m, X, Y, loss="huber", cov="sandwich")
    expected = rxp.fit_m(X[~RARE, 0], Y[~RARE], loss="huber", cov="sandwich")
    assert_close(fit.stderr, [*expected.stderr, np.nan], 0.05)
    assert np.isnan(host(fit.predict_interval(xp.asarray(X[2:4])))[:, 0]).tolist() == [False, True]
    assert np.isfinite(host(fit.wald_test("x1 = 1").pvalue))
    with pytest.warns(rxp.FitWarning, match="the loss is flat"):
        assert np.isnan(host(fit.wald_test("x1 = x2").pvalue))


def test_a_flat_base_level_takes_the_errors_of_all_that_depend_on_it():
    table = {"y": Y, "x": X[:, 0], "g": np.where(RARE, "a", np.where(UNIT % 2, "b", "c"))}
    fit = cautioned(rxp.fit, "y ~ x + g", table, method="m", loss="huber", cov="type2")
    assert np.isnan(fit.stderr).tolist() == [True, False, True, True]
    assert np.isfinite(fit.wald_test("g[T.b] = g[T.c]").pvalue)


def test_only_the_flat_member_of_a_batch_loses_it():
    responses = np.stack([Y, np.where(RARE, X[:, 0], Y)])
    fit = cautioned(rxp.fit_m, X, responses, loss="huber", cov="type2")
    assert np.isnan(fit.stderr[:, 2]).tolist() == [True, False]
    assert_close(fit.stderr[1], rxp.fit_m(X, responses[1], loss="huber", cov="type2").stderr)


def test_the_fast_bootstrap_has_no_replicates_of_it():
    options = {"method": "fast", "scheme": "wild", "replicates": 500}
    fit = cautioned(rxp.fit_m, X, Y, loss="huber")
    with pytest.warns(rxp.FitWarning, match="flat direction"):
        draws = rxp.bootstrap(fit, **options)
    expected = rxp.bootstrap(
        rxp.fit_m(X[:, 0], Y, loss="huber", **without_rare_rows({})), **options
    )
    assert_close(draws.stderr, [*expected.stderr, np.nan], 0.05)


def test_a_flat_direction_is_not_taken_for_unequal_variance():
    """Two-way tables of four rows per level: in a few, all four lie beyond Huber's corner."""
    row = np.arange(24)
    X = np.column_stack([row[:, None] % 6 == np.arange(1, 6), row[:, None] // 6 == np.arange(1, 4)])
    flat = 0
    for y in np.random.default_rng(0).normal(size=(260, 24)):
        with warnings.catch_warnings(action="ignore"):
            fit = rxp.fit_m(X.astype(float), y, loss="huber")
            sandwich = rxp.fit_m(X.astype(float), y, loss="huber", cov="sandwich").stderr
        flat += np.isnan(sandwich).any()
        for caution in (own for own in fit.cautions if own.kind == "unequal variance"):
            stated = float(re.search(r"([\d.,]+) times too small", caution)[1].replace(",", ""))
            assert stated <= np.nanmax(sandwich / fit.stderr) + 0.05
    assert flat > 5
