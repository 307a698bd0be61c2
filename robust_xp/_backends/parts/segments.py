"""`bk.segments`: sums and orders within groups of rows. The standard has no scatter for them.

A segment is the rows that share one of the (m,) `codes`, which count from zero.
"""

import math
from collections.abc import Callable

import numpy as np

from robust_xp._backends.array import Array
from robust_xp._backends.core import Part

_NARROWEST_TABLE, _WIDEST_TABLE = 4, 32
"""Narrower tables would take more rounds, and wider ones would be mostly padding."""


def _adding_tables(codes: np.ndarray, segments: int) -> list[np.ndarray]:
    """Tables that add up segments in rounds of look-ups and short sums.

    Each row has places among the results of the last round, or the place past their end.
    """
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes, minlength=segments)
    tables = []
    while True:
        width = min(max(-(-len(order) // segments), _NARROWEST_TABLE), _WIDEST_TABLE)
        pieces = np.maximum(-(-sizes // width), 1)
        gaps = width * (np.cumsum(pieces) - pieces) - (np.cumsum(sizes) - sizes)
        table = np.full(pieces.sum() * width, len(order))
        table[np.arange(len(order)) + np.repeat(gaps, sizes)] = order
        tables.append(table.reshape(-1, width))
        if pieces.max() == 1:
            return tables
        order, sizes = np.arange(pieces.sum()), pieces


class Segments(Part):
    def sum(self, values: Array, codes: Array, segments: int) -> Array:
        """(..., segments), from (..., m) values."""
        xp = self.xp
        order = xp.argsort(codes)
        totals = xp.cumulative_sum(xp.take(values, order, axis=-1), axis=-1)
        totals = xp.concat([xp.zeros_like(totals[..., :1]), totals], axis=-1)
        edges = xp.searchsorted(xp.take(codes, order), self.bk.arange(segments + 1, codes))
        totals = xp.take(totals, edges, axis=-1)
        return totals[..., 1:] - totals[..., :-1]

    def adder(self, codes: Array, segments: int) -> Callable[[Array], Array]:
        """`sum` for many uses of the same codes. No segment loses digits to another's values."""
        bk, xp = self.bk, self.xp
        tables = _adding_tables(bk.to_host(codes), segments)
        places = [bk.asarray(table.ravel(), codes, bk.index_dtype) for table in tables]

        def add(values: Array) -> Array:
            for table, place in zip(tables, places, strict=True):
                values = xp.concat([values, xp.zeros_like(values[..., :1])], axis=-1)
                taken = xp.take(values, place, axis=-1)
                values = xp.sum(xp.reshape(taken, (*values.shape[:-1], *table.shape)), axis=-1)
            return values

        return add

    def blocks(self, codes: Array, least: int) -> list[tuple[int, int]]:
        """For sorted codes, the row and code at which each later block of work begins.

        No segment is split, and a block has about `least` rows or more.
        """
        return []

    def order(self, values: Array, codes: Array) -> Array:
        """(B, m) positions that sort by the codes, and within a segment by the (B, m) values."""
        order = self.xp.argsort(values)
        return self.bk.pick(order, self.xp.argsort(self.bk.pick(codes[None, :], order)))

    def min(self, values: Array, codes: Array, segments: int, ceiling: int) -> Array:
        """The least of the (m,) whole numbers in each segment; the `ceiling` in an empty one."""
        xp, order = self.xp, self.order(values[None, :], codes)[0, :]
        codes, wanted = xp.take(codes, order), self.bk.arange(segments, codes)
        first = xp.minimum(xp.searchsorted(codes, wanted), codes.shape[0] - 1)
        present = xp.take(codes, first) == wanted
        return xp.where(present, xp.take(values, xp.take(order, first)), ceiling)

    def grams(self, columns: Array, weights: Array, codes: Array, segments: int) -> Array:
        """(B, segments, p, p): Σ weights·zz′ of (B, p, m) columns. Codes out of range are lost."""
        bk, xp = self.bk, self.xp
        codes = xp.where((codes < 0) | (codes > segments), segments, codes)

        def some_rows(weighted: Array) -> Array:
            products = weighted[:, :, None, :] * columns
            return self.sum(products, codes, segments + 1)[..., :segments]

        size = max(16 * bk.chunk_elements(columns) // math.prod(columns.shape), 1)
        sums = bk.map_chunks(some_rows, xp.permute_dims(columns * weights, (1, 0, 2)), size)
        return xp.permute_dims(sums, (1, 3, 0, 2))
