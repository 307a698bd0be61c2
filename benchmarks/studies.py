"""The coverage of studentized intervals, bands and functions, and the size of `bootstrap_test`.

A Monte Carlo study like `coverage.py`, whose data it uses. Every true coefficient is one.
"""

import functools
from typing import Any

import numpy as np
from scipy.signal import lfilter

import robust_xp as rxp

from .cautions import treated_panels
from .coverage import (
    INDEPENDENT,
    JACKKNIFE,
    SETS,
    Cell,
    Part,
    T,
    cluster_designs,
    dependent,
    fit,
    percent,
    publish_study,
    simulate,
)

REPLICATES, N = 499, 100


def hold(intervals: np.ndarray) -> str:
    """The share of data sets in which all the (sets, k, 2) intervals cover."""
    return percent(((intervals[..., 0] <= 1) & (intervals[..., 1] >= 1)).all(axis=-1))


def intervals(errors: str, method: str) -> Cell:
    X, y = simulate(errors, N, 3)
    found = {}
    for cov in ("type1", "sandwich"):
        fitted = fit(X, y, cov=cov)
        draws = rxp.bootstrap(
            fitted, replicates=REPLICATES, method=method, studentize=True, shared=False
        )
        ratio = draws.map(lambda b: b[..., 1] / b[..., 2])
        kinds = {f"studentized, {cov}": "studentized"}
        if cov == "sandwich":
            kinds |= {kind: kind for kind in ("percentile", "basic", "bca")}
        for name, kind in kinds.items():
            each, band = (draws.conf_int(kind=kind, simultaneous=own) for own in (False, True))
            found[name] = " / ".join(map(hold, (each[:, 1:2], band, ratio.conf_int(kind=kind))))
    return found


def rejections(fitted: rxp.Fit, names: Any, value: float = 1) -> str:
    """Of the bootstrap test, and in brackets of Wald's."""
    tests = (
        fitted.bootstrap_test(names, value, replicates=REPLICATES, shared=False),
        fitted.wald_test(names, value),
    )
    return "{} ({})".format(*(percent(t.pvalue[~np.isnan(t.pvalue)] <= 0.05) for t in tests))


def one_and_all(fitted: rxp.Fit) -> str:
    return " / ".join(rejections(fitted, list(own)) for own in (["x1"], fitted.names[1:]))


def with_outliers(y: np.ndarray) -> np.ndarray:
    return y + 15 * (np.random.default_rng(1).random(y.shape) < 0.1)


def by_clusters(count: int) -> Cell:
    found = {}
    for design, ways, X, y in cluster_designs(count):
        for outliers, response in {"": y, ", outliers": with_outliers(y)}.items():
            for cov in ("cluster", "jackknife"):
                fitted = fit(X, response, cov=cov, groups=ways, **T)
                found[f"{design}{outliers}: {cov}"] = one_and_all(fitted)
    return found


def by_rows(errors: str) -> Cell:
    found = {}
    for n, k in ((10, 1), (30, 2), (100, 3), (30, 10), (100, 10)):
        X, y = simulate(errors, n, k)
        for cov in ("weighted", "sandwich", "jackknife"):
            found[f"{n}×{k}: {cov}"] = one_and_all(fit(X, y, cov=cov, **T))
    return found


def in_time(n: int) -> Cell:
    X, y = dependent(n, lambda rng: lfilter([1], [1, -0.7], rng.standard_normal((3, SETS, n))))
    return {
        f"jackknife of {count} stretches": one_and_all(
            fit(X, y, groups=count * np.arange(n) // n, **JACKKNIFE)
        )
        for count in (5, 8)
    }


def treated(design: tuple[int, int]) -> Cell:
    d, y, absorb = treated_panels(*design)
    return {
        cov: rejections(rxp.fit_mm(d, y, absorb=absorb, trials=50, cov=cov, **T), "x1", 0)
        for cov in ("cluster", "jackknife")
    }


PARTS = {
    **{
        method: Part(
            f'`method="{method}"`', functools.partial(intervals, method=method), INDEPENDENT
        )
        for method in ("fast", "refit")
    },
    "clusters": Part("clusters", by_clusters, (5, 10, 20)),
    "rows": Part("by rows", by_rows, INDEPENDENT),
    "time": Part("n", in_time, (50, 200, 1000)),
    "treated": Part(
        "treated",
        treated,
        [(2, 50), (3, 50), (5, 50), (25, 50), (5, 10), (3, 6)],
        "{0[0]} of {0[1]}",
    ),
}

if __name__ == "__main__":
    publish_study(__doc__, "studies", PARTS)
