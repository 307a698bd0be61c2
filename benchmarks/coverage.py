"""How often 95% intervals cover the truth, and how often 5% tests reject.

A Monte Carlo study with leading axes: all the data sets of a cell are one call. Every true
coefficient is one.
"""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

import robust_xp as rxp

from .harness import arguments, publish, table

SETS = 2000
REFITS = {50: (1000, 299), 200: (2000, 499), 1000: (1000, 299)}
"""For each n, the data sets and replicates of the refitting bootstrap, the dear one."""
ERRORS = ("normal", "heavy-tailed", "heteroskedastic", "clustered", "contaminated")
INDEPENDENT = tuple(errors for errors in ERRORS if errors != "clustered")
CLUSTER = 4
"""Rows in a cluster. Clusters are runs of rows, so they are serial dependence as well."""
KINDS = ("percentile", "basic", "bca")
T = {"small_sample": True}
JACKKNIFE = {"cov": "jackknife"} | T

Cell = dict[str, str]


def simulate(errors: str, n: int, k: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """(sets, n, k) regressors and (sets, n) responses."""
    rng = np.random.default_rng([n, ERRORS.index(errors)])
    X, noise = rng.standard_normal((SETS, n, k)), rng.standard_normal((SETS, n))
    if errors == "heavy-tailed":
        noise = rng.standard_t(2, size=(SETS, n))
    elif errors == "heteroskedastic":
        noise *= np.sqrt(0.5 + 0.5 * X[..., 0] ** 2)
    elif errors == "clustered":
        shared = rng.standard_normal((2, SETS, n))[..., np.arange(n) // CLUSTER]
        X[..., 0], noise = (X[..., 0] + shared[0]) / 2**0.5, (noise + shared[1]) / 2**0.5
    y = 1 + X.sum(axis=-1) + noise
    if errors == "contaminated":
        X[:, ::10, 0] += 10
        y[:, ::10] -= 20
    return X, y


def dependent(n: int, shared: Callable[[Any], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Two regressors and the errors, each of which is a (3, sets, n) draw of `shared`."""
    *columns, noise = shared(np.random.default_rng(n))
    return np.stack(columns, axis=-1), 1 + sum(columns) + noise


def fit(X: np.ndarray, y: np.ndarray, **options: Any) -> rxp.Fit:
    # The study is of the intervals, and few regressors need few trials.
    return rxp.fit_mm(X, y, trials=50 if X.shape[-1] < 5 else 200, compare=2, **options)


def percent(flags: np.ndarray) -> str:
    return f"{100 * np.mean(flags):.1f}"


def covers(intervals: np.ndarray) -> str:
    """That of the first slope. One that is NaN does not."""
    return percent((intervals[:, 1, 0] <= 1) & (intervals[:, 1, 1] >= 1))


def covers_and_rejects(fitted: rxp.Fit) -> str:
    """With the size of the test of all slopes, where it has a p value."""
    pvalues = fitted.wald_test(list(fitted.names[1:]), 1).pvalue
    return f"{covers(fitted.conf_int())} / {percent(pvalues[~np.isnan(pvalues)] < 0.05)}"


def resampled(
    X: np.ndarray,
    y: np.ndarray,
    fitter: Callable = fit,
    kinds: Sequence[str] = KINDS[:1],
    **how: Any,
) -> list[str]:
    # A batch shares its draws, so parts of it get seeds of their own.
    parts = enumerate(np.array_split(np.arange(len(y)), 20))
    how = {"method": "fast", "replicates": 999} | how
    draws = [rxp.bootstrap(fitter(X[part], y[part]), seed=seed, **how) for seed, part in parts]
    return [covers(np.concatenate([d.conf_int(kind=kind) for d in draws])) for kind in kinds]


def intervals(errors: str, n: int) -> Cell:
    X, y = simulate(errors, n)
    groups = np.arange(n) // CLUSTER
    kinds = ("type1", "type2", "type3", "weighted", "sandwich", "hac")
    chosen = {f'`cov="{cov}"`': {"cov": cov} for cov in kinds} | {
        '`cov="cluster"`': {"cov": "cluster", "groups": groups},
        "weighted, t": {"cov": "weighted"} | T,
        "jackknife of rows, t": JACKKNIFE,
        "jackknife of clusters, t": JACKKNIFE | {"groups": groups},
    }
    found = {name: covers(fit(X, y, **options).conf_int()) for name, options in chosen.items()}
    found |= zip((f"fast, pairs, {k}" for k in KINDS), resampled(X, y, kinds=KINDS), strict=True)
    for scheme in ("residual", "wild", "cluster", "block"):
        labels = groups if scheme == "cluster" else None
        (found[f"fast, {scheme}, percentile"],) = resampled(X, y, scheme=scheme, groups=labels)
    how = {"scheme": "cluster", "groups": groups} if errors == "clustered" else {}
    sets, replicates = REFITS[n]
    refits = resampled(X[:sets], y[:sets], fit, KINDS, method="refit", replicates=replicates, **how)
    return found | dict(zip((f"refit, {kind}" for kind in KINDS), refits, strict=True))


def few_rows(errors: str, n: int, k: int) -> Cell:
    X, y = simulate(errors, n, k)
    weighted, mild = {"cov": "weighted"}, {"breakdown": 0.25}
    chosen = {
        "the defaults": {},
        "weighted": weighted,
        "weighted, t": weighted | T,
        "weighted, t, breakdown 0.25": weighted | T | mild,
        "sandwich": {"cov": "sandwich"},
        "jackknife of rows, t": JACKKNIFE,
        "jackknife of rows, t, breakdown 0.25": JACKKNIFE | mild,
    }
    found = {name: covers_and_rejects(fit(X, y, **options)) for name, options in chosen.items()}
    return found | {f"fast, {s}": resampled(X, y, scheme=s)[0] for s in ("pairs", "residual")}


def cluster_designs(count: int) -> Iterator[tuple[str, list, np.ndarray, np.ndarray]]:
    """The name, the clusters in each way, X and y."""
    rows = np.arange(20 * count)
    sizes = np.exp(2 * np.arange(count) / count)
    uneven = np.searchsorted(np.cumsum(sizes) / sizes.sum() * len(rows), rows + 0.5)
    cells = np.divmod(np.arange(4 * count**2) // 4, count)
    for design, ways in (("equal", [rows // 20]), ("uneven", [uneven]), ("two-way", [*cells])):

        def shared(rng: Any, ways: list = ways) -> np.ndarray:
            common = sum(rng.standard_normal((3, SETS, count))[..., way] for way in ways)
            return (common / len(ways) ** 0.5 + rng.standard_normal(common.shape)) / 2**0.5

        yield design, ways, *dependent(count, shared)


def few_clusters(count: int) -> Cell:
    found = {}
    for design, ways, X, y in cluster_designs(count):
        chosen = {"cluster": {"cov": "cluster"}, "CR1, t": {"cov": "cluster"} | T}
        for name, options in (chosen | {"jackknife, t": JACKKNIFE}).items():
            found[f"{design}: {name}"] = covers_and_rejects(fit(X, y, groups=ways, **options))
        if len(ways) == 1:
            (found[f"{design}: fast, cluster"],) = resampled(X, y, scheme="cluster", groups=ways)
    return found


def in_time(n: int) -> Cell:
    X, y = dependent(n, lambda rng: lfilter([1], [1, -0.7], rng.standard_normal((3, SETS, n))))
    chosen = {
        "hac": {"cov": "hac"},
        "hac, `lags` = √n": {"cov": "hac", "lags": round(n**0.5)},
        "jackknife of 8 stretches, t": JACKKNIFE | {"groups": 8 * np.arange(n) // n},
    }
    found = {name: covers_and_rejects(fit(X, y, **options)) for name, options in chosen.items()}
    return found | {"fast, block": resampled(X, y, scheme="block")[0]}


def median_loss(case: tuple[str, int]) -> Cell:
    X, y = simulate(*case)
    median = functools.partial(rxp.fit_m, loss="median")
    found = {cov: covers_and_rejects(median(X, y, cov=cov)) for cov in ("type1", "sandwich")}
    return found | {"fast, pairs": resampled(X, y, median)[0]}


def tests(case: tuple[str, int, int]) -> Cell:
    """The last two slopes are zero, and then 2/√n each."""
    errors, n, k = case
    X, y = simulate(errors if errors in ERRORS else "normal", n, k)
    y = y - X[..., -2:].sum(axis=-1) + 20 * (np.arange(n) % 5 == 0) * (errors not in ERRORS)
    y = np.stack([y, y + 2 / n**0.5 * X[..., -2:].sum(axis=-1)])
    full, reduced, last = fit(X, y, **T), fit(X[..., :-2], y), np.eye(k + 1)[-2:]
    made = {
        "Wald, weighted, F": fit(X, y, cov="weighted", **T).wald_test(last),
        "Wald, sandwich": fit(X, y, cov="sandwich").wald_test(last),
        "deviance": rxp.deviance_test(fit(X, y), reduced),
        "deviance, F": rxp.deviance_test(full, reduced),
    }
    found = {name: " / ".join(map(percent, test.pvalue < 0.05)) for name, test in made.items()}
    found["bias"] = percent(full.bias_test().pvalue[0] < 0.05)
    for name, values in rxp.compare(full, reduced)[["rfpe", "bicr"]].items():
        larger = np.diff(values.to_numpy().reshape(2, SETS, 2))[..., 0] > 0
        found[f"`{name}` takes the larger model"] = " / ".join(map(percent, larger))
    return found


class Part(NamedTuple):
    corner: str
    cell: Callable[[Any], Cell]
    columns: Sequence[Any]
    heading: str = "{}"


_OUTLIERS = "20% outliers"
PARTS = {
    **{str(n): Part(f"n = {n:,}", functools.partial(intervals, n=n), ERRORS) for n in REFITS},
    **{
        f"{n}x{k}": Part(f"{n}×{k}", functools.partial(few_rows, n=n, k=k), INDEPENDENT)
        for n, k in ((10, 1), (30, 10), (100, 10))
    },
    "clusters": Part("clusters", few_clusters, (5, 10, 20, 30)),
    "time": Part("n", in_time, (50, 200, 1000)),
    "median": Part(
        "median loss",
        median_loss,
        [(errors, n) for errors in ERRORS[:3] for n in (50, 200)],
        "{0[0]}, {0[1]}",
    ),
    "tests": Part(
        "size / power",
        tests,
        [
            *[
                (errors, n, 3)
                for n in (50, 200)
                for errors in ("normal", _OUTLIERS, "contaminated")
            ],
            *[("normal", n, 10) for n in (30, 100)],
        ],
        "{0[0]}, {0[1]}×{0[2]}",
    ),
}


def quiet_on_one_thread() -> None:
    threadpool_limits(1)
    warnings.simplefilter("ignore", rxp.FitWarning)


def publish_study(description: str | None, prefix: str, parts: dict[str, Part]) -> None:
    parser = arguments(description)
    parser.add_argument("--part", action="append", choices=parts, help="by default, all")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs, initializer=quiet_on_one_thread) as pool:
        for name in options.part or parts:
            corner, cell, columns, heading = parts[name]
            cells = list(pool.map(cell, columns))
            rows = ([row, *(found[row] for found in cells)] for row in cells[0])
            header = [corner, *map(heading.format, columns)]
            publish(f"{prefix}-{name}", table(header, rows), options.write)


if __name__ == "__main__":
    publish_study(__doc__, "coverage", PARTS)
