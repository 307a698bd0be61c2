"""Passes over the rows, a block at a time, wherever they live.

A *kernel* is a function of one block. `reduce` combines its small results, such as X′X, and `map`
joins results that have an entry for each row. So a solver never needs all the rows in memory.

Shapes: B fits of a batch (its *members*), m rows of a block, k columns of X, J chosen rows.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from robust_xp._backends import Array, Backend, backend_of, fused, namespace_of
from robust_xp._backends.fusion import carry_unseen
from robust_xp._backends.trees import add, leaves, map_members, tree_map
from robust_xp._common.progress import count_pass, tick
from robust_xp._rows.streaming_select import select_in_passes

Kernel = Callable[[Any], Any]
Combine = Callable[[Any, Any], Any]

_KEEP_ELEMENTS = 2**22
"""Transformed blocks are kept between passes up to this size, and made anew beyond it."""
_ARRAYS_OF_A_PASS = 8
"""About so many arrays of the size of the residuals are in use at a time."""
_ROW_MULTIPLE = 64
"""Blocks are cut at multiples of this many rows."""


class Rows(NamedTuple):
    """Rows as the user gave them. A leading axis of length one is shared by all members."""

    X: Array  # (B, m, k)
    y: Array  # (B, m)
    weights: Array | None = None  # (B, m)
    counts: Array | None = None  # (B, m)
    extra: Array | None = None  # (B, m, ...): cluster codes, leverage factors or positions

    def sliced(self, part: slice) -> Rows:
        return tree_map(lambda array: array[:, part, ...], self)

    def first(self, count: int) -> Rows:
        return self if count >= self.y.shape[-1] else self.sliced(slice(count))


@fused
def picked(tree: Any, index: Array) -> Any:
    """Of each (B, m, ...) array, the (B, J) entries."""
    return tree_map(lambda array: backend_of(index).pick(array, index), tree)


class Block(NamedTuple):
    rows: Rows
    start: Any
    """The position of the first row among all rows."""
    live: Array | None = None
    """(m,): false on rows that another block accounts for."""


# A fused function does not see `start`, so that one trace serves all blocks.
carry_unseen(Block, "start")


class RowSource:
    """Blocks of rows, wherever they live. Combining is ordered, so it need not commute."""

    n: int
    length: Array | None = None
    """Where the rows are padded, how many of them are data. The others are not `live`."""
    weighted = False
    """Whether the rows have precision weights."""
    counted = False
    """Whether they have counts, or case weights."""
    streams = False
    """Whether the rows are so many that even one number for each does not fit in memory."""
    keeps_views = False
    """Whether a view's blocks are made once, and not in every pass."""

    def reduce(self, kernel: Kernel, combine: Combine = add, *, min_rows: int = 0) -> Any:
        """Combine the kernel's results. `min_rows` asks for blocks of at least that length."""
        raise NotImplementedError

    def map(self, kernel: Kernel) -> Any:
        """Join the kernel's results, which have one entry a row on their last axis."""
        raise NotImplementedError

    def gather(self, kernel: Kernel) -> Array:
        """As `map`, but the one array is whole and at hand, wherever the rows are."""
        return self.map(kernel)

    def take(self, index: Array) -> Rows:
        """The rows at (B, J) positions."""
        raise NotImplementedError

    def select(self, kernel: Kernel, ranks: Array) -> Array:
        """Order statistics, at `ranks` from one, of the (values, counts) that the kernel gives."""
        if self.streams:
            return select_in_passes(self.reduce, self.n, kernel, ranks)
        values, counts = self.map(kernel)
        return backend_of(values).order.select(values, ranks, counts)

    def view(self, transform: Kernel) -> RowSource:
        """The same rows, with `transform` applied to each block."""
        return _View(self, transform)


class _View(RowSource):
    def __init__(self, source: RowSource, transform: Kernel) -> None:
        self.n = source.n
        self.streams = source.streams
        self._source = source
        self._transform = transform

    def _after(self, kernel: Kernel) -> Kernel:
        transform = self._transform  # A kernel may be sent to a worker; the source must not.
        return lambda block: kernel(transform(block))

    def reduce(self, kernel: Kernel, combine: Combine = add, *, min_rows: int = 0) -> Any:
        return self._source.reduce(self._after(kernel), combine, min_rows=min_rows)

    def map(self, kernel: Kernel) -> Any:
        return self._source.map(self._after(kernel))

    def gather(self, kernel: Kernel) -> Array:
        return self._source.gather(self._after(kernel))

    def select(self, kernel: Kernel, ranks: Array) -> Array:
        return self._source.select(self._after(kernel), ranks)


class HeldBlocks(RowSource):
    """Blocks that exist already."""

    def __init__(self, blocks: list[Any], n: int, backend: Backend) -> None:
        self.n = n
        self._blocks = blocks
        self._backend = backend

    def _each(self, kernel: Kernel) -> list[Any]:
        if len(self._blocks) == 1:
            return [kernel(self._blocks[0])]
        return list(self._backend.each(kernel, self._blocks))

    def reduce(self, kernel: Kernel, combine: Combine = add, *, min_rows: int = 0) -> Any:
        return functools.reduce(combine, self._each(kernel))

    def map(self, kernel: Kernel) -> Any:
        results = self._each(kernel)
        if len(results) == 1:
            return results[0]
        return tree_map(lambda *parts: namespace_of(parts[0]).concat(parts, axis=-1), *results)

    def view(self, transform: Kernel) -> RowSource:
        return HeldBlocks(self._each(transform), self.n, self._backend)

    def map_members(self, function: Callable[[Array], Array]) -> RowSource:
        return self.view(functools.partial(map_members, function))


class ArrayRows(RowSource):
    """Rows of arrays in memory or mapped from a file, read a slice at a time."""

    def __init__(
        self, rows: Rows, *, streams: bool = False, offset: Any = 0, stack: int = 1
    ) -> None:
        """For passes with a `stack` of residuals for each row, blocks are shorter, to stay in the
        processor's cache."""
        self.rows = rows
        self.streams = streams
        self.offset = offset
        """The position of the first row, where these are a part of the data."""
        self.backend = backend_of(rows.y)
        self.weighted = rows.weights is not None
        self.counted = rows.counts is not None
        members, self.n = rows.y.shape
        columns = members * (rows.X.shape[-1] + 1)
        self.keeps_views = columns * self.n <= _KEEP_ELEMENTS and not streams
        most_rows = self.backend.memory.block_rows(max(columns, _ARRAYS_OF_A_PASS * stack), rows.y)
        self.block_rows = most_rows // _ROW_MULTIPLE * _ROW_MULTIPLE

    def _whole(self) -> Block:
        return Block(rows=self.rows, start=self.offset)

    def _each(self, kernel: Kernel, min_rows: int = 0) -> Iterable[Any]:
        """The kernel's result for each block, in order."""
        count_pass()
        blocks = math.ceil(self.n / max(self.block_rows, min_rows))
        if blocks == 1:
            return [kernel(self._whole())]
        size = max(math.ceil(self.n / (_ROW_MULTIPLE * blocks)) * _ROW_MULTIPLE, min_rows)

        def on_block(start: int) -> Any:
            tick()
            rows = self.rows.sliced(slice(start, min(start + size, self.n)))
            return kernel(Block(rows=rows, start=self.offset + start))

        return self.backend.each(on_block, range(0, self.n, size))

    def reduce(self, kernel: Kernel, combine: Combine = add, *, min_rows: int = 0) -> Any:
        # Partial results are joined pairwise, so rounding grows with the log of their number.
        pending: list[tuple[int, Any]] = []  # (level, the result of 2**level blocks)
        for result in self._each(kernel, min_rows):
            level = 0
            while pending and pending[-1][0] == level:
                result = combine(pending.pop()[1], result)
                level += 1
            pending.append((level, result))
        return functools.reduce(combine, (result for _, result in pending))

    def map(self, kernel: Kernel) -> Any:
        xp = self.backend.xp
        joined = None
        start = 0
        for result in self._each(kernel):
            m = leaves(result)[0].shape[-1]
            if m == self.n:
                return result
            if joined is None:
                empty = functools.partial(xp.empty, device=self.backend.device(self.rows.y))
                joined = tree_map(
                    lambda a, empty=empty: empty((*a.shape[:-1], self.n), dtype=a.dtype), result
                )
            for whole, part in zip(leaves(joined), leaves(result), strict=True):
                whole[..., start : start + m] = part
            start += m
        return joined

    def take(self, index: Array) -> Rows:
        return picked(self.rows, index)

    def view(self, transform: Kernel) -> RowSource:
        if self.keeps_views:
            return HeldBlocks(list(self._each(transform)), self.n, self.backend)
        return super().view(transform)


class StreamedRows(ArrayRows):
    """The rows of a single fit on the host, whose arrays may be read only in part."""

    def _whole(self) -> Block:
        return Block(rows=self.rows.sliced(slice(0, self.n)), start=self.offset)

    def take(self, index: Array) -> Rows:
        return tree_map(lambda array: array[:, index[0, :], ...], self.rows)
