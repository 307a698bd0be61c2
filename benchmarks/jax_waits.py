"""How long JAX keeps a user waiting, each time in a new process, beside another revision."""

import json
import statistics
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import robust_xp as rxp

from .harness import (
    DOCS,
    FIRST_RELEASE,
    arguments,
    best_time,
    checked_out,
    contaminated,
    duration,
    in_new_process,
    publish,
    table,
)

N, K = 1000, 10
REPEATS = 3


def on_jax(n: int, levels: bool = False) -> list[Any]:
    X, y = contaminated(n, K, leverage=0)
    if levels:
        X[:, :5] = np.eye(6)[np.arange(n) % 6, 1:]
    return [jax.device_put(array) for array in (X, y)]


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    seconds, result = best_time(lambda: np.asarray(work()), 1)
    return seconds, result.tolist()


def session() -> dict[str, Any]:
    first, longer, fits = on_jax(N), on_jax(N + 7), []

    def coef(data: list[Any]) -> Any:
        fits.append(rxp.fit_mm(*data))
        return fits[-1].coef

    return {
        "a first fit": timed(lambda: coef(first)),
        "then one with seven more rows": timed(lambda: coef(longer)),
        "then `summary()`": timed(lambda: fits[0].summary().to_frame()["stderr"]),
        "then a gradient": gradient()["a gradient, with no fit before it"],
    }


def gradient() -> dict[str, Any]:
    X, y = on_jax(N)
    slope = jax.grad(lambda y: rxp.fit_mm(X, y).coef[1])
    return {"a gradient, with no fit before it": timed(lambda: slope(y))}


def with_levels() -> dict[str, Any]:
    data = on_jax(N, levels=True)
    return {"a first fit, with a factor": timed(lambda: rxp.fit_mm(*data).coef)}


def under_jit() -> dict[str, Any]:
    data, whole = on_jax(N), jax.jit(lambda X, y: rxp.fit_mm(X, y).stderr)
    return {"a first fit inside `jit`": timed(lambda: whole(*data))}


def from_the_cache() -> dict[str, Any]:
    data = on_jax(N)
    return {"a first fit, from the persistent cache": timed(lambda: rxp.fit_mm(*data).coef)}


KINDS = {
    kind.__name__: kind for kind in (session, with_levels, gradient, under_jit, from_the_cache)
}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--against", default=FIRST_RELEASE, help="a git revision")
    parser.add_argument("--measure", nargs=2, metavar=("KIND", "CACHE"), help="in this process")
    options = parser.parse_args()
    if options.measure:
        kind, cache = options.measure
        warnings.simplefilter("ignore", rxp.FitWarning)
        jax.config.update("jax_enable_x64", True)
        if kind == "from_the_cache":
            jax.config.update("jax_compilation_cache_dir", cache)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        print(json.dumps(KINDS[kind]()))
        return
    rows = []
    with checked_out(options.against) as other, tempfile.TemporaryDirectory() as cache:
        for kind in KINDS:
            turns = [
                [in_new_process(__spec__.name, at, kind, cache) for at in (DOCS.parent, other)]
                for _ in range(REPEATS + (kind == "from_the_cache"))
            ][-REPEATS:]
            for name in turns[0][0]:
                pairs = [(ours[name], theirs[name]) for ours, theirs in turns]
                np.testing.assert_allclose(pairs[0][0][1], pairs[0][1][1], rtol=1e-5, atol=1e-8)
                seconds = statistics.median(ours[0] for ours, _ in pairs)
                share = statistics.median(ours[0] / theirs[0] for ours, theirs in pairs)
                rows.append([name, duration(seconds), f"{share:.2f}"])
    publish("jax-waits", table([f"`fit_mm`, {N:,}×{K}", "wait", "share"], rows), options.write)


if __name__ == "__main__":
    main()
