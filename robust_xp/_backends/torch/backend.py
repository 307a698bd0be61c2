"""PyTorch: outside autocast, with float32 products at full precision."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import array_api_compat.torch
import numpy as np
import torch

from robust_xp._backends.base import State
from robust_xp._backends.devices import DeviceBackend
from robust_xp._backends.torch import derivatives as torch_derivatives
from robust_xp._backends.trees import Array, leaves, tree_map

_CPU_CHUNK = 2**18
_INTEGERS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
_PRODUCTS = frozenset((torch.Tensor.matmul, torch.Tensor.__matmul__, torch.linalg.solve_triangular))


def _bound(value: float, like: Array) -> float:
    """`clamp` refuses a finite bound that the dtype cannot hold."""
    too_large = like.is_floating_point() and abs(value) > torch.finfo(like.dtype).max
    return math.copysign(math.inf, value) if too_large else value


def _has_values(array: Array) -> bool:
    try:
        array.data_ptr()
    except RuntimeError:
        return False
    return not array.is_meta


def _with_positive_nan(values: Array) -> Array:
    """A GPU's radix sort may put first a NaN whose sign bit is set, as CUDA's is."""
    if values.is_cpu or not values.is_floating_point():
        return values
    return torch.where(torch.isnan(values), math.nan, values)


class _Namespace:
    """array-api-compat's, except where on a GPU it would upload a number, or sort NaN first."""

    def __init__(self) -> None:
        vars(self).update(
            (name, value)
            for name, value in vars(array_api_compat.torch).items()
            if not hasattr(self, name)
        )

    @staticmethod
    def sort(values: Array, **options: Any) -> Array:
        return array_api_compat.torch.sort(_with_positive_nan(values), **options)

    @staticmethod
    def argsort(values: Array, **options: Any) -> Array:
        return array_api_compat.torch.argsort(_with_positive_nan(values), **options)

    @staticmethod
    def maximum(values: Array, other: Array | float) -> Array:
        if isinstance(other, torch.Tensor):
            return torch.maximum(values, other)
        return torch.clamp(values, min=_bound(other, values))

    @staticmethod
    def minimum(values: Array, other: Array | float) -> Array:
        if isinstance(other, torch.Tensor):
            return torch.minimum(values, other)
        return torch.clamp(values, max=_bound(other, values))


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


class TorchBackend(DeviceBackend):
    name = "torch"
    has_derivatives = True

    def __init__(self) -> None:
        super().__init__(_Namespace())

    def free_bytes(self, like: Array) -> int:
        cuda, device = torch.cuda, like.device
        # To the driver, the blocks that PyTorch holds for reuse are taken.
        cached = cuda.memory_reserved(device) - cuda.memory_allocated(device)
        return cuda.mem_get_info(device)[0] + cached

    def chunk_elements(self, like: Array) -> int:
        return super().chunk_elements(like) if like.is_cuda else _CPU_CHUNK

    def settings(self, like: Array) -> list[contextlib.AbstractContextManager[Any]]:
        settings, kind = [], like.device.type
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
            settings.append(torch.autocast(kind, enabled=False))
        if _shortens_products(like.device):
            settings.append(_ProductsInDouble())
        return settings

    def with_known_shapes(self, arrays: dict[str, Array]) -> dict[str, Array]:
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

    def default_float(self, like: Array) -> Any:
        return torch.float32 if like.device.type == "mps" else torch.float64

    def to_host(self, array: Array) -> Any:
        # NumPy has no bfloat16.
        return (array.float() if array.dtype == torch.bfloat16 else array).numpy(force=True)

    def asarray(self, values: Any, like: Array, dtype: Any = None) -> Array:
        # A copy, since a tensor would share a NumPy array's memory, read-only or not.
        if not isinstance(values, torch.Tensor):
            values = torch.from_numpy(np.array(values, order="C"))
        if dtype is None and values.dtype == torch.float64:
            dtype = self.default_float(like)
        return values.to(device=like.device, dtype=dtype, copy=True)

    def copy(self, array: Array) -> Array:
        return array.clone(memory_format=torch.contiguous_format)

    def checksum(self, block: Array) -> Array:
        return block.detach().view(_INTEGERS[block.element_size()]).sum(dtype=torch.int64)

    def differentiates(self, tree: Any) -> bool:
        return any(map(torch_derivatives.is_tracked, leaves(tree)))

    def constant(self, tree: State) -> State:
        return tree_map(lambda a: a.detach() if isinstance(a, torch.Tensor) else a, tree)

    def derived(
        self, solve: Callable[..., State], restate: Callable[..., State], plan: Any, *data: Any
    ) -> State:
        result = solve(plan, *self.constant(data))
        if not self.differentiates(data):
            return result
        return torch_derivatives.derived(self, result, lambda at: restate(plan, *at, result), data)

    def without_derivative(self, result: State, data: Any, reason: str) -> State:
        if not self.differentiates(data):
            return result
        return torch_derivatives.without_derivative(self, result, data, reason)

    def implicit(self, equations: Callable[[Any, Any], Any], root: State, data: Any) -> State:
        if not self.differentiates(data):
            return root
        return torch_derivatives.implicit(self, equations, root, data)

    def clip(self, values: Array, low: float, high: float) -> Array:
        return torch.clamp(values, _bound(low, values), _bound(high, values))

    def segment_sum(self, values: Array, codes: Array, segments: int) -> Array:
        if values.device.type != "cpu":
            return super().segment_sum(values, codes, segments)
        sums = values.new_zeros((*values.shape[:-1], segments), dtype=torch.float64)
        return sums.index_add_(-1, codes, values.double()).to(values.dtype)

    # The _ex functions report each member's failure as data, where the others wait and raise.

    def cholesky(self, stack: Array) -> Array:
        factor, failure = torch.linalg.cholesky_ex(stack)
        return torch.where((failure == 0)[..., None, None], factor, math.nan)

    def solve(self, stack: Array, right: Array) -> Array:
        factor = self.cholesky(stack)
        half = torch.linalg.solve_triangular(factor, right, upper=False)
        return torch.linalg.solve_triangular(factor.mT, half, upper=True)

    def solve_trusted(self, stack: Array, right: Array) -> Array:
        solution, failure = torch.linalg.solve_ex(*self._matched(stack, right))
        return torch.where((failure == 0)[..., None, None], solution, math.nan)

    def invert_upper(self, stack: Array) -> Array:
        eye = self.eye(stack.shape[-1], stack)
        inverse = torch.linalg.solve_triangular(stack, eye, upper=True)
        return torch.where(self._invertible(stack), inverse, math.nan)

    def upper_gamma(self, shape: Array, x: Array) -> Array:
        if x.device.type == "mps":
            return super().upper_gamma(shape, x)
        return self._tail_or_nan(torch.special.gammaincc(shape, x), shape, x)

    def f_tail(self, statistic: Array, q: Array, df: Array) -> Array:
        tail = super().f_tail(statistic, q, df)
        if not self.differentiates(statistic):
            return tail
        return torch_derivatives.f_tail(self, tail, statistic, q, df)

    def normal_cdf(self, x: Array) -> Array:
        # PyTorch's own ndtr is (1 + erf)/2, which rounds a small p-value to zero.
        return 0.5 * torch.special.erfc(x * -math.sqrt(0.5))

    def normal_quantile(self, x: Array) -> Array:
        if x.device.type == "mps":
            return super().normal_quantile(x)
        return torch.special.ndtri(x)
