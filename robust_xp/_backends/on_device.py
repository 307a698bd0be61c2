"""What CuPy and PyTorch share: both run eagerly, on a device whose memory is limited."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.base import Backend
from robust_xp._backends.namespace import Namespace
from robust_xp._backends.parts.memory import Memory
from robust_xp._backends.parts.products import Products
from robust_xp._backends.parts.segments import Segments

Value = TypeVar("Value")

_BYTES_PER_ELEMENT = 8 * 128
"""Room for 128 temporaries of float64. The refitting bootstrap holds about 60 at once."""
_FEWEST_ELEMENTS, _MOST_ELEMENTS = 2**14, 2**26
_MOST_SINGLE_ROWS = 2**18
"""A matrix product may add its terms one by one, and millions would swamp float32."""

_cache: ContextVar[dict[Any, Any] | None] = ContextVar("cache_for_this_call", default=None)


class DeviceMemory(Memory):
    checksums = True

    def free_bytes(self, like: LibraryArray) -> int:
        """What the library could still allocate on the device of `like`."""
        raise NotImplementedError

    def settings(self, like: LibraryArray) -> list[contextlib.AbstractContextManager[Any]]:
        """The contexts that `working_on` enters. Each must affect its own thread alone."""
        raise NotImplementedError

    def device_key(self, like: LibraryArray) -> Any:
        return str(like.device)

    @contextlib.contextmanager
    def working_on(self, like: LibraryArray) -> Iterator[None]:
        cache = _cache.get()
        token = _cache.set({} if cache is None else cache)
        try:
            with super().working_on(like), contextlib.ExitStack() as stack:
                for setting in self.settings(like):
                    stack.enter_context(setting)
                yield
        finally:
            _cache.reset(token)

    def once_a_call(self, name: Any, like: LibraryArray, make: Callable[[], Value]) -> Value:
        """Kept for one call by the user: the next may find other memory, or another stream."""
        cache = _cache.get()
        if cache is None:
            return make()
        key = (name, self.bk.name, self.device_key(like))
        if key not in cache:
            cache[key] = make()
        return cache[key]

    def block_rows(self, columns: int, like: LibraryArray) -> int:
        rows = super().block_rows(columns, like)
        return rows if like.dtype == self.xp.float64 else min(rows, _MOST_SINGLE_ROWS)

    def frozen(self, array: LibraryArray) -> LibraryArray:
        # These libraries have no read-only arrays, so only a copy keeps a fit immutable.
        return self.copy(array)

    def cluster_codes(
        self, groups: Any, like: LibraryArray, drop: bool = False
    ) -> tuple[LibraryArray, int]:
        """Labels that are on the device stay there."""
        bk, xp = self.bk, self.xp
        at_hand = isinstance(groups, type(like)) and groups.device == like.device
        if not at_hand or groups.ndim != 1 or not len(groups) or bk.maybe(groups != groups):
            return super().cluster_codes(groups, like, drop)
        labels = xp.astype(groups, bk.index_dtype) if groups.dtype == xp.bool else groups
        # Numbered by first appearance as on the host, so that a seed draws the same clusters.
        order = xp.argsort(labels)
        first = xp.take(order, xp.searchsorted(xp.take(labels, order), self.copy(labels)))
        is_first = xp.astype(first == bk.arange(len(first), like), order.dtype)
        seen = xp.cumulative_sum(is_first, axis=-1)
        return xp.take(seen, first) - 1, int(seen[-1])


class DeviceSegments(Segments):
    bk: "DeviceBackend"

    def sum(self, values: LibraryArray, codes: LibraryArray, segments: int) -> LibraryArray:
        # Atomic adds would not repeat exactly. Differences of running totals do, but a chunk is
        # longer than float32 can count.
        wide = self.xp.astype(values, self.bk.memory.default_float(values), copy=False)
        return self.xp.astype(super().sum(wide, codes, segments), values.dtype, copy=False)


class DeviceProducts(Products):
    bk: "DeviceBackend"

    def triangle(self, p: int, like: LibraryArray) -> tuple[LibraryArray, ...]:
        upload = functools.partial(super().triangle, p, like)
        return self.bk.memory.once_a_call(("triangle", p), like, upload)


class DeviceBackend(Backend):
    memory: DeviceMemory

    def __init__(self, name: str, xp: Namespace) -> None:
        super().__init__(name, xp)
        self.segments = DeviceSegments(self)
        self.products = DeviceProducts(self)

    def chunk_elements(self, like: LibraryArray) -> int:
        free = self.memory.once_a_call("free bytes", like, lambda: self.memory.free_bytes(like))
        room = min(max(free // _BYTES_PER_ELEMENT, _FEWEST_ELEMENTS), _MOST_ELEMENTS)
        # A power of two, so that a small change in free memory seldom changes the order of sums.
        return 1 << (room.bit_length() - 1)


def keeping_nan(xp: Any, tail: LibraryArray, shape: LibraryArray, x: LibraryArray) -> LibraryArray:
    """These libraries' incomplete gamma answers for x = 0 and x = ∞ even if the shape is NaN."""
    return xp.where(xp.isnan(shape) | xp.isnan(x), xp.nan, tail)
