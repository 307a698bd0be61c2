"""How often each caution is given, what its check costs, and whether the option it names holds."""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
from scipy.signal import lfilter

import robust_xp as rxp
from robust_xp._cautions.table import NOTES, worded
from robust_xp._fitting import run

from . import real_models
from .coverage import percent
from .harness import contaminated, publish_parts, table

SETS = 2000


def with_check_timed(X: np.ndarray, y: np.ndarray) -> tuple[rxp.Fit, float, float]:
    """The fit, its time, and the part of that which the check of unequal variance took."""
    check, spent = run.variance_factors, []

    def timed(*given: Any) -> Any:
        start = time.perf_counter()
        found = check(*given)
        spent.append(time.perf_counter() - start)
        return found

    with mock.patch.object(run, "variance_factors", timed):
        start = time.perf_counter()
        fit = rxp.fit_mm(X, y)
        return fit, time.perf_counter() - start, sum(spent)


def real() -> str:
    models, counts, times = real_models.listed(), Counter(), []
    for model in models:
        fit, *spent = with_check_timed(*real_models.model(model.name))
        counts.update({caution.kind for caution in fit.cautions} or ["no caution"])
        counts.update(f"note: {note.kind}" for note in worded(NOTES, fit._result))
        times.append(spent)
    rows = [[kind, f"{100 * count / len(models):.1f}"] for kind, count in counts.most_common()]
    whole, check = np.transpose(times)
    cost = (
        f"The check of unequal variance takes {check.sum() / whole.sum():.1%} of the time of all "
        f"these fits, and under {np.quantile(check / whole, 0.9):.1%} in nine of ten."
    )
    rows.sort(key=lambda row: row[0].startswith("note"))
    return table([f"of {len(models)} models", "%"], rows) + f"\n\n{cost}"


def cost() -> str:
    rows = []
    for n, k in ((100, 5), (1000, 10), (10_000, 20), (100_000, 20), (1_000_000, 10)):
        X, y = contaminated(n, k, leverage=0.0)
        spreading = y + 2 * X[:, 0] * np.random.default_rng(1).standard_normal(n)
        rare = np.c_[X[:, :-1], np.arange(n) % 200 == 7]
        cells = []
        for design, response in ((X, y), (X, spreading), (rare, y - X[:, -1])):
            runs = [with_check_timed(design, response)[1:] for _ in range(15 if n < 10**5 else 5)]
            whole, check = np.min(runs, axis=0)
            cells.append(f"{100 * check / whole:.1f}")
        rows.append([f"{n:,}×{k}", *cells])
    return table(
        ["% of `fit_mm`", "equal variance", "unequal", "a dummy on 0.5% of the rows"], rows
    )


def clean() -> str:
    rows, sizes = [], ((40, 1), (60, 2), (120, 5), (220, 10))
    for cov in ("type1", "weighted", "jackknife"):
        cells = []
        for n, k in sizes:
            rng = np.random.default_rng(n)
            data = zip(
                rng.standard_normal((1000, n, k)), rng.standard_normal((1000, n)), strict=True
            )
            options = {"cov": cov, "small_sample": cov != "type1"}
            cells.append(percent([bool(rxp.fit_mm(X, y, **options).cautions) for X, y in data]))
        rows.append([cov + ", t" * (cov != "type1"), *cells])
    return table(["% with any caution", *(f"{n}×{k}" for n, k in sizes)], rows)


def treated_panels(some: int, units: int) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The treatment, which has no effect; the responses; and the units and periods."""
    rng, (unit, period) = np.random.default_rng(units), np.divmod(np.arange(8 * units), 8)
    y = lfilter([1], [1, -0.5], rng.standard_normal((SETS, units, 8))).reshape(SETS, -1)
    y += 10 * (rng.random(y.shape) < 0.05)
    return 1.0 * ((unit < some) & (period >= 4)), y, [unit, period]


def treated() -> str:
    chosen = {
        "the default": {},
        "jackknife, t": {"cov": "jackknife", "small_sample": True},
        'cluster, `"effective"`': {"small_sample": "effective"},
        'jackknife, `"effective"`': {"cov": "jackknife", "small_sample": "effective"},
    }
    designs = (2, 50), (3, 50), (5, 50), (10, 50), (25, 50), (10, 200), (2, 10), (3, 6)
    cells: dict[str, list[str]] = {name: [] for name in ("G*", *chosen)}
    for some, units in designs:
        d, y, absorb = treated_panels(some, units)
        for name, options in chosen.items():
            fit = rxp.fit_mm(d, y, absorb=absorb, trials=50, **options)
            few = any(caution.kind == "few effective clusters" for caution in fit.cautions)
            cells[name].append(percent(fit.pvalues < 0.05) + " †" * few)
        cells["G*"].append(f"{np.median(fit.df) + 1:.1f}")
    header = ["treated", *(f"{some} of {units}" for some, units in designs)]
    return table(header, ([name, *own] for name, own in cells.items()))


def against_s() -> str:
    sizes = (40, 1), (60, 2), (120, 5), (220, 10), (600, 5)
    errors: dict[str, Callable[[Any, np.ndarray], np.ndarray]] = {
        "normal": lambda rng, x: rng.standard_normal(x.shape),
        "t₃": lambda rng, x: rng.standard_t(3, x.shape),
        "exponential": lambda rng, x: rng.exponential(size=x.shape),
        "10% outliers": lambda rng, x: rng.normal(
            20 * (np.arange(x.shape[1]) % 10 == 0), 1, x.shape
        ),
        "heteroskedastic": lambda rng, x: rng.normal(0, np.sqrt(0.5 + 0.5 * x * x)),
    }
    rows = []
    for name, draw in errors.items():
        cells = []
        for n, k in sizes:
            rng = np.random.default_rng([n, 1])
            X = rng.standard_normal((SETS, n, k))
            test = rxp.fit_mm(X, draw(rng, X[..., 0])).bias_test(against="s")
            cells.append(percent(test.pvalue < 0.05))
        rows.append([name, *cells])
    return table(["errors", *(f"{n}×{k}" for n, k in sizes)], rows)


PARTS = {"real": real, "cost": cost, "clean": clean, "treated": treated, "s": against_s}


def main() -> None:
    publish_parts(__doc__, "cautions", PARTS)


if __name__ == "__main__":
    main()
