"""Each level follows the majority of its rows, however it is coded."""

import numpy as np
import plain
import pytest
from support import assert_close, host

import robust_xp as rxp

CODINGS = ["treatment", "cell means", "rotated", "noisy"]


def one_way(seed, levels, rows, bad, gross, coding, covariates=0):
    """The last level has `bad` gross errors. Returns X, y, the true means and the options."""
    rng = np.random.default_rng(seed)
    dummies, n = np.eye(levels)[np.repeat(range(levels), rows)], levels * rows
    others = rng.normal(size=(n, covariates))
    mean = dummies @ (5 * rng.normal(size=levels)) + others.sum(axis=1)
    y = mean + rng.normal(size=n) + gross * (np.arange(n) >= n - bad)
    X = np.c_[dummies if coding == "cell means" else dummies[:, 1:], others]
    if coding == "rotated":
        X = (X - X.mean(axis=0)) @ rng.normal(size=(X.shape[1],) * 2)
    if coding == "noisy":
        X = X + 1e-9 * rng.normal(size=X.shape)
    return X, y, mean, {"intercept": coding != "cell means"}


def test_a_slipped_decimal_in_a_triplicate(xp):
    y = [10.1, 9.9, 10.6, 10.1, 9.5, 10.4, 11.3, 10.9, 9.3, 8.7, 9.4, 10, 7.7, 9.8, 8.8]
    X = np.eye(6)[np.repeat(range(6), 3), 1:]
    fit = xp.fit(rxp.fit_m, X, np.array([*y, 9.3, 9.5, 100]))
    assert_close(host(fit.fitted)[-1], 9.4)
    assert [caution.split(":")[0] for caution in fit.cautions] == [
        "few degrees of freedom",
        "few rows for each coefficient",
    ]


@pytest.mark.filterwarnings("ignore:local breakdown")
@pytest.mark.parametrize("coding", CODINGS)
@pytest.mark.parametrize("gross", [100, 1e12])
@pytest.mark.parametrize(("levels", "rows", "bad"), [(8, 3, 1), (6, 5, 2), (4, 100, 40)])
def test_m_follows_the_majority(coding, gross, levels, rows, bad):
    for seed in range(6):
        X, y, mean, options = one_way(seed, levels, rows, bad, gross, coding, covariates=seed % 2)
        fit = rxp.fit_m(X, y, **options)
        assert fit.converged
        assert abs(fit.fitted[-1] - mean[-1]) < 3


def test_m_brings_back_a_level_that_has_its_own_slope():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x, member = rng.uniform(-1, 1, size=120), np.arange(120) < 12
        mean = x + member * (5 + 2 * x)
        y = mean + rng.normal(size=120) + 500 * (np.abs(x) < 0.5) * (np.arange(120) < 5)
        assert_close(rxp.fit_m(np.c_[x, member, member * x], y).fitted, mean, 0, atol=3)


def test_m_takes_one_side_of_an_even_split_and_says_so():
    X, y, _, _ = one_way(0, 12, 4, 2, 100, "treatment")
    with pytest.warns(rxp.FitWarning, match=r"level x11 \(2 of 4 rows\)"):
        fit = rxp.fit_m(X, y)
    assert (fit.robust_weights[-4:] > 0.5).sum() == 2


@pytest.mark.filterwarnings("ignore:local breakdown")
@pytest.mark.parametrize("coding", CODINGS)
def test_where_s_optima_tie_the_majority_wins(coding):
    for seed in range(25):
        X, y, mean, options = one_way(seed, 10, 3, 1, 1000, coding, covariates=seed % 2)
        assert abs(rxp.fit_mm(X, y, seed=seed, **options).fitted[-1] - mean[-1]) < 5


@pytest.mark.filterwarnings("ignore:local breakdown")
def test_s_follows_a_minority_only_for_a_smaller_scale_and_names_the_level():
    followed = 0
    for seed in range(40):
        X, y, mean, _ = one_way(seed, 8, 5, 2, 60, "treatment")
        fit = rxp.fit_s(X, y)
        if fit.fitted[-1] > mean[-1] + 30:
            followed += 1
            assert "x7 (3 of 5 rows)" in " ".join(fit.cautions)
            for position in np.linspace(y[-5:-2].min(), y[-5:-2].max(), 30):
                residuals = np.r_[fit.residuals[:-5], y[-5:] - position]
                assert fit.scale < plain.s_scale(residuals, 8)
    assert 0 < followed < 15


@pytest.mark.parametrize("estimator", [rxp.fit_m, rxp.fit_mm])
def test_rotated_rare_levels_among_many_rows(estimator):
    rng = np.random.default_rng(0)
    row = np.arange(20_000)
    X = np.c_[row[:, None] // 9 == np.arange(15), rng.normal(size=20_000)]
    mean = X @ (10 * rng.normal(size=16))
    y = mean + rng.normal(size=20_000) + 1e4 * ((row < 135) & (row % 9 < 2))
    assert_close(estimator(X @ rng.normal(size=(16, 16)), y).fitted, mean, 0, atol=2)
