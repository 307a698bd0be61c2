"""An MM fit that leaves its S stage, with its test; and a skewed response."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close, contaminated, host

import robust_xp as rxp

pytestmark = pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")


def text(fit):
    return " ".join(fit.summary().split())


def misrecorded(seed, n=1000):
    """A tenth of the x values are ten times too large."""
    x, noise = np.random.default_rng(seed).normal(size=(2, n))
    return np.where(np.arange(n) < n // 10, 10 * x, x), x + noise


@pytest.mark.parametrize("cov", ["type1", "weighted", "sandwich"])
@pytest.mark.parametrize("seed", [0, 1, 8])
def test_a_fit_that_has_left_its_s_stage(seed, cov):
    fit = rxp.fit_mm(*misrecorded(seed), cov=cov)
    assert fit.coef[1] < 0.3 < 0.9 < fit.s_fit.coef[1]
    assert "moved x1 far from the S stage" in text(fit) and "efficiency=0.85" in text(fit)
    assert fit.bias_test(against="s").pvalue < 1e-6
    assert "S stage" not in text(rxp.fit_mm(*misrecorded(seed), efficiency=0.85))


@pytest.mark.parametrize(("n", "k"), [(40, 1), (80, 3), (400, 1)])
@pytest.mark.parametrize("errors", ["normal", "outliers", "skewed"])
def test_the_size_of_the_test_against_s(n, k, errors):
    rng = np.random.default_rng([n, k])
    X, y = rng.normal(size=(1500, n, k)), rng.normal(size=(1500, n))
    y = y + 20 * (np.arange(n) % 10 == 0) * (errors == "outliers")
    y = rng.exponential(size=y.shape) if errors == "skewed" else y
    test = rxp.fit_mm(X, y, trials=100).bias_test(against="s")
    assert (test.df == k).all()
    assert 0.03 <= np.mean(test.pvalue < 0.05) <= 0.07


def test_it_does_not_depend_on_the_coding_or_the_backend(eager_xp):
    X, y = contaminated(200)
    counts, precisions = np.arange(200) % 3, np.linspace(1, 4, 200)
    rows = np.repeat(np.arange(200), counts)
    expected = rxp.fit_mm(X[rows], y[rows], weights=precisions[rows]).bias_test("s")
    recoded = np.c_[X @ [[1, 2, 0], [0, 1e3, 1], [1, 0, 5]] + 7, np.full(200, 2.0)]
    options = {"weights": precisions, "freq_weights": counts, "intercept": False}
    found = eager_xp.fit(rxp.fit_mm, recoded, 3 - 2 * y, **options).bias_test(against="s")
    assert_close([host(part) for part in found], list(expected), 1e-5)


def test_what_the_test_refuses():
    X, y = contaminated()
    with pytest.raises(ValueError, match="unknown against 'lts'"):
        rxp.fit_mm(X, y).bias_test(against="lts")
    with pytest.raises(ValueError, match="use fit_mm"):
        rxp.fit_m(X, y).bias_test(against="s")


@pytest.mark.parametrize(("sign", "side"), [(1, "above"), (-1, "below")])
def test_a_skewed_response(sign, side):
    x, noise = np.random.default_rng(0).normal(size=(2, 500))
    fit = rxp.fit_mm(x, sign * np.exp(x / 2 + noise))
    assert f"{fit.outliers().mean():.0%} of the rows are outliers" in text(fit)
    assert f"{side} the fit" in text(fit) and "the typical row, and not the mean" in text(fit)


def test_notes_name_their_groups_and_spare_the_others():
    rng, (x, y) = np.random.default_rng(0), misrecorded(0)
    table = pd.DataFrame(
        {
            "g": np.repeat(["cauchy", "misrecorded", "normal", "skewed"], 1000),
            "x": np.r_[y, x, y, y],
            "y": np.r_[
                rng.standard_cauchy(1000), y, rng.normal(size=1000), rng.lognormal(size=1000)
            ],
        }
    )
    fit = rxp.fit("y ~ x", table, by="g")
    notes = text(fit).split("Note: ")[1:]
    assert [note.partition(":")[0] for note in notes] == [
        f"in 1 of 4 groups ({name})" for name in ("misrecorded", "skewed")
    ]
    assert fit.bias_test(against="s").pvalue.argmin() == 1


def test_a_small_move_from_the_s_stage_gets_no_note_however_significant():
    x, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    fit = rxp.fit_mm(np.where(np.arange(20_000) < 5000, 2 * x, x), 2 * x + noise)
    assert fit.s_fit.coef[1] - fit.coef[1] > 20 * fit.s_fit.stderr[1]
    assert "far from the S stage" not in text(fit)


@pytest.mark.parametrize(("n", "above", "below"), [(2000, 60, 0), (2000, 240, 120), (40, 5, 0)])
def test_outliers_that_are_few_or_on_both_sides_are_no_skew(n, above, below):
    x, y = np.random.default_rng(0).uniform(size=(2, n))
    y += np.repeat([20, -20, 0], [above, below, n - above - below])
    assert "the typical row" not in text(rxp.fit_mm(x, y))
