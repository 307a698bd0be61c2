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


def _bca_ends(draws: Draws, normal: Array) -> Array:
    """(..., p, 2) departures, at which the normal approximation would have these quantiles."""
    assert draws.acceleration is not None
    bk, series = backend_of(normal), _departures(draws)
    xp = bk.xp
    count, below = _count(~xp.isnan(series), series), _count(series < 0, series)
    below = (below + _count(series <= 0, series)) / 2
    bias = bk.special.normal_quantile(xp.minimum(xp.maximum(below, 0.5), count - 0.5) / count)
    z = bias[..., None] + normal
    stretched = z / xp.maximum(1 - draws.acceleration[..., None] * z, 1e-6)
    return _quantiles(series, bk.special.normal_cdf(bias[..., None] + stretched))


def _around_estimate(draws: Draws, ends: Array) -> Array:
    xp = namespace_of(ends)
    return xp.where(draws.aliased[..., None], xp.nan, draws.estimate[..., None] + ends)


def intervals(draws: Draws, level: float, kind: str) -> Array:
    """(..., p, 2), each of which holds by itself."""
    bk, like = backend_of(draws.estimate), draws.estimate
    xp, tails = bk.xp, (0.5 - level / 2, 0.5 + level / 2)
    if kind == "bca":
        normal = [statistics.NormalDist().inv_cdf(tail) for tail in tails]
        return _around_estimate(draws, _bca_ends(draws, bk.asarray(normal, like, like.dtype)))
    levels = bk.asarray(tails, like, like.dtype)
    if kind == "studentized":
        assert draws.errors is not None
        ends = _quantiles(z_values(draws, draws.errors), levels)
        ends = ends * draws.errors.of_fit.size[..., None]
    else:
        ends = _quantiles(_departures(draws), levels)
    return _around_estimate(draws, ends if kind == "percentile" else -xp.flip(ends, axis=-1))


def band(draws: Draws, level: float, kind: str, among: Array | None = None) -> Array:
    """(..., p, 2) intervals that hold together, for all coefficients or those flagged `among`.

    They reach as many standard errors from each estimate as the largest |z| of a replicate does,
    at that level. BCa takes that number for its normal quantile.
    """
    bk, like = backend_of(draws.estimate), draws.estimate
    xp = bk.xp
    if kind == "studentized":
        assert draws.errors is not None
        size, z = draws.errors.of_fit.size, z_values(draws, draws.errors)
    else:
        size = standard_errors(draws)
        z = _departures(draws) / size[..., None]
    included = size > 0 if among is None else (size > 0) & among
    z = xp.where(included[..., None], xp.abs(z), 0.0)
    is_known = draws.replicates.converged[..., None, :] & ~xp.any(
        xp.isnan(z), axis=-2, keepdims=True
    )
    largest = xp.where(is_known, xp.max(z, axis=-2, keepdims=True), xp.nan)
    reach = _quantiles(largest, bk.full((1,), level, like)) * bk.asarray([-1, 1], like, like.dtype)
    ends = _bca_ends(draws, reach) if kind == "bca" else reach * size[..., None]
    return _around_estimate(draws, ends)
