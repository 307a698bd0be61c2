"""The arrays of h5py, Zarr and SciPy's sparse module, as `BlockArray`s."""

import functools
import math
import threading
from typing import Any

import numpy as np

from robust_xp._backends.blocks.array import BlockArray, Where, count_of

_FEWEST_ELEMENTS = 2**18
"""A call to h5py or Zarr takes about as long as reading so many more."""
_MOST_ELEMENTS = 2**24
"""A bound on the memory of one stretch, 128 MB, for chunks that hold whole columns."""
_STRETCHES_KEPT = 2
"""Threads read neighbouring blocks, which may lie on either side of an edge."""


class _ChunkReader:
    """Reads stretches of whole chunks, since to read a part of one is to unpack all of it."""

    def __init__(self, name: str, store: Any) -> None:
        self._name, self._store, self._shape = name, store, tuple(store.shape)
        self._kind = "an HDF5 dataset" if hasattr(store, "id") else "a Zarr array"
        self.dtype = store.dtype.newbyteorder("=")
        width, chunk = max(math.prod(store.shape[1:]), 1), (store.chunks or (1,))[0]
        length = chunk * max(_FEWEST_ELEMENTS // (chunk * width), 1)
        self._length = min(length, max(_MOST_ELEMENTS // width, 1))
        self._lock = threading.Lock()
        self._kept: dict[int, np.ndarray] = {}

    def _stretch(self, number: int) -> np.ndarray:
        with self._lock:
            if number not in self._kept:
                if len(self._kept) == _STRETCHES_KEPT:
                    del self._kept[next(iter(self._kept))]
                self._kept[number] = self._from_store(number * self._length)
            return self._kept[number]

    def _from_store(self, start: int) -> np.ndarray:
        try:
            return np.asarray(self._store[start : start + self._length], self.dtype)
        except MemoryError:
            raise
        except Exception as error:  # Each library and each codec has its own.
            raise ValueError(
                f"cannot read {self._name}, {self._kind}, from row {start:,}: {error}. It is not "
                "copied, so its file must be whole, and stay open while the fit is in use"
            ) from error

    def __call__(self, rows: Where) -> np.ndarray:
        values = np.empty((count_of(rows), *self._shape[1:]), self.dtype)
        rows = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
        numbers, places = np.divmod(rows, self._length)
        ends = (np.flatnonzero(np.diff(numbers, append=-1)) + 1).tolist()
        for first, end in zip([0, *ends], ends, strict=False):
            self._stretch(int(numbers[first])).take(places[first:end], 0, values[first:end], "clip")
        if len(rows) and rows[-1] == self._shape[0] - 1:
            with self._lock:
                self._kept.clear()  # So the next pass sees any change, and an idle fit holds none.
        return values


def _dense_rows(matrix: Any, rows: Where) -> np.ndarray:
    return matrix[rows].toarray()


def as_block_array(name: str, value: Any) -> BlockArray | None:
    """None for a value of any other kind."""
    if isinstance(value, BlockArray):
        return value
    library = type(value).__module__.partition(".")[0]
    if library == "scipy" and hasattr(value, "tocsr"):
        if value.ndim != 2:
            raise TypeError(f"{name} is a sparse array, which must have two axes; make it dense")
        matrix = value.tocsr()
        return BlockArray(
            read=functools.partial(_dense_rows, matrix),
            own_shape=matrix.shape,
            dtype=matrix.dtype,
            may_change=True,
            in_memory=matrix,
        )
    if library in ("h5py", "zarr") and hasattr(value, "chunks") and value.shape:
        reader = _ChunkReader(name, value)
        return BlockArray(
            read=reader, own_shape=tuple(value.shape), dtype=reader.dtype, may_change=True
        )
    return None
