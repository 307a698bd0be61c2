"""How long JAX keeps a user waiting, each time in a new process."""

import json
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import robust_xp as rxp

from .harness import arguments, best_time, contaminated, duration, in_new_process, publish, table

N, K = 1000, 10


def on_jax(n: int, levels: bool = False) -> list[Any]:
    X, y = contaminated(n, K, leverage=0)
    if levels:
        X[:, :5] = np.eye(6)[np.arange(n) % 6, 1:]
    return [jax.device_put(array) for array in (X, y)]


def timed(work: Callable[[], Any]) -> float:
    """Seconds until the result is on the host."""
    seconds, _ = best_time(lambda: np.asarray(work()), 1)
    return seconds


def direct() -> dict[str, float]:
    data = on_jax(N)
    return {"a first direct fit": timed(lambda: rxp.fit_mm(*data).coef)}


def under_xla() -> dict[str, float]:
    first, longer, levels = on_jax(N), on_jax(N + 7), on_jax(N, levels=True)
    return {
        name: timed(lambda data=data: rxp.fit_mm(*data, engine="xla").coef)
        for name, data in {
            'the same with `engine="xla"`': first,
            "then one with seven more rows": longer,
            "then one with a factor": levels,
        }.items()
    }


def from_the_cache() -> dict[str, float]:
    data, name = on_jax(N), 'a first fit with `engine="xla"`, from the persistent cache'
    return {name: timed(lambda: rxp.fit_mm(*data, engine="xla").coef)}


def under_jit() -> dict[str, float]:
    data, whole = on_jax(N), jax.jit(lambda X, y: rxp.fit_mm(X, y).stderr)
    return {"a first fit inside `jit`": timed(lambda: whole(*data))}


def m_under_jit() -> dict[str, float]:
    data, whole = on_jax(N), jax.jit(lambda X, y: rxp.fit_m(X, y).stderr)
    return {"a first `fit_m` inside `jit`": timed(lambda: whole(*data))}


def without_search() -> dict[str, float]:
    data, start = on_jax(N), np.ones(K + 1)
    warm = jax.jit(lambda X, y, start: rxp.fit_mm(X, y, start=start, trials=0).stderr)
    return {"the same with `start` and `trials=0`": timed(lambda: warm(*data, start))}


def gradient(name: str, **options: Any) -> dict[str, float]:
    data = on_jax(N)
    slope = jax.jit(jax.grad(lambda X, y: rxp.fit_mm(X, y, **options).coef[1], argnums=1))
    return {name: timed(lambda: slope(*data))}


def compiled_gradient() -> dict[str, float]:
    return gradient("a first gradient inside `jit`")


def gradient_of_callback() -> dict[str, float]:
    return gradient('the same with `engine="numpy"`', engine="numpy")


KINDS = {
    kind.__name__: kind
    for kind in (
        *(direct, under_xla, from_the_cache),
        *(under_jit, without_search, compiled_gradient, gradient_of_callback, m_under_jit),
    )
}


def main() -> None:
    parser = arguments(__doc__)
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
    with tempfile.TemporaryDirectory() as cache:
        in_new_process(__spec__.name, "from_the_cache", cache)  # This run fills the cache.
        for kind in KINDS:
            waits = in_new_process(__spec__.name, kind, cache)
            rows += [[name, duration(seconds)] for name, seconds in waits.items()]
    publish("jax-waits", table([f"`fit_mm`, {N:,}×{K}", "wait"], rows), options.write)


if __name__ == "__main__":
    main()
