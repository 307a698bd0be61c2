"""Exact order statistics of more values than memory holds.

Each pass counts the values below, on and inside a bracket, and ships an even share of those
inside. The share gives a tighter bracket, until all inside can be shipped. Ties with the
bracket's ends are counted and never shipped. Two passes do for tens of millions of rows.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from robust_xp._backends import Array, backend_of, namespace_of, to_host

SHIPPED = 2**18


class _Census(NamedTuple):
    masses: Any  # Below the low end, up to it, below the high end, up to it; and rows inside.
    values: tuple[Any, ...]
    counts: tuple[Any, ...]


def _count_block(
    block: Any, kernel: Callable[..., Any], low: float, high: float, stride: int
) -> _Census:
    values, counts = kernel(block)
    xp = namespace_of(values)
    values = xp.reshape(values, (-1,))
    if counts is not None:
        counts = xp.reshape(counts, (-1,))
        values, counts = values[counts > 0], xp.astype(counts[counts > 0], xp.float64)
    sides = values < low, values <= low, values < high, values <= high
    masses = [xp.count_nonzero(side) if counts is None else xp.sum(counts[side]) for side in sides]
    inside = sides[2] & ~sides[1]
    # The phase varies by block, so that a period in the data does not meet the stride.
    share = slice(hash((int(block.start), stride)) % stride, None, stride)
    shipped = to_host(values[inside][share]).copy()
    weights = np.ones(len(shipped)) if counts is None else to_host(counts[inside][share]).copy()
    totals = np.array([float(mass) for mass in (*masses, xp.count_nonzero(inside))])
    return _Census(totals, (shipped,), (weights,))


def _join(a: _Census, b: _Census) -> _Census:
    return _Census(a.masses + b.masses, a.values + b.values, a.counts + b.counts)


def _one_series(block: Any, kernel: Callable[..., Any], place: tuple[int, ...]) -> tuple[Any, Any]:
    values, counts = kernel(block)
    if counts is not None:
        counts = namespace_of(counts).broadcast_to(counts, values.shape)[(*place, ...)]
    return values[(*place, ...)], counts


def select_in_passes(
    reduce: Callable[..., Any], n: int, kernel: Callable[..., Any], ranks: Array
) -> Array:
    """`Backend.select`, with ranks for each series. Each series takes its own passes."""
    wanted = to_host(ranks)
    found = [
        _select(
            reduce, n, functools.partial(_one_series, kernel=kernel, place=at), wanted[at].tolist()
        )
        for at in np.ndindex(wanted.shape[:-1])
    ]
    return backend_of(ranks).asarray(np.reshape(found, ranks.shape), ranks, ranks.dtype)


def _select(
    reduce: Callable[..., Any], n: int, kernel: Callable[..., Any], wanted: list[float]
) -> list[float]:
    @functools.cache
    def census(low: float, high: float, stride: int) -> tuple[Any, Any, Any]:
        count = functools.partial(_count_block, kernel=kernel, low=low, high=high, stride=stride)
        found = reduce(count, _join)
        values, counts = np.concatenate(found.values), np.concatenate(found.counts)
        order = np.argsort(values)
        return found.masses, values[order], np.cumsum(counts[order])

    def select(rank: float, aim: float) -> float:
        low, high, rows = outer = -math.inf, math.inf, float(n)
        while True:
            stride = max(math.ceil(rows / SHIPPED), 1)
            (below, to_low, to_inside, to_high, inside), values, mass = census(low, high, stride)
            if rank <= below:
                low, high, rows = outer[0], low, outer[2]
            elif rank <= to_low:
                return low
            elif rank > to_high:
                if high == outer[1]:
                    return math.nan  # NaN values have no rank.
                low, high, rows = high, outer[1], outer[2]
            elif rank > to_inside:
                return high
            elif stride == 1:
                return float(values[np.searchsorted(mass[:-1], rank - to_low)])
            elif len(values) == 0:
                rows = min(rows / 2, inside)
            else:
                outer = low, high, inside
                share, margin = (aim - to_low) / (to_inside - to_low), 2.5 / math.sqrt(len(values))
                ends = np.searchsorted(mass, mass[-1] * np.array([share - margin, share + margin]))
                first, last = np.minimum(ends, len(values) - 1)
                low, high = float(values[first]), float(values[last])
                rows = inside * (last - first + 1) / len(values)

    # Neighbouring ranks aim at one bracket, and so share their passes.
    return [select(rank, wanted[0] if abs(rank - wanted[0]) <= 1 else rank) for rank in wanted]
