"""The arrays of a finished bootstrap, and the intervals that they give.

Shapes: ... the axes of a batch, T replicates, p coefficients. A *series* is (..., p, T).
"""

import statistics
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._bootstrap.influence import Moments
from robust_xp._bootstrap.replicates import Replicates
from robust_xp._bootstrap.studentizing import Errors

KINDS = ("percentile", "basic", "bca", "studentized")


class Origin(NamedTuple):
    """What tells whether two runs are parts of one."""

    seed: Array  # (..., 2): its words
    strata: Array  # (...): a checksum of their codes
    signature: Array  # (...): of the rows, their order and their clusters


class Draws(NamedTuple):
    """All have the axes of the batch first, so that `vmap` can take them apart."""

    replicates: Replicates
    estimate: Array  # (..., p)
    aliased: Array  # (..., p)
    acceleration: Array | None  # (..., p): BCa's; None for a function whose own is not known
    errors: Errors | None  # Of a studentized run
    moments: Moments | None  # This and the next are None if an earlier release stored the run.
    origin: Origin | None


def _departures(draws: Draws) -> Array:
    """The series of the replicates less the estimate; NaN for those that failed."""
    xp = namespace_of(draws.estimate)
    series = xp.matrix_transpose(draws.replicates.coef) - draws.estimate[..., None]
    return xp.where(draws.replicates.converged[..., None, :], series, xp.nan)


def _count(flags: Array, like: Array) -> Array:
    xp = namespace_of(flags)
    return xp.sum(xp.astype(flags, like.dtype), axis=-1)


def _centred(draws: Draws) -> tuple[Array, Array]:
    """The series whose products are the covariance, in units that keep those finite; the units."""
    xp, sound = namespace_of(draws.estimate), draws.replicates.converged[..., None, :]
    series, count = xp.where(sound, _departures(draws), 0.0), _count(sound, draws.estimate)
    unit = xp.max(xp.abs(series), axis=-1)
    series = series / xp.where(unit > 0, unit, 1.0)[..., None]
    centred = xp.where(sound, series - (xp.sum(series, axis=-1) / count)[..., None], 0.0)
    freedom = xp.where(count > 1, count - 1, xp.nan)[..., None]
    return centred / xp.sqrt(freedom), xp.where(draws.aliased, xp.nan, unit)


def covariance(draws: Draws) -> Array:
    xp, (series, unit) = namespace_of(draws.estimate), _centred(draws)
    products = xp.matmul(series, xp.matrix_transpose(series))
    return products * (unit[..., :, None] * unit[..., None, :])


def standard_errors(draws: Draws) -> Array:
    xp, (series, unit) = namespace_of(draws.estimate), _centred(draws)
    return xp.sqrt(xp.vecdot(series, series)) * unit


def z_values(draws: Draws, errors: Errors) -> Array:
    """The series of the departures over each replicate's own errors."""
    xp = namespace_of(draws.estimate)
    size = xp.matrix_transpose(errors.of_replicates.size)
    return xp.where((size > 0) & (size < xp.inf), _departures(draws) / size, xp.nan)


def _quantiles(series: Array, levels: Array) -> Array:
    """(..., p, J), at those levels, of the values that are not NaN. It takes at least two."""
    bk = backend_of(series)
    xp = bk.xp
    known = ~xp.isnan(series)
    last = _count(known, series)[..., None] - 1
    place = xp.where(xp.isnan(levels), 0.0, levels) * xp.maximum(last, 0.0)
    lower, ordered = xp.floor(place), xp.sort(xp.where(known, series, xp.inf))
    low, high = (
        xp.take_along_axis(ordered, xp.astype(at, bk.index_dtype), axis=-1)
        for at in (lower, xp.minimum(lower + 1, xp.maximum(last, 0.0)))
    )
    return xp.where(last > 0, low + (place - lower) * (high - low), xp.nan)


def _bca_levels(draws: Draws, series: Array, tails: tuple[float, float]) -> Array:
    assert draws.acceleration is not None
    bk = backend_of(series)
    xp = bk.xp
    count, below = _count(~xp.isnan(series), series), _count(series < 0, series)
    below = (below + _count(series <= 0, series)) / 2
    bias = bk.special.normal_quantile(xp.minimum(xp.maximum(below, 0.5), count - 0.5) / count)
    normal = [statistics.NormalDist().inv_cdf(tail) for tail in tails]
    z = bias[..., None] + bk.asarray(normal, series, series.dtype)
    stretched = z / xp.maximum(1 - draws.acceleration[..., None] * z, 1e-6)
    return bk.special.normal_cdf(bias[..., None] + stretched)


def _widened(ends: Array, series: Array, level: float, among: Array) -> Array:
    """The `ends`, moved away from the series' medians by one factor: sup-t.

    It is the factor by which the series' own central intervals must be widened in order to hold
    that share of the replicates in all the flagged coefficients at once.
    """
    bk = backend_of(series)
    xp = bk.xp
    quantiles = _quantiles(
        series, bk.asarray([0.5 - level / 2, 0.5, 0.5 + level / 2], ends, ends.dtype)
    )
    low, median, high = (quantiles[..., at : at + 1] for at in range(3))
    reach = (series - median) / (xp.where(series < median, low, high) - median)
    included = among[..., None] & (low < median) & (median < high)
    failed = xp.any(included & xp.isnan(series), axis=-2, keepdims=True)
    furthest = xp.max(xp.where(included, reach, 0.0), axis=-2, keepdims=True)
    factor = _quantiles(xp.where(failed, xp.nan, furthest), bk.full((1,), level, ends))
    return median + xp.maximum(factor, 1.0) * (ends - median)


def intervals(draws: Draws, level: float, kind: str, band: Array | None = None) -> Array:
    """(..., p, 2). Each holds by itself, unless `band` flags those that are to hold together."""
    bk, tails = backend_of(draws.estimate), (0.5 - level / 2, 0.5 + level / 2)
    xp = bk.xp
    errors = draws.errors if kind == "studentized" else None
    series = _departures(draws) if errors is None else z_values(draws, errors)
    levels = bk.asarray(tails, series, series.dtype)
    ends = _quantiles(series, _bca_levels(draws, series, tails) if kind == "bca" else levels)
    if band is not None:
        ends = _widened(ends, series, level, band & ~draws.aliased)
    if errors is not None:
        ends = ends * errors.of_fit.size[..., None]
    if kind in ("basic", "studentized"):
        ends = -xp.flip(ends, axis=-1)
    return xp.where(draws.aliased[..., None], xp.nan, draws.estimate[..., None] + ends)
