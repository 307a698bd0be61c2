"""The middle matrix ("meat") of the HAC sandwich, built up block by block.

It is ΣᵢΣⱼ max(0, 1 − |i − j|/width)·fᵢfⱼ′ for the rows' scores f: Newey and West's estimator, with
Bartlett's weights. Lags count the rows in use, and a row with a count stands for a *run* of that
many equal rows.

1. For each block, move the rows in use to the front, and sum over the pairs within the block.
2. Keep its first and last few rows, which are within a lag of the neighbouring blocks.
3. To join two neighbours, add their sums and that over the pairs which cross the boundary.

Shapes: B fits of a batch, q scores of a row, m rows of a block.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._backends.trees import tree_map


class Bartlett(NamedTuple):
    """The weights 1 − lag/width."""

    width: Array  # (B, 1, 1): one more than each fit's last lag
    max_lag: int  # An upper bound on the last lag of all fits


def newey_west_lags(n: Array) -> Array:
    """Their rule ⌊4(n/100)^(2/9)⌋, but fewer than the n rows."""
    xp = namespace_of(n)
    n = xp.maximum(xp.floor(n + 0.5), 1.0)
    # A factor just over 4 keeps a whole number whole, whichever way the power is rounded.
    return xp.minimum(xp.floor(4.000001 * (n / 100) ** (2 / 9)), n - 1)


class Series(NamedTuple):
    scores: Array  # (B, q, m), the rows in use first
    counts: Array  # (B, 1, m)


class Stretch(NamedTuple):
    """Consecutive rows: their own sum, and the rows at each end that pair with a neighbour's."""

    meat: Array  # (B, q, q)
    head: Series
    tail: Series  # Last row first


def _used_first(series: Series) -> Series:
    bk = backend_of(series.scores)
    xp = bk.xp
    unused = series.counts == 0
    if not bk.maybe(unused):
        return series
    order = xp.argsort(xp.astype(unused, xp.int32))
    return tree_map(
        lambda a: xp.take_along_axis(a, xp.broadcast_to(order, a.shape), axis=-1), series
    )


def _joined(a: Series, b: Series) -> Series:
    return _used_first(tree_map(lambda x, y: namespace_of(x).concat([x, y], axis=-1), a, b))


def _reversed(series: Series) -> Series:
    return _used_first(tree_map(lambda a: namespace_of(a).flip(a, axis=-1), series))


def _first_rows(series: Series, length: int) -> Series:
    """Exactly `length` rows, padded with rows of count zero."""
    bk = backend_of(series.scores)

    def cut(a: Array) -> Array:
        padding = bk.full((*a.shape[:-1], max(length - a.shape[-1], 0)), 0.0, a)
        return bk.xp.concat([a[..., : min(length, a.shape[-1])], padding], axis=-1)

    return tree_map(cut, series)


def _weight_between_runs(width: Array, gap: Array, left: Array, right: Array) -> Array:
    """Σ of the weights of all pairs from runs of `left` and `right` rows, with `gap` between."""
    xp = namespace_of(gap)

    def endless(gap: Array) -> Array:
        """The same for two runs without end. Inclusion and exclusion cuts them to length."""
        span = xp.maximum(width - gap, 0.0)
        return span * (span * span - 1) / (6 * width)

    runs = endless(gap) - endless(gap + left) - endless(gap + right) + endless(gap + left + right)
    # For two single rows the plain weight avoids that cancellation.
    single = xp.maximum(width - 1 - gap, 0.0) / width
    return xp.where((left == 1) & (right == 1), single, runs)


def _weight_within_run(width: Array, counts: Array) -> Array:
    """Σ of the weights of all ordered pairs within a run of `counts` rows."""
    xp = namespace_of(counts)
    span = xp.maximum(width - counts, 0.0)
    run = width * counts - (width * (width**2 - 1) - span * (span * span - 1)) / (3 * width)
    return xp.where(counts == 1, 1.0, run)


class _LagSum(NamedTuple):
    later_scores: Array  # (B, q, m): for each row, the weighted sum of the scores after it so far
    gap: Array  # (B, 1, m): the total count of those rows


def _meat(series: Series, window: Bartlett) -> Array:
    """(B, q, q): the sum over pairs i ≤ j, with i = j at half weight, plus its transpose."""
    scores = series.scores
    counts = series.counts
    bk = backend_of(scores)
    xp = bk.xp
    m = scores.shape[-1]
    position = bk.arange(m, scores)

    def add_lag(j: Array, state: _LagSum) -> _LagSum:
        later = position + (j + 1)
        exists = later < m
        later = xp.minimum(later, m - 1)
        later_counts = xp.where(exists, xp.take(counts, later, axis=-1), 0.0)
        weight = _weight_between_runs(window.width, state.gap, counts, later_counts)
        return _LagSum(
            later_scores=state.later_scores + weight * xp.take(scores, later, axis=-1),
            gap=state.gap + later_counts,
        )

    lag_zero = _LagSum(
        later_scores=0.5 * _weight_within_run(window.width, counts) * scores,
        gap=xp.zeros_like(counts),
    )
    all_lags = bk.repeat(min(window.max_lag, m - 1), add_lag, lag_zero)
    half = scores @ xp.matrix_transpose(all_lags.later_scores)
    return half + xp.matrix_transpose(half)


def stretch_of(scores: Array, counts: Array | None, window: Bartlett) -> Stretch:
    """Steps 1 and 2, for one block."""
    ones = namespace_of(scores).ones_like(scores[:, :1, :])
    series = _used_first(Series(scores=scores, counts=ones if counts is None else ones * counts))
    end_rows = max(window.max_lag, 1)
    return Stretch(
        meat=_meat(series, window),
        head=_first_rows(series, end_rows),
        tail=_first_rows(_reversed(series), end_rows),
    )


def join_stretches(a: Stretch, b: Stretch, window: Bartlett) -> Stretch:
    """Step 3: `a` followed by `b`."""
    before = _reversed(a.tail)
    across = _meat(_joined(before, b.head), window) - _meat(before, window) - _meat(b.head, window)
    end_rows = max(window.max_lag, 1)
    return Stretch(
        meat=a.meat + b.meat + across,
        head=_first_rows(_joined(a.head, b.head), end_rows),
        tail=_first_rows(_joined(b.tail, a.tail), end_rows),
    )
