"""`bk.memory`: where arrays live and who owns them, from a user's input to the results."""

import contextlib
import math
from typing import Any

import array_api_compat
import numpy as np

from robust_xp._backends import host
from robust_xp._backends.array import Array
from robust_xp._backends.blocks.array import by_block
from robust_xp._backends.core import Part
from robust_xp._backends.placement import Placement

COPY_UP_TO_ELEMENTS = 2**22
"""A larger X is kept by reference, with a checksum to notice a later change."""


def missing_cluster_error(row: int) -> ValueError:
    return ValueError(
        f"groups has a missing label, first at row {row}; "
        "give every row a cluster, or leave that row out"
    )


class Memory(Part):
    checksums = False
    """Whether `checksum` works, which lets a large X be kept by reference."""

    # Devices

    def working_on(self, like: Array) -> contextlib.AbstractContextManager[Any]:
        """The context of all arithmetic: the right device, and no floating-point warnings."""
        return np.errstate(all="ignore")

    def default_float(self, like: Array) -> Any:
        """The widest float that the device of `like` has."""
        return self.xp.float64

    def prototype(self, array: Array, single: bool) -> Array:
        """A small array in the working precision, on the device where `array` is computed."""
        with self.working_on(array):
            return self.bk.full((1,), 0.0, array, self.xp.float32 if single else self.xp.float64)

    def placed(self, values: Any, like: Array) -> Array:
        """Host values of the shape of `like`, wherever its own are."""
        return self.bk.asarray(values, like)

    def constant_column(self, level: Array, y: Array) -> Array:
        """(..., n, 1), from a (..., 1, 1) value, for the rows of y; it takes no memory."""
        return self.xp.broadcast_to(level, (*level.shape[:-2], y.shape[-1], 1))

    def block_rows(self, columns: int, like: Array) -> int:
        """How many rows a pass takes at a time. Most of it works on single columns."""
        return max(2 * self.bk.chunk_elements(like) // max(columns, 8), 1024)

    # Input

    def with_known_shapes(self, arrays: dict[str, Array]) -> dict[str, Array]:
        """The arrays, ready to have their shapes checked. A library may refuse some here."""
        return arrays

    def placement_of(self, X: Array, y: Array, rank: int) -> Placement:
        """Where the rows live; `rank` is the number of batch axes."""
        return Placement()

    def key_words(self, seed: Array) -> Array | None:
        """Two int32 words from an array that is a seed in this library; None if it is not one."""
        return None

    def cluster_codes(self, groups: Any, like: Array, drop: bool = False) -> tuple[Array, int]:
        """Labels, on the host or of this library, as numbers from zero; and a bound on those."""
        on_device = array_api_compat.is_array_api_obj(groups) and not isinstance(groups, np.ndarray)
        codes, count = host.label_codes(self.bk.to_host(groups) if on_device else groups)
        if not drop and codes.ndim == 1 and (codes < 0).any():
            raise missing_cluster_error(int(np.argmax(codes < 0)))
        return self.bk.asarray(codes, like, self.bk.index_dtype), count

    def crossed_codes(self, first: Array, second: Array, bound: int) -> tuple[Array, int]:
        """`cluster_codes` of the pairs of two (n,) codes, of which the second are below `bound`."""
        return self.cluster_codes(by_block(lambda a, b: a * bound + b, first, second), first)

    def computed_once(self, arrays: Any) -> Any:
        """(n,) arrays for many passes. Lazy ones are kept, so that those do not read the source."""
        return arrays

    def in_memory(self, arrays: Any) -> Any:
        """Lazy arrays are computed, all in one go."""
        return arrays

    # Ownership

    def copy(self, array: Array) -> Array:
        """With its rows side by side in memory, where the library has a layout."""
        return self.xp.asarray(array, copy=True)

    def owned(self, array: Array) -> Array:
        """A copy that nothing which happens to `array` can change."""
        return self.copy(array)

    def is_borrowed(self, X: Array) -> bool:
        """Whether a fit keeps so large an X by reference."""
        return self.checksums and math.prod(X.shape) > COPY_UP_TO_ELEMENTS

    def is_deleted(self, array: Array) -> bool:
        return False

    def checksum(self, block: Array) -> Array:
        """A sum over the bit patterns of the values."""
        raise NotImplementedError

    def checksums_at_once(self, X: Array, rows: int) -> Array | None:
        """The `checksum` of each block of so many rows of (B, n, k), where that saves launches."""
        return None

    def frozen(self, array: Array) -> Array:
        """A result as the user gets it: read-only, where the library has that."""
        return array

    def handed_over(self, array: Array) -> Array:
        """A result that leaves `working_on`. If it is lazy, it takes its device along."""
        return array
