"""How the passes over the rows use a GPU: emulated blocks and reads, and NVRTC's registers."""

import importlib
import sys
from typing import Any, NamedTuple

import numpy as np

import robust_xp as rxp

from .harness import DOCS, arguments, contaminated, publish, table

sys.path.append(str(DOCS.parent / "tests"))
cuda_emulator = importlib.import_module("cuda_emulator")

COLUMNS = (10, 20, 31, 32, 50, 100)


class Case(NamedTuple):
    rows: int
    columns: int
    weighted: bool
    """With weights and sandwich errors, which take other passes."""


CASES = [
    *(Case(rows=50_000, columns=k, weighted=False) for k in COLUMNS),
    *(Case(rows=50_000, columns=k, weighted=True) for k in (10, 31, 100)),
    Case(rows=1_000_000, columns=20, weighted=False),
]


def measured(case: Case) -> list[Any]:
    """The worst figures of `fit_m` and `fit_mm`, in float64 and float32."""
    import cupy

    data = contaminated(case.rows, case.columns, leverage=0)
    cuda_emulator.machine.watched_from = case.rows
    with cuda_emulator.recording() as record:
        for dtype in ("float64", "float32"):
            X, y = (cupy.asarray(array.astype(dtype)) for array in data)
            weights = cupy.asarray((1 + np.arange(case.rows) % 3).astype(dtype))
            options = {"weights": weights, "cov": "sandwich"} if case.weighted else {}
            for estimator in (rxp.fit_m, rxp.fit_mm):
                assert np.isfinite(estimator(X, y, **options).stderr.get()).all()
    passes = record.passes(case.rows)
    own = {event.source for event in record.of("kernel") if event.name.startswith("fused_")}
    resources = [cuda_emulator.resources(source) for source in own]
    return [
        f"{case.rows:,}×{case.columns}{', weights and sandwich' * case.weighted}",
        min(event.shape[0] for event in passes),
        max(event.sectors for event in passes),
        max(kernel.registers for kernel in resources),
        max(kernel.spilled for kernel in resources),
    ]


def main() -> None:
    options = arguments(__doc__).parse_args()
    if reason := cuda_emulator.obstacle():
        raise SystemExit(f"CuPy cannot be emulated: {reason}")
    cuda_emulator.install()
    header = ["data", "fewest blocks", "most sectors", "most registers", "bytes spilled"]
    publish("device-passes", table(header, map(measured, CASES)), options.write)


if __name__ == "__main__":
    main()
