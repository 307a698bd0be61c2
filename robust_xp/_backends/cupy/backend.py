"""CuPy: few launches, and few waits for the device."""

from typing import Any

import cupy
import cupyx.scipy.special

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.control_flow import Flags, State
from robust_xp._backends.core import Core
from robust_xp._backends.cupy.fusion import lazy
from robust_xp._backends.cupy.fusion.tracer import Tracer
from robust_xp._backends.cupy.linalg import CupyLinalg
from robust_xp._backends.cupy.memory import CupyMemory
from robust_xp._backends.cupy.namespace import namespace
from robust_xp._backends.fusion import fused
from robust_xp._backends.on_device import DeviceBackend, keeping_nan
from robust_xp._backends.parts.order import Order
from robust_xp._backends.parts.special import Special
from robust_xp._backends.registry import backend_of, namespace_of, register_type

_FLAGS_FETCHED = 32
"""So few flags are searched on the host, which saves a launch."""


# Portable primitives, fused. While they are traced, `backend_of` gives the tracer.


@fused
def _pick(values: LibraryArray, index: LibraryArray) -> LibraryArray:
    return Core.pick(backend_of(values), values, index)


@fused
def _choose(flags: LibraryArray, yes: State, no: State) -> State:
    return Core.choose(backend_of(flags), flags, yes, no)


@fused
def _select(
    values: LibraryArray, ranks: LibraryArray, counts: LibraryArray | None = None
) -> LibraryArray:
    return Order(backend_of(values)).select(values, ranks, counts)


@fused
def _any(flags: LibraryArray) -> LibraryArray:
    xp = namespace_of(flags)
    return xp.any(xp.reshape(flags, (-1,)))


@fused
def _any_of_each(*flags: LibraryArray) -> LibraryArray:
    return namespace_of(flags[0]).stack([_any(some) for some in flags])


class CupyOrder(Order):
    select = staticmethod(_select)


class CupySpecial(Special):
    """On the device, which saves a wait."""

    def normal_cdf(self, x: LibraryArray) -> LibraryArray:
        return cupyx.scipy.special.ndtr(x)

    def normal_quantile(self, x: LibraryArray) -> LibraryArray:
        return cupyx.scipy.special.ndtri(x)

    def upper_gamma(self, shape: LibraryArray, x: LibraryArray) -> LibraryArray:
        return keeping_nan(cupy, cupyx.scipy.special.gammaincc(shape, x), shape, x)


class CupyBackend(DeviceBackend):
    pick = staticmethod(_pick)
    choose = staticmethod(_choose)

    def __init__(self) -> None:
        super().__init__("cupy", namespace())
        self.linalg = CupyLinalg(self)
        self.order = CupyOrder(self)
        self.special = CupySpecial(self)
        self.memory = CupyMemory(self)
        tracer = Tracer(self)
        for kind in (lazy.Lazy, lazy.View, lazy.Buffer, *lazy.Buffer.__subclasses__()):
            register_type(kind, tracer)

    def to_host(self, array: LibraryArray) -> Any:
        return array.get()

    def maybe(self, flags: LibraryArray, *, rare: bool = False, wait: bool = True) -> bool:
        if not wait:
            return True
        few = flags.size <= _FLAGS_FETCHED and flags.flags.c_contiguous
        return bool((flags if few else _any(flags)).get().any())

    def prefetch(self, *flags: LibraryArray) -> tuple[Flags, ...]:
        if len(flags) == 1:
            return super().prefetch(*flags)
        return tuple(_any_of_each(*flags).get().tolist())
