"""How long JAX keeps a user waiting, each time in a new process, beside another revision."""

import inspect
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
WITHOUT_ENGINES = "a6e2280"
"""The last release in which XLA ran every fit, and an MM fit always searched."""


def fit_mm(X: Any, y: Any, **options: Any) -> rxp.Fit:
    """Without the options that the revision in this process lacks."""
    known = "engine" in inspect.signature(rxp.fit_mm).parameters
    return rxp.fit_mm(X, y, **(options if known else {}))


def on_jax(n: int, levels: bool = False) -> list[Any]:
    X, y = contaminated(n, K, leverage=0)
    if levels:
        X[:, :5] = np.eye(6)[np.arange(n) % 6, 1:]
    return [jax.device_put(array) for array in (X, y)]


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    seconds, result = best_time(lambda: np.asarray(work()), 1)
    return seconds, result.tolist()


def direct() -> dict[str, Any]:
    data = on_jax(N)
    return {"a first direct fit": timed(lambda: fit_mm(*data).coef)}


def under_xla() -> dict[str, Any]:
    first, longer, levels = on_jax(N), on_jax(N + 7), on_jax(N, levels=True)
    return {
        name: timed(lambda data=data: fit_mm(*data, engine="xla").coef)
        for name, data in {
            'the same with `engine="xla"`': first,
            "then one with seven more rows": longer,
            "then one with a factor": levels,
        }.items()
    }


def from_the_cache() -> dict[str, Any]:
    data, name = on_jax(N), 'a first fit with `engine="xla"`, from the persistent cache'
    return {name: timed(lambda: fit_mm(*data, engine="xla").coef)}


def under_jit() -> dict[str, Any]:
    data, whole = on_jax(N), jax.jit(lambda X, y: fit_mm(X, y).stderr)
    return {"a first fit inside `jit`": timed(lambda: whole(*data))}


def without_search() -> dict[str, Any]:
    data, start = on_jax(N), np.ones(K + 1)
    warm = jax.jit(lambda X, y, start: fit_mm(X, y, start=start, trials=0).stderr)
    return {"the same with `start` and `trials=0`": timed(lambda: warm(*data, start))}


def gradient(name: str, **options: Any) -> dict[str, Any]:
    data = on_jax(N)
    slope = jax.jit(jax.grad(lambda X, y: fit_mm(X, y, **options).coef[1], argnums=1))
    return {name: timed(lambda: slope(*data))}


def compiled_gradient() -> dict[str, Any]:
    return gradient("a first gradient inside `jit`")


def gradient_of_callback() -> dict[str, Any]:
    return gradient('the same with `engine="numpy"`', engine="numpy")


KINDS = {
    kind.__name__: kind
    for kind in (
        *(direct, under_xla, from_the_cache),
        *(under_jit, without_search, compiled_gradient, gradient_of_callback),
    )
}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--against", default=WITHOUT_ENGINES, help="a git revision")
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
