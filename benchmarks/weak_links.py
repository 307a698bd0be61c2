"""Absorbed effects whose levels are weakly linked: how the time grows with the rows."""

from collections.abc import Callable

import numpy as np

Factors = list[np.ndarray]


def chain(n: int, rng: np.random.Generator) -> Factors:
    row = np.arange(n)
    return [row // 5, (row + 2) // 5]


def shuffled_chain(n: int, rng: np.random.Generator) -> Factors:
    order = rng.permutation(n)
    return [rng.permutation(own.max() + 1)[own[order]] for own in chain(n, rng)]


def band(n: int, rng: np.random.Generator) -> Factors:
    """Each worker is in several of six neighbouring firms."""
    worker = np.arange(n) // 8
    return [worker, worker // 2 + rng.integers(0, 6, n)]


def tree(n: int, rng: np.random.Generator) -> Factors:
    """Each worker is in one firm, and in that firm's parent."""
    worker = np.arange(n) // 6
    return [worker, np.where(np.arange(n) % 2, worker, worker // 2)]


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


def chain_and_year(n: int, rng: np.random.Generator) -> Factors:
    return [*chain(n, rng), rng.integers(0, 12, n)]


def chain_and_random(n: int, rng: np.random.Generator) -> Factors:
    return [*chain(n, rng), rng.integers(0, n // 50, n)]


def minor_chain(n: int, rng: np.random.Generator) -> Factors:
    """The factor with the most levels is at random, and the two others are chained."""
    row = np.arange(n)
    return [rng.permutation(n) // 8, row // 20, (row + 10) // 20]


def random_links(n: int, rng: np.random.Generator) -> Factors:
    return [rng.permutation(n) // 5, rng.integers(0, n // 6, n)]
