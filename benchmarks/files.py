"""`robust-xp fit` on a long CSV, beside `pandas.read_csv` and the same fit and summary."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from .harness import arguments, contaminated, duration, megabytes, publish, table

ROWS, REPEATS = 1_000_000, 5
NAMES = [f"x{j}" for j in range(1, 6)]
PEER = """
import sys, pandas as pd, robust_xp as rxp
data = pd.read_csv(sys.argv[1])
X = pd.get_dummies(data[sys.argv[2:]], drop_first=True)
print(rxp.fit_mm(X, data.y).summary())
"""


def write(path: Path, with_text: bool) -> None:
    X, y = contaminated(ROWS, len(NAMES), leverage=0)
    data = pd.DataFrame(X, columns=NAMES).assign(y=y).round(5)
    if with_text:
        rng = np.random.default_rng(0)
        days = pd.date_range("2015", periods=3000).strftime("%Y-%m-%d")
        data = data.assign(region=rng.choice(list("NESW"), ROWS), day=rng.choice(days, ROWS))
        data["id"] = "row " + data.index.astype(str)
    data.to_csv(path, index=False)


def measured(*command: str) -> tuple[float, int, str]:
    """Of a process of its own: the time, the peak resident memory, and the scale that it prints."""
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, *command], stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read()
        usage = os.wait4(process.pid, 0)[2]
    scale = re.search(r"Scale\s+(\S+)", output)[1]
    return time.perf_counter() - start, 1024 * usage.ru_maxrss, scale


def race(path: Path, columns: list[str]) -> list[str]:
    ours = "-m", "robust_xp", "fit", str(path), "y ~ " + " + ".join(columns)
    runs = [(measured("-c", PEER, str(path), *columns), measured(*ours)) for _ in range(REPEATS)]
    if len({run[2] for pair in runs for run in pair}) > 1:
        raise SystemExit("the scales differ")
    seconds, memory = ([min(pair[j][at] for pair in runs) for j in (0, 1)] for at in (0, 1))
    return [
        duration(seconds[0]),
        f"{duration(seconds[1])} (**{seconds[1] / seconds[0]:.2f}×**)",
        megabytes(memory[0]),
        f"{megabytes(memory[1])} (**{memory[1] / memory[0]:.2f}×**)",
    ]


def main() -> None:
    options, rows = arguments(__doc__).parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "long.csv"
        for name, extra in (("six columns of numbers", []), ("and three of text", ["region"])):
            # A child inherits the peak memory of this process, so another writes the file.
            script = f"from benchmarks.files import *; write(Path({str(path)!r}), {bool(extra)})"
            subprocess.run([sys.executable, "-c", script], check=True)
            rows.append([name, *race(path, NAMES + extra)])
    header = [
        "1,000,000 rows",
        "time with pandas",
        "`robust-xp fit`",
        "memory with pandas",
        "`robust-xp fit`",
    ]
    publish("files", table(header, rows), options.write)


if __name__ == "__main__":
    main()
