"""A fit and its summary from files and queries, beside loading with pandas; and a cube's fits.

Each runs in a process of its own, whose peak resident memory is measured. A time leaves out the
imports.
"""

import json
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .harness import contaminated, duration, in_new_process, megabytes, publish_parts, table

NAMES = [f"x{j}" for j in range(1, 10)]
FILE_ROWS, FIRMS, REPEATS = 1_000_000, 5000, 3
KINDS = {
    "plain": ("Parquet", " + ".join(NAMES)),
    "csv": ("CSV", " + ".join(NAMES)),
    "mixed": (
        "Parquet, with gaps, a log and 12 levels",
        " + ".join([*NAMES[:6], "log(size)", "gappy", "region"]),
    ),
    "by": (f"Parquet, `by` {FIRMS:,} firms", " + ".join(NAMES[:-1])),
    "absorbed": (f"Parquet, absorbing {FIRMS:,} firms", " + ".join(NAMES[:-1]) + " | firm"),
}
"""The title and the formula's right side."""
SIDE, YEARS, PIXELS_IN_A_LOOP = 1000, 40, 300


def write(folder: str, n: str, kind: str) -> None:
    import pyarrow as pa
    import pyarrow.csv
    import pyarrow.parquet

    for seed in range(int(n) // FILE_ROWS):
        X, y = contaminated(FILE_ROWS, len(NAMES), seed, leverage=0)
        columns = dict(zip(NAMES, X.T, strict=True)) | {"y": y}
        if kind == "mixed":
            rng, (size, gappy, _) = np.random.default_rng(seed), map(columns.pop, NAMES[6:])
            columns["size"] = np.exp(size)
            columns["gappy"] = pa.array(gappy, mask=rng.random(FILE_ROWS) < 0.02)
            columns["region"] = rng.choice([f"region {own}" for own in range(12)], FILE_ROWS)
        if kind in ("by", "absorbed"):
            columns["y"] = y - columns.pop(NAMES[-1])
            columns["firm"] = np.random.default_rng(seed).integers(0, FIRMS, FILE_ROWS)
        if kind == "csv":
            pyarrow.csv.write_csv(pa.table(columns), Path(folder, f"{seed:03}.csv"))
        else:
            pyarrow.parquet.write_table(pa.table(columns), Path(folder, f"{seed:03}.parquet"))


def _measured(start: float, **found: Any) -> dict[str, Any]:
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"seconds": time.perf_counter() - start, "bytes": peak, **found}


def fit_from(folder: str, door: str, kind: str) -> dict[str, Any]:
    import pandas as pd
    import pyarrow.dataset

    import robust_xp as rxp

    warnings.simplefilter("ignore", rxp.FitWarning)
    fit = rxp.fit
    library = __import__(door.lower()) if door in ("Polars", "DuckDB") else pd
    files = sorted(Path(folder).iterdir())
    opened = {
        "pandas": lambda: (
            pd.concat(map(pd.read_csv, files)) if kind == "csv" else pd.read_parquet(folder)
        ),
        "folder": lambda: folder,
        "Polars": lambda: library.scan_parquet(folder),
        "DuckDB": lambda: library.read_parquet(f"{folder}/*.parquet"),
        "Arrow dataset": lambda: pyarrow.dataset.dataset(folder),
    }
    start = time.perf_counter()
    found = fit(f"y ~ {KINDS[kind][1]}", opened[door](), by="firm" if kind == "by" else None)
    found.summary()
    return _measured(start, coef=found.coef.tolist())


def _race(n: int, kind: str, doors: list[str]) -> list[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(__spec__.name, "write", folder, str(n), kind)
        turns = [
            {door: in_new_process(__spec__.name, "fit_from", folder, door, kind) for door in doors}
            for doors in [["pandas", *doors]] * (REPEATS if n < 10**7 else 2)
        ]
    best = {
        door: min((own[door] for own in turns), key=lambda run: run["seconds"]) for door in turns[0]
    }
    peer, rows = best.pop("pandas"), []
    for door, run in best.items():
        if not np.allclose(run["coef"], peer["coef"], 0, 1e-6):
            raise SystemExit(f"{n:,} rows, {kind}, {door}: the coefficients differ")
        rows.append(
            [
                f"{n:,}",
                KINDS[kind][0] + f", by {door}" * (door != "folder"),
                duration(peer["seconds"]),
                f"{duration(run['seconds'])} (**{run['seconds'] / peer['seconds']:.2f}×**)",
                megabytes(peer["bytes"]),
                megabytes(max(own[door]["bytes"] for own in turns)),
            ]
        )
        print(*rows[-1], sep="   ", flush=True)
    return rows


def files() -> str:
    rows = [
        *(row for kind in KINDS for row in _race(5 * 10**6, kind, ["folder"])),
        *_race(50 * 10**6, "plain", ["folder", "Arrow dataset", "Polars", "DuckDB"]),
    ]
    header = ["rows", "source", "time with pandas", "time", "memory with pandas", "memory"]
    return table(header, rows)


def fit_cube(how: str) -> dict[str, Any]:
    import xarray as xr

    import robust_xp as rxp

    warnings.simplefilter("ignore", rxp.FitWarning)  # Among a million fits, some have cautions.
    rng = np.random.default_rng(0)
    t = xr.DataArray(np.arange(YEARS, dtype=float), dims="time", name="t")
    values = np.empty((YEARS, SIDE, SIDE))
    for year, image in enumerate(values):
        chance = rng.random(image.shape)
        image[:] = 0.5 * year + rng.normal(size=image.shape) - 10 * (chance < 0.1)
        image[chance > 0.9] = np.nan
    cube = xr.DataArray(values, dims=["time", "lat", "lon"])
    start = time.perf_counter()
    if how == "loop":
        pixels = values[:, 0, :PIXELS_IN_A_LOOP].T
        slopes = [rxp.fit_mm(t.values, own, missing="drop").coef[1] for own in pixels]
    else:
        cube = cube.chunk(lat=50) if how == "Dask" else cube
        found = rxp.fit_mm(t, cube, missing="drop").to_xarray(rows=False)
        slopes = found.coef.values[0, :PIXELS_IN_A_LOOP, 1]
    return _measured(start, slopes=list(slopes))


def cube() -> str:
    loop, rows = in_new_process(__spec__.name, "fit_cube", "loop"), []
    in_a_loop = loop["seconds"] * SIDE**2 / PIXELS_IN_A_LOOP
    for how, title in (("NumPy", "in memory"), ("Dask", "in 20 chunks, on Dask's threads")):
        run = in_new_process(__spec__.name, "fit_cube", how)
        same = np.isclose(run["slopes"], loop["slopes"], 0, 1e-6).sum()
        rows.append(
            [
                title,
                duration(run["seconds"]),
                f"**{in_a_loop / run['seconds']:.0f}×**",
                megabytes(run["bytes"]),
                f"{same} of {PIXELS_IN_A_LOOP}",
            ]
        )
    return table(["the cube", "time", "times a loop", "memory", "slopes as in the loop"], rows)


if __name__ == "__main__":
    workers = {own.__name__: own for own in (write, fit_from, fit_cube)}
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(workers[sys.argv[2]](*sys.argv[3:])))
    else:
        publish_parts(__doc__, "sources", {"files": files, "cube": cube})
