"""An array whose rows become a NumPy array only when they are asked for.

The kernels never see one, since a pass hands them its blocks. Other code that must not hold all the
rows goes through `by_block` and `block_results`. Any NumPy function reads the array whole.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from robust_xp._backends.threads import in_order, using_cores
from robust_xp._common.progress import tick

Where = slice | np.ndarray
"""Some rows: a slice with a start, a stop and no step; or their positions, in rising order."""

_BLOCK_ELEMENTS = 2**19
"""Enough to make the overhead of a block small, and only 4 MB."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BlockArray(NDArrayOperatorsMixin):
    read: Callable[[Where], np.ndarray]
    own_shape: tuple[int, ...]
    """With the rows first."""
    dtype: np.dtype
    leading: int = 0
    """How many axes of length one stand before the rows, as in a batch of one fit."""
    may_change: bool = False
    """Whether it reads something of the user's, and not a private copy."""
    is_computed: bool = True
    """Whether a block costs more than reading its own bytes."""
    folder: str | None = None
    """Where to keep what is computed from it. None is the system's temporary folder."""
    in_memory: Any = None
    """The sparse matrix that it reads, if any."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (1,) * self.leading + self.own_shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<{self.dtype} array of shape {self.shape}, read by blocks>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        whole = np.empty(self.own_shape, self.dtype if dtype is None else dtype)
        for rows in blocks_of(self):
            whole[rows] = self.read(rows)
        return whole.reshape(self.shape)

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        whole = (np.asarray(own) if isinstance(own, BlockArray) else own for own in inputs)
        return getattr(ufunc, method)(*whole, **options)

    def astype(self, dtype: Any, copy: bool = True) -> "BlockArray":
        if dtype == self.dtype:
            return self
        return replace(self, read=lambda rows: self.read(rows).astype(dtype), dtype=np.dtype(dtype))

    def __getitem__(self, key: Any) -> Any:
        """It stays lazy if the key takes all the rows by a colon."""
        key = key if isinstance(key, tuple) else (key,)
        if len(key) == 2 and key[0] is None and key[1] is ...:
            return replace(self, leading=self.leading + 1)
        key = _spelt_out(key, self.ndim)
        before, (rows, *after) = key[: self.leading], key[self.leading :]
        if rows is None or not all(map(_is_colon, before)):
            return np.asarray(self)[key]
        if _is_colon(rows):
            lazy = by_block(lambda block: block[:, *after], replace(self, leading=0))
            in_memory = self.in_memory if all(map(_is_colon, after)) else None
            return replace(lazy, leading=self.leading, in_memory=in_memory)
        if isinstance(rows, slice) and rows.step is None:
            block = self.read(slice(*rows.indices(self.own_shape[0])[:2]))
            return block[:, *after][(None,) * self.leading]
        return self._scattered(rows)[..., *after][(None,) * self.leading]

    def _scattered(self, rows: Any) -> np.ndarray:
        n = self.own_shape[0]
        rows = np.arange(*rows.indices(n)) if isinstance(rows, slice) else np.asarray(rows)
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows + n * (rows < 0)
        distinct, places = np.unique(rows, return_inverse=True)
        return self.read(distinct)[places.reshape(rows.shape)]


def _is_colon(index: Any) -> bool:
    return isinstance(index, slice) and index == slice(None)


def _spelt_out(key: tuple[Any, ...], ndim: int) -> tuple[Any, ...]:
    """With a colon for each axis that the key leaves out."""
    colons = (slice(None),) * (ndim - sum(own is not None and own is not ... for own in key))
    at = next((at for at, own in enumerate(key) if own is ...), len(key))
    return (*key[:at], *colons, *key[at + 1 :])


def count_of(rows: Where) -> int:
    return rows.stop - rows.start if isinstance(rows, slice) else len(rows)


def stretches(n: int, length: int) -> Iterator[slice]:
    return (slice(start, min(start + length, n)) for start in range(0, n, length))


def blocks_of(*arrays: Any) -> Iterator[slice]:
    """For arrays that have their rows first."""
    shapes = [getattr(own, "own_shape", own.shape) for own in arrays if own is not None]
    width = max(math.prod(shape[1:]) for shape in shapes)
    return stretches(shapes[0][0], max(_BLOCK_ELEMENTS // max(width, 4), 1))


def _at(arrays: tuple[Any, ...], rows: Where) -> list[Any]:
    return [
        own.read(rows) if isinstance(own, BlockArray) else None if own is None else own[rows]
        for own in arrays
    ]


def by_block(function: Callable[..., Any], *arrays: Any) -> Any:
    """`function(*arrays)`, which must treat each row by itself. It is lazy if any of them is."""
    lazy = [own for own in arrays if isinstance(own, BlockArray)]
    if not lazy:
        return function(*arrays)

    def read(rows: Where) -> np.ndarray:
        with np.errstate(all="ignore"):
            return function(*_at(arrays, rows))

    first = read(slice(0, 1))
    return BlockArray(
        read=read,
        own_shape=(len(lazy[0]), *first.shape[1:]),
        dtype=first.dtype,
        may_change=any(own.may_change for own in lazy),
        folder=lazy[0].folder,
    )


def block_results(function: Callable[..., Any], *arrays: Any) -> list[Any]:
    """What `function` gives for each block of rows. Arrays of other kinds are one block."""
    if not any(isinstance(own, BlockArray) for own in arrays):
        return [function(*arrays)]

    def on_block(rows: slice) -> Any:
        tick()
        return function(*_at(arrays, rows))

    with using_cores(), np.errstate(all="ignore"):
        return list(in_order(on_block, blocks_of(*arrays)))


def lazily(array: Any) -> Any:
    """A NumPy array as one of these, so that what is computed from it `by_block` is lazy."""
    if isinstance(array, BlockArray):
        return array
    return BlockArray(
        read=array.__getitem__, own_shape=array.shape, dtype=array.dtype, is_computed=False
    )


def unreadable(shape: tuple[int, ...], dtype: Any, why: str) -> BlockArray:
    """Stands for rows that are gone. Whatever needs them raises an error that says `why`."""

    def read(_: Where) -> np.ndarray:
        raise ValueError(why)

    return BlockArray(read=read, own_shape=shape, dtype=np.dtype(dtype), is_computed=False)
