import itertools

import numpy as np
import pytest
from support import (
    ALL_ESTIMATORS,
    ESTIMATORS,
    assert_close,
    assert_same_fit,
    contaminated,
    host,
    with_constant,
)

import robust_xp as rxp

RNG = np.random.default_rng(3)
WEIGHTS, COUNTS = RNG.uniform(0.2, 5, size=60), RNG.integers(0, 4, size=60)


@pytest.mark.parametrize(
    ("estimator", "cov"),
    [
        *itertools.product(ESTIMATORS, ["type1", "type3", "sandwich"]),
        (rxp.fit_smdm, "smdm"),
        (rxp.fit_lts, "lts"),
    ],
)
def test_precision_weights_transform_the_rows(eager_xp, estimator, cov):
    X, y = contaminated()
    root = np.sqrt(WEIGHTS)
    expected = estimator(with_constant(X) * root[:, None], y * root, intercept=False, cov=cov)
    fit = eager_xp.fit(estimator, X, y, weights=WEIGHTS, cov=cov)
    assert_same_fit(fit, expected)
    assert_close(fit.robust_weights, expected.robust_weights, 0, atol=1e-7)
    assert_close(fit.residuals, expected.residuals / root, 0, atol=1e-7)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        *((estimator, {}) for estimator in ALL_ESTIMATORS),
        (rxp.fit_m, {"scale": "madmed", "hmat": True, "cov": "type2"}),
        (rxp.fit_m, {"scale": "huber", "loss": "huber", "cov": "sandwich"}),
        (rxp.fit_mm, {"cov": "hac", "lags": 4}),
        (rxp.fit_mm, {"cov": "cluster", "groups": np.arange(60) % 9}),
    ],
)
def test_frequency_weights_repeat_the_rows(eager_xp, estimator, options):
    X, y = contaminated()
    rows = np.repeat(np.arange(60), COUNTS)
    fit = eager_xp.fit(estimator, X, y, freq_weights=COUNTS, weights=WEIGHTS, **options)
    if "groups" in options:
        options = options | {"groups": options["groups"][rows]}
    expected = estimator(X[rows], y[rows], weights=WEIGHTS[rows], **options)
    assert_same_fit(fit, expected)
    assert host(fit.n_obs) == len(rows)
    for name in ("r2", "adj_r2", "rn2", "deviance", "rw2", "aicr", "bicr")[
        : {"s": 4, "lts": 3}.get(fit.method, 7)
    ]:
        assert_close(getattr(fit.stats, name), getattr(expected.stats, name), 1e-6)


@pytest.mark.parametrize("estimator", [rxp.fit_m, rxp.fit_mm])
def test_zero_weights_remove_rows_whatever_they_hold(xp, estimator):
    X, y = contaminated()
    X[20, 1], y[21], X[22] = np.nan, np.inf, 1e300
    weights, counts = WEIGHTS.copy(), np.ones(60)
    weights[[20, 22]] = counts[21] = 0
    kept = np.delete(np.arange(60), [20, 21, 22])
    fit = xp.fit(estimator, X, y, weights=weights, freq_weights=counts)
    assert_same_fit(fit, estimator(X[kept], y[kept], weights=weights[kept]))
    assert (host(fit.n_obs), host(fit.n_dropped)) == (57, 0)
    assert not host(fit.robust_weights)[20:23].any()
    assert not host(fit.outliers())[20:23].any()


@pytest.mark.parametrize("estimator", ALL_ESTIMATORS)
def test_few_rows_in_use_among_many(estimator):
    X, y = contaminated(50_000, leverage=8, share=0.2)
    counts = (np.arange(50_000) % 499 == 0) * 2
    kept = np.repeat(np.arange(50_000), counts)
    assert_same_fit(estimator(X, y, freq_weights=counts), estimator(X[kept], y[kept]), 1e-6)


def test_counts_can_make_a_few_rows_the_majority():
    X, y = contaminated(30_000, share=0)
    counts = np.ones(30_000, dtype=int)
    counts[::1000] = 2000
    y[::1000] = 50 - X[::1000].sum(axis=1) + 0.1 * np.sin(np.arange(30))
    assert_close(rxp.fit_mm(X, y, freq_weights=counts).coef, [50, -1, -1, -1], 0, atol=0.1)


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_the_unit_of_weights_changes_only_the_scale(unit):
    X, y = contaminated()
    fit, expected = rxp.fit_mm(X, y, weights=unit * WEIGHTS), rxp.fit_mm(X, y, weights=WEIGHTS)
    assert_close(fit.coef, expected.coef)
    assert_close(fit.stderr, expected.stderr)
    assert_close(fit.scale, expected.scale * np.sqrt(unit))
