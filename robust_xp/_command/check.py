"""`robust-xp check`: the reference fits, on every array library and device of this machine."""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from robust_xp import datasets
from robust_xp._backends import LibraryArray, backend_of, devices, to_host
from robust_xp._backends.devices import Device
from robust_xp._command import timing
from robust_xp._interface.bootstrapping import bootstrap
from robust_xp._interface.estimators import fit_m, fit_mm

Put = Callable[[Any], LibraryArray]
"""Copies a NumPy array to the device that is being checked."""

_FLOAT32_TOLERANCE = 1e-3
_fit_m, _fit_mm = (functools.partial(timing.on_own_library, own) for own in (fit_m, fit_mm))

# Coefficients and scale from lmrob of R's robustbase 0.95, at the default constants of fit_mm.
_LMROB = {
    "salinity": [18.393226344, 0.7104897695, -0.17771679845, -0.62732556906, 0.99998728455],
    "stackloss": [-41.523407533, 0.93885349816, 0.57946185886, -0.11292120176, 1.9123457286],
    "hbk": [-0.18962084429, 0.085275580099, 0.041013696695, -0.053714430216, 0.78917065428],
}
# Coefficients, standard errors and scale on stackloss, as SAS PROC ROBUSTREG prints them.
_SAS = [-42.2854, 0.9276, 0.6507, -0.1123, 9.5045, 0.1077, 0.2940, 0.1249, 2.2819]


@functools.cache
def _table(name: str) -> Any:
    return datasets.load(name).to_numpy(dtype=float)


def _mm_on_classics(put: Put) -> list[LibraryArray]:
    # As one batch, filled up with missing rows, the three sets cost JAX a single compilation.
    tables = [_table(name) for name in _LMROB]
    batch = np.full((len(tables), max(map(len, tables)), tables[0].shape[1]), np.nan)
    for member, table in zip(batch, tables, strict=True):
        member[: len(table)] = table
    fit = _fit_mm(put(batch[..., 1:]), put(batch[..., 0]), missing="drop")
    return [fit.coef, fit.scale]


def _m_on_stackloss(put: Put) -> list[LibraryArray]:
    fit = _fit_m(put(_table("stackloss")[:, 1:]), put(_table("stackloss")[:, 0]))
    return [fit.coef, fit.stderr, fit.scale]


def _mm_on_many_rows(put: Put) -> list[LibraryArray]:
    X, y = timing.simulated(100_000, 5)
    fit = _fit_mm(put(X), put(y), cov="cluster", groups=put(np.arange(len(y)) % 500))
    return [fit.coef, fit.scale, fit.zvalues, fit.stats.rw2]


def _bootstrap(put: Put) -> list[LibraryArray]:
    X, y = timing.simulated(200, 3)
    draws = bootstrap(_fit_mm(put(X), put(y)), replicates=200, progress=False)
    return [draws.stderr, draws.conf_int()]


@dataclass(frozen=True)
class Case:
    title: str
    meaning: str
    compute: Callable[[Put], list[LibraryArray]]
    tolerance: float
    """For float64."""
    published: Any = None
    """Without published values, those of NumPy in float64 are expected."""


CASES = (
    Case(
        title="lmrob",
        meaning="MM on salinity, stackloss and hbk, against R's lmrob",
        compute=_mm_on_classics,
        tolerance=1e-5,
        published=[c for row in _LMROB.values() for c in row[:-1]]
        + [row[-1] for row in _LMROB.values()],
    ),
    Case(
        title="SAS",
        meaning="M on stackloss, against the four decimals of SAS",
        compute=_m_on_stackloss,
        tolerance=1e-4,
        published=_SAS,
    ),
    Case(
        title="large",
        meaning="MM with clusters on 100,000 rows, against NumPy",
        compute=_mm_on_many_rows,
        tolerance=1e-6,
    ),
    Case(
        title="bootstrap",
        meaning="200 refits of an MM fit, against NumPy",
        compute=_bootstrap,
        tolerance=1e-6,
    ),
)


class _Trial(NamedTuple):
    error: float
    first_seconds: float
    again_seconds: float


def _flat(arrays: list[LibraryArray]) -> Any:
    return np.concatenate([np.ravel(to_host(array)) for array in arrays])


def _run_twice(case: Case, device: Device, dtype: str, expected: Any) -> _Trial:
    def put(values: Any) -> LibraryArray:
        return device.put(values.astype(dtype) if values.dtype.kind == "f" else values)

    like, errors, seconds = put(np.zeros(1)), [], []
    for _ in range(2):
        start = time.perf_counter()
        arrays = case.compute(put)
        found = _flat(arrays)  # Waits for the device, so the clock covers its work.
        seconds.append(time.perf_counter() - start)
        for array in arrays:
            same_device = backend_of(array) is backend_of(like) and array.device == like.device
            if not same_device or array.dtype != like.dtype:
                raise TypeError(f"a result came back as {array.dtype} on {array.device}")
        errors.append(np.abs(found - expected) / (1 + np.abs(expected)))
    return _Trial(error=float(np.max(errors)), first_seconds=seconds[0], again_seconds=seconds[1])


def _applies(case: Case, device: Device, dtype: str) -> bool:
    """JAX would compile each further fit for seconds, and NumPy cannot be its own reference."""
    is_reference = (device.library, dtype) == ("numpy", "float64")
    return case.published is not None or not (is_reference or device.library == "jax")


def _check(
    device: Device, dtype: str, expected: Callable[[Case], Any]
) -> tuple[list[str], list[str]]:
    """The cells of one row of the table, and a sentence for each failure."""
    cells, failures, trials = [], [], []
    for case in CASES:
        if not _applies(case, device, dtype):
            cells.append("-")
            continue
        where = f"{device.library} on {device.label}, {dtype}, {case.title}"
        try:
            with device.full_precision():
                trial = _run_twice(case, device, dtype, expected(case))
        except Exception as error:  # A broken install can raise anything; the rest must still run.
            cells.append("error")
            failures.append(timing.failure_from(where, error))
            continue
        trials.append(trial)
        cells.append(f"{trial.error:.0e}")
        tolerance = case.tolerance if dtype == "float64" else _FLOAT32_TOLERANCE
        if not trial.error <= tolerance:
            failures.append(f"{where}: off by {trial.error:.1e}, where {tolerance:.0e} is allowed")
    first, again = sum(t.first_seconds for t in trials), sum(t.again_seconds for t in trials)
    return [*cells, f"{first:.2f} s", f"{again:.2f} s", "FAILED" if failures else "ok"], failures


def run() -> int:
    """Print the table a row at a time. The status is 1 if any fit disagrees or fails."""
    found = [(name, item) for name in devices.LIBRARIES for item in devices.find_devices(name)]
    usable = [item for _, item in found if isinstance(item, Device)]
    width = max((len(device.label) for device in usable), default=0)

    def show(library: str, label: str, dtype: str, *cells: str) -> None:
        right = "".join(f"{cell:>10}" for cell in cells[:-1])
        print(f"{library:<9}{label:<{max(width, 6) + 2}}{dtype:<7}{right}  {cells[-1]}", flush=True)

    references: dict[str, Any] = {}

    def expected(case: Case) -> Any:
        if case.published is not None:
            return np.array(case.published)
        if case.title not in references:
            references[case.title] = _flat(case.compute(np.array))
        return references[case.title]

    show("library", "device", "dtype", *(case.title for case in CASES), "first", "again", "result")
    failures = []
    for device in usable:
        for dtype in device.precisions:
            cells, failed = _check(device, dtype, expected)
            show(device.library, device.label, dtype, *cells)
            failures += failed

    print("\nEach figure is the largest |found - expected| / (1 + |expected|).")
    for case in CASES:
        print(f"  {case.title:<11}{case.meaning}")
    print("  first      the row's fits, with any compilation; again: the same fits once more\n")
    failures += timing.report([device for device in usable if device.is_accelerator])
    for name, item in found:
        if isinstance(item, str):
            print(f"{name}: {item}")
    for failure in failures:
        print(f"FAILED: {failure}")
    count = len(failures)
    print(f"{count} check{'s' * (count > 1)} failed." if count else "All fits that ran agree.")
    return int(count > 0)
