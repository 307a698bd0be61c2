"""NumPy fits use the cores that they may, and give the same bits on any number."""

import multiprocessing
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import assert_same_fit, contaminated
from threadpoolctl import threadpool_info, threadpool_limits

import robust_xp as rxp
from robust_xp._backends import NUMPY, threads

X, Y = contaminated(200_000, 3, leverage=10)
SMALL = contaminated(100)


@pytest.fixture(autouse=True)
def four_cores(monkeypatch):
    monkeypatch.setattr(threads, "_cores", lambda: 4)


def many_rows():
    fit = rxp.fit_mm(X, Y, cov="hac")
    return fit.coef, fit.cov, fit.fitted


def many_members():
    fit = rxp.fit_mm(SMALL[0], SMALL[1] + np.random.default_rng(0).normal(size=(300, 100)))
    return fit.coef, fit.cov


def many_replicates():
    return (rxp.bootstrap(rxp.fit_mm(*SMALL), replicates=1500).coef,)


@pytest.mark.parametrize("work", [many_rows, many_members, many_replicates])
def test_results_do_not_depend_on_the_threads_and_limits_are_respected(work, monkeypatch):
    results = []
    for limit in (1, 3):
        seen = set()

        def noting(values, seen=seen, **options):
            seen.add(threading.get_ident())
            return values.sum(**options)

        monkeypatch.setattr(NUMPY.xp, "sum", noting)
        with threadpool_limits(limit):
            results.append(work())
        workers = seen - {threading.get_ident()}
        assert (1 < len(workers) <= limit) if limit > 1 else not workers
    for alone, together in zip(*results, strict=True):
        np.testing.assert_array_equal(alone, together)


def blas_threads():
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}


def test_the_limit_on_blas_is_restored_after_concurrent_and_failed_fits():
    with threadpool_limits(2):
        with ThreadPoolExecutor(3) as pool:
            fits = list(pool.map(lambda _: rxp.fit_m(X, Y), range(3)))
        with pytest.raises(ValueError, match="NaN"):
            rxp.fit_m(X, Y * np.nan)
        assert blas_threads() == {2}
    assert_same_fit(fits[0], fits[2], 0)


def slope(_):
    return float(rxp.fit_m(X, Y).coef[2])


@pytest.mark.skipif(sys.platform != "linux", reason="forking is Linux's default")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_has_a_pool_of_its_own():
    with threadpool_limits(2):
        expected = slope(0)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.map_async(slope, [0]).get(timeout=120) == [expected]
