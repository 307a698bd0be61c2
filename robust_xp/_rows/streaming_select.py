"""Exact order statistics of more values than memory holds.

1. Start with the bracket (−∞, ∞).
2. In one pass, count the values below, on and inside the bracket, and collect every so-manyth of
   those inside: about `SHIPPED` in all. Ties with its ends are counted and never collected.
3. If the wanted rank falls on an end, that is the answer. If it falls outside, move the bracket to
   that side. If all the values inside were collected, the answer is among them.
4. Otherwise take a narrower bracket round the matching quantile of those collected, and go to 2.

Two passes do for tens of millions of rows. Ranks count from one, and a value with a count stands
for that many.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from robust_xp._backends import Array, backend_of, namespace_of, to_host
from robust_xp._backends.trees import add

SHIPPED = 2**18
"""About how many values one pass collects on the host."""
_BRACKET_MARGIN = 2.5
"""Over √(values collected), the share of them on each side of the quantile that a new bracket
takes in. That is at least five standard errors of a sample quantile's rank."""


class _Bracket(NamedTuple):
    low: float
    high: float
    rows: float  # About how many lie strictly inside


class _BracketCounts(NamedTuple):
    below_low: float
    up_to_low: float
    below_high: float
    up_to_high: float
    rows_inside: float  # Each once, whatever its count


class _Collected(NamedTuple):
    """The result of step 2 for some blocks, with a NumPy array from each."""

    totals: _BracketCounts
    values: tuple[np.ndarray, ...]
    counts: tuple[np.ndarray, ...]


class _SortedPass(NamedTuple):
    """The result of step 2 for all blocks."""

    totals: _BracketCounts
    values: np.ndarray  # Those collected, in rising order
    cumulative_counts: np.ndarray


def _collect_block(
    block: Any, kernel: Callable[..., Any], low: float, high: float, stride: int
) -> _Collected:
    values, counts = kernel(block)
    xp = namespace_of(values)
    values = xp.reshape(values, (-1,))
    if counts is not None:
        counts = xp.reshape(counts, (-1,))
        values, counts = values[counts > 0], xp.astype(counts[counts > 0], xp.float64)

    def total(flags: Array) -> float:
        return float(xp.count_nonzero(flags) if counts is None else xp.sum(counts[flags]))

    up_to_low = values <= low
    below_high = values < high
    inside = below_high & ~up_to_low
    # The offset varies by block, so that a period in the data does not meet the stride.
    taken = slice(hash((int(block.start), stride)) % stride, None, stride)
    collected = to_host(values[inside][taken]).copy()
    weights = np.ones(len(collected)) if counts is None else to_host(counts[inside][taken]).copy()
    totals = _BracketCounts(
        below_low=total(values < low),
        up_to_low=total(up_to_low),
        below_high=total(below_high),
        up_to_high=total(values <= high),
        rows_inside=float(xp.count_nonzero(inside)),
    )
    return _Collected(totals=totals, values=(collected,), counts=(weights,))


def _join(a: _Collected, b: _Collected) -> _Collected:
    return _Collected(
        totals=add(a.totals, b.totals), values=a.values + b.values, counts=a.counts + b.counts
    )


def _narrowed(found: _SortedPass, rank: float) -> _Bracket:
    """Step 4."""
    totals = found.totals
    size = len(found.values)
    quantile = (rank - totals.up_to_low) / (totals.below_high - totals.up_to_low)
    margin = _BRACKET_MARGIN / math.sqrt(size)
    ranks = found.cumulative_counts[-1] * np.array([quantile - margin, quantile + margin])
    first, last = np.minimum(np.searchsorted(found.cumulative_counts, ranks), size - 1)
    return _Bracket(
        low=float(found.values[first]),
        high=float(found.values[last]),
        rows=totals.rows_inside * (last - first + 1) / size,
    )


def _order_statistic(
    one_pass: Callable[[float, float, int], _SortedPass], n: int, rank: float, aim: float
) -> float:
    """The value at `rank`, from brackets that are placed round the nearby rank `aim`."""
    # `outer` is the last bracket that is known to hold the answer.
    bracket = outer = _Bracket(low=-math.inf, high=math.inf, rows=float(n))
    while True:
        stride = max(math.ceil(bracket.rows / SHIPPED), 1)
        found = one_pass(bracket.low, bracket.high, stride)
        totals = found.totals
        if rank <= totals.below_low:
            bracket = outer._replace(high=bracket.low)
        elif rank <= totals.up_to_low:
            return bracket.low
        elif rank > totals.up_to_high:
            if bracket.high == outer.high:
                return math.nan  # NaN values have no rank.
            bracket = outer._replace(low=bracket.high)
        elif rank > totals.below_high:
            return bracket.high
        elif stride == 1:
            place = np.searchsorted(found.cumulative_counts[:-1], rank - totals.up_to_low)
            return float(found.values[place])
        elif len(found.values) == 0:  # The stride passed over them all.
            bracket = bracket._replace(rows=min(bracket.rows / 2, totals.rows_inside))
        else:
            outer = bracket._replace(rows=totals.rows_inside)
            bracket = _narrowed(found, aim)


def _select(
    reduce: Callable[..., Any], n: int, kernel: Callable[..., Any], ranks: list[float]
) -> list[float]:
    """The order statistics of one series."""

    @functools.cache
    def one_pass(low: float, high: float, stride: int) -> _SortedPass:
        work = functools.partial(_collect_block, kernel=kernel, low=low, high=high, stride=stride)
        found = reduce(work, _join)
        values, counts = np.concatenate(found.values), np.concatenate(found.counts)
        order = np.argsort(values)
        return _SortedPass(
            totals=found.totals, values=values[order], cumulative_counts=np.cumsum(counts[order])
        )

    # Neighbouring ranks, as for a median, get the same brackets, and so share their passes.
    return [
        _order_statistic(one_pass, n, rank, aim=ranks[0] if abs(rank - ranks[0]) <= 1 else rank)
        for rank in ranks
    ]


def _one_series(block: Any, kernel: Callable[..., Any], place: tuple[int, ...]) -> tuple[Any, Any]:
    values, counts = kernel(block)
    if counts is not None:
        counts = namespace_of(counts).broadcast_to(counts, values.shape)[(*place, ...)]
    return values[(*place, ...)], counts


def select_in_passes(
    reduce: Callable[..., Any], n: int, kernel: Callable[..., Any], ranks: Array
) -> Array:
    """The values at (..., R) ranks, of the (..., m) values and counts that `kernel` gives.

    `reduce` makes a pass over the blocks of the n rows. Each series takes its own passes.
    """
    wanted = to_host(ranks)
    found = [
        _select(
            reduce, n, functools.partial(_one_series, kernel=kernel, place=at), wanted[at].tolist()
        )
        for at in np.ndindex(wanted.shape[:-1])
    ]
    return backend_of(ranks).asarray(np.reshape(found, ranks.shape), ranks, ranks.dtype)
