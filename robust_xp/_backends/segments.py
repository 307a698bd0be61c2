"""Tables that add up segments by look-ups and short sums, for a library that cannot scatter.

Each sum is of its own segment's values alone and in a fixed order, so no large value elsewhere
costs it digits, and a device gives the same result every time.
"""

import numpy as np

_NARROWEST, _WIDEST = 4, 32


def adding_tables(codes: np.ndarray, segments: int) -> list[np.ndarray]:
    """Each row of a table has places among the results of the last, or the place past their end."""
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes, minlength=segments)
    tables = []
    while True:
        width = min(max(-(-len(order) // segments), _NARROWEST), _WIDEST)
        pieces = np.maximum(-(-sizes // width), 1)
        gaps = width * (np.cumsum(pieces) - pieces) - (np.cumsum(sizes) - sizes)
        table = np.full(pieces.sum() * width, len(order))
        table[np.arange(len(order)) + np.repeat(gaps, sizes)] = order
        tables.append(table.reshape(-1, width))
        if pieces.max() == 1:
            return tables
        order, sizes = np.arange(pieces.sum()), pieces
