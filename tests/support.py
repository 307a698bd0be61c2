"""Data and comparisons that the tests share."""

import contextlib
import json
import os
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from hypothesis import settings

import robust_xp as rxp
from robust_xp._backends import to_host as host

DATA = Path(__file__).parent / "data"
ESTIMATORS = [rxp.fit_m, rxp.fit_s, rxp.fit_mm]
ALL_ESTIMATORS = [*ESTIMATORS, rxp.fit_smdm, rxp.fit_lts]
HIGH_BREAKDOWN = [rxp.fit_s, rxp.fit_mm]


def examples(count):
    """With PROPERTY_EXAMPLES=50, a property is tried 50 times as often, and on fresh seeds."""
    times = int(os.environ.get("PROPERTY_EXAMPLES", "1"))
    return settings(max_examples=count * times, derandomize=times == 1)


def load(name):
    table = np.loadtxt(DATA / f"{name}.csv", delimiter=",", skiprows=1)
    return table[:, 1:], table[:, 0]


def reference(name):
    return json.loads((DATA / f"{name}.json").read_text())


def contaminated(n=60, k=3, seed=0, share=0.1, leverage=0.0):
    """y = 1 + Σx + noise, with the first rows off by 15, and moved by `leverage` in x."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, k))
    y = 1 + X.sum(axis=1) + rng.normal(size=n)
    bad = int(share * n)
    X[:bad, :1] += leverage
    y[:bad] -= 15
    return X, y


def with_constant(X):
    return np.column_stack([np.ones(len(X)), X])


def cautioned(function, *args, **options):
    """The fit, once its warnings are seen to be its cautions, and its summary to hold them."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = function(*args, **options)
    assert tuple(str(warning.message) for warning in caught) == fit.cautions
    assert {warning.category for warning in caught} <= {rxp.FitWarning}
    assert [warning.message.args[0].kind for warning in caught] == kinds(fit)
    summary = " ".join(fit.summary().split())
    assert all(caution in summary for caution in fit.cautions)
    return fit


def kinds(fit):
    return [caution.kind for caution in fit.cautions]


def on_gpu(values, device=1):
    """By default on the emulated device that is not the current one."""
    import cupy

    with cupy.cuda.Device(device):
        return cupy.asarray(np.asarray(values))


@contextlib.contextmanager
def two_workers(folder):
    """Meanwhile Dask runs on a cluster of two processes, which keep their files in `folder`."""
    import distributed

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": folder}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, silence_logs=50, **options
        ) as cluster,
        distributed.Client(cluster),
    ):
        yield


def with_peak_memory(function, *args, **options):
    """The call's result, and the most bytes that it held at once."""
    tracemalloc.start()
    try:
        return function(*args, **options), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def assert_close(actual, expected, rtol=1e-7, atol=0.0):
    np.testing.assert_allclose(host(actual), host(expected), rtol=rtol, atol=atol)


def assert_same_fit(actual, expected, rtol=1e-7):
    """Coefficients are held to `rtol` of themselves plus their standard error."""
    error = np.nan_to_num(host(expected.stderr))
    gap = np.abs(host(actual.coef) - host(expected.coef))
    assert (gap <= rtol * (np.abs(host(expected.coef)) + error)).all(), (actual, expected)
    assert_close(actual.scale, expected.scale, rtol)
    assert_close(actual.stderr, expected.stderr, 10 * rtol)
