"""The methods that most kernels use, and that the parts of a backend build on."""

import importlib
from typing import Any

import array_api_compat
import numpy as np

from robust_xp._backends.array import Array
from robust_xp._backends.control_flow import ControlFlow
from robust_xp._backends.namespace import Namespace


class Core(ControlFlow):
    """A new array takes its device, and by default its dtype, from the array `like`."""

    def __init__(self, name: str, xp: Namespace) -> None:
        self.name, self.xp = name, xp
        xp.backend = self

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickled by name, since the kernels that Dask sends to its workers hold a backend."""
        return importlib.import_module("robust_xp._backends.registry").backend_named, (self.name,)

    @property
    def index_dtype(self) -> Any:
        return self.xp.int64

    def eps(self, like: Array) -> float:
        """A Python float, since that of `finfo` would promote float32."""
        return 2.0**-23 if like.dtype == self.xp.float32 else 2.0**-52

    def chunk_elements(self, like: Array) -> int:
        """How many elements one temporary of a stacked computation should hold."""
        return 2**17

    def batch_elements(self, like: Array) -> int:
        """How many elements the rows of the fits that are made together should hold."""
        return self.chunk_elements(like) // 2

    def trial_elements(self, like: Array) -> int:
        """As `chunk_elements`, for a search's trials: they have few temporaries, in float32."""
        return 4 * self.chunk_elements(like)

    def is_traced(self, *arrays: object) -> bool:
        """Whether JAX is tracing any of them, so that it has no values yet."""
        return False

    def device(self, like: Array) -> Any:
        return array_api_compat.device(like)

    def to_host(self, array: Array) -> Any:
        return np.from_dlpack(self.xp.asarray(array, device=self.xp.asarray(0).device))

    def asarray(self, values: Any, like: Array, dtype: Any = None) -> Array:
        """Values from the host. Without a `dtype` they keep their own."""
        return self.xp.asarray(values, dtype=dtype, device=self.device(like))

    def arange(self, n: int, like: Array, dtype: Any = None) -> Array:
        """Without a `dtype`, indices."""
        dtype = self.index_dtype if dtype is None else dtype
        return self.xp.arange(n, dtype=dtype, device=self.device(like))

    def full(self, shape: tuple[int, ...], value: Any, like: Array, dtype: Any = None) -> Array:
        dtype = like.dtype if dtype is None else dtype
        return self.xp.full(shape, value, dtype=dtype, device=self.device(like))

    def eye(self, p: int, like: Array) -> Array:
        return self.xp.eye(p, dtype=like.dtype, device=self.device(like))

    def pick(self, values: Array, index: Array) -> Array:
        """Entries (B, J) of the second axis of (B, m, ...), member by member."""
        xp = self.xp
        members, m = values.shape[:2]
        flat = index if members == 1 else index + m * self.arange(members, index)[:, None]
        rows = xp.reshape(values, (members * m, *values.shape[2:]))
        taken = xp.take(rows, xp.reshape(flat, (-1,)), axis=0)
        return xp.reshape(taken, (*flat.shape, *values.shape[2:]))


class Part:
    """Primitives with one subject, such as `bk.linalg`."""

    def __init__(self, bk: Core) -> None:
        self.bk, self.xp = bk, bk.xp

    def __reduce__(self) -> tuple[Any, ...]:
        name = next(name for name, part in vars(self.bk).items() if part is self)
        return getattr, (self.bk, name)
