"""Seeded families of awkward problems, each of which calls on some of the safeguards."""

from typing import NamedTuple

import numpy as np

from benchmarks import real_models


class Problem(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    options: dict
    truth: np.ndarray | None = None
    """The mean of each good row, and NaN for the others. The errors have a scale of about one."""


def real(name):
    return Problem(*real_models.model(name), {})


def heavy_tails(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_t(3, size=(rng.integers(12, 60), rng.integers(1, 6)))
    return Problem(X, X.sum(axis=1) + rng.standard_t(1.5, size=len(X)), {})


def one_of_many(number):
    """Twice, as a batch, which is searched in float32."""
    rng = np.random.default_rng(0)
    X = rng.standard_t(3, size=(3000, 50, 6))
    y = X.sum(axis=-1) + rng.standard_t(1.5, size=(3000, 50))
    return Problem(X[[number] * 2], y[[number] * 2], {"trials": 100})


def any_loss(seed):
    rng = np.random.default_rng([seed, 1])
    options = {
        "loss": str(rng.choice(["bisquare", "median", "huber", "cauchy", "andrews", "welsch"])),
        "scale": str(rng.choice(["madzero", "madmed", "huber"])),
    }
    return heavy_tails(seed)._replace(options=options)


def poor_start(seed):
    X, y, options, _ = any_loss(seed)
    start = np.r_[10.0 ** (seed % 7), np.ones(X.shape[1])]
    return Problem(X, y, options | {"start": start})


def tiny_tolerance(seed):
    X, y, options, _ = any_loss(seed)
    return Problem(X, y + 10.0 ** (seed % 6) * X[:, 0], options | {"tol": 1e-30})


def leverage_cluster(seed, rows=(300, 700), columns=(10, 40), share=(0.15, 0.35)):
    rng = np.random.default_rng(seed)
    n, k = rng.integers(*rows), rng.integers(*columns)
    bad = rng.permutation(n) < rng.uniform(*share) * n
    shift = np.exp(rng.uniform(np.log(5), np.log(100)))
    X = rng.normal(size=(n, k))
    X[bad, 0] += shift
    if seed % 3 == 0:
        X[:3] *= 1000
    X = X @ np.linalg.qr(rng.normal(size=(k, k)))[0]
    mean = X @ rng.normal(size=k)
    y = mean + rng.normal(size=n) + bad * shift * rng.uniform(2.5, 10)
    return Problem(X, y, {}, np.where(bad | (np.arange(n) < 3), np.nan, mean))


def large_leverage_cluster(seed):
    return leverage_cluster(seed, share=(0.3, 0.45))


def many_rows(seed):
    return leverage_cluster(seed, rows=(7000, 30_000), columns=(2, 8), share=(0.3, 0.49))


def small_levels(seed, rows=None):
    """One or two factors with gross errors in a minority of each level, in any coding."""
    rng = np.random.default_rng(seed)
    levels, size = rng.integers(4, 25), rng.choice([3, 4, 5, 9, 25, 90])
    n = rows or levels * size
    row = np.arange(n)
    X = np.c_[row[:, None] // size == np.arange(1, levels), rng.normal(size=(n, rng.integers(3)))]
    if seed % 3 == 1:
        X = np.c_[X, X[:, :2] * rng.uniform(-1, 1, size=(n, 1))] if size > 5 else X
    elif seed % 3 == 2:
        X = np.c_[X, rng.integers(4, size=(n, 1)) == np.arange(1, 4)] if size > 3 else X
    mean = X @ (5 * rng.normal(size=X.shape[1]))
    n_bad = rng.integers((size + 1) // 2, size=n // size + 1) * (rng.random(n // size + 1) < 0.5)
    bad = row % size < n_bad[row // size]
    y = mean + rng.normal(size=n) + bad * 10.0 ** rng.choice([1.3, 2, 4, 12])
    if seed % 2:
        X = (X - X.mean(axis=0)) @ rng.normal(size=(X.shape[1],) * 2)
    return Problem(X, y, {}, np.where(bad, np.nan, mean))


def rare_levels(seed):
    return small_levels(seed, rows=12_000)


def _awkward_column(rng, n):
    row = np.arange(n)
    return [
        rng.normal(size=n),
        np.sin(np.pi * row / 2),
        (rng.random(n) < 0.3) + 10.0 ** -rng.integers(5, 13) * rng.normal(size=n),
        np.exp(-((np.linspace(0, 25, n) - 8) ** 2) / 2),
        rng.lognormal(sigma=3, size=n) / 20,
    ][rng.choice(5, p=[0.4, 0.15, 0.15, 0.15, 0.15])]


def missing_value_codes(seed):
    """Codes in some rows of some columns, beside columns that only look as if they had any."""
    rng = np.random.default_rng(seed)
    n, k = rng.choice([40, 100, 300, 5000], p=[0.3, 0.35, 0.3, 0.05]), rng.integers(1, 6)
    X = np.column_stack([_awkward_column(rng, n) for _ in range(k)])
    mean = 1 + X @ rng.choice([0, 0.3, 1, 3], size=k)
    y, bad = mean + rng.normal(size=n), np.zeros(n, dtype=bool)
    for _ in range(rng.integers(4)):
        rows = rng.random(n) < rng.choice([0.02, 0.06, 0.12])
        code = rng.choice([9999, -1e7, 1e12, 1e20, 9.99e37])
        X[np.ix_(rows, rng.random(k) < 0.5)] = code
        y[rows & (rng.random() < 0.3)] = code
        bad |= rows
    dtype = np.float32 if seed % 3 == 0 else np.float64
    return Problem(X.astype(dtype), y.astype(dtype), {}, np.where(bad, np.nan, mean))


def rows_on_a_plane(seed):
    rng = np.random.default_rng(seed)
    n, k = rng.integers(12, 200), rng.integers(1, 6)
    X = rng.integers(-5, 6, size=(n, k)) if seed % 2 else rng.normal(size=(n, k))
    mean = X @ (10.0 ** rng.integers(-1, 5) * rng.normal(size=k))
    bad = np.arange(n) < (n - k - 1) // 2 - rng.choice([0, 0, 1, n // 5])
    noise = rng.choice([0, 0, 1e-9, 1e-5]) * rng.normal(size=n)
    dtype = np.float32 if seed % 5 == 0 else np.float64
    y = mean + noise + bad * 10.0 ** rng.integers(3) * rng.normal(size=n)
    return Problem(X.astype(dtype), y.astype(dtype), {})


def short_panel(seed):
    rng = np.random.default_rng(seed)
    levels, size = rng.integers(10, 80), rng.choice([2, 3, 4, 8])
    n, firm = levels * size, np.repeat(np.arange(levels), size)
    year = rng.integers(rng.choice([3, 12]), size=n)
    effects = 2 * rng.normal(size=levels)[firm] + seed % 2 * rng.normal(size=12)[year]
    X = rng.normal(size=(n, 2)) + 0.5 * effects[:, None]
    if seed % 3 == 0:
        X[:, 1] = rng.random(n) < 0.15
    mean = X.sum(axis=1) + effects
    bad = rng.random(n) < rng.choice([0, 0.05, 0.12])
    y = mean + rng.normal(size=n) - 15 * bad
    X[bad, 0] += rng.choice([0, 5, 5, 1e9])
    return Problem(X, y, {"absorb": np.c_[firm, year][:, : 1 + seed % 2]})


def few_trials(seed):
    X, y, _, truth = (small_levels if seed % 2 else leverage_cluster)(seed)
    return Problem(X, y, {"trials": [4, 20, 100][seed % 3]}, truth)


def pairs_of_rows(seed):
    rng = np.random.default_rng(seed)
    n, levels = 80, rng.integers(3, 15)
    X = np.c_[np.arange(n)[:, None] // 2 == np.arange(levels), rng.normal(size=n)]
    return Problem(X, X[:, -1] + rng.standard_t(3, size=n), {})


def codes_in_odd_columns(seed):
    """Peaks, harmonics, sparse columns and constants with rounding errors."""
    rng = np.random.default_rng(seed)
    n = rng.choice([100, 240, 3000], p=[0.45, 0.45, 0.1])
    row, (a, b) = np.arange(n), rng.integers(1, 50, (2, n)) / 10
    sparse = (rng.random(n) < 0.15) * rng.normal(size=n)
    odd = [
        np.exp(-((np.linspace(0, 25, n)[:, None] - [3, 8, 13, 18][: 1 + seed % 4]) ** 2) / 2),
        np.c_[np.sin(np.pi * row / 2), np.cos(np.pi * row / 2)],
        np.c_[sparse],
        np.c_[(a + b + 7.3 + 3 * sparse) - a - b],
    ][rng.integers(4)]
    X = np.c_[odd, rng.normal(size=(n, 2))]
    mean = 1 + 3 * X.sum(axis=1)
    y, bad = mean + rng.normal(size=n), rng.random(n) < rng.choice([0, 0.05, 0.25])
    X[bad, rng.choice([0, odd.shape[1] - 1, -1])] = rng.choice([1e7, 1e12, 9.99e37])
    dtype = np.float32 if seed % 3 == 0 else np.float64
    return Problem(X.astype(dtype), y.astype(dtype), {}, np.where(bad, np.nan, mean))


def a_few_heavy_rows(seed):
    """They have most of the counts, and follow another line than the others."""
    rng = np.random.default_rng(seed)
    x, heavy = rng.normal(size=60_000), rng.permutation(60_000) < 20
    y = np.where(heavy, x, 30 - 5 * x) + rng.normal(size=len(x))
    counts = np.where(heavy, 10**5, 1)
    return Problem(x[:, None], y, {"freq_weights": counts}, np.where(heavy, x, np.nan))


def long_panel(seed):
    rng = np.random.default_rng(seed)
    levels, size = 2000, rng.choice([2, 3, 5])
    n, firm = levels * size, np.repeat(np.arange(levels), size)
    other = rng.integers(n // 8, size=n)
    X = rng.normal(size=(n, 2))
    y = X.sum(axis=1) + rng.normal(size=levels)[firm] + rng.standard_t(3, size=n)
    return Problem(X, y, {"absorb": np.c_[firm, other][:, : 1 + seed % 2]})


def _exact_panel(seed):
    rng = np.random.default_rng(seed)
    levels, size = rng.integers(10, 60), rng.choice([3, 5, 8])
    n, firm, year = (
        levels * size,
        np.repeat(np.arange(levels), size),
        np.tile(np.arange(size), levels),
    )
    X = rng.normal(size=(n, 2))
    y = (
        X.sum(axis=1)
        + 10.0 ** rng.integers(4) * rng.normal(size=levels)[firm]
        + seed % 2 * year / 3
    )
    y += (rng.random(n) < rng.choice([0, 0.1, 0.25])) * 5 * rng.normal(size=n)
    options = {"absorb": np.c_[firm, year][:, : 1 + seed % 2]}
    return Problem(X, y, options)


def very_many_rows(seed):
    return leverage_cluster(seed, rows=(100_000, 100_001), columns=(2, 8), share=(0, 0.2))


def mostly_exact_panel(seed):
    X, y, options, _ = _exact_panel(seed)
    rng = np.random.default_rng([seed, 3])
    y = y + (rng.random(len(y)) < 0.15) * rng.normal(size=len(y))
    return Problem(X, y, options | {"loss": ["huber", "bisquare", "cauchy"][seed % 3]})


def panel_of_pairs(seed):
    rng = np.random.default_rng(seed)
    X, firm = rng.normal(size=(400, 1)), np.arange(400) // 2
    y = X[:, 0] + rng.normal(size=200)[firm] + rng.standard_t(2, size=400)
    return Problem(X, y, {"absorb": firm, "cov": "sandwich"})


def contaminated_panel(seed):
    """Near the breakdown point, with the bad rows far out in X."""
    rng = np.random.default_rng(seed)
    size = rng.choice([2, 3, 4, 8])
    n, firm = 400 // size * size, np.arange(400 // size * size) // size
    year = rng.integers(rng.choice([12, 60]), size=n)
    effects = 2 * rng.normal(size=400)[firm] + seed % 2 * 2 * rng.normal(size=60)[year]
    X = rng.normal(size=(n, 2)) + 0.5 * effects[:, None]
    share, out, off = [(0.3, 10, 50), (0.15, 10, 10), (0.22, 3, 20)][seed % 3]
    y, bad = X.sum(axis=1) + effects + rng.normal(size=n), rng.random(n) < share
    X[bad, 0] += out
    y[bad] += out - off
    return Problem(X, y, {"absorb": np.c_[firm, year][:, : 1 + seed % 2]})


def evenly_spoilt_panel(seed):
    """Each bad row is in another level, as long as there is one, and so spoils most differences."""
    rng = np.random.default_rng(seed)
    size, share = [2, 4][seed % 2], rng.uniform(0.2, 0.27)
    row = np.arange(600)
    bad = (rng.random(600) + row % size).argsort().argsort() < share * 600
    x = rng.normal(size=600)
    y = x + rng.normal(size=600)[row // size] + rng.normal(size=600) - rng.choice([15, 50]) * bad
    return Problem((x + 3 * bad)[:, None], y, {"absorb": row // size})
