"""NumPy: threads, and as few calls as possible, since a small fit is mostly their overhead."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from robust_xp._backends import host
from robust_xp._backends.array import LibraryArray
from robust_xp._backends.base import Backend
from robust_xp._backends.blocks.array import BlockArray, block_results
from robust_xp._backends.blocks.labels import spooled_codes
from robust_xp._backends.blocks.spool import spooled
from robust_xp._backends.control_flow import Flags, Inputs, State
from robust_xp._backends.numpy.linalg import NumpyLinalg
from robust_xp._backends.numpy.members import of_members, with_members
from robust_xp._backends.numpy.namespace import namespace
from robust_xp._backends.numpy.order import NumpyOrder
from robust_xp._backends.numpy.scalar import ScalarArray
from robust_xp._backends.numpy.segments import NumpySegments
from robust_xp._backends.parts.memory import Memory, missing_cluster_error
from robust_xp._backends.parts.products import Products, triangle_indices
from robust_xp._backends.parts.programs import Programs
from robust_xp._backends.placement import Placement
from robust_xp._backends.threads import in_order, using_cores
from robust_xp._backends.trees import tree_map

_FOLD = 64
"""`column_range` reads so many rows as one."""
_READ_WHOLE = 2**18
"""A file with so few elements is simply read, which keeps the fit independent of it."""
_NARROW_AT = 0.6
"""A loop drops its finished members once only this share is left, which repays the copying."""
_gauss_legendre = functools.cache(np.polynomial.legendre.leggauss)


@functools.lru_cache(maxsize=64)
def _identity(p: int, dtype: Any) -> LibraryArray:
    eye = np.eye(p, dtype=dtype)
    eye.flags.writeable = False
    return eye


class NumpyProducts(Products):
    def triangle(self, p: int, like: LibraryArray) -> tuple[LibraryArray, ...]:
        return triangle_indices(p)

    def with_constant(self, X: LibraryArray, centre: LibraryArray) -> LibraryArray:
        # Written in place, which is three times as fast for few columns.
        columns = np.empty((len(centre), X.shape[-1] + 1, X.shape[-2]), X.dtype)
        columns[:, 0], columns[:, 1:] = 1, X.mT
        columns[:, 1:] -= centre[..., None]
        return columns

    def column_range(self, block: LibraryArray) -> tuple[LibraryArray, LibraryArray]:
        members, m, k = block.shape
        if m < 8 * _FOLD or not block.flags.c_contiguous:
            return block.min(axis=1), block.max(axis=1)
        # Long rows make the reduction ten times as fast. The last fold may overlap the others.
        wide = block[:, : m - m % _FOLD].reshape(members, -1, _FOLD * k)
        last = block[:, -_FOLD:]
        low, high = (
            end(end.reduce(wide, axis=1).reshape(last.shape), last)
            for end in (np.minimum, np.maximum)
        )
        return low.min(axis=1), high.max(axis=1)


class NumpyPrograms(Programs):
    def compiled(self, program: Callable[..., Any]) -> Callable[..., Any]:
        return using_cores()(program)


class NumpyMemory(Memory):
    checksums = True

    def block_rows(self, columns: int, like: LibraryArray) -> int:
        # Each operation hands Python's lock to another thread, which only long ones repay.
        return 2 * super().block_rows(columns, like)

    def placement_of(self, X: LibraryArray, y: LibraryArray, rank: int) -> Placement:
        elsewhere = isinstance(X, BlockArray) or host.is_on_disk(X)
        # A formula's working copy comes here only if it has many rows.
        is_large = X.size > _READ_WHOLE or (isinstance(X, BlockArray) and not X.may_change)
        return Placement(streams=elsewhere and is_large and rank == 0)

    def cluster_codes(
        self, groups: Any, like: LibraryArray, drop: bool = False
    ) -> tuple[LibraryArray, int]:
        if not (isinstance(groups, BlockArray) and isinstance(like, BlockArray)):
            return super().cluster_codes(groups, like, drop)
        codes, count = spooled_codes(groups)
        if not drop and any(block_results(lambda own: (own < 0).any(), codes)):
            raise missing_cluster_error(int(np.argmax(codes < 0)))
        return codes, count

    def computed_once(self, arrays: Any) -> Any:
        return tree_map(
            lambda own: spooled(own) if isinstance(own, BlockArray) and own.is_computed else own,
            arrays,
        )

    def in_memory(self, arrays: Any) -> Any:
        return tree_map(np.asarray, arrays)

    def is_borrowed(self, X: LibraryArray) -> bool:
        return not isinstance(X, BlockArray) and super().is_borrowed(X)

    def copy(self, array: LibraryArray) -> LibraryArray:
        is_new = isinstance(array, BlockArray)
        return np.asarray(array) if is_new else np.array(array, order="C")

    def checksum(self, block: LibraryArray) -> LibraryArray:
        return np.sum(block.view(f"u{min(block.itemsize, 8)}"), dtype=np.uint64)

    def handed_over(self, array: LibraryArray) -> LibraryArray:
        return np.asarray(array) if isinstance(array, BlockArray) else array

    def frozen(self, array: LibraryArray) -> LibraryArray:
        view = np.asarray(array).view(np.ndarray if np.ndim(array) else ScalarArray)
        view.flags.writeable = False
        return view


class NumpyBackend(Backend):
    def __init__(self) -> None:
        super().__init__("numpy", namespace())
        self.linalg = NumpyLinalg(self)
        self.order = NumpyOrder(self)
        self.segments = NumpySegments(self)
        self.products = NumpyProducts(self)
        self.programs = NumpyPrograms(self)
        self.memory = NumpyMemory(self)
        # Once a large buffer has been freed, glibc keeps smaller ones in its heap instead of
        # mapping fresh pages for every temporary. The buffer is never touched, so it is free.
        np.empty(30 * 2**20, dtype=np.uint8)

    # Work on a few members is all overhead, and holds Python's lock. Large chunks have less of it.

    def batch_elements(self, like: LibraryArray) -> int:
        return 4 * super().batch_elements(like)

    def trial_elements(self, like: LibraryArray) -> int:
        return 2 * super().trial_elements(like)

    def maybe(self, flags: LibraryArray, *, rare: bool = False, wait: bool = True) -> bool:
        # On a few flags, a search of their bytes takes a fifth of the time of `any`.
        return 1 in flags.tobytes()

    def prefetch(self, *flags: LibraryArray) -> tuple[Flags, ...]:
        return flags  # Looking is free, and `loop_flagged` needs each member's own.

    def for_flagged(
        self,
        flags: LibraryArray,
        compute: Callable[[Inputs], State],
        inputs: Inputs,
        otherwise: State,
        *,
        rare: bool = False,
    ) -> State:
        values = flags.tobytes()
        if 0 in values and 1 in values:
            index = np.flatnonzero(flags)
            return with_members(otherwise, index, compute(of_members(inputs, index)))
        return compute(inputs) if 1 in values else otherwise

    def loop_flagged(
        self,
        unfinished: Callable[[State], LibraryArray],
        step: Callable[[Inputs, State], State],
        inputs: Inputs,
        state: State,
    ) -> State:
        while self.maybe(flags := unfinished(state)):
            if len(flags) > 1:
                index = np.flatnonzero(flags.reshape(len(flags), -1).any(axis=1))
                if len(index) <= _NARROW_AT * len(flags):
                    rest = self.loop_flagged(unfinished, step, *of_members((inputs, state), index))
                    return with_members(state, index, rest)
            state = step(inputs, state)
        return state

    def each(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        return in_order(function, items)

    def join_blocks(self, parts: Sequence[LibraryArray]) -> LibraryArray:
        # In one thread, the copying is a tenth of the time of a large panel's fit.
        edges = np.cumsum([part.shape[-1] for part in parts])
        whole = np.empty((*parts[0].shape[:-1], edges[-1]), np.result_type(*parts))
        places = np.split(whole, edges[:-1], axis=-1)
        list(in_order(lambda pair: np.copyto(*pair), zip(places, parts, strict=True)))
        return whole

    def device(self, like: LibraryArray) -> Any:
        return None

    def to_host(self, array: LibraryArray) -> Any:
        return np.asarray(array)

    # These three are among the commonest calls, and take half the time of the portable ones.

    def arange(self, n: int, like: LibraryArray, dtype: Any = None) -> LibraryArray:
        return np.arange(n, dtype=dtype or np.int64)

    def full(
        self, shape: tuple[int, ...], value: Any, like: LibraryArray, dtype: Any = None
    ) -> LibraryArray:
        result = np.empty(shape, dtype or like.dtype)
        result.fill(value)
        return result

    def eye(self, p: int, like: LibraryArray) -> LibraryArray:
        return _identity(p, like.dtype)

    def pick(self, values: LibraryArray, index: LibraryArray) -> LibraryArray:
        if len(values) == 1:
            # `take` is the faster, but would first copy a strided array whole.
            return values[0].take(index, 0) if values.flags.c_contiguous else values[0][index]
        if values.flags.c_contiguous:
            return super().pick(values, index)
        return values[np.arange(len(values))[:, None], index]

    def choose(self, flags: LibraryArray, yes: State, no: State) -> State:
        values = flags.tobytes()  # Most often all agree, and nothing need be computed.
        if 0 in values and 1 in values:
            return super().choose(flags, yes, no)
        return yes if 1 in values else no

    def gauss_legendre(self, points: int) -> tuple[LibraryArray, LibraryArray]:
        """Nodes and weights on [−1, 1], for constants that are integrated on the host."""
        return _gauss_legendre(points)
