"""Absorbed effects and groups: their speed, stability, coverage of intervals, and breakdown."""

import functools
import itertools
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

import robust_xp as rxp

from . import peers, real_panels, weak_links
from .coverage import JACKKNIFE, percent, quiet_on_one_thread
from .harness import best_time, duration, megabytes, peak_bytes, publish_parts, table

SETS, REFIT_SETS, REPLICATES = 2000, 400, 199
ONE_SIDED_SETS = 200
ROWS = (2, 4, 10)


def panels(
    sets: int,
    levels: int,
    rows: int,
    periods: int,
    share: float,
    shift: float = 5,
    off: float = 15,
    evenly: bool = False,
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """y = x₁ + x₂ + x₃ + effects + noise, where each x goes with the effects.

    Bad rows are moved by `shift` in x₁, and lie `off` below the plane. They are at random rows,
    or `evenly` over the levels, where they spoil the most differences.
    """
    rng, n = np.random.default_rng([levels, rows, periods]), levels * rows
    places = rng.permutation(n)
    factors = [places // rows, *[rng.integers(0, max(periods, 1), n)] * (periods > 0)]
    effects = sum(2 * rng.standard_normal((sets, own.max() + 1))[:, own] for own in factors)
    X = rng.standard_normal((sets, n, 3)) + 0.5 * effects[..., None]
    y = X.sum(axis=-1) + effects + rng.standard_normal((sets, n))
    draw = rng.random((sets, n)) + evenly * (places % rows)
    bad = draw <= np.sort(draw)[:, int(share * n) - 1, None] if share else draw < 0
    X[..., 0] += shift * bad
    return X, y + (shift - off) * bad, factors


def _timed_panel(firms: int) -> list[str]:
    import pyfixest

    (X,), (y,), (firm, year) = panels(1, firms, 10, 12, 0.1)
    frame = pd.DataFrame(X, columns=list("abc")).assign(y=y, firm=firm, year=year)
    absorbed, repeats = functools.partial(rxp.fit_mm, X, y, absorb=[firm, year]), 2 + (firms < 1e6)
    plain, _ = best_time(lambda: rxp.fit_mm(X, y), repeats + 2)
    seconds, fit = best_time(absorbed, repeats)
    floor, least_squares = best_time(
        lambda: pyfixest.feols("y ~ a + b + c | firm + year", frame, vcov={"CRV1": "firm"}), repeats
    )
    if (abs(fit.coef - 1) > 4 * fit.stderr).any():
        raise SystemExit(f"the slopes are {fit.coef}, and not one")
    if firms <= 100_000:
        limit = rxp.fit_m(X, y, absorb=[firm, year], loss="huber", tuning=1e9, small_sample=True)
        np.testing.assert_allclose(limit.coef, least_squares.coef(), rtol=1e-6)
        np.testing.assert_allclose(limit.stderr, least_squares.se(), rtol=1e-3)
    ratios = (
        f"**{seconds / plain:.0f}×** ({duration(plain)})",
        f"{seconds / floor:.1f}× ({duration(floor)})",
    )
    slopes = f"{fit.coef[0]:.3f} / {least_squares.coef().iloc[0]:.3f}"
    size = f"{len(y):,} rows, {firms:,} firms"
    return [size, duration(seconds), *ratios, slopes, megabytes(peak_bytes(absorbed))]


def speed() -> str:
    header = ["", "time", "over plain `fit_mm`", "over pyfixest", "first slope, MM / pyfixest"]
    return table([*header, "peak memory"], map(_timed_panel, (10_000, 100_000, 1_000_000)))


def groups() -> str:
    rng = np.random.default_rng(0)
    gene = rng.permutation(np.repeat(np.arange(1000), rng.integers(15, 61, 1000)))
    frame = pd.DataFrame(rng.standard_normal((len(gene), 2)), columns=["a", "b"]).assign(gene=gene)
    noise = rng.standard_normal(len(gene)) + 10 * (rng.random(len(gene)) < 0.1)
    frame["y"] = frame.a + frame.b + noise
    seconds, fit = best_time(lambda: rxp.fit("y ~ a + b", frame, by="gene"), 3)
    start, parts = time.perf_counter(), [part for _, part in frame.groupby("gene")]
    ours = [rxp.fit("y ~ a + b", part) for part in parts]
    loop = time.perf_counter() - start
    theirs = peers.each_in_r(
        "lmrob", [(p[["a", "b"]].to_numpy(), p.y.to_numpy()) for p in parts], 1
    )
    rows = [['`by="gene"`', duration(seconds), "", ""]]
    for name, taken, fits, tolerance in [
        ("loop over `rxp.fit`", loop, ours, 1e-8),
        ("loop over `lmrob.fit`", sum(own.seconds for own in theirs), theirs, 1e-3),
    ]:
        same = (abs(np.array([own.coef for own in fits]) - fit.coef) < tolerance).all(axis=1)
        agreement = f"{same.sum():,}, to {tolerance:g}"
        rows.append([name, duration(taken), f"**{taken / seconds:.1f}×**", agreement])
    return table(
        ["1,000 groups of 15 to 60 rows", "time", "`by` is faster", "same coefficients"], rows
    )


def _covers(intervals: np.ndarray) -> str:
    return percent((intervals[:, 0, 0] <= 1) & (intervals[:, 0, 1] >= 1))


def _fit(X: np.ndarray, y: np.ndarray, factors: list[np.ndarray], **options: Any) -> rxp.Fit:
    return rxp.fit_mm(X, y, absorb=factors, trials=100, compare=2, **options)


def _coverage_cell(case: tuple[int, int, float]) -> list[Any]:
    rows, factors, share = case
    many, (X, y, few) = (
        panels(SETS, levels, rows, (factors - 1) * levels // 10, share) for levels in (200, 50)
    )
    fit, some = _fit(*many), _fit(X[:REFIT_SETS], y[:REFIT_SETS], few)
    fits = [fit, rxp.bootstrap(fit, method="fast", replicates=REPLICATES)]
    fits += [
        _fit(X, y, few),
        _fit(X, y, few, **JACKKNIFE),
        rxp.bootstrap(some, replicates=REPLICATES),
    ]
    covered = (_covers(own.conf_int()) for own in fits)
    return [rows, factors, f"{share:.0%}", f"{fit.scale.mean():.2f}", *covered]


def _breakdown_cell(case: tuple[float, float, float, bool]) -> list[str]:
    designs = [(rows, 0) for rows in ROWS] + [(4, 12), (4, 250)]
    fits = (_fit(*panels(100, 1000 // rows, rows, periods, *case)) for rows, periods in designs)
    lost = (f"{np.mean(abs(fit.coef[:, 0] - 1) > 0.5):.0%}" for fit in fits)
    return ["{:.0%}, {} out and {} off".format(*case) + ", evenly" * case[-1], *lost]


def coverage() -> str:
    header = [
        "rows per level",
        "factors",
        "bad rows",
        "scale",
        "200 levels: default",
        "fast bootstrap",
    ]
    header += ["50 levels: default", "jackknife, t", "refit bootstrap"]
    with ProcessPoolExecutor(2, initializer=quiet_on_one_thread) as pool:
        return table(header, pool.map(_coverage_cell, itertools.product(ROWS, (1, 2), (0, 0.1))))


def breakdown() -> str:
    cases = [(share, 10, 50, False) for share in (0.2, 0.3, 0.4)]
    cases += [(share, 3, 50, True) for share in (0.15, 0.2, 0.25, 0.3)]
    cases += [(share, 10, 10, False) for share in (0.1, 0.15, 0.2)]
    header = ["bad rows", "2 rows per level", "4", "10", "4, and 12 periods", "4, in both factors"]
    with ProcessPoolExecutor(2, initializer=quiet_on_one_thread) as pool:
        return table(header, pool.map(_breakdown_cell, cases))


def _one_sided_cell(case: tuple[int, int, int]) -> list[str]:
    """The slope is zero, but for 14% of rows near x = 2 that lie six scales too high."""
    (levels, rows, factors), rng = case, np.random.default_rng(case)
    codes = np.indices((levels, rows)).reshape(2, -1)[:factors]
    shape = ONE_SIDED_SETS, levels * rows
    bad = rng.random(shape).argsort(axis=1) < 0.14 * shape[1]
    x = np.where(bad, rng.normal(2, 0.5, shape), rng.standard_normal(shape))
    y = rng.standard_normal(shape) + 6 * bad
    y += sum(rng.standard_normal((len(y), own.max() + 1))[:, own] for own in codes)
    dummies = np.hstack([np.eye(own.max() + 1)[own, 1:] for own in codes])
    slopes = (
        rxp.fit_mm(x[..., None], y, absorb=list(codes)).coef[:, 0],
        [rxp.fit_mm(np.c_[own, dummies], its_y).coef[1] for own, its_y in zip(x, y, strict=True)],
    )
    return [*map(str, case), *(f"{np.mean(np.abs(own) > 0.4):.0%}" for own in slopes)]


def one_sided() -> str:
    cases = [(10, 50, 1), (20, 20, 1), (20, 20, 2), (30, 12, 1), (40, 8, 1), (40, 8, 2)]
    header = ["levels", "rows per level", "factors", "absorbed", "with dummies"]
    with ProcessPoolExecutor(2, initializer=quiet_on_one_thread) as pool:
        return table(header, pool.map(_one_sided_cell, cases))


PARTS = {
    "speed": speed,
    "groups": groups,
    "weak-links": weak_links.weak_links,
    "least-squares": real_panels.least_squares,
    "stability": real_panels.stability,
    "coverage": coverage,
    "breakdown": breakdown,
    "one-sided": one_sided,
}


def main() -> None:
    publish_parts(__doc__, "panel", PARTS)


if __name__ == "__main__":
    main()
