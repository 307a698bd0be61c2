"""What crosses to the host, and how often the host waits, counted on emulated GPUs."""

import numpy as np
import pytest
from cuda_emulator import recording
from support import ALL_ESTIMATORS, HIGH_BREAKDOWN, assert_close, contaminated
from support import on_gpu as put

import robust_xp as rxp
from robust_xp._backends import backend_of
from robust_xp._fitting.broken_levels import MOST_LEVELS
from robust_xp._inference.goodness import NAMES
from robust_xp._maths.losses import LOSSES
from robust_xp._search import subsample_starts

N, K = 120, 3
P = K + 1
ROW = np.arange(N)


def everything_from(fit, X):
    new = X[..., :50, :]
    return [
        *(fit.coef, fit.scale, fit.cov, fit.stderr, fit.zvalues, fit.pvalues, fit.conf_int()),
        *(fit.fitted, fit.residuals, fit.robust_weights, fit.outliers()),
        *(fit.converged, fit.status, fit.aliased, fit.n_obs, fit.n_dropped),
        *(fit.predict(new), fit.predict_interval(new, "observation", weights=2)),
        *fit.wald_test([0] * (len(fit.names) - 1) + [1], 1.0),
        *(value for name in NAMES if (value := getattr(fit.stats, name)) is not None),
    ]


def assert_stays_on_device(gpu, work, *arrays, most=P):
    """`work` gives NumPy's results, on the device of its arrays, and fetches next to nothing."""
    on_device = [put(array) for array in arrays]
    with recording() as record:
        results = work(*on_device)
    assert max(event.size for event in record.of("download")) <= 8 * most, "data left the device"
    assert gpu.current == 0
    single = arrays[0].dtype == np.float32
    for result, expected in zip(results, work(*arrays), strict=True):
        assert type(result) is type(on_device[0])
        assert (result.device.id, result.dtype) == (1, expected.dtype)
        tolerance = 2e-3 if single else 1e-6
        assert_close(result, expected, tolerance, tolerance)


def fitting(estimator, *names, **options):
    def work(X, y, *arrays):
        fit = estimator(X, y, **dict(zip(names, arrays, strict=True)), **options)
        return everything_from(fit, X)

    return work


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("estimator", ALL_ESTIMATORS)
def test_a_fit_and_all_its_results_stay_on_the_device(gpu, estimator, dtype):
    X, y = (a.astype(dtype) for a in contaminated(N, K))
    assert_stays_on_device(gpu, fitting(estimator), X, y)


@pytest.mark.parametrize(
    "options",
    [
        *({"loss": loss} for loss in LOSSES if loss != "median"),
        *({"scale": scale} for scale in ("madmed", "huber", 1.5)),
        *({"cov": cov} for cov in ("type2", "type3", "sandwich", "hac")),
        {"hmat": True},
        {"intercept": False},
        {"start": [1, 1, 1, 1]},
    ],
    ids=str,
)
def test_options_of_m_keep_float32_on_the_device(gpu, options):
    X, y = (a.astype(np.float32) for a in contaminated(N, K))
    assert_stays_on_device(gpu, fitting(rxp.fit_m, **options), X, y)


@pytest.mark.parametrize(
    ("name", "values", "options"),
    [
        ("weights", (ROW % 4) / 2, {"cov": "hac"}),
        ("freq_weights", ROW % 3, {"cov": "sandwich"}),
        ("groups", ROW * 7 % 40, {"cov": "cluster"}),
    ],
    ids=["weights", "freq_weights", "groups"],
)
def test_weights_and_cluster_labels_stay_on_the_device(gpu, name, values, options):
    work = fitting(rxp.fit_mm, name, **options)
    assert_stays_on_device(gpu, work, *contaminated(N, K), values)


def test_a_batch_with_troubled_members_stays_on_the_device(gpu):
    X, y = (np.stack([a] * 4) for a in contaminated(N, K))
    y[1, 5] = np.nan
    X[2, :, 1] = X[2, :, 0]
    y[3] = np.nan
    with pytest.warns(rxp.FitWarning, match="aliased"):
        assert_stays_on_device(
            gpu, fitting(rxp.fit_mm, missing="drop"), X, y, most=4 * max(P * P, MOST_LEVELS)
        )


def test_an_exact_fit_stays_on_the_device(gpu):
    def work(X, y):
        fit = rxp.fit_mm(X, y)
        return fit.coef, fit.scale, fit.status, fit.residuals, fit.robust_weights

    X, _ = contaminated(N, K)
    assert_stays_on_device(gpu, work, X, 1 + X.sum(axis=1) + 9 * (ROW < 20), most=MOST_LEVELS)


def test_the_search_for_rare_levels_among_many_rows_stays_on_the_device(gpu):
    def work(X, y):
        fit = rxp.fit_mm(X, y, trials=50)
        return fit.coef, fit.stderr

    X, y = contaminated(6000, 2)
    X = np.column_stack([X, np.arange(6000) % 1000 == 999])
    assert_stays_on_device(gpu, work, X, y)


@pytest.mark.parametrize("weighted", [False, True])
def test_float32_stays_float32_past_65535_rows(gpu, weighted):
    # CuPy 13 makes float64 of a float32 array and a Python integer that needs over 16 bits.
    def work(X, y, weights):
        fit = rxp.fit_mm(X, y, weights=weights if weighted else None, trials=50)
        draws = rxp.bootstrap(fit, replicates=4, method="fast")
        return fit.coef, fit.scale, fit.stderr, fit.stats.r2, fit.stats.bicr, draws.stderr

    X, y = (a.astype(np.float32) for a in contaminated(70_000, 2))
    assert_stays_on_device(gpu, work, X, y, np.ones_like(y))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "fast"},
        {"full_search": True},
        {"scheme": "wild"},
        {"scheme": "block"},
        {"scheme": "cluster"},
    ],
    ids=str,
)
def test_the_bootstrap_stays_on_the_device(gpu, options):
    def work(X, y, groups):
        groups = groups if options.get("scheme") == "cluster" else None
        fit = rxp.fit_mm(X, y, trials=50)
        draws = rxp.bootstrap(fit, replicates=12, groups=groups, **options)
        intervals = (draws.conf_int(0.5, kind) for kind in ("percentile", "basic", "bca"))
        return draws.coef, draws.scale, draws.converged, draws.cov, draws.stderr, *intervals

    assert_stays_on_device(gpu, work, *contaminated(N, K), ROW * 7 % 20)


def test_the_deviance_test_stays_on_the_device(gpu):
    def work(X, y):
        return rxp.deviance_test(rxp.fit_m(X, y), rxp.fit_m(X[:, :2], y))

    assert_stays_on_device(gpu, work, *contaminated(N, K))


def test_an_error_about_the_data_fetches_one_row(gpu):
    X, y = contaminated(N, K)
    X[7, 1] = np.nan
    with recording() as record, pytest.raises(ValueError, match="row 7"):
        rxp.fit_mm(put(X), put(y))
    assert max(event.size for event in record.of("download")) <= 8 * P


def cost(work):
    with recording() as record:
        work()
    return np.array([record.waits, record.launches, len(record.of("upload"))])


def costs_the_same(few, many):
    # A longer sum may take another launch, and a larger intermediate result be stored.
    return (many[0], many[2]) == (few[0], few[2]) and many[1] <= 1.1 * few[1]


def assert_cost_ignores_trials(estimator):
    X, y = map(put, contaminated(N, K))
    # One step of each descent, since other finalists may need a step more or fewer.
    with pytest.warns(rxp.FitWarning, match="did not converge"):
        few, many = [
            cost(lambda trials=trials: estimator(X, y, trials=trials, max_iter=1))
            for trials in (100, 5000)
        ]
    assert costs_the_same(few, many), "the cost grew with the trials"
    assert few[0] > 0


@pytest.mark.parametrize("estimator", HIGH_BREAKDOWN)
def test_waits_and_launches_do_not_grow_with_trials(gpu, estimator):
    assert_cost_ignores_trials(estimator)


@pytest.mark.parametrize("method", ["refit", "fast"])
def test_waits_do_not_grow_with_replicates(gpu, method):
    # A stack waits as often as its slowest member, so the limit on iterations makes all equal.
    with pytest.warns(rxp.FitWarning):
        fit = rxp.fit_mm(*map(put, contaminated(N, K)), max_iter=1)
        few, many = [
            cost(lambda n=n: rxp.bootstrap(fit, replicates=n, method=method)) for n in (20, 500)
        ]
    assert costs_the_same(few, many)


def studentized(fit, replicates):
    draws = rxp.bootstrap(fit, replicates=replicates, method="fast", studentize=True, shared=False)
    return draws.map(lambda b: b[..., 1] / b[..., 2]).conf_int(
        kind="studentized", simultaneous=True
    )


def null_test(fit, replicates):
    return fit.bootstrap_test("x1 = 1", replicates=replicates, shared=False)


@pytest.mark.parametrize("clusters", [None, 15])
@pytest.mark.parametrize("work", [studentized, null_test])
def test_the_waits_of_a_study_grow_neither_with_replicates_nor_with_members(gpu, work, clusters):
    X, y = contaminated(N, K)
    groups = clusters and np.arange(N) % clusters
    small, large = (
        rxp.fit_m(put(X), put([y] * members), cov="jackknife", groups=groups) for members in (2, 6)
    )
    few, many = cost(lambda: work(small, 20)), cost(lambda: work(large, 200))
    assert many[0] == few[0]


@pytest.mark.parametrize("estimator", ALL_ESTIMATORS)
def test_a_batch_of_equal_problems_waits_no_more_than_one(gpu, estimator):
    X, y = contaminated(N, K)
    few, many = (
        cost(lambda members=members: estimator(put(X), put([y] * members))) for members in (2, 20)
    )
    assert many[0] == few[0]


# The checks above can fail.


def with_search_doing(monkeypatch, mischief):
    honest = subsample_starts.fit_subsamples

    def fit_subsamples(pool, rows):
        mischief(backend_of(rows).xp, pool, rows)
        return honest(pool, rows)

    monkeypatch.setattr(subsample_starts, "fit_subsamples", fit_subsamples)


def test_fetching_the_rows_is_caught(gpu, monkeypatch):
    with_search_doing(monkeypatch, lambda xp, pool, rows: backend_of(rows).to_host(pool.values))
    with pytest.raises(AssertionError, match="data left the device"):
        assert_stays_on_device(gpu, fitting(rxp.fit_s), *contaminated(N, K))


def test_a_wait_for_each_trial_is_caught(gpu, monkeypatch):
    with_search_doing(monkeypatch, lambda xp, pool, rows: [int(row[0]) for row in rows[0]])
    with pytest.raises(AssertionError, match="grew with the trials"):
        assert_cost_ignores_trials(rxp.fit_s)


def test_work_on_the_wrong_device_is_caught(gpu, monkeypatch):
    X, y = map(put, contaminated(N, K))
    monkeypatch.setattr(backend_of(X).memory, "settings", lambda like: [])
    with pytest.raises(ValueError, match="different from the current device"):
        rxp.fit_m(X, y)
