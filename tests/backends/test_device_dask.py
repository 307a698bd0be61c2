"""Dask blocks on the second emulated GPU, while the first is current here and in Dask's threads."""

import itertools

import dask
import dask.array as da
import numpy as np
import pytest
from support import assert_close, assert_same_fit, contaminated, host, on_gpu

import robust_xp as rxp

pytestmark = pytest.mark.usefixtures("gpu")
X, Y = contaminated(300, 2)
WEIGHTS, GROUPS = 1.0 + np.arange(300) % 3, np.arange(300) % 20


def lazy(values, devices=(1, 1), edges=(0, 170, 300)):
    """Dask's own idea of the blocks is on the first GPU."""
    meta = on_gpu(values[:0], 0)
    parts = [values[start:stop] for start, stop in itertools.pairwise(edges)]
    blocks = [
        da.from_delayed(dask.delayed(on_gpu)(part, device), part.shape, meta=meta)
        for part, device in zip(parts, devices, strict=True)
    ]
    return da.concatenate(blocks)


def assert_there(found, expected):
    found = found.compute() if isinstance(found, da.Array) else found
    assert found.device.id == 1
    assert_close(host(found).astype(float), np.asarray(expected, float), 1e-5, atol=1e-6)


def test_every_use_of_a_fit():
    options = {"weights": WEIGHTS, "cov": "sandwich"}
    fit = rxp.fit_mm(lazy(X), lazy(Y, edges=(0, 100, 300)), **options)
    expected = rxp.fit_mm(X, Y, **options)
    for name in ("coef", "stderr", "fitted", "residuals", "robust_weights"):
        assert_there(getattr(fit, name), getattr(expected, name))
    assert_there(fit.outliers(), expected.outliers())
    assert_there(fit.stats.r2, expected.stats.r2)
    assert_there(fit.predict(lazy(X)), expected.predict(X))
    assert_there(
        fit.predict_interval(lazy(X), kind="observation", weights=lazy(WEIGHTS)),
        expected.predict_interval(X, kind="observation", weights=WEIGHTS),
    )
    fast = {"method": "fast", "replicates": 10}
    assert_there(rxp.bootstrap(fit, **fast).coef, rxp.bootstrap(expected, **fast).coef)
    assert str(fit.summary()) == str(expected.summary())
    assert_close(fit.to_frame().to_numpy(float), expected.to_frame().to_numpy(float), 0, atol=1e-5)


def test_lazy_case_weights_and_clusters_with_a_missing_row():
    y = np.where(np.arange(300) == 3, np.nan, Y)
    fit, expected = (
        rxp.fit_m(put(X), put(y), case_weights=put(WEIGHTS), groups=put(GROUPS), missing="drop")
        for put in (lazy, np.asarray)
    )
    assert_same_fit(fit, expected)
    assert fit.coef.device.id == 1


def test_blocks_on_several_devices_are_fitted_on_that_of_the_first():
    fit, expected = rxp.fit_m(lazy(X, (1, 0)), lazy(Y, (0, 0))), rxp.fit_m(X, Y)
    assert_there(fit.coef, expected.coef)
    assert_there(fit.residuals, expected.residuals)
