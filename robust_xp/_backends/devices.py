"""Devices: what the libraries that run eagerly on a GPU share, and which devices a machine has."""

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from robust_xp._backends.base import Backend
from robust_xp._backends.registry import double_precision
from robust_xp._backends.trees import Array

Kept = TypeVar("Kept")

_BYTES_PER_ELEMENT = 8 * 128
"""Room for 128 temporaries of float64. The refitting bootstrap holds about 60 at once."""
_FEWEST_ELEMENTS, _MOST_ELEMENTS = 2**14, 2**26
_MOST_SINGLE_ROWS = 2**18
_BOTH_PRECISIONS, _SINGLE_ONLY = ("float64", "float32"), ("float32",)

_kept: ContextVar[dict[Any, Any] | None] = ContextVar("kept_for_this_call", default=None)


class DeviceBackend(Backend):
    """Chunks that follow free memory, and primitives that keep the data on the device."""

    checksums = True

    def free_bytes(self, like: Array) -> int:
        """What the library could still allocate on the device of `like`."""
        raise NotImplementedError

    def settings(self, like: Array) -> list[contextlib.AbstractContextManager[Any]]:
        """The contexts that `working_on` enters. Each must affect its own thread alone."""
        raise NotImplementedError

    def device_key(self, like: Array) -> Any:
        return str(like.device)

    @contextlib.contextmanager
    def working_on(self, like: Array) -> Iterator[None]:
        kept = _kept.get()
        token = _kept.set({} if kept is None else kept)
        try:
            with super().working_on(like), contextlib.ExitStack() as stack:
                for setting in self.settings(like):
                    stack.enter_context(setting)
                yield
        finally:
            _kept.reset(token)

    def _once_a_call(self, name: Any, like: Array, make: Callable[[], Kept]) -> Kept:
        """Kept for one call by the user: the next may find other memory, or another stream."""
        kept = _kept.get()
        if kept is None:
            return make()
        key = (name, self.name, self.device_key(like))
        if key not in kept:
            kept[key] = make()
        return kept[key]

    def chunk_elements(self, like: Array) -> int:
        room = self._once_a_call("room", like, lambda: self.free_bytes(like)) // _BYTES_PER_ELEMENT
        # A power of two, so that a small change in free memory seldom changes the order of sums.
        return 1 << (min(max(room, _FEWEST_ELEMENTS), _MOST_ELEMENTS).bit_length() - 1)

    def block_rows(self, columns: int, like: Array) -> int:
        rows = super().block_rows(columns, like)
        # A matrix product may add its terms one by one, and millions would swamp float32.
        return rows if like.dtype == self.raw.float64 else min(rows, _MOST_SINGLE_ROWS)

    def triangle(self, p: int, like: Array) -> tuple[Array, ...]:
        upload = functools.partial(super().triangle, p, like)
        return self._once_a_call(("triangle", p), like, upload)

    def frozen(self, array: Array) -> Array:
        # These libraries have no read-only arrays, so only a copy keeps a fit immutable.
        return self.copy(array)

    def cluster_codes(self, groups: Any, like: Array, drop: bool = False) -> tuple[Array, int]:
        xp = self.raw
        at_hand = isinstance(groups, type(like)) and groups.device == like.device
        if not at_hand or groups.ndim != 1 or not len(groups) or self.maybe(groups != groups):
            return super().cluster_codes(groups, like, drop)
        labels = xp.astype(groups, self.index_dtype) if groups.dtype == xp.bool else groups
        # Numbered by first appearance as on the host, so that a seed draws the same clusters.
        order = self.argsort(labels)
        first = xp.take(order, xp.searchsorted(xp.take(labels, order), self.copy(labels)))
        seen = self.running_total(xp.astype(first == self.arange(len(first), like), order.dtype))
        return xp.take(seen, first) - 1, int(seen[-1])

    def segment_sum(self, values: Array, codes: Array, segments: int) -> Array:
        # Atomic adds would not repeat exactly. Differences of running totals do, but a chunk is
        # longer than float32 can count.
        wide = self.raw.astype(values, self.default_float(values), copy=False)
        return self.raw.astype(super().segment_sum(wide, codes, segments), values.dtype, copy=False)

    def _matched(self, stack: Array, right: Array) -> tuple[Array, Array]:
        """With equal leading axes, so that `right` can only be read as a stack of matrices."""
        batch = np.broadcast_shapes(stack.shape[:-2], right.shape[:-2])
        stack, right = (self.raw.broadcast_to(a, (*batch, *a.shape[-2:])) for a in (stack, right))
        return stack, right

    def _invertible(self, triangular: Array) -> Array:
        return self._finite(triangular) & self._definite(self.raw.abs(triangular))

    def _finite(self, stack: Array) -> Array:
        return self.raw.all(self.raw.isfinite(stack), axis=(-2, -1), keepdims=True)

    def _tail_or_nan(self, tail: Array, shape: Array, x: Array) -> Array:
        """Cephes's incomplete gamma answers for x = 0 and x = ∞ before it looks at the shape."""
        return self.raw.where(self.raw.isnan(shape) | self.raw.isnan(x), self.raw.nan, tail)


@dataclass(frozen=True)
class Device:
    library: str
    label: str
    put: Callable[[Any], Array]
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
    yield Device("numpy", "cpu", numpy.array)


def _jax_devices(jax: Any) -> Iterator[Device | str]:
    accelerators = [device for device in jax.local_devices() if device.platform != "cpu"]
    for device in accelerators:
        label = f"{device.platform}:{device.id} {device.device_kind}"
        put = functools.partial(jax.device_put, device=device)
        # A TPU has no float64 of its own, and refuses some operations on an emulated one.
        precisions = _SINGLE_ONLY if device.platform == "tpu" else _BOTH_PRECISIONS
        yield Device("jax", label, put, precisions=precisions)
    # Further CPU devices are the same processor, and each would compile anew.
    cpu = jax.local_devices(backend="cpu")[0]
    yield Device("jax", "cpu", functools.partial(jax.device_put, device=cpu))


def _cupy_devices(cupy: Any) -> Iterator[Device | str]:
    def put(index: int, values: Any) -> Array:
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
        yield Device("cupy", label, functools.partial(put, index), driver=driver)


def _torch_devices(torch: Any) -> Iterator[Device | str]:
    yield Device("torch", "cpu", functools.partial(torch.tensor, device="cpu"))
    if torch.cuda.is_available():
        for index in range(torch.cuda.device_count()):
            label = f"cuda:{index} {torch.cuda.get_device_name(index)}"
            yield Device("torch", label, functools.partial(torch.tensor, device=f"cuda:{index}"))
    elif torch.version.cuda:
        yield _no_gpu(torch, f"it was built for CUDA {torch.version.cuda}")
    if torch.backends.mps.is_available():
        yield Device("torch", "mps", functools.partial(torch.tensor, device="mps"), _SINGLE_ONLY)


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
