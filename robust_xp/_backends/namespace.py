"""`xp`: a library's array API, with faster or safer functions under the standard's names."""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from robust_xp._backends.array import Array, LibraryArray


def _public(module: object) -> dict[str, Any]:
    return {name: getattr(module, name) for name in dir(module) if not name.startswith("_")}


class Namespace:
    """The functions of `library`, but for those given by name. `diagonal` goes into `linalg`."""

    backend: object

    def __init__(
        self, library: object, diagonal: Callable[..., Any] | None = None, **own: Any
    ) -> None:
        portable = {"clip": self._clip, "vecdot": self._vecdot}
        # Copied, since a small fit would feel a look-up through `__getattr__`.
        vars(self).update(_public(library) | portable | own)
        self.linalg = SimpleNamespace(**_public(getattr(library, "linalg", None)))
        if diagonal is not None:
            self.linalg.diagonal = diagonal

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self.backend, "xp")

    def _clip(self, x: Array, /, min: float | None = None, max: float | None = None) -> Array:
        """That of array-api-compat waits for the device."""
        x = x if min is None else self.maximum(x, min)
        return x if max is None else self.minimum(x, max)

    def _vecdot(self, x1: Array, x2: Array, /, *, axis: int = -1) -> Array:
        """That of array-api-compat is a stack of tiny matrix products."""
        return self.sum(x1 * x2, axis=axis)


def are_single_matrices(left: Array, right: Array) -> bool:
    """Whether both are matrices, whose leading axes all have length one."""
    matrices = left.ndim > 1 and right.ndim > 1
    return matrices and math.prod(left.shape[:-2]) * math.prod(right.shape[:-2]) <= 1


def product_in_two_dimensions(
    multiply: Callable[..., LibraryArray], left: LibraryArray, right: LibraryArray
) -> LibraryArray:
    """`left @ right` of single matrices, whose leading axes `multiply` does not see."""
    result = multiply(left.reshape(left.shape[-2:]), right.reshape(right.shape[-2:]))
    return result.reshape((1,) * (max(left.ndim, right.ndim) - 2) + result.shape)
