"""Chunks follow the free memory of the input's device, and results do not."""

import gc

import numpy as np
import pytest
from cuda_emulator import recording
from support import assert_close, assert_same_fit, contaminated
from support import on_gpu as put

import robust_xp as rxp
from robust_xp._backends import backend_of
from robust_xp._backends.parts import memory

MIB, GIB = 2**20, 2**30


@pytest.fixture(autouse=True)
def pool(gpu):
    """CuPy's pool on device 1, with no blocks to spare."""
    import cupy

    pool, device = cupy.get_default_memory_pool(), cupy.cuda.Device(1)

    def call(method, **options):
        with device:
            return getattr(pool, method)(**options)

    gc.collect()
    pool.free_all_blocks()
    call("free_all_blocks")
    yield call
    call("set_limit", size=0)


def chunk_on(device):
    like = put([0.0], device)
    return backend_of(like).chunk_elements(like)


def test_chunks_follow_the_free_memory_of_the_inputs_device(gpu):
    gpu.free = {0: GIB, 1: 16 * GIB}
    assert chunk_on(1) == 16 * chunk_on(0)
    assert chunk_on(1) == 2**24


def test_blocks_that_the_pool_holds_count_as_free_and_its_limit_binds(gpu, pool):
    gpu.free[1] = 32 * MIB
    plain = chunk_on(1)
    put(np.zeros(100 * MIB, np.int8))
    assert chunk_on(1) == 4 * plain
    pool("free_all_blocks")
    gpu.free[1] = GIB
    pool("set_limit", size=pool("used_bytes") + 33 * MIB)
    assert chunk_on(1) == plain
    held = put(np.zeros(32 * MIB, np.int8))
    assert 0 < chunk_on(held.device.id) < plain


def test_memory_is_asked_for_once_a_call_and_anew_at_the_next(gpu, pool):
    X, y = map(put, contaminated(100))
    largest = []
    for gpu.free[1] in (16 * GIB, 16 * MIB):
        gpu.memory_queries = 0
        pool("free_all_blocks")
        with recording() as record:
            rxp.fit_s(X, y, trials=5000)
        assert gpu.memory_queries == 1
        largest.append(max(event.size for event in record))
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
def test_the_work_fits_in_the_free_memory(pool, prepare):
    import cupy

    work = prepare()
    pool("set_limit", size=pool("used_bytes") + 96 * MIB)
    work()
    pool("set_limit", size=pool("used_bytes") + MIB // 8)
    with pytest.raises(cupy.cuda.memory.OutOfMemoryError):
        pool("free_all_blocks"), work()


def test_fits_and_draws_do_not_depend_on_free_memory(gpu, pool):
    X, y = map(put, contaminated(5000))
    found = []
    for gpu.free[1] in (16 * GIB, MIB):
        pool("free_all_blocks")
        fit = rxp.fit_mm(X, y, seed=3)
        found.append((fit, rxp.bootstrap(fit, replicates=10, method="fast", seed=4)))
    (roomy, roomy_draws), (tight, tight_draws) = found
    assert_same_fit(tight, roomy)
    assert_close(tight_draws.coef, roomy_draws.coef)


def test_a_borrowed_x_is_checked_on_the_device_whatever_memory_is_free(gpu, monkeypatch):
    monkeypatch.setattr(memory, "COPY_UP_TO_ELEMENTS", 100)
    X, y = map(put, contaminated(5000))
    fit = rxp.fit_m(X, y)
    gpu.free[1] = MIB
    with recording() as record:
        rxp.bootstrap(fit, replicates=2, method="fast")
    assert max(event.size for event in record.of("download")) <= 8 * len(fit.names)
    with X.device:
        X[4321, 1] = 0.5
    with pytest.raises(ValueError, match="changed since the fit"):
        rxp.bootstrap(fit, replicates=2, method="fast")


def test_float32_blocks_are_short_enough_to_add_up(gpu):
    double, single = put([0.0]), put(np.float32([0.0]))
    bk = backend_of(double)
    assert bk.memory.block_rows(4, single) <= 2**18 < bk.memory.block_rows(4, double)
