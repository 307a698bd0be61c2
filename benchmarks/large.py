"""Time, passes and peak memory of fit_mm from 100,000 to 100,000,000 rows of ten columns."""

import functools
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import dask.array as da
import numpy as np
from dask.callbacks import Callback

import robust_xp as rxp
from robust_xp._rows import source as row_sources

from .harness import (
    arguments,
    best_time,
    contaminated,
    duration,
    megabytes,
    peak_bytes,
    publish,
    table,
)

K = 10
PARTITION = 500_000


def partition(block_id: tuple[int, int]) -> np.ndarray:
    X, y = contaminated(PARTITION, K, seed=block_id[0])
    return np.column_stack([y, X])


def made_on_the_fly(n: int) -> da.Array:
    chunks = ((PARTITION,) * (n // PARTITION), (K + 1,))
    return da.map_blocks(partition, chunks=chunks, dtype=float, meta=np.empty((0, 0)))


def on_disk(n: int, folder: str) -> tuple[np.ndarray, np.ndarray]:
    paths = Path(folder, "X"), Path(folder, "y")
    with open(paths[0], "wb") as regressors, open(paths[1], "wb") as responses:
        for seed in range(n // PARTITION):
            X, y = contaminated(PARTITION, K, seed)
            X.tofile(regressors)
            y.tofile(responses)
    return np.memmap(paths[0], float, "r", shape=(n, K)), np.memmap(paths[1], float, "r")


def measure(where: str, X: Any, y: Any, repeats: int) -> list[str]:
    """Passes and memory come from one traced fit, and the time from `repeats` others, if any."""
    fits, computed = [], []
    counter = mock.patch.object(row_sources, "count_pass")
    with counter as read, Callback(start=computed.append):
        seconds, peak = best_time(lambda: peak_bytes(lambda: fits.append(rxp.fit_mm(X, y))), 1)
    if repeats:
        seconds, _ = best_time(functools.partial(rxp.fit_mm, X, y), repeats)
    if not fits[0].converged or np.abs(fits[0].coef - 1).max() > 6 / len(y) ** 0.5:
        raise SystemExit(f"{where}, {len(y):,} rows: the fit is off, {fits[0]}")
    share = f"{megabytes(peak)} ({peak / X.nbytes:.2g} of X)"
    row = [f"{len(y):,}", where, duration(seconds), len(computed) or read.call_count, share]
    print(*row, sep="   ", flush=True)
    return row


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--most", type=int, default=10**8, help="rows out of core, 88 bytes each")
    options = parser.parse_args()
    rows = [measure("in memory", *contaminated(10**e, K), 5) for e in (5, 6, 7)]
    for n in sorted({min(10**7, options.most), options.most}):
        with tempfile.TemporaryDirectory() as folder:
            rows.append(measure("memory map", *on_disk(n, folder), 1))
    lazy = made_on_the_fly(min(10**7, options.most))
    rows.append(measure("Dask threads, made on the fly", lazy[:, 1:], lazy[:, 0], 0))
    publish("large", table(["rows", "where", "time", "passes", "peak memory"], rows), options.write)


if __name__ == "__main__":
    main()
