"""Order statistics on NumPy, by partial sorts: three to twenty times as fast as whole ones."""

import math

import numpy as np

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.parts.order import Order

_PARTITION_FROM = 512
"""A shorter series is sorted, in vector registers, sooner than it is partitioned."""
_SORT_UP_TO = 4096
"""A shorter series is sorted sooner than it is sampled."""


def _select_neighbours(values: LibraryArray, places: list[int]) -> LibraryArray:
    """Order statistics of one long series, by sorting only what a sample says lies near them."""
    sample = np.sort(values[:: int(len(values) ** (1 / 3)) | 1])
    centre, margin = places[0] * len(sample) // len(values), 2 * math.isqrt(len(sample))
    low, high = sample[max(centre - margin, 0)], sample[min(centre + margin, len(sample) - 1)]
    below = values < low
    near, skipped = values[(values <= high) ^ below], int(np.count_nonzero(below))
    if not skipped <= min(places) <= max(places) < skipped + len(near):
        near, skipped = values, 0
    return np.sort(near)[np.subtract(places, skipped)]


class NumpyOrder(Order):
    def smallest(self, values: LibraryArray, count: int) -> LibraryArray:
        if values.shape[-1] <= max(2 * count, 256):
            return super().smallest(values, count)
        front = np.sort(np.argpartition(values, count - 1, axis=-1)[..., :count], axis=-1)
        order = self.xp.argsort(np.take_along_axis(values, front, axis=-1))
        return np.take_along_axis(front, order, axis=-1)

    def select(
        self, values: LibraryArray, ranks: LibraryArray, counts: LibraryArray | None = None
    ) -> LibraryArray:
        m = values.shape[-1]
        first = ranks.reshape(-1, ranks.shape[-1])[0]
        if counts is not None or (ranks.size > first.size and self.bk.maybe(ranks != first)):
            return super().select(values, ranks, counts)
        places = [math.ceil(min(rank, m)) - 1 if rank > 0 else 0 for rank in first.tolist()]
        if len(places) == 1 and m > _PARTITION_FROM:
            return np.partition(values, places[0], axis=-1)[..., places]
        if m <= _SORT_UP_TO or values.size > m:
            return np.sort(values)[..., places]
        return _select_neighbours(values.ravel(), places).reshape(*values.shape[:-1], -1)
