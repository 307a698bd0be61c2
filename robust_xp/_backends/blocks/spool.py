"""A private working file, to which columns of numbers are written a piece at a time.

The file has no name. So no other user can open it, and the system frees it when it is closed or
the process ends, however that happens. It is closed once no column of it is in use.
"""

import bisect
import contextlib
import functools
import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from robust_xp._backends.blocks.array import BlockArray, Where, blocks_of, count_of
from robust_xp._common.progress import tick

_ROWS_PER_READ = 1000
"""A call to the system takes about as long as reading so many more values."""


class Spool:
    def __init__(self, folder: str | None) -> None:
        self.folder = folder
        with self._explaining_errors():
            self._file = tempfile.TemporaryFile(  # noqa: SIM115
                buffering=0, prefix="robust-xp-", dir=folder
            )
        self.close = weakref.finalize(self, self._file.close)
        self._lock, self._size = threading.Lock(), 0
        self._content: np.ndarray | None = None

    @contextlib.contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(
                error.errno,
                f"cannot write the working copy in {self.folder or tempfile.gettempdir()}: "
                f"{error.strerror}. Give spool= a folder with room for the columns in use",
            ) from None

    @contextlib.contextmanager
    def closed_on_error(self) -> Iterator[None]:
        """A notebook keeps the last traceback, which would keep the file."""
        try:
            yield
        except BaseException:
            self.close()
            raise

    @property
    def is_in_memory(self) -> bool:
        return self._content is not None

    def move_to_memory(self) -> None:
        """For a small one that is complete, so that many such fits do not hold many open files."""
        content = np.empty(self._size, np.uint8)
        self.read_into(content, 0)
        self._content = content
        self.close()

    def write(self, values: np.ndarray) -> int:
        """Append the values, and return where they start."""
        left = np.ascontiguousarray(values).view(np.uint8).data
        with self._lock, self._explaining_errors():
            offset = self._file.seek(self._size)
            while len(left):
                left = left[self._file.write(left) :]
            self._size += values.nbytes
        return offset

    def read_into(self, values: np.ndarray, offset: int) -> None:
        if self._content is not None:
            values.view(np.uint8)[:] = self._content[offset : offset + values.nbytes]
            return
        left = values.view(np.uint8).data
        while len(left):
            if hasattr(os, "preadv"):  # It needs no lock, so threads read at the same time.
                count = os.preadv(self._file.fileno(), [left], offset)
            else:
                with self._lock:
                    self._file.seek(offset)
                    count = self._file.readinto(left)
            if not count:
                raise OSError("the working copy of the data has been cut short")
            left, offset = left[count:], offset + count


class _Piece(NamedTuple):
    dtype: np.dtype
    offset: int | None
    """None where all its values are the `constant`."""
    constant: Any = None


def _compact(values: np.ndarray) -> np.ndarray:
    """Whole numbers in the fewest bytes that hold them."""
    if values.dtype.kind not in "iu":
        return values
    low, high = int(values.min()), int(values.max())
    least = np.min_scalar_type(high if low >= 0 else min(low, -high - 1))
    return values.astype(least, copy=False)


class SpooledColumn:
    """Each piece has a dtype of its own, and is converted when it is read."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._pieces: list[_Piece] = []
        self._starts = [0]

    def __len__(self) -> int:
        return self._starts[-1]

    def append(self, values: np.ndarray) -> None:
        if len(values):
            values = _compact(values)
            self._add(_Piece(dtype=values.dtype, offset=self._spool.write(values)), len(values))

    def repeat(self, value: Any, count: int) -> None:
        """Append one value so many times, which takes no room."""
        if count:
            self._add(_Piece(dtype=np.asarray(value).dtype, offset=None, constant=value), count)

    def _add(self, piece: _Piece, count: int) -> None:
        self._pieces.append(piece)
        self._starts.append(self._starts[-1] + count)

    def _read_stretch(self, start: int, values: np.ndarray) -> None:
        at = bisect.bisect_right(self._starts, start) - 1
        while len(values):
            piece, part = self._pieces[at], values[: self._starts[at + 1] - start]
            if piece.offset is None:
                part[...] = piece.constant
            else:
                stored = part if piece.dtype == part.dtype else np.empty(len(part), piece.dtype)
                skipped = (start - self._starts[at]) * piece.dtype.itemsize
                self._spool.read_into(stored, piece.offset + skipped)
                if stored is not part:
                    part[...] = stored
            values, start, at = values[len(part) :], start + len(part), at + 1

    def read(self, rows: Where, dtype: Any) -> np.ndarray:
        values = np.empty(count_of(rows), dtype)
        if isinstance(rows, slice):
            self._read_stretch(rows.start, values)
            return values
        # Rows that lie close together are read in one go.
        ends = np.flatnonzero(np.diff(rows // _ROWS_PER_READ, append=-1)) + 1
        for first, end in zip([0, *ends.tolist()], ends.tolist(), strict=False):
            start = int(rows[first])
            stretch = np.empty(rows[end - 1] - start + 1, dtype)
            self._read_stretch(start, stretch)
            values[first:end] = stretch[rows[first:end] - start]
        return values

    def array(self, dtype: Any, read: Callable[[Where], np.ndarray] | None = None) -> BlockArray:
        return BlockArray(
            read=read or functools.partial(self.read, dtype=dtype),
            own_shape=(len(self),),
            dtype=np.dtype(dtype),
            is_computed=False,
            folder=self._spool.folder,
        )


def spooled(array: BlockArray) -> BlockArray:
    """An (n,) array, computed once, block after block, and kept in a file of its own."""
    spool = Spool(array.folder)
    column = SpooledColumn(spool)
    with spool.closed_on_error():
        for rows in blocks_of(array):
            tick()
            column.append(array.read(rows))
    return column.array(array.dtype)
