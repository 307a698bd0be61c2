"""Which devices this machine has, for the command `check`."""

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.registry import double_precision

_BOTH_PRECISIONS, _SINGLE_ONLY = ("float64", "float32"), ("float32",)


@dataclass(frozen=True)
class Device:
    library: str
    label: str
    put: Callable[[Any], LibraryArray]
    """Copies a NumPy array to the device."""
    precisions: tuple[str, ...] = _BOTH_PRECISIONS
    driver: str = ""

    @property
    def is_accelerator(self) -> bool:
        return self.label != "cpu"

    def full_precision(self) -> contextlib.AbstractContextManager[Any]:
        """A context with 64 bits if the device has them. In JAX they widen the indices too."""
        if "float64" in self.precisions:
            return double_precision(self.library)
        if self.library == "jax":  # The user may have switched them on.
            return importlib.import_module("jax").enable_x64(False)
        return contextlib.nullcontext()


def _no_gpu(library: Any, reason: object) -> str:
    return (
        f"version {library.__version__} is installed but found no usable GPU; "
        f"check the NVIDIA driver with nvidia-smi ({reason})"
    )


def _numpy_devices(numpy: Any) -> Iterator[Device | str]:
    yield Device(library="numpy", label="cpu", put=numpy.array)


def _jax_devices(jax: Any) -> Iterator[Device | str]:
    accelerators = [device for device in jax.local_devices() if device.platform != "cpu"]
    for device in accelerators:
        label = f"{device.platform}:{device.id} {device.device_kind}"
        put = functools.partial(jax.device_put, device=device)
        # A TPU has no float64 of its own, and refuses some operations on an emulated one.
        precisions = _SINGLE_ONLY if device.platform == "tpu" else _BOTH_PRECISIONS
        yield Device(library="jax", label=label, put=put, precisions=precisions)
    # Further CPU devices are the same processor, and each would compile anew.
    cpu = jax.local_devices(backend="cpu")[0]
    yield Device(library="jax", label="cpu", put=functools.partial(jax.device_put, device=cpu))


def _cupy_devices(cupy: Any) -> Iterator[Device | str]:
    def put(index: int, values: Any) -> LibraryArray:
        with cupy.cuda.Device(index):
            return cupy.asarray(values)

    runtime = cupy.cuda.runtime
    try:
        count = runtime.getDeviceCount()
    except runtime.CUDARuntimeError as error:
        yield _no_gpu(cupy, error)
        return
    for index in range(count):
        name = runtime.getDeviceProperties(index)["name"].decode()
        major, minor = divmod(runtime.driverGetVersion() // 10, 100)
        label, driver = f"cuda:{index} {name}", f"CUDA driver {major}.{minor}"
        yield Device(library="cupy", label=label, put=functools.partial(put, index), driver=driver)


def _torch_devices(torch: Any) -> Iterator[Device | str]:
    yield Device(library="torch", label="cpu", put=functools.partial(torch.tensor, device="cpu"))
    if torch.cuda.is_available():
        for index in range(torch.cuda.device_count()):
            label = f"cuda:{index} {torch.cuda.get_device_name(index)}"
            put = functools.partial(torch.tensor, device=f"cuda:{index}")
            yield Device(library="torch", label=label, put=put)
    elif torch.version.cuda:
        yield _no_gpu(torch, f"it was built for CUDA {torch.version.cuda}")
    if torch.backends.mps.is_available():
        put = functools.partial(torch.tensor, device="mps")
        yield Device(library="torch", label="mps", put=put, precisions=_SINGLE_ONLY)


_FINDERS = {
    "numpy": _numpy_devices,
    "jax": _jax_devices,
    "cupy": _cupy_devices,
    "torch": _torch_devices,
}
LIBRARIES = tuple(_FINDERS)


def find_devices(name: str) -> Iterator[Device | str]:
    """Each device of the named library, and a plain sentence for whatever it lacks."""
    try:
        yield from _FINDERS[name](importlib.import_module(name))
    except (ImportError, OSError, RuntimeError) as error:
        if isinstance(error, ModuleNotFoundError) and error.name == name:
            yield "not installed"
        else:
            yield f"installed, but could not start ({' '.join(str(error).split())})"
