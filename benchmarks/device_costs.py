"""What a fit asks of a GPU: launches, waits, kernels and bytes, counted on a CPU."""

import importlib
import json
import sys
import time
from collections import Counter
from typing import Any
from unittest.mock import patch

import numpy as np

import robust_xp as rxp
from robust_xp._backends import double_precision

from .harness import DOCS, arguments, contaminated, in_new_process, publish, table

sys.path.append(str(DOCS.parent / "tests"))
cuda_emulator = importlib.import_module("cuda_emulator")


def refits(X: Any, y: Any) -> Any:
    return rxp.bootstrap(rxp.fit_mm(X, y), replicates=1000)


CALLS = {
    "`fit_mm`, 1,000×10": (rxp.fit_mm, 1000, 10),
    "`fit_mm`, 200,000×10": (rxp.fit_mm, 200_000, 10),
    "`fit_m`, 200,000×10": (rxp.fit_m, 200_000, 10),
    "a fit and 1,000 refits of 200×5": (refits, 200, 5),
    "`fit_mm`, 10,000,000×20": (rxp.fit_mm, 10_000_000, 20),
}


def measured(name: str) -> dict[str, float]:
    cuda_emulator.install()
    import cupy

    work, n, k = CALLS[name]
    data = contaminated(n, k, leverage=0)
    on_device = [cupy.asarray(array) for array in data]
    with cuda_emulator.recording() as record:
        stderr = work(*on_device).stderr
    np.testing.assert_allclose(stderr.get(), work(*data).stderr, rtol=1e-3)
    found = {"launches": record.launches, "waits": record.waits, "kernels": len(record.sources)}
    found["GB moved"] = round(record.bytes_moved / 1e9, 2 if n < 10**6 else None)
    if name == next(iter(CALLS)):
        start = time.perf_counter()
        for source in record.sources:
            cuda_emulator.compile_with_nvrtc(source)
        found["seconds"] = time.perf_counter() - start
    return found


def loop_tests_on_jax(estimator: Any) -> tuple[int, int]:
    """How often a direct fit tests whether a loop goes on: in open loops, and in counted ones.

    On a GPU, XLA fetches the answer for an open loop, and knows it for a counted one.
    """
    import jax
    from jax import lax

    tests: Counter[str] = Counter()
    open_loop, counted_loop = lax.while_loop, lax.fori_loop

    def noted(kind: str, function: Any) -> Any:
        def call(*state: Any) -> Any:
            jax.debug.callback(lambda: tests.update([kind]))
            return function(*state)

        return call

    with (
        patch.object(lax, "while_loop", lambda go, *rest: open_loop(noted("open", go), *rest)),
        patch.object(
            lax, "fori_loop", lambda a, b, step, c: counted_loop(a, b, noted("counted", step), c)
        ),
        double_precision("jax"),
    ):
        data = contaminated(1000, 10, leverage=0)
        stderr = estimator(*jax.device_put(data), engine="xla").stderr
        jax.effects_barrier()
    np.testing.assert_allclose(stderr, estimator(*data).stderr, rtol=1e-6)
    return tests["open"], tests["counted"]


def waits_on_jax() -> str:
    rows = (
        [f"`{own.__name__}`, 1,000×10", *(f"{count:,}" for count in loop_tests_on_jax(own))]
        for own in (rxp.fit_m, rxp.fit_mm)
    )
    return table(["a direct call on JAX", "waits in loops", "iterations without a wait"], rows)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--measure", choices=CALLS, help="one call, in this process")
    parser.add_argument("--jax-only", action="store_true", help="leave out CuPy")
    options = parser.parse_args()
    if not options.measure:
        publish("device-jax", waits_on_jax(), options.write)
    if options.jax_only:
        return
    if reason := cuda_emulator.obstacle():
        raise SystemExit(f"CuPy cannot be emulated: {reason}")
    if options.measure:
        print(json.dumps(measured(options.measure)))
        return
    found = {name: in_new_process(__spec__.name, name) for name in CALLS}
    keys = "launches", "waits", "kernels", "GB moved"
    rows = ([name, *(f"{counts[key]:,}" for key in keys)] for name, counts in found.items())
    seconds = next(iter(found.values()))["seconds"]
    note = f"NVRTC compiles the kernels of the first call in {seconds:.0f} s."
    publish("device", f"{table(['call', *keys], rows)}\n\n{note}", options.write)


if __name__ == "__main__":
    main()
