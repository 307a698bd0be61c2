import numpy as np
import pytest
from support import ALL_ESTIMATORS, assert_close, assert_same_fit, contaminated, host

import robust_xp as rxp


def stacked(count, n=40):
    problems = [contaminated(n, 2, seed, leverage=4) for seed in range(count)]
    return (np.stack(part) for part in zip(*problems, strict=True))


@pytest.mark.parametrize("estimator", [rxp.fit_m, rxp.fit_mm])
def test_each_member_equals_its_own_fit_and_fails_alone(xp, estimator):
    X, y = stacked(6)
    X[1, 3, 0] = np.nan
    y[2] = 2 + X[2, :, 0]
    X[3, :, 1] = X[3, :, 0]
    with pytest.warns(rxp.FitWarning, match="x2 in some members"):
        fit = xp.fit(estimator, X.reshape(2, 3, 40, 2), y.reshape(2, 3, 40))
    assert host(fit.status).tolist() == [[0, rxp.Status.INVALID, rxp.Status.EXACT_FIT], [0, 0, 0]]
    assert host(fit.aliased)[1, 0].tolist() == [False, False, True]
    for values in (fit.coef, fit.scale, fit.stderr, fit.fitted, fit.robust_weights):
        assert np.isnan(host(values)[0, 1]).all()
    assert_close(host(fit.coef)[0, 2], [2, 1, 0], 0, atol=1e-12)
    for member in (0, 4, 5):
        alone, at = estimator(X[member], y[member]), divmod(member, 3)
        for name in ("coef", "scale", "cov", "pvalues", "residuals", "robust_weights"):
            assert_close(host(getattr(fit, name))[at], getattr(alone, name), 1e-7, atol=1e-9)
        assert_close(host(fit.stats.rw2)[at], alone.stats.rw2)
        assert_close(host(fit.conf_int())[at], alone.conf_int())
        assert_close(host(fit.predict_interval(X[0, :3]))[at], alone.predict_interval(X[0, :3]))


@pytest.mark.parametrize("estimator", ALL_ESTIMATORS)
def test_leading_axes_broadcast(eager_xp, estimator):
    X, y = stacked(3)
    weights = np.random.default_rng(0).uniform(1, 2, size=(2, 1, 1, 40))
    fit = eager_xp.fit(estimator, X[:2, None], y, weights=weights)
    assert fit.coef.shape == (2, 2, 3, 3)
    for w, i, j in [(0, 0, 0), (1, 0, 2), (1, 1, 1)]:
        alone = estimator(X[i], y[j], weights=weights[w, 0, 0])
        assert_close(host(fit.coef)[w, i, j], alone.coef)
        assert_close(host(fit.stats.r2)[w, i, j], alone.stats.r2)


@pytest.mark.parametrize("n", [30, 3000])
def test_one_design_with_more_responses_than_a_chunk_holds(n):
    X, _ = contaminated(n, 2)
    y = X.sum(axis=1) + np.random.default_rng(1).standard_t(3, size=(90_000 // n, n))
    fit = rxp.fit_mm(X, y, trials=100)
    assert fit.converged.all()
    for member in (0, len(y) // 2, len(y) - 1):
        assert_close(fit.coef[member], rxp.fit_mm(X, y[member], trials=100).coef, 1e-7, atol=1e-9)


def test_start_and_fixed_scale_may_differ_by_member():
    X, y = stacked(3)
    s = rxp.fit_s(X, y)
    fit = rxp.fit_m(X, y, start=s.coef, scale=s.scale, tuning=4.684)
    assert_same_fit(fit, rxp.fit_mm(X, y))


def test_bad_weights_and_too_few_rows_invalidate_only_their_member():
    X, y = contaminated()
    weights = np.ones((3, 60))
    weights[1, 5], weights[2, 3:] = -1, 0
    fit = rxp.fit_mm(X, y, weights=weights)
    assert fit.status.tolist() == [rxp.Status.CONVERGED, rxp.Status.INVALID, rxp.Status.INVALID]
