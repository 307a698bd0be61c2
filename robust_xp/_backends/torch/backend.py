"""PyTorch, on a CPU or a GPU."""

import math
from typing import Any

import numpy as np
import torch

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.on_device import DeviceBackend, DeviceSegments
from robust_xp._backends.parts.linalg import Linalg
from robust_xp._backends.torch.autodiff import TorchAutodiff
from robust_xp._backends.torch.memory import TorchMemory
from robust_xp._backends.torch.namespace import namespace
from robust_xp._backends.torch.special import TorchSpecial

_CPU_CHUNK = 2**18
"""The elements of a chunk where free memory does not set them."""


class TorchLinalg(Linalg):
    """These functions report each member's failure as data, where the standard's wait and raise."""

    def cholesky(self, stack: LibraryArray) -> LibraryArray:
        factor, failure = torch.linalg.cholesky_ex(stack)
        return torch.where((failure == 0)[..., None, None], factor, math.nan)

    def solve(self, stack: LibraryArray, right: LibraryArray) -> LibraryArray:
        factor = self.cholesky(stack)
        half = torch.linalg.solve_triangular(factor, right, upper=False)
        return torch.linalg.solve_triangular(factor.mT, half, upper=True)

    solve_trusted = solve

    def invert_upper(self, stack: LibraryArray) -> LibraryArray:
        eye = self.bk.eye(stack.shape[-1], stack)
        inverse = torch.linalg.solve_triangular(stack, eye, upper=True)
        return torch.where(self._is_invertible(stack), inverse, math.nan)


class TorchSegments(DeviceSegments):
    def sum(self, values: LibraryArray, codes: LibraryArray, segments: int) -> LibraryArray:
        if values.device.type != "cpu":
            return super().sum(values, codes, segments)
        # On a CPU a scatter repeats exactly, and is thirty times as fast.
        sums = values.new_zeros((*values.shape[:-1], segments), dtype=torch.float64)
        return sums.index_add_(-1, codes, values.double()).to(values.dtype)


class TorchBackend(DeviceBackend):
    def __init__(self) -> None:
        super().__init__("torch", namespace())
        self.linalg = TorchLinalg(self)
        self.segments = TorchSegments(self)
        self.special = TorchSpecial(self)
        self.autodiff = TorchAutodiff(self)
        self.memory = TorchMemory(self)

    def chunk_elements(self, like: LibraryArray) -> int:
        return super().chunk_elements(like) if like.is_cuda else _CPU_CHUNK

    def to_host(self, array: LibraryArray) -> Any:
        # NumPy has no bfloat16.
        return (array.float() if array.dtype == torch.bfloat16 else array).numpy(force=True)

    def asarray(self, values: Any, like: LibraryArray, dtype: Any = None) -> LibraryArray:
        # A copy, since a tensor would share a NumPy array's memory, read-only or not.
        if not isinstance(values, torch.Tensor):
            values = torch.from_numpy(np.array(values, order="C"))
        if dtype is None and values.dtype == torch.float64:
            dtype = self.memory.default_float(like)
        return values.to(device=like.device, dtype=dtype, copy=True)
