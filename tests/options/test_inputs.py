"""What is accepted, what is refused, and what a `Fit` promises."""

import dataclasses
import pickle
import subprocess
import sys
import types

import jax.numpy as jnp
import numpy as np
import pytest
from support import ALL_ESTIMATORS, assert_close, assert_same_fit, contaminated, host, load

import robust_xp as rxp

X, Y = contaminated()


def holed(array, index, value=np.nan):
    array = np.array(array, dtype=float)
    array[index] = value
    return array


BAD_DATA = [
    ((X[:4], Y[:4]), {}, ValueError, "4 rows for 4 coefficients"),
    ((X[:0], Y[:0]), {}, ValueError, "no rows"),
    ((X, Y[:-1]), {}, ValueError, "X has 60 rows .* but y has 59"),
    ((X, np.tile(Y, (3, 1)).T), {}, ValueError, "transpose y"),
    ((np.stack([X, X]), np.tile(Y, (3, 1))), {}, ValueError, "do not broadcast"),
    ((X.astype(str), Y), {}, TypeError, "X holds text"),
    ((X.astype(str).astype(object), Y), {}, TypeError, "X holds text"),
    ((X, Y + 1j), {}, TypeError, "y holds complex"),
    ((np.arange(60).astype("datetime64[D]"), Y), {}, TypeError, "dates"),
    (([[1, 2], [3]], [1, 2]), {}, ValueError, "ragged"),
    ((X, None), {}, TypeError, "y is None"),
    ((X, 3.0), {}, ValueError, "y is a single value"),
    ((X, jnp.asarray(Y)), {}, TypeError, "y is a jax array but X is a numpy array"),
    ((X[:, :0], Y), {"intercept": False}, ValueError, "nothing to estimate"),
    ((holed(X, (7, 2)), Y), {}, ValueError, "X holds NaN .*at row 7, column 2.*missing="),
    ((X, holed(Y, [9, 30], np.inf)), {}, ValueError, "y holds inf at row 9; 2 rows"),
    ((X, Y), {"weights": holed(np.ones(60), 4)}, ValueError, "weights holds NaN .*at row 4"),
    ((X, Y), {"weights": holed(np.ones(60), 4, -2)}, ValueError, r"negative \(-2\) at row 4"),
    ((X, Y), {"freq_weights": holed(np.ones(60), 4, 0.5)}, ValueError, "whole numbers"),
    ((X, Y), {"weights": np.ones(59)}, ValueError, "weights has 59"),
    ((X, Y), {"weights": np.arange(60) < 3}, ValueError, "only 3 rows are left"),
    ((X, Y * np.nan), {"missing": "drop"}, ValueError, "only 0 rows are left"),
    ((np.broadcast_to(1.0, (5000, 1500)), np.ones(5000)), {}, ValueError, "limit is 1,000"),
    ((X, Y), {"cov": "hc9"}, ValueError, "unknown cov 'hc9'.*'type1'.*'hac'"),
    ((X, Y), {"cov": "cluster"}, ValueError, "needs groups"),
    ((X, Y), {"groups": np.arange(60), "cov": "type1"}, ValueError, 'groups is for cov="cluster"'),
    ((X, Y), {"cov": "cluster", "groups": np.ones(60)}, ValueError, "single cluster"),
    ((X, Y), {"cov": "cluster", "groups": [1, 2]}, ValueError, "each of the 60 rows"),
    ((X, Y), {"cov": "cluster", "groups": holed(range(60), 3)}, ValueError, "missing label.*row 3"),
    ((X, Y), {"cov": "hac", "lags": -1}, ValueError, "lags must be at least 0"),
    ((X, Y), {"missing": "skip"}, ValueError, "'raise', 'drop'"),
    ((X, Y), {"tol": 0}, ValueError, "tol must be"),
    ((X, Y), {"max_iter": 2.5}, TypeError, "max_iter must be a whole number"),
    ((X, Y), {"intercept": "no"}, TypeError, "True or False"),
]


@pytest.mark.parametrize("estimator", ALL_ESTIMATORS)
@pytest.mark.parametrize(("data", "options", "error", "message"), BAD_DATA)
def test_bad_input_is_refused_with_its_cause(estimator, data, options, error, message):
    with pytest.raises(error, match=message):
        estimator(*data, **options)


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (rxp.fit_m, {"loss": "tukey"}, "unknown loss 'tukey'.*'bisquare'"),
        (rxp.fit_m, {"tuning": -1}, "tuning must be"),
        (rxp.fit_m, {"loss": "hampel", "tuning": 2}, "three constants"),
        (rxp.fit_m, {"loss": "hampel", "tuning": (4, 2, 8)}, "a ≤ b < c"),
        (rxp.fit_m, {"scale": 0}, "scale must be finite and positive"),
        (rxp.fit_m, {"scale": "iqr"}, "'madzero'"),
        (rxp.fit_m, {"scale": 1e-200}, "every row was rejected"),
        (rxp.fit_m, {"start": [1, 2]}, "start must have 4"),
        (rxp.fit_m, {"start": [1, 2, 3, np.nan]}, "start must be finite"),
        (rxp.fit_s, {"breakdown": 0.6}, "at most 0.5"),
        (rxp.fit_s, {"breakdown": 0.3, "tuning": 2}, "not both"),
        (rxp.fit_s, {"tuning": 1.0}, "at least 1.5476"),
        (rxp.fit_s, {"trials": 10**12}, "limited to 100,000,000"),
        (rxp.fit_s, {"subsample": 3}, "between the 4 coefficients and the 60 rows"),
        (rxp.fit_s, {"seed": -1}, "seed must be"),
        (rxp.fit_mm, {"efficiency": 95}, "between 0 and 1"),
        (rxp.fit_mm, {"efficiency": 0.9, "tuning": 4}, "not both"),
        (rxp.fit_mm, {"efficiency": 0.3, "loss": "huber"}, "no tuning constant"),
    ],
)
def test_bad_options_are_refused(estimator, options, message):
    with pytest.raises(ValueError, match=message):
        estimator(X, Y, **options)


@pytest.mark.parametrize("estimator", ALL_ESTIMATORS)
def test_other_forms_of_an_array_give_the_same_fit(estimator):
    whole_X, whole_y = load("stackloss")
    expected = estimator(whole_X, whole_y)
    for form in (
        lambda a: a.astype(np.int16),
        lambda a: a.astype(">f8"),
        lambda a: a.astype(object),
        lambda a: a.astype(np.longdouble),
        lambda a: a.tolist(),
        np.asfortranarray,
        lambda a: np.repeat(a, 2, axis=0)[::2],
        np.ma.masked_invalid,
    ):
        assert_same_fit(estimator(form(whole_X), form(whole_y)), expected, 1e-12)
    assert_same_fit(estimator(whole_X, whole_y[:, None]), expected, 0)
    assert_same_fit(estimator(X[:, 0], Y), estimator(X[:, :1], Y), 0)
    assert_same_fit(estimator(X > 0, Y), estimator(1.0 * (X > 0), Y), 0)


@pytest.mark.parametrize("estimator", ALL_ESTIMATORS)
def test_missing_and_masked_rows_are_dropped_and_counted(estimator):
    kept = np.delete(np.arange(60), [10, 20])
    expected = estimator(X[kept], Y[kept])
    masked = np.ma.array(X, mask=np.isnan(holed(X, (10, 1))))
    for regressors in (holed(X, (10, 1)), masked):
        fit = estimator(regressors, holed(Y, 20, -np.inf), missing="drop")
        assert_same_fit(fit, expected)
        assert (fit.n_obs, fit.n_dropped) == (58, 2)
        assert_close(fit.residuals[kept], expected.residuals, 0, atol=1e-8)
        assert_close(fit.stats.r2, expected.stats.r2)
        assert fit.robust_weights[[10, 20]].tolist() == [0, 0]
    with pytest.raises(ValueError, match="row 10, column 1"):
        estimator(masked, Y)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_results_keep_the_library_device_and_precision(xp, dtype):
    data = xp.asarray(X, dtype)
    fit = rxp.fit_mm(data, xp.asarray(Y, dtype))
    values = [fit.coef, fit.scale, fit.cov, fit.stderr, fit.zvalues, fit.pvalues, fit.fitted]
    values += [fit.residuals, fit.robust_weights, fit.conf_int(), fit.predict_interval(data)]
    values += [fit.s_fit.coef, fit.stats.rw2, fit.stats.aicr, fit.stats.rn2_pvalue]
    for value in values:
        assert isinstance(value, type(data))
        assert (value.dtype, value.device) == (data.dtype, data.device)
    assert_same_fit(fit, rxp.fit_mm(X, Y), 1e-4 if dtype == np.float32 else 1e-9)
    assert fit.names == ("const", "x1", "x2", "x3")


def test_bad_values_raise_on_every_backend(xp):
    with pytest.raises(ValueError, match="row 7, column 2"):
        xp.fit(rxp.fit_mm, holed(X, (7, 2)), Y)


def test_later_changes_to_the_input_change_nothing():
    regressors, y, weights = X.copy(), Y.copy(), np.linspace(1, 2, 60)
    fit, expected = rxp.fit_mm(regressors, y, weights=weights), rxp.fit_mm(X, Y, weights=weights)
    regressors[:], y[:], weights[:] = 0, 0, 0
    assert_close(fit.residuals, expected.residuals, 0)
    assert_close(fit.stats.r2, expected.stats.r2, 0)
    assert_close(
        rxp.bootstrap(fit, replicates=9).coef, rxp.bootstrap(expected, replicates=9).coef, 0
    )


def test_fit_is_immutable_and_pickles():
    fit = rxp.fit_mm(X, Y)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.coef = None
    with pytest.raises(ValueError, match="read-only"):
        fit.coef[0] = 0
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


def test_a_call_repeats_exactly_and_leaves_global_state_alone():
    state, errors = np.random.get_state()[1].copy(), np.geterr()
    assert (rxp.fit_mm(X, Y).coef == rxp.fit_mm(X, Y).coef).all()
    assert (np.random.get_state()[1] == state).all()
    assert np.geterr() == errors


def test_the_iteration_limit_is_never_silent(eager_xp):
    for estimator in ALL_ESTIMATORS:
        with pytest.warns(rxp.FitWarning, match="max_iter=1") as caught:
            fit = eager_xp.fit(estimator, X, Y, max_iter=1)
        assert host(fit.status) == rxp.Status.MAX_ITER
        assert not host(fit.converged)
        assert np.isfinite(host(fit.coef)).all()
        assert "robust_xp" not in caught[0].filename.split("/")[-2:]


def test_public_names():
    assert sorted(rxp.__all__) == [
        *("Fit", "FitWarning", "Status", "bootstrap", "compare", "datasets", "deviance_test"),
        *("fit", "fit_lts", "fit_m", "fit_mm", "fit_s", "fit_smdm"),
    ]
    assert rxp.plot.__all__ == [
        "bootstrap",
        "coefficients",
        "diagnostics",
        "events",
        "line",
        "series",
    ]


def test_importing_and_fitting_load_no_other_array_library():
    code = (
        "import sys, robust_xp; robust_xp.fit_mm([1, 2, 3, 4, 5], [1, 3, 2, 5, 4]);"
        "print({'jax', 'cupy', 'torch', 'dask', 'pandas', 'matplotlib'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "set()"


def test_a_library_that_cannot_work_is_named_with_what_it_lacks():
    class Frozen:
        """An array of a library that has no assignment."""

        device = None

        def __init__(self, values):
            self.values, self.dtype = values, values.dtype

        def __array_namespace__(self, api_version=None):
            return library

        def __gt__(self, other):
            return self.values > other

    library = types.SimpleNamespace(
        __name__="frozen", float32=np.float32, any=np.any, eye=lambda n, **_: Frozen(np.eye(n))
    )
    with pytest.raises(TypeError, match=r"arrays of frozen cannot be fitted.* cannot assign"):
        rxp.fit_m(Frozen(X), Frozen(Y))
