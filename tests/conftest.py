import gc
import importlib.metadata
import importlib.util
import os

# One thread a process is fastest for these sizes, and the suite runs in parallel.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Compiling is most of the suite's time. XLA aborts on a flag that it does not know.
if tuple(map(int, importlib.metadata.version("jaxlib").split(".")[:2])) <= (0, 10):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0"
    )
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

import array_api_strict
import cuda_emulator
import jax
import numpy as np
import pytest
import tiers
from hypothesis import HealthCheck, settings

import robust_xp as rxp
from robust_xp import _backends
from robust_xp._backends.jax import versions as jax_versions

jax_versions.QUICK_COMPILE["xla_backend_optimization_level"] = 0
gc.set_threshold(50_000)  # JAX's caches hold millions of objects, which each collection visits.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
array_api_strict.set_array_api_strict_flags(boolean_indexing=False, data_dependent_shapes=False)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


def _has_gpu():
    try:
        _backends.from_host([0.0], "cupy")
    except (ImportError, RuntimeError):
        return False
    return True


# With a driver CuPy is the real thing, and only the tests that count its calls are skipped.
REAL_GPU = cuda_emulator.has_driver() and _has_gpu()
NO_EMULATION = "there is a CUDA driver" if cuda_emulator.has_driver() else cuda_emulator.obstacle()
if NO_EMULATION is None:
    cuda_emulator.install()
elif os.environ.get("REQUIRE_EMULATION"):
    pytest.exit(f"CuPy cannot be emulated: {NO_EMULATION}", 1)
SKIP_REASON = f"CuPy is not emulated: {NO_EMULATION}"

LIBRARIES = ["numpy", "jax", "strict"]
LIBRARIES += ["torch"] * (importlib.util.find_spec("torch") is not None)
_without_cupy = pytest.mark.skipif(bool(NO_EMULATION) and not REAL_GPU, reason=SKIP_REASON)
LIBRARIES += [pytest.param("cupy", marks=_without_cupy)]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    tiers.mark(items)


def pytest_terminal_summary(terminalreporter):
    if NO_EMULATION:
        terminalreporter.write_line(f"Some tests were skipped. {SKIP_REASON}")


@pytest.fixture
def gpu():
    """The state of two emulated GPUs. Device 0 is current."""
    if NO_EMULATION:
        pytest.skip(SKIP_REASON)
    machine, free = cuda_emulator.machine, dict(cuda_emulator.machine.free)
    yield machine
    machine.free, machine.backwards, machine.watched_from = free, False, None


class Library:
    """Moves NumPy data into one array library."""

    def __init__(self, name):
        self.name = name

    def asarray(self, values, dtype=None):
        if values is None:
            return None
        values = np.array(values, dtype=dtype)
        if self.name == "strict":
            return array_api_strict.asarray(values, device=array_api_strict.Device("device1"))
        if self.name == "numpy":
            values.flags.writeable = False
            return values
        return _backends.from_host(values, self.name)

    def fit(self, estimator, X, y, **options):
        for name in ("weights", "freq_weights", "case_weights"):
            if name in options:
                options[name] = self.asarray(options[name])
        # A direct call would else run on NumPy. All of an S fit's program is in that of MM.
        if self.name == "jax" and estimator is not rxp.fit_s:
            options.setdefault("engine", "xla")
        return estimator(self.asarray(X), self.asarray(y), **options)


@pytest.fixture(params=LIBRARIES)
def xp(request):
    """Runs a test on every backend: NumPy, JAX, a strict second device, PyTorch and CuPy."""
    return Library(request.param)


@pytest.fixture(params=[name for name in LIBRARIES if name != "jax"])
def eager_xp(request):
    """For sweeps over options, each of which JAX would have to compile."""
    return Library(request.param)


@pytest.fixture(params=["numpy", "jax"], scope="session")
def numpy_or_jax(request):
    """For properties, whose many examples would be slow on the strict library."""
    return Library(request.param)
