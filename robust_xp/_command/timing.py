"""The timing of `robust-xp check`: each GPU against NumPy, as text to paste into a report."""

import importlib
import os
import platform
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from robust_xp._backends import LibraryArray, backend_of, to_host
from robust_xp._backends.devices import Device
from robust_xp._common.status import FitWarning
from robust_xp._interface.bootstrapping import bootstrap
from robust_xp._interface.estimators import fit_mm

_REPEATS = 3
_STDERR_TOLERANCE = 0.01
"""A few replicates may reach other optima on another device, which moves their spread a little."""


def on_own_library(
    estimator: Callable[..., Any], X: LibraryArray, y: LibraryArray, **options: Any
) -> Any:
    """A direct call on JAX's CPU device would otherwise run on NumPy, and check nothing."""
    return estimator(X, y, engine="xla" if backend_of(X).programs.compiles else None, **options)


def simulated(n: int, k: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, k))
    y = 1 + X.sum(axis=1) + rng.normal(size=n)
    X[::10, 0] += 5
    y[::10] -= 15
    return X, y


class Timing(NamedTuple):
    first_seconds: float
    """With any compilation."""
    again_seconds: float
    """The best of the next few calls."""
    stderr: np.ndarray


@dataclass(frozen=True)
class Workload:
    rows: int
    columns: int
    replicates: int = 0

    @property
    def title(self) -> str:
        refits = f", {self.replicates:,} refits" if self.replicates else ""
        return f"fit_mm {self.rows:,} x {self.columns}{refits}"

    def timed(self, put: Callable[[Any], LibraryArray], dtype: str) -> Timing:
        X, y = (put(values.astype(dtype)) for values in simulated(self.rows, self.columns))
        seconds = []
        for _ in range(1 + _REPEATS):
            start = time.perf_counter()
            with warnings.catch_warnings(action="ignore", category=FitWarning):
                found: Any = on_own_library(fit_mm, X, y, progress=False)
                if self.replicates:
                    found = bootstrap(found, replicates=self.replicates, progress=False)
            stderr = to_host(found.stderr)  # Waits for the device, so the clock covers its work.
            seconds.append(time.perf_counter() - start)
        return Timing(first_seconds=seconds[0], again_seconds=min(seconds[1:]), stderr=stderr)


TASKS = (
    Workload(rows=1000, columns=10),
    Workload(rows=1_000_000, columns=10),
    Workload(rows=200, columns=5, replicates=5000),
)


def failure_from(where: str, error: Exception) -> str:
    return f"{where}: {type(error).__name__}: {' '.join(str(error).split())}"


def _version(name: str) -> str:
    return f"{name} {importlib.import_module(name).__version__}"


def report(devices: list[Device]) -> list[str]:
    """Print the times. Returns a sentence for each answer that is not NumPy's."""
    if not devices:
        print("No GPU was found to time against NumPy.\n")
        return []
    print(
        f"Times in ms. {_version('robust_xp')}, {_version('numpy')}, Python "
        f"{platform.python_version()}, {os.cpu_count()} {platform.machine()} cores"
    )
    on_host = {task: task.timed(np.array, "float64") for task in TASKS}
    failures = []
    for device in devices:
        dtype = device.precisions[0]
        parts = f"{_version(device.library)} on {device.label}", device.driver, dtype
        print(f"  {', '.join(filter(None, parts))}")
        print(f"  {'':<32}{'NumPy':>10}{'first':>10}{'again':>10}{'speed':>10}")
        for task, reference in on_host.items():
            where = f"{device.library} on {device.label}, timing {task.title}"
            try:
                with device.full_precision():
                    found = task.timed(device.put, dtype)
            except Exception as error:  # A broken install can raise anything.
                failures.append(failure_from(where, error))
                continue
            seconds = reference.again_seconds, found.first_seconds, found.again_seconds
            times = "".join(f"{1000 * own:>10.1f}" for own in seconds)
            speed = reference.again_seconds / found.again_seconds
            print(f"  {task.title:<32}{times}{speed:>9.2f}x", flush=True)
            if not np.allclose(found.stderr, reference.stderr, rtol=_STDERR_TOLERANCE, atol=0):
                failures.append(f"{where}: the standard errors are not NumPy's")
    print()
    return failures
