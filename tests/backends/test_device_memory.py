"""Chunks follow the free memory of the input's device, and results do not."""

import tracemalloc

import numpy as np
import pytest
from cupy_stand_in import put
from support import assert_close, assert_same_fit, contaminated

import robust_xp as rxp
from robust_xp._backends import backend_of
from robust_xp._inference import result

MIB, GIB = 2**20, 2**30


def chunk_on(device):
    like = put([0.0], device)
    return backend_of(like).chunk_elements(like)


def test_chunks_follow_the_free_memory_of_the_inputs_device(gpu):
    gpu.free = {0: GIB, 1: 16 * GIB}
    assert chunk_on(1) == 16 * chunk_on(0)
    assert chunk_on(1) == 2**24


def test_blocks_that_the_pool_holds_count_as_free_and_its_limit_binds(gpu):
    gpu.free = {0: GIB, 1: GIB}
    plain = chunk_on(1)
    gpu.pool_free = 3 * GIB
    assert chunk_on(1) == 4 * plain
    gpu.pool_limit, gpu.pool_used = 3 * GIB, 2 * GIB
    assert chunk_on(1) == plain
    gpu.pool_used = 4 * GIB
    assert 0 < chunk_on(1) < plain


def test_memory_is_asked_for_once_a_call_and_anew_at_the_next(gpu):
    X, y = map(put, contaminated(100))
    largest = []
    for gpu.free[1] in (16 * GIB, 16 * MIB):
        gpu.forget()
        rxp.fit_s(X, y, trials=3000)
        assert gpu.memory_queries == 1
        largest.append(gpu.largest)
    assert largest[1] < largest[0] / 4


def fit_of_many_trials():
    X, y = map(put, contaminated(300, 5))
    return lambda: rxp.fit_s(X, y, trials=20_000)


def fit_of_many_rows():
    X, y = map(put, contaminated(400_000, 14))
    return lambda: rxp.fit_mm(X, y, cov="sandwich")


def fit_of_many_members():
    X, y = contaminated(200)
    X, y = put(X), put(y + np.arange(40)[:, None])
    return lambda: rxp.fit_mm(X, y)


def bootstrap_of_many_replicates():
    fit = rxp.fit_mm(*map(put, contaminated(300)))
    return lambda: rxp.bootstrap(fit, replicates=800)


@pytest.mark.parametrize(
    "prepare",
    [fit_of_many_trials, fit_of_many_rows, fit_of_many_members, bootstrap_of_many_replicates],
)
def test_the_work_fits_in_the_free_memory(gpu, prepare):
    work = prepare()
    gpu.free[1] = 96 * MIB
    tracemalloc.start()
    try:
        work()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < gpu.free[1]


def test_fits_and_draws_do_not_depend_on_free_memory(gpu):
    X, y = map(put, contaminated(5000))
    found = []
    for gpu.free[1] in (16 * GIB, MIB):
        fit = rxp.fit_mm(X, y, seed=3)
        found.append((fit, rxp.bootstrap(fit, replicates=10, method="fast", seed=4)))
    (roomy, roomy_draws), (tight, tight_draws) = found
    assert_same_fit(tight, roomy)
    assert_close(tight_draws.coef, roomy_draws.coef)


def test_a_borrowed_x_is_checked_on_the_device_whatever_memory_is_free(gpu, monkeypatch):
    monkeypatch.setattr(result, "_COPY_UP_TO_ELEMENTS", 100)
    X, y = map(put, contaminated(5000))
    fit = rxp.fit_m(X, y)
    gpu.free[1] = MIB
    rxp.bootstrap(fit, replicates=2, method="fast")
    assert max(gpu.downloads) <= len(fit.names)
    with X.device:
        X[4321, 1] = 0.5
    with pytest.raises(ValueError, match="changed since the fit"):
        rxp.bootstrap(fit, replicates=2, method="fast")


def test_float32_blocks_are_short_enough_to_add_up(gpu):
    double, single = put([0.0]), put(np.float32([0.0]))
    bk = backend_of(double)
    assert bk.block_rows(4, single) <= 2**18 < bk.block_rows(4, double)
