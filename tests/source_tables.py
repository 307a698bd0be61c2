"""A table with every kind of column, and ways to write it to files."""

import functools

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

ROWS = 120_000
"""More than are simply fitted in memory."""


@functools.cache
def _table(n):
    rng = np.random.default_rng(5)
    position = np.arange(n)
    table = pd.DataFrame(
        {
            "id": position + 10**6,
            "a": rng.normal(size=n),
            "b": rng.gamma(3.0, size=n),
            "single": rng.normal(size=n).astype(np.float32),
            "count": rng.integers(1, 5, n),
            "flag": rng.random(n) < 0.4,
            # "arctic" comes first among the levels, and only in the last rows.
            "region": np.where(
                position > 0.9 * n, "arctic", rng.choice(["north", "south", "west"], n)
            ),
            "size": pd.Categorical(rng.choice(["S", "M", "L"], n), ["S", "M", "L"], ordered=True),
            "firm": rng.integers(0, 300, n),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(position * 1200 // n, "D"),
            "w": rng.uniform(0.5, 2, n),
        }
    )
    table["y"] = 1 + table.a - np.log(table.b) + (table.region == "west") + rng.normal(size=n)
    table.loc[rng.random(n) < 0.1, "y"] += 15
    table["gappy"] = table.a.where(rng.random(n) < 0.95) * table.b
    return table


def table(n=ROWS):
    return _table(n).copy()


def pieces(frame, count):
    return [frame.iloc[own] for own in np.array_split(np.arange(len(frame)), count)]


def write_parquet(folder, parts):
    folder.mkdir(parents=True, exist_ok=True)
    for at, part in enumerate(parts):
        part = part if isinstance(part, pa.Table) else pa.Table.from_pandas(part, None, False)
        pq.write_table(part, folder / f"part-{at:02}.parquet")
    return folder


def assert_same_fit(found, expected, rows=True):
    """The two take the same steps, on blocks of rows that differ only in their layout."""
    assert found.names == expected.names
    for name in ("coef", "stderr", "scale", "n_obs", "n_dropped", *(["residuals"] * rows)):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 1e-6, 1e-7)
    assert [own.kind for own in found.cautions] == [own.kind for own in expected.cautions]
