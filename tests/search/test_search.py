"""The optimum that the search finds, and the breakdown that it gives."""

import numpy as np
import plain
import pytest
from support import (
    HIGH_BREAKDOWN,
    assert_close,
    assert_same_fit,
    contaminated,
    host,
    load,
    with_constant,
    with_peak_memory,
)

import robust_xp as rxp
from robust_xp._backends import backend_of
from robust_xp._maths.random import streams
from robust_xp._options.inputs import seed_key
from robust_xp._search import subsamples
from robust_xp._search.sample import SearchSample


def test_toxicity_has_its_best_known_scale_for_every_seed():
    X, y = load("toxicity")
    for seed in range(20):
        fit = rxp.fit_s(X, y, seed=seed)
        assert_close(fit.scale, 0.09632, 1e-4)
    assert_close(fit.scale, plain.s_scale(fit.residuals, 10))


@pytest.mark.parametrize(
    ("n", "k", "share", "shift"), [(400, 20, 0.3, 5), (600, 50, 0.2, 100), (1000, 35, 0.25, 20)]
)
def test_a_cluster_of_bad_leverage_points_among_many_columns(n, k, share, shift):
    rng = np.random.default_rng(k)
    X, bad = rng.normal(size=(n, k)), np.arange(n) < share * n
    X[bad, 0] += shift
    X = X @ rng.normal(size=(k, k))
    truth = rng.normal(size=k + 1)
    y = with_constant(X) @ truth + rng.normal(size=n) + 4 * shift * bad
    fit = rxp.fit_s(X, y)
    assert fit.outliers()[bad].all()
    assert fit.scale < plain.s_scale(y - with_constant(X) @ truth, k + 1)


@pytest.mark.parametrize("estimator", HIGH_BREAKDOWN)
@pytest.mark.parametrize(("n", "k"), [(31, 2), (101, 4), (601, 2), (20_001, 2)])
@pytest.mark.parametrize("kind", ["scattered", "point", "plane"])
def test_breakdown(estimator, n, k, kind):
    """The most rows that theory allows, moved ever further, leave the fit where it was."""
    X, y = contaminated(n, k, share=0)
    bad = (n - k - 2) // 2
    noise = np.random.default_rng(1).normal(size=(bad, k + 1))
    fits = []
    for far in (1e6, 1e30):
        X[:bad] = far * (1 + noise[:, :k] * (kind != "point"))
        y[:bad] = far**2 * (7 + noise[:, k]) if kind == "scattered" else far * X[:bad].sum(axis=1)
        fits.append(estimator(X, y))
        assert np.abs(fits[-1].coef - 1).max() < 1
        assert fits[-1].outliers()[:bad].all()
    assert_close(fits[1].coef, fits[0].coef, 1e-6)


@pytest.mark.parametrize("kind", ["scattered", "point"])
def test_breakdown_when_the_sample_holds_more_outliers_than_not(kind):
    for seed in range(6):
        X, y = contaminated(20_000, 2, seed, share=0)
        rng = np.random.default_rng(seed + 100)
        bad = rng.permutation(20_000)[:9950]
        noise = rng.random((9950, 3)) * (kind == "scattered")
        X[bad], y[bad] = 1e30 * (1 + noise[:, :2]), 1e60 * (1 + noise[:, 2])
        assert_close(rxp.fit_mm(X, y).coef, 1, 0, atol=0.1)


def test_sorted_rows_do_not_bias_the_sample():
    X, y = contaminated(100_000, share=0.4, leverage=10)
    assert_close(rxp.fit_mm(X, y).coef, 1, 0, atol=0.03)


def test_many_rows_end_at_a_root_on_all_of_them(eager_xp):
    X, y = contaminated(40_000, leverage=10)
    fit = eager_xp.fit(rxp.fit_mm, X, y)
    s_coef, scale = plain.descend_s(with_constant(X), y, np.ones(4))
    assert_close(fit.s_fit.coef, s_coef)
    assert_close(fit.scale, scale)
    assert_close(fit.coef, plain.reweight(with_constant(X), y, "bisquare", 4.684, scale, s_coef)[0])


@pytest.mark.parametrize(
    "options",
    [
        {"trials": 1},
        {"trials": 7, "compare": 50},
        {"subsample": 9},
        {"subsample": 60},
        {"refine": 0},
        {"refine": 6},
        {"compare": 1},
        {"seed": 2**63},
    ],
)
def test_search_options(options):
    X, y = contaminated()
    assert_same_fit(rxp.fit_s(X, y, **options), rxp.fit_s(X, y))


def test_a_million_trials_run_in_bounded_memory():
    X, y = contaminated(20, 1)
    fit, peak = with_peak_memory(rxp.fit_s, X, y, trials=1_000_000)
    assert_same_fit(fit, rxp.fit_s(X, y))
    assert peak < 40e6


def test_hundreds_of_columns_run_in_bounded_memory():
    X, y = contaminated(2500, 200)
    fit, peak = with_peak_memory(rxp.fit_mm, X, y, trials=100)
    assert fit.outliers()[:250].all()
    assert peak < 400e6


def draws(xp, design, seed):
    z = xp.asarray(design.T[None], np.float32)
    m, p = design.shape
    aliased, drawn = xp.asarray(np.zeros((1, p), bool)), xp.asarray([[m]], np.float32)
    sample = SearchSample(
        z=z,
        y=z[:, :1, :],
        counts=None,
        aliased=aliased,
        n_random=drawn,
        n_all=drawn,
        outlier_share=drawn,
    )
    points = subsamples.points_of(sample)
    key, trials = streams(seed_key(seed, z)), backend_of(z).arange(300, z)
    rows = subsamples.plain_draws(points, key, trials, p)
    return host(rows)[0], host(subsamples.nonsingular_draws(points, key, trials))[0]


def test_subsamples_are_distinct_nonsingular_and_the_same_on_every_backend(xp):
    design = np.eye(12)[np.repeat(np.arange(12), 4)]
    design[:, 0] = 1
    random, built = draws(xp, design, 5)
    assert all(len(set(rows)) == 12 for rows in random)
    assert np.bincount(random.ravel()).min() > 40
    assert np.mean(np.linalg.matrix_rank(design[random]) == 12) < 0.05
    assert (np.linalg.matrix_rank(design[built]) == 12).all()
    assert len({tuple(sorted(rows)) for rows in built}) > 290
    on_numpy = draws(type(xp)("numpy"), design, 5)
    assert (random == on_numpy[0]).all()
    assert (built == on_numpy[1]).mean() > 0.99
    assert (random != draws(xp, design, 6)[0]).any()
