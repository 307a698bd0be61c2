"""The rows that a fit rejects, counted and named without gathering a lazy array."""

from typing import Any, NamedTuple

import numpy as np

from robust_xp._backends import block_results, to_host
from robust_xp._common.labels import label_text
from robust_xp._maths.scales import OUTLIER_CUTOFF
from robust_xp._results import per_row
from robust_xp._results.result import Result

_ROWS_NAMED = 15


class Outliers(NamedTuple):
    total: int
    worst: np.ndarray
    """The positions of the worst few, worst first."""


def find_outliers(fit: Result) -> Outliers:
    if "outliers" not in fit.cache:
        fit.cache["outliers"] = _among(per_row.standardised(fit), _ROWS_NAMED)
    return fit.cache["outliers"]


def _among(standardised: Any, most: int) -> Outliers:
    def digest(block: Any) -> np.ndarray:
        """A block's length and count of outliers, then the positions and sizes of its worst."""
        size = np.abs(to_host(block))
        beyond = np.flatnonzero(size > OUTLIER_CUTOFF)
        worst = beyond[largest(size[beyond], most)]
        found = np.zeros((2, most))
        found[:, : len(worst)] = worst, size[worst]
        return np.concatenate([[len(size), len(beyond)], *found])

    width = 2 + 2 * most
    if hasattr(standardised, "map_blocks"):
        digests = to_host(standardised.map_blocks(digest, chunks=(width,), meta=np.empty(0)))
    else:
        digests = np.concatenate(block_results(digest, standardised))
    lengths, counts, positions, sizes = np.split(digests.reshape(-1, width), [1, 2, 2 + most], 1)
    positions = positions + (np.cumsum(lengths, axis=0) - lengths)
    total = int(counts.sum())
    return Outliers(
        total=total, worst=positions.ravel()[largest(sizes.ravel(), min(most, total))].astype(int)
    )


def largest(values: np.ndarray, count: int) -> np.ndarray:
    """The positions of the largest values, largest first."""
    top = np.arange(len(values))
    if 0 < count < len(values):
        top = np.sort(np.argpartition(-values, count - 1)[:count])
    return top[np.argsort(-values[top], kind="stable")][:count]


def row_names(fit: Result, positions: np.ndarray) -> list[str]:
    """The table's own labels of these rows, or else their positions."""
    rows = fit.labels.rows
    if rows is None:
        return [str(position) for position in positions]
    return [label_text(rows[int(position)]) for position in positions]
