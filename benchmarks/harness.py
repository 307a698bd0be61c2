"""Data, clocks and tables that the benchmarks share."""

import argparse
import json
import os
import platform
import re
import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

DOCS = Path(__file__).parent.parent / "docs"


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--write", action="store_true", help="put the results into docs/")
    return parser


def in_new_process(module: str, *arguments: str) -> Any:
    """The JSON that a benchmark prints for `--measure`, in a process with nothing compiled yet."""
    command = [sys.executable, "-m", module, "--measure", *arguments]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, cwd=DOCS.parent)
    return json.loads(done.stdout)


def contaminated(n: int, k: int, seed: Any = 0, leverage: float = 10.0) -> tuple[np.ndarray, ...]:
    """y = 1 + Σx + noise. A tenth of the rows are moved by `leverage` in x₁ and by 30 in y."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, k))
    y = 1 + X.sum(axis=1) + rng.standard_normal(n)
    bad = rng.permutation(n)[: n // 10]
    X[bad, 0] += leverage
    y[bad] += 30
    return X, y


def best_time(work: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The least time, which is the one least disturbed by the rest of the machine."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def peak_bytes(work: Callable[[], Any]) -> int:
    """The most memory that NumPy and Python held at once, beyond what they held before."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def megabytes(size: float) -> str:
    return f"{size / 1e6:,.0f} MB" if size >= 1e7 else f"{size / 1e6:.1f} MB"


def machine(*packages: str) -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    parts = [f"{os.cpu_count()} cores of {named[1] if named else platform.processor()}"]
    parts += [f"Python {platform.python_version()}", *(f"{p} {version(p)}" for p in packages)]
    return ", ".join(parts)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish_parts(
    description: str | None, prefix: str, parts: dict[str, Callable[[], str]]
) -> None:
    """The command line of a benchmark whose parts each give one result."""
    from robust_xp import FitWarning  # The harness itself does not load the package.

    parser = arguments(description)
    parser.add_argument("--part", action="append", choices=parts, help="by default, all")
    options = parser.parse_args()
    warnings.simplefilter("ignore", FitWarning)
    for name in options.part or parts:
        publish(f"{prefix}-{name}", parts[name](), options.write)


def publish(name: str, text: str, write: bool) -> None:
    """Print a result and, if asked, replace the one of that name in docs/benchmarks.md."""
    print(f"\n{text}\n", flush=True)
    if write:
        page = DOCS / "benchmarks.md"
        opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
        before, _, rest = page.read_text(encoding="utf-8").partition(opening)
        after = rest.split(closing)[1]
        page.write_text(f"{before}{opening}\n{text}\n{closing}{after}", encoding="utf-8")
