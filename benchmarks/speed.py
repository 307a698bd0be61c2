"""Time fit_mm and fit_m, with standard errors, beside their peers on the same data."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import robust_xp as rxp
from robust_xp._backends import double_precision, from_host, to_host

from . import peers
from .harness import (
    DOCS,
    arguments,
    best_time,
    contaminated,
    duration,
    machine,
    megabytes,
    peak_bytes,
    publish,
    table,
)

MM_SIZES = [(100, 5), (1000, 10), (10_000, 20), (20_000, 50), (100_000, 20), (1_000_000, 10)]
BATCH, BATCH_SIZES = 3000, [(100, 4), (30, 2)]
WIDE_SIZES = [(20_000, 100), (20_000, 300)]
M_SIZES = [(10_000, 20), (1_000_000, 10)]
TRIALS = [500, 5000, 50_000]


class Timing(NamedTuple):
    seconds: float
    scale: np.ndarray
    coef: np.ndarray
    stderr: np.ndarray


def timed(estimator: Callable[..., Any], backend: str, X: Any, y: Any, **options: Any) -> Timing:
    """The first call warms up, or compiles. Fetching the results waits for the device."""
    options |= {"engine": "xla"} if backend == "jax" else {}
    with double_precision(backend):
        data = from_host(X, backend), from_host(y, backend)

        def work() -> list[np.ndarray]:
            fit = estimator(*data, **options)
            return [to_host(part) for part in (fit.scale, fit.coef, fit.stderr)]

        work()
        seconds, results = best_time(work, repeats_for(X.size, 5))
    return Timing(seconds, *results)


def repeats_for(elements: int, least: int) -> int:
    return max(least, min(100, 200_000 // elements))


def disagreement(ours: Timing, peer: peers.PeerFit) -> float:
    """The largest difference of coefficients in standard errors, where the optimum is the same."""
    ratio = ours.scale / peer.scale
    if np.any(ratio > 1 + 1e-4):
        raise SystemExit(f"the peer found a smaller scale: ours is {np.max(ratio):.6f} times it")
    gap = np.max(np.abs(ours.coef - peer.coef) / ours.stderr, axis=-1)
    same = (ratio > 1 - 1e-4) & np.isfinite(gap)
    if np.mean(same) < 0.9 or np.max(gap[same]) > 0.01:
        raise SystemExit(f"the answers differ, by up to {np.max(gap):.2g} standard errors")
    return float(np.max(gap[same]))


def cells(timings: dict[str, Timing], peer: float) -> list[str]:
    return [f"{duration(t.seconds)} (**{peer / t.seconds:.3g}×**)" for t in timings.values()]


def mm_problems() -> Any:
    for n, k in MM_SIZES:
        yield f"{n:,}×{k}", *contaminated(n, k)
    for n, k in BATCH_SIZES:
        stack = [contaminated(n, k, seed) for seed in range(BATCH)]
        yield f"{BATCH:,} of {n}×{k}", *(np.stack(part) for part in zip(*stack, strict=True))


def time_mm(backends: list[str]) -> tuple[str, dict[str, dict[str, float]]]:
    rows, ratios = [], {}
    for name, X, y in mm_problems():
        peer = peers.in_r("lmrob", X, y, repeats_for(X.size, 1))
        timings = {backend: timed(rxp.fit_mm, backend, X, y) for backend in backends}
        gap = max(disagreement(timing, peer) for timing in timings.values())
        memory = megabytes(peak_bytes(lambda X=X, y=y: rxp.fit_mm(X, y)))
        rows.append(
            [name, duration(peer.seconds), *cells(timings, peer.seconds), f"{gap:.0e}", memory]
        )
        ratios[name] = {backend: peer.seconds / t.seconds for backend, t in timings.items()}
        print(*rows[-1], sep="   ", flush=True)
    header = ["n×k", "`lmrob.fit`", *backends, "largest difference", "numpy's peak memory"]
    return table(header, rows), ratios


def time_m(backends: list[str]) -> str:
    rows = []
    for n, k in M_SIZES:
        X, y = contaminated(n, k, leverage=0)
        repeats = 5 if n < 100_000 else 1
        rivals = [peers.in_statsmodels(X, y, repeats), peers.in_r("rlm", X, y, repeats)]
        timings = {backend: timed(rxp.fit_m, backend, X, y) for backend in backends}
        gap = max(disagreement(timing, peer) for timing in timings.values() for peer in rivals)
        seconds = [peer.seconds for peer in rivals]
        rows.append(
            [f"{n:,}×{k}", *map(duration, seconds), *cells(timings, min(seconds)), f"{gap:.0e}"]
        )
    return table(["n×k", "`RLM`", "`MASS::rlm`", *backends, "largest difference"], rows)


def time_restarts(backends: list[str]) -> str:
    X, y = contaminated(1000, 10)
    rates = (
        [
            f"{trials:,}",
            *(
                f"{trials / timed(rxp.fit_s, b, X, y, trials=trials).seconds:,.0f}"
                for b in backends
            ),
        ]
        for trials in TRIALS
    )
    return table(["`trials`", *backends], rates)


def time_floor() -> str:
    X, y = contaminated(1_000_000, 10)
    design = np.column_stack([np.ones(len(y)), X])
    floor, _ = best_time(lambda: np.linalg.solve(design.T @ design, y @ design), 10)
    ratio = timed(rxp.fit_mm, "numpy", X, y).seconds / floor
    return (
        f"At 1,000,000×10, least squares by normal equations takes {duration(floor)}, "
        f"and `fit_mm` on NumPy {ratio:.0f} times that."
    )


def time_wide() -> str:
    """lmrob would take hours here, so the peer is least squares and the check is the truth."""
    rows = []
    for n, k in WIDE_SIZES:
        X, y = contaminated(n, k)
        design = np.column_stack([np.ones(n), X])
        floor, _ = best_time(partial(np.linalg.lstsq, design, y), 3)
        seconds, fit = best_time(partial(rxp.fit_mm, X, y), 3)
        error = np.max(np.abs(fit.coef - 1))
        if error > 10 / np.sqrt(n):
            raise SystemExit(f"at {n:,}×{k}, a coefficient is {error:.2g} from the truth")
        rows.append([f"{n:,}×{k:,}", *map(duration, (floor, seconds)), f"{seconds / floor:.0f}"])
    return table(["n×k", "`numpy.linalg.lstsq`", "`fit_mm`", "ratio"], rows)


def plot(ratios: dict[str, dict[str, float]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(ratios))
    backends = list(next(iter(ratios.values())))
    height = 0.8 / len(backends)
    for turn, backend in enumerate(backends):
        values = [row[backend] for row in ratios.values()]
        bars = axes.barh(places + turn * height, values, height, label=backend)
        axes.bar_label(bars, fmt="%.3g×", padding=3, fontsize=8)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_yticks(places + 0.4 - height / 2, list(ratios))
    axes.set(xlabel="times as fast as lmrob.fit", title="fit_mm with standard errors", xmargin=0.1)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(DOCS / "images" / "speed.png", dpi=110)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument(
        "--backend",
        action="append",
        choices=["numpy", "jax", "cupy", "torch"],
        help="may be repeated; by default numpy and jax",
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore", rxp.FitWarning)  # The data have outliers on purpose.
    backends = options.backend or ["numpy", "jax"]
    for backend in backends:
        try:
            from_host([0.0], backend)
        except (ImportError, RuntimeError) as error:
            raise SystemExit(str(error)) from None
    packages = ["numpy", *["jax"] * ("jax" in backends), "statsmodels"]
    publish("machine", f"{machine(*packages)}; {peers.r_versions()}.", options.write)
    text, ratios = time_mm(backends)
    publish("mm", text, options.write)
    publish("floor", time_floor(), options.write)
    publish("wide", time_wide(), options.write)
    publish("m", time_m(backends), options.write)
    publish("restarts", time_restarts(backends), options.write)
    if options.write:
        plot(ratios)


if __name__ == "__main__":
    main()
