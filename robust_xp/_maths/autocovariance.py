"""Bartlett-weighted sums of lagged products, built up block by block.

Lags count the rows in use, and a row with a count stands for that many equal rows in a run.
"""

from collections.abc import Callable
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of


class Bartlett(NamedTuple):
    """The weights 1 − lag/width."""

    width: Array  # (B, 1, 1): one more than each member's last lag
    reach: int  # A bound on the rows that a lag spans


def newey_west_lags(n: Array) -> Array:
    """Their rule ⌊4(n/100)^(2/9)⌋, but fewer than the n rows."""
    xp = namespace_of(n)
    n = xp.maximum(xp.floor(n + 0.5), 1.0)
    # The factor keeps a whole number whole, whichever way the power is rounded.
    return xp.minimum(xp.floor(4.000001 * (n / 100) ** (2 / 9)), n - 1)


class Series(NamedTuple):
    scores: Array  # (B, q, m), the rows in use first
    counts: Array  # (B, 1, m)


class Stretch(NamedTuple):
    """A run of rows: its own sum, and the rows at its ends that reach into its neighbours."""

    meat: Array  # (B, q, q)
    head: Series
    tail: Series  # Last row first.


def _each(function: Callable[..., Array], *series: Series) -> Series:
    return Series(*(function(*parts) for parts in zip(*series, strict=True)))


def _compact(series: Series) -> Series:
    bk = backend_of(series.scores)
    xp = bk.xp
    unused = series.counts == 0
    if not bk.maybe(unused):
        return series
    order = xp.argsort(xp.astype(unused, xp.int32))
    return _each(lambda a: xp.take_along_axis(a, xp.broadcast_to(order, a.shape), axis=-1), series)


def _joined(a: Series, b: Series) -> Series:
    return _compact(_each(lambda x, y: namespace_of(x).concat([x, y], axis=-1), a, b))


def _reversed(series: Series) -> Series:
    return _compact(_each(lambda a: namespace_of(a).flip(a, axis=-1), series))


def _first(series: Series, lags: int) -> Series:
    bk = backend_of(series.scores)
    xp = bk.xp

    def cut(a: Array) -> Array:
        padding = bk.full((*a.shape[:-1], max(lags - a.shape[-1], 0)), 0.0, a)
        return xp.concat([a[..., : min(lags, a.shape[-1])], padding], axis=-1)

    return _each(cut, series)


def _meat(series: Series, window: Bartlett) -> Array:
    scores, counts = series
    bk = backend_of(scores)
    xp = bk.xp
    m = scores.shape[-1]
    width = window.width
    position = bk.arange(m, scores)

    def between(gap: Array, left: Array, right: Array) -> Array:
        """Σ of the Bartlett weights between runs of `left` and `right` rows, `gap` rows apart."""

        def cubic(gap: Array) -> Array:
            room = xp.maximum(width - gap, 0.0)
            return room * (room * room - 1) / (6 * width)

        runs = cubic(gap) - cubic(gap + left) - cubic(gap + right) + cubic(gap + left + right)
        single = xp.maximum(width - 1 - gap, 0.0) / width
        return xp.where((left == 1) & (right == 1), single, runs)

    def add_lag(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        ahead, gap = state
        later = position + (j + 1)
        inside = later < m
        later = xp.minimum(later, m - 1)
        later_counts = xp.where(inside, xp.take(counts, later, axis=-1), 0.0)
        weight = between(gap, counts, later_counts)
        return ahead + weight * xp.take(scores, later, axis=-1), gap + later_counts

    room = xp.maximum(width - counts, 0.0)
    own = width * counts - (width * (width**2 - 1) - room * (room * room - 1)) / (3 * width)
    first = (0.5 * xp.where(counts == 1, 1.0, own) * scores, xp.zeros_like(counts))
    half = scores @ xp.matrix_transpose(bk.repeat(min(window.reach, m - 1), add_lag, first)[0])
    return half + xp.matrix_transpose(half)


def stretch_of(scores: Array, counts: Array | None, window: Bartlett) -> Stretch:
    xp = namespace_of(scores)
    ones = xp.ones_like(scores[:, :1, :])
    series = _compact(Series(scores, ones if counts is None else ones * counts))
    ends = max(window.reach, 1)
    return Stretch(_meat(series, window), _first(series, ends), _first(_reversed(series), ends))


def join_stretches(a: Stretch, b: Stretch, window: Bartlett) -> Stretch:
    """`a` followed by `b`."""
    before, ends = _reversed(a.tail), max(window.reach, 1)
    across = _meat(_joined(before, b.head), window) - _meat(before, window) - _meat(b.head, window)
    head, tail = _first(_joined(a.head, b.head), ends), _first(_joined(b.tail, a.tail), ends)
    return Stretch(a.meat + b.meat + across, head, tail)
