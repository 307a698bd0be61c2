"""What the main calls ask of a GPU, counted on an emulated one, and what NVRTC makes of them."""

import os
import subprocess
import sys
from pathlib import Path

import cuda_emulator
import dask.array as da
import numpy as np
import pytest
from cuda_emulator import recording
from support import assert_close, assert_same_fit, contaminated, on_gpu

import robust_xp as rxp
from robust_xp._backends import backend_of
from robust_xp._maths.losses import LOSSES, row_terms, stretched

pytestmark = pytest.mark.usefixtures("gpu")


def mm(X, y):
    return rxp.fit_mm(X, y).stderr


def m(X, y):
    return rxp.fit_m(X, y).stderr


def refits(X, y):
    return rxp.bootstrap(rxp.fit_mm(X, y), replicates=1000).stderr


def recorded(work, n, k, **options):
    data = contaminated(n, k, **options)
    on_device = [on_gpu(array) for array in data]
    with recording() as record:
        found = work(*on_device)
    assert_close(found, work(*data), 1e-3)
    return record


@pytest.mark.parametrize(
    ("work", "n", "k", "launches", "waits"),
    [
        (mm, 1000, 10, 500, 35),
        (mm, 200_000, 10, 500, 35),
        (m, 200_000, 10, 300, 35),
        (refits, 200, 5, 1200, 90),
    ],
)
def test_launches_and_waits(work, n, k, launches, waits):
    record = recorded(work, n, k)
    assert 0 < record.launches <= launches
    assert 0 < record.waits <= waits
    assert work is refits or len(record.sources) <= 110


@pytest.mark.parametrize("work", [mm, m])
def test_all_work_on_many_rows_is_spread_over_many_blocks_and_long_sorts_are_flat(work):
    n, k = 1_000_000, 4
    record = recorded(work, n, k)
    # A gather is given all the rows, and reads few.
    large = [e for e in record.of("kernel") if e.size >= 8 * n and e.name != "fused_picked"]
    large = [e for e in large if e.name != "fused_select"]
    assert large
    assert min(event.shape[0] for event in large) >= 100
    assert all(len(event.shape) == 1 for event in record.of("sort") if event.shape[-1] == n)


def test_a_transposed_x_is_not_copied_for_a_product():
    record = recorded(mm, 200_000, 40)
    assert not [e for e in record.of("kernel") if "copy" in e.name and e.size > 8 * 200_000 * 40]


def test_tf32_never_reaches_a_product():
    script = """
import cuda_emulator; cuda_emulator.install()
import cupy, robust_xp as rxp, support
X, y = map(cupy.asarray, support.contaminated(300, 40))
single = X.astype("f4"), y.astype("f4")

def in_single():
    fit = rxp.fit_m(*single, cov="hac")
    fit.predict_interval(X), fit.wald_test(cupy.eye(41)), fit.summary()
    rxp.bootstrap(fit, replicates=50, method="fast").cov

for work in (lambda: single[0].T @ single[0], lambda: rxp.fit_mm(X, y), in_single):
    with cuda_emulator.recording() as record:
        work()
    print(sorted({event.name for event in record.of("product")}))
"""
    paths = os.pathsep.join([str(Path(__file__).parent.parent), *sys.path])
    settings = os.environ | {"CUPY_TF32": "1", "PYTHONPATH": paths}
    done = subprocess.run(
        [sys.executable, "-c", script], env=settings, capture_output=True, text=True
    )
    assert done.stdout.split() == ["['tf32']", "['']", "['']"], done.stderr


@pytest.mark.parametrize("estimator", [rxp.fit_m, rxp.fit_mm])
def test_dask_blocks_on_the_device(estimator):
    X, y = contaminated(5000, leverage=5)
    lazy = [da.from_array(on_gpu(a, 0), chunks=1300, asarray=False) for a in (X, y)]
    with recording() as record:
        fit = estimator(*lazy, cov="sandwich")
    expected = estimator(X, y, cov="sandwich")
    assert_same_fit(fit, expected)
    assert fit.coef.device.id == 0
    assert max(event.size for event in record.of("download")) < y.nbytes / 2
    assert_close(fit.residuals.compute(), expected.residuals, 0, atol=1e-6)
    options = {"method": "fast", "replicates": 10}
    assert_close(rxp.bootstrap(fit, **options).coef, rxp.bootstrap(expected, **options).coef, 1e-5)


def test_a_batch_of_dask_blocks_on_another_device():
    X, y = contaminated(60, 2)
    y = np.stack([y, -y, y + X[:, 0]])
    meta = on_gpu(np.empty((0, 0)), 0)
    lazy = [da.from_array(a, chunks=(2, 30)).map_blocks(on_gpu, meta=meta) for a in (X, y)]
    fit, expected = (rxp.fit_m(*own, loss="huber") for own in (lazy, (X, y)))
    assert fit.coef.device.id == 1
    assert_same_fit(fit, expected)
    assert_close(fit.stats.r2, expected.stats.r2, 1e-6)
    assert_close(fit.residuals.compute(), expected.residuals, 0, atol=1e-6)
    assert_close(fit.member(1).residuals, expected.residuals[1], 0, atol=1e-6)


def test_nvrtc_compiles_all_of_a_fit_and_the_own_kernels_of_other_paths():
    X, y = contaminated(300, 2)
    X[:, -1] = np.arange(300) % 30 == 0
    with recording() as others:
        rxp.fit_s(on_gpu(X), on_gpu(y), cov="sandwich")
        u = on_gpu(np.float32([0.5, 3.0]))
        with backend_of(u).memory.working_on(u):
            for kind in LOSSES.values():
                row_terms(stretched(kind, kind.default), u, None)
    sources = recorded(m, 200_000, 10).sources
    sources |= {event.source for event in others if event.name.startswith("fused_")}
    assert len(sources) > 100
    for source in sources:
        assert cuda_emulator.compile_with_nvrtc(source).startswith(b"\x7fELF")


def test_nvrtc_refuses_what_only_gxx_accepts():
    import cupy

    source = 'extern "C" __global__ void only_gxx(long* x) { x[0] = __builtin_ia32_rdtsc(); }'
    cupy.RawKernel(source, "only_gxx")((1,), (1,), (cupy.zeros(1, "i8"),))
    with pytest.raises(cupy.cuda.compiler.CompileException):
        cuda_emulator.compile_with_nvrtc(source)
