"""Passes over many rows: their threads and reads when emulated, and their registers by NVRTC."""

import numpy as np
import pytest
from cuda_emulator import recording, resources
from support import assert_close, assert_same_fit, contaminated, host, on_gpu

import robust_xp as rxp
from robust_xp._backends import backend_of, fused, namespace_of

ROWS = 50_000
MULTIPROCESSORS = 108
MOST_SECTORS = 12
"""32 neighbouring numbers in float64 take 8 or 9, and a few more where they span several rows.
Numbers that lie a row apart take 32."""


@pytest.fixture(autouse=True)
def _watched(gpu):
    gpu.watched_from = ROWS


def assert_suits_a_gpu(record):
    passes = record.passes(ROWS)
    assert passes
    assert {e.name for e in passes if e.shape[0] < MULTIPROCESSORS} == set()
    assert {e.name for e in passes if e.sectors > MOST_SECTORS} == set()
    own = [event for event in passes if event.name.startswith("fused_")]
    assert {e.name for e in own if resources(e.source).spilled} == set()


@pytest.mark.parametrize(
    ("columns", "options"),
    [(31, {}), (50, {"weights": 1.0 + np.arange(ROWS) % 3, "cov": "sandwich"})],
)
def test_the_passes_of_a_fit(columns, options):
    X, y = contaminated(ROWS, columns)
    on_device = {name: v if isinstance(v, str) else on_gpu(v) for name, v in options.items()}
    with recording() as record:
        fit = rxp.fit_m(on_gpu(X), on_gpu(y), **on_device)
    assert_same_fit(fit, rxp.fit_m(X, y, **options))
    assert_suits_a_gpu(record)


def over_rows(X, coef):
    """Each way in which a pass reads X."""
    xp = namespace_of(X)
    columns = xp.matrix_transpose(X) - 1
    fitted = coef @ columns
    return (
        (columns, fitted, xp.matmul(fitted, X)),
        (xp.all(X > -2, axis=-1), xp.max(X, axis=-2), xp.sum(X * X)),
    )


@pytest.mark.parametrize(
    ("columns", "dtype", "order"),
    [(3, "f8", "C"), (20, "f4", "C"), (20, "f8", "F"), (100, "f8", "C")],
)
def test_threads_follow_the_layout_of_x(gpu, columns, dtype, order):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(ROWS, columns)).astype(dtype, order=order)
    coef = rng.normal(size=(1, 2, columns)).astype(dtype)
    given = on_gpu(X)[None], on_gpu(coef)
    gpu.backwards = True
    with backend_of(given[0]).memory.working_on(given[0]), recording() as record:
        found = fused(over_rows)(*given)
    expected = over_rows(X[None].astype(float), coef.astype(float))
    for ours, theirs in zip(sum(found, ()), sum(expected, ()), strict=True):
        margin = 100 * np.finfo(dtype).eps * np.abs(theirs).max()
        assert_close(host(ours).astype(float), theirs.astype(float), 0, atol=margin)
    assert_suits_a_gpu(record)


def test_reductions_outside_fused_functions_are_spread_too():
    values = np.random.default_rng(0).normal(size=(1, ROWS, 3)).astype("f4")
    X, flags = on_gpu(values), on_gpu(values > 4)
    bk = backend_of(X)
    with bk.memory.working_on(X), recording() as record:
        found = bk.xp.max(X, axis=1), bk.xp.any(flags), bk.memory.checksum(X)
    expected = values.max(axis=1), (values > 4).any(), values.view("u4").sum(dtype="u8")
    assert [host(a).tolist() for a in found] == [a.tolist() for a in expected]
    assert_suits_a_gpu(record)


@pytest.mark.parametrize(("dtype", "order"), [("f8", "C"), ("f4", "F")])
@pytest.mark.parametrize("rows", [5000, 7000, 2 * ROWS])
def test_the_checksums_of_all_blocks_take_a_few_launches(dtype, order, rows):
    X = (100 * contaminated(ROWS, 3)[0]).astype(dtype, order=order)[None]
    given, bits = on_gpu(X[0])[None], X.view(f"u{X.itemsize}")
    with recording() as record:
        found = backend_of(given).memory.checksums_at_once(given, rows)
    expected = [bits[:, at : at + rows].sum(dtype="u8") for at in range(0, ROWS, rows)]
    assert found.tolist() == expected
    assert record.launches <= 8


def test_a_stride_and_a_spill_would_be_seen():
    def two_layouts(X, turned):
        return X + backend_of(X).xp.matrix_transpose(turned)

    X, turned = on_gpu(np.ones((ROWS, 32))), on_gpu(np.ones((32, ROWS)))
    with backend_of(X).memory.working_on(X), recording() as record:
        fused(two_layouts)(X, turned)
    assert [event.sectors for event in record.passes(ROWS)] == [32]

    import cupy

    source = """extern "C" __global__ void crowded(volatile double* x) {
        double held[140];
        #pragma unroll
        for (int j = 0; j < 140; j++) held[j] = x[j];
        #pragma unroll
        for (int j = 0; j < 140; j++) x[j] = held[139 - j];
    }"""
    cupy.RawKernel(source, "crowded")((1,), (1,), (cupy.zeros(140),))
    assert resources(source).spilled > 0
