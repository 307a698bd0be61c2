"""Absorbed effects whose levels are weakly linked: how the time grows with the rows."""

import time
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import robust_xp as rxp

from .harness import duration, table

SIZES = (5_000, 50_000, 500_000)
Factors = list[np.ndarray]
Graph = Callable[[int, np.random.Generator], Factors]


def chain(n: int, rng: np.random.Generator) -> Factors:
    """Each level shares rows with two of the other factor. Rows and labels are shuffled."""
    row = rng.permutation(n)
    return [rng.permutation(own.max() + 1)[own] for own in (row // 5, (row + 2) // 5)]


def band(n: int, rng: np.random.Generator) -> Factors:
    """Each worker is in several of six neighbouring firms."""
    worker = np.arange(n) // 8
    return [worker, worker // 2 + rng.integers(0, 6, n)]


def grid(n: int, rng: np.random.Generator) -> Factors:
    """Each worker is in the four firms at the corners of a square."""
    row, side = np.arange(n), int(np.sqrt(n / 8))
    worker = row // 8
    return [worker, worker + worker // side + row % 2 + (side + 1) * (row // 2 % 2)]


def few_movers(n: int, rng: np.random.Generator) -> Factors:
    """Firms of ten workers, of whom 15% move once, to any other firm."""
    worker, firms = np.arange(n) // 6, n // 60
    first, second = rng.integers(0, firms, (2, worker[-1] + 1))[:, worker]
    moved = (rng.random(worker[-1] + 1) < 0.15)[worker] & (np.arange(n) % 6 > 2)
    return [worker, np.where(moved, second, first)]


def _direct_slope(x: np.ndarray, y: np.ndarray, factors: Factors) -> float:
    """Of least squares, by SuperLU. Refinement takes out the bias of its ridge."""
    ones, row = np.ones(len(y)), np.arange(len(y))
    dummies = sparse.hstack([sparse.csr_array((ones, (row, own))) for own in factors])
    gram = dummies.T @ dummies + 1e-11 * sparse.eye_array(dummies.shape[1])
    solver, both = splu(gram.tocsc(), "MMD_AT_PLUS_A", 0), np.stack([x, y], axis=1)
    for _ in range(3):
        both = both - dummies @ solver.solve(dummies.T @ both)
    return both[:, 0] @ both[:, 1] / (both[:, 0] @ both[:, 0])


def _seconds(graph: Graph, n: int) -> float:
    rng = np.random.default_rng(0)
    (x, noise), factors = rng.standard_normal((2, n)), graph(n, rng)
    y = x + noise + 20 * (np.arange(n) % 19 == 0)
    start = time.process_time()
    fit = rxp.fit_mm(x, y, absorb=factors)
    seconds = time.process_time() - start
    if not fit.converged or abs(fit.coef[0] - 1) > 4 * fit.stderr[0]:
        raise SystemExit(f"{graph.__name__}, {n} rows: {fit.status}, with slope {fit.coef[0]}")
    if n < SIZES[-1]:
        limit = rxp.fit_m(x, y, absorb=factors, loss="huber", tuning=1e9)
        np.testing.assert_allclose(limit.coef, _direct_slope(x, y, factors), rtol=1e-8)
    return seconds


def _row(graph: Graph) -> list[str]:
    seconds = [_seconds(graph, n) for n in SIZES]
    ratios = ", ".join(f"{more / fewer:.1f}×" for fewer, more in pairwise(seconds))
    return [graph.__name__.replace("_", " "), *map(duration, seconds), f"**{ratios}**"]


def weak_links() -> str:
    _seconds(chain, 1000)  # The first fit also pays for imports.
    header = ["`fit_mm`, processor time", *(f"{n:,} rows" for n in SIZES), "for ten times the rows"]
    return table(header, map(_row, (chain, band, grid, few_movers)))
