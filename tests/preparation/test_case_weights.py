"""Case weights against repeated rows, plain formulas and simulation."""

import dask.array as da
import jax
import numpy as np
import plain
import pytest
from support import ESTIMATORS, assert_close, assert_same_fit, contaminated, host, with_constant

import robust_xp as rxp

X, Y = contaminated()
RNG = np.random.default_rng(3)
WEIGHTS, COUNTS = RNG.uniform(0.2, 5, size=60), RNG.integers(1, 5, size=60)
GROUPS = np.arange(60) % 12
COVARIANCES = [
    *({"cov": cov} for cov in ("type1", "type2", "type3", "sandwich", "hac")),
    {"cov": "cluster", "groups": GROUPS},
]


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("options", COVARIANCES, ids=lambda options: options["cov"])
def test_their_unit_does_not_matter_and_equal_ones_are_none(estimator, options):
    fit = estimator(X, Y, case_weights=WEIGHTS, **options)
    for unit in (1e-200, 0.1, 1e307):
        scaled = estimator(X, Y, case_weights=unit * WEIGHTS, **options)
        assert_same_fit(scaled, fit)
        assert_close(scaled.stats.adj_r2, fit.stats.adj_r2, 1e-6)
    assert fit.n_obs == 60
    equal = estimator(X, Y, case_weights=np.full(60, 0.3), **options)
    assert_same_fit(equal, estimator(X, Y, **options))


def test_the_equations_hold_with_each_loss_multiplied(xp):
    fit = xp.fit(rxp.fit_mm, X, Y, case_weights=WEIGHTS)
    shares, scale = WEIGHTS / WEIGHTS.mean(), host(fit.scale)
    assert_close(shares @ plain.chi(host(fit.s_fit.residuals) / scale), (60 - 4) / 2)
    psi = plain.psi("bisquare", host(fit.residuals) / scale, 4.684)
    assert_close((shares * psi) @ with_constant(X), np.zeros(4), 0, atol=1e-7)


@pytest.mark.parametrize("scale", ["madzero", "madmed"])
@pytest.mark.parametrize("counts", [COUNTS, COUNTS + (np.arange(60) == 0)], ids=["odd", "even"])
def test_an_m_fit_is_that_of_the_repeated_rows(counts, scale):
    rows = np.repeat(np.arange(60), counts)
    fit = rxp.fit_m(X, Y, case_weights=counts / 7, scale=scale)
    repeated = rxp.fit_m(X[rows], Y[rows], scale=scale)
    assert_close(fit.coef, repeated.coef)
    assert_close(fit.scale, repeated.scale)


def test_the_sandwich_is_that_of_a_survey():
    import statsmodels.api as sm

    fit = rxp.fit_m(X, Y, loss="huber", tuning=1e6, case_weights=WEIGHTS, cov="sandwich")
    assert_close(fit.stderr, sm.WLS(Y, with_constant(X), WEIGHTS).fit(cov_type="HC0").bse)


@pytest.mark.parametrize("cov", ["type1", "type2", "type3", "sandwich"])
def test_errors_match_the_spread_of_the_estimates(cov):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(400, 1)), np.where(np.arange(400) < 80, 10.0, 1.0)
    fits = rxp.fit_m(x, rng.standard_t(4, size=(400, 400)), case_weights=weights, cov=cov)
    assert_close(fits.stderr.mean(axis=0), fits.coef.std(axis=0), 0.1)


@pytest.mark.parametrize(
    "options", [{}, {"method": "fast"}, {"scheme": "wild"}, {"full_search": True}], ids=str
)
def test_a_resample_draws_rows_with_their_weights(options):
    x, y = contaminated(300, 1)
    weights = np.where(np.arange(300) % 5 == 0, 1.0, 0.1)
    fit = rxp.fit_m(x, y, loss="huber", case_weights=weights, cov="sandwich")
    draws = rxp.bootstrap(fit, replicates=500, **options)
    assert_close(draws.stderr[1], fit.stderr[1], 0.15)
    assert_close(draws.coef.mean(axis=0)[1], fit.coef[1], 0, atol=0.3 * fit.stderr[1])


@pytest.mark.parametrize("argument", ["case_weights", "freq_weights"])
@pytest.mark.parametrize(("n", "k"), [(80, 2), (300, 5), (1500, 8), (5000, 5)])
def test_few_rows_that_hold_most_of_the_weight_are_found(argument, n, k):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x, heavy = rng.normal(size=(n, k)), rng.permutation(n) < n // 8
        y = np.where(heavy, 2, -2) * x.sum(axis=1) + 0.1 * rng.normal(size=n)
        fit = rxp.fit_mm(x, y, **{argument: np.where(heavy, 12, 1)})
        assert_close(fit.coef[1:], np.full(k, 2), 0, atol=0.1)


def test_rows_that_take_no_part_do_not_count():
    x, y, weights = X.copy(), Y.copy(), WEIGHTS.copy()
    x[0, 1], y[1], weights[2], weights[3], weights[0] = -np.inf, np.nan, 0, np.nan, 1e6
    fit = rxp.fit_mm(x, y, case_weights=weights, missing="drop")
    assert_same_fit(fit, rxp.fit_mm(X[4:], Y[4:], case_weights=WEIGHTS[4:]))
    assert (fit.n_obs, fit.n_dropped) == (56, 3)


def test_batches_and_dask():
    expected = rxp.fit_m(X, Y, case_weights=WEIGHTS)
    batch = rxp.fit_m(X, Y, case_weights=np.stack([COUNTS, WEIGHTS]))
    assert_close(batch.stderr[1], expected.stderr)
    lazy = rxp.fit_m(da.from_array(X, (25, 3)), da.from_array(Y), case_weights=WEIGHTS)
    assert_same_fit(lazy, expected)


def test_the_jax_derivative_by_a_weight():
    def slope(weights, x=X, y=Y):
        return rxp.fit_m(x, y, loss="cauchy", scale="huber", case_weights=weights).coef[1]

    gradient = jax.grad(slope)(jax.numpy.asarray(WEIGHTS))
    step = 1e-4 * (np.arange(60) == 30)
    assert_close(gradient[30], (slope(WEIGHTS + step) - slope(WEIGHTS - step)) / 2e-4, 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"case_weights": np.where(GROUPS == 3, -1, 1)}, "case_weights is negative at row 3"),
        ({"case_weights": np.where(GROUPS == 3, np.nan, 1)}, "case_weights holds NaN.* row 3"),
        ({"case_weights": np.zeros(60)}, "only 0 rows are left"),
        ({"case_weights": WEIGHTS * (np.arange(60) < 4)}, "only 4 rows are left"),
        ({"case_weights": WEIGHTS, "freq_weights": COUNTS}, "not both"),
    ],
)
def test_bad_weights_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        rxp.fit_mm(X, Y, **options)


def test_the_deviance_test_is_refused():
    full, reduced = (rxp.fit_m(x, Y, case_weights=WEIGHTS) for x in (X, X[:, :1]))
    with pytest.raises(ValueError, match="use wald_test"):
        rxp.deviance_test(full, reduced)
