"""PyTorch's devices. Work is done outside autocast, with float32 products at full precision."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.on_device import DeviceMemory
from robust_xp._backends.trees import tree_map

_INTEGERS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
_PRODUCTS = frozenset(
    (torch.matmul, torch.Tensor.matmul, torch.Tensor.__matmul__, torch.linalg.solve_triangular)
)


def _has_values(array: LibraryArray) -> bool:
    try:
        array.data_ptr()
    except RuntimeError:
        return False
    return not array.is_meta


def _shortens_products(device: Any) -> bool:
    """Whether the user lets float32 products run in TF32 or bfloat16 on this device."""
    library = {"cuda": torch.backends.cuda, "cpu": torch.backends.mkldnn}.get(device.type)
    if library is None:
        return False
    try:
        return library.matmul.fp32_precision not in ("ieee", "none")
    except (AttributeError, AssertionError):  # Before PyTorch 2.9 there was a single switch.
        return torch.get_float32_matmul_precision() != "highest"


class _ProductsInDouble(torch.overrides.TorchFunctionMode):
    """The switch for TF32 belongs to the whole process, whereas a mode belongs to its thread."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: tuple = (), kwargs: Any = None
    ) -> Any:
        if function in _PRODUCTS and all(arg.dtype == torch.float32 for arg in args):
            return function(*tree_map(torch.Tensor.double, args), **kwargs or {}).float()
        return function(*args, **kwargs or {})


class TorchMemory(DeviceMemory):
    def free_bytes(self, like: LibraryArray) -> int:
        cuda, device = torch.cuda, like.device
        # To the driver, the blocks that PyTorch holds for reuse are taken.
        cached = cuda.memory_reserved(device) - cuda.memory_allocated(device)
        return cuda.mem_get_info(device)[0] + cached

    def settings(self, like: LibraryArray) -> list[contextlib.AbstractContextManager[Any]]:
        settings, kind = [], like.device.type
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
            settings.append(torch.autocast(kind, enabled=False))
        if _shortens_products(like.device):
            settings.append(_ProductsInDouble())
        return settings

    def default_float(self, like: LibraryArray) -> Any:
        return torch.float32 if like.device.type == "mps" else torch.float64

    def with_known_shapes(self, arrays: dict[str, LibraryArray]) -> dict[str, LibraryArray]:
        for name, array in arrays.items():
            if array.layout != torch.strided:
                raise TypeError(f"{name} is a sparse tensor; make it dense with {name}.to_dense()")
            if not _has_values(array):
                raise TypeError(
                    f"{name} has no values that a fit could read, as under torch.func or on the "
                    "meta device. Use a batch in place of vmap, and backward() with "
                    "differentiable=True in place of grad"
                )
        return arrays

    def copy(self, array: LibraryArray) -> LibraryArray:
        return array.clone(memory_format=torch.contiguous_format)

    def checksum(self, block: LibraryArray) -> LibraryArray:
        return block.detach().view(_INTEGERS[block.element_size()]).sum(dtype=torch.int64)
