"""Segments on NumPy, which can scatter, and so seldom needs to sort."""

import functools
from collections.abc import Callable

import numpy as np

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.parts.segments import Segments

_BLOCK_OF_SEGMENTS = 3 * 2**15
"""The rows that one thread takes at a time."""


class NumpySegments(Segments):
    def sum(self, values: LibraryArray, codes: LibraryArray, segments: int) -> LibraryArray:
        series = values.reshape(-1, values.shape[-1])
        places = codes + segments * np.arange(len(series))[:, None]
        sums = np.bincount(places.ravel(), series.ravel(), segments * len(series))
        return sums.reshape(*values.shape[:-1], segments).astype(values.dtype, copy=False)

    def adder(self, codes: LibraryArray, segments: int) -> Callable[[LibraryArray], LibraryArray]:
        @functools.cache
        def of_one() -> Callable[[LibraryArray], LibraryArray]:
            if len(codes) < _BLOCK_OF_SEGMENTS // 2 or (codes[1:] < codes[:-1]).any():
                return functools.partial(np.bincount, codes, minlength=segments)
            from scipy.sparse import csr_array  # On sorted codes it takes half the time.

            parts = np.arange(len(codes)), codes.searchsorted(np.arange(segments + 1))
            return csr_array((np.ones(len(codes)), *parts), (segments, len(codes))).dot

        def add(values: LibraryArray) -> LibraryArray:
            if values.size > codes.size:
                return self.sum(values, codes, segments)
            sums = of_one()(values.ravel())
            return sums.reshape(*values.shape[:-1], segments).astype(values.dtype, copy=False)

        return add

    def blocks(self, codes: LibraryArray, least: int) -> list[tuple[int, int]]:
        size = max(_BLOCK_OF_SEGMENTS, least)
        firsts = np.unique(codes[size : len(codes) - size // 2 : size])
        firsts = firsts[firsts > codes[0]]
        return list(zip(codes.searchsorted(firsts).tolist(), firsts.tolist(), strict=True))

    def order(self, values: LibraryArray, codes: LibraryArray) -> LibraryArray:
        # One sort of plain integers takes a fifth of the time of a stable one of positions.
        order, bits = values.argsort(axis=-1), len(codes).bit_length()
        places = np.sort(codes[order].astype(np.int64, copy=False) << bits | np.arange(len(codes)))
        return self.bk.pick(order, places & ((1 << bits) - 1))

    def min(
        self, values: LibraryArray, codes: LibraryArray, segments: int, ceiling: int
    ) -> LibraryArray:
        least = np.full(segments, ceiling, values.dtype)
        np.minimum.at(least, codes, values)
        return least

    def grams(
        self, columns: LibraryArray, weights: LibraryArray, codes: LibraryArray, segments: int
    ) -> LibraryArray:
        # Matrix products are five times as fast as p² scatters at p = 20.
        rows = np.flatnonzero((codes >= 0) & (codes < segments))
        rows = rows[np.argsort(codes[rows])]
        present, starts, sizes = np.unique(codes[rows], return_index=True, return_counts=True)
        members, p, _ = columns.shape
        grams = np.zeros((members, segments, p, p), columns.dtype)
        for size in np.unique(sizes):  # Segments of one size are one stacked product.
            alike = sizes == size
            places = rows[starts[alike, None] + np.arange(size)]
            z = columns.mT[:, places]
            grams[:, present[alike]] = (z * weights.mT[:, places]).mT @ z
        return grams
