"""The bootstrap's speed beside a loop over lmrob, its memory, and the cost of warm starts."""

import functools
import warnings

import numpy as np

import robust_xp as rxp

from . import peers
from .harness import (
    arguments,
    best_time,
    contaminated,
    duration,
    megabytes,
    peak_bytes,
    publish,
    table,
)

REPLICATES = 5000


def speed() -> str:
    X, y = contaminated(200, 5)
    picks = np.random.default_rng(0).integers(200, size=(REPLICATES, 200))
    peer = peers.in_r("lmrob", X[picks], y[picks], threads=(1,))
    expected = np.nanstd(peer.coef, axis=0, ddof=1)
    rows = [["loop over `lmrob.fit`", duration(peer.seconds), "", ""]]
    fit = rxp.fit_mm(X, y)
    for name, options, repeats in [
        ('`method="refit"`', {}, 3),
        ('`method="fast"`', {"method": "fast"}, 10),
        ("`full_search=True`", {"full_search": True}, 1),
    ]:
        work = functools.partial(rxp.bootstrap, fit, replicates=REPLICATES, **options)
        seconds, draws = best_time(work, repeats)
        gap = np.max(np.abs(draws.stderr / expected - 1))
        if gap > 0.15:
            raise SystemExit(f"{name}: standard errors {draws.stderr} against {expected}")
        rows.append([name, duration(seconds), f"**{peer.seconds / seconds:,.0f}×**", f"{gap:.1%}"])
    return table(
        ["5,000 replicates of 200×5", "time", "speed", "difference in standard errors"], rows
    )


def memory() -> str:
    of_fit, fit = best_time(functools.partial(rxp.fit_mm, *contaminated(100_000, 5)), 10)
    rows = []
    for method in ("refit", "fast"):
        work = functools.partial(rxp.bootstrap, fit, replicates=2000, method=method)
        seconds, _ = best_time(work, 1)
        share, peak = f"{seconds / 2000 / of_fit:.2f}", megabytes(peak_bytes(work))
        rows.append([f'`method="{method}"`', duration(seconds), share, peak])
    header = ["2,000 replicates of 100,000×5", "time", "a replicate, as a share of a fit"]
    return table([*header, "peak memory"], rows)


def warm_starts() -> str:
    rows = []
    for n, k in [(50, 5), (100, 10), (200, 5), (1000, 5)]:
        fits = [rxp.fit_s(*contaminated(n, k, seed)) for seed in range(4)]
        warm, full = (
            np.array([rxp.bootstrap(f, replicates=150, full_search=search).scale for f in fits])
            for search in (False, True)
        )
        shares = (np.mean(warm > full * (1 + margin)) for margin in (1e-6, 0.01))
        rows.append([f"{n:,}×{k}", *(f"{share:.1%}" for share in shares)])
    return table(["600 replicates of", "worse optimum", "scale over 1% larger"], rows)


def main() -> None:
    write = arguments(__doc__).parse_args().write
    warnings.simplefilter("ignore", rxp.FitWarning)
    publish("bootstrap", speed(), write)
    publish("bootstrap-memory", memory(), write)
    publish("warm-starts", warm_starts(), write)


if __name__ == "__main__":
    main()
