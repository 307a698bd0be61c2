"""The residual bootstrap: X stays, and each row takes the residual of another in its stratum."""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._covariance.density import density_window, error_terms
from robust_xp._descent.descent import Solution
from robust_xp._maths import random
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import OUTLIER_CUTOFF, standardise
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem

_NO_WEIGHT = 1e-3
_CENTRING_STEPS = 20


class Donors(NamedTuple):
    """Each (B, n), in the working units."""

    own: Array  # Each row's residual, as others would get it
    pool: Array  # The same, with the donors of each stratum side by side
    first: Array  # Where in the pool a row's donors begin
    size: Array  # How many it has; none if it keeps its own residual
    slope: Array  # The mean of ψ′(u) over its donors
    slope_u: Array  # That of ψ′(u)u


def donors_of(problem: Problem, loss: Loss, fit: Solution, strata: Array, bound: int) -> Donors:
    """`strata` has a code below `bound` for each row."""
    bk = problem.backend
    xp = bk.xp
    scale = fit.scale

    def per_row(design: Design) -> Array:
        parts = design.residuals(fit.coef), design.counted(design.ones())
        return namespace_of(design.y).concat(parts, axis=1)

    gathered = problem.rows.gather(per_row)
    residuals, used = gathered[:, 0, :], gathered[:, 1, :] > 0
    u = standardise(gathered[:, :1, :], scale)[:, 0, :]
    # A rejected row keeps its residual. Another would make a good leverage point of a bad one.
    rejected = (xp.abs(u) > OUTLIER_CUTOFF) & (loss.weight(u) < _NO_WEIGHT)
    gives = used & ~rejected if loss.rejects else used

    def of_stratum(values: Array) -> Array:
        return xp.take(bk.segments.sum(xp.where(gives, values, 0), strata, bound), strata, axis=-1)

    def centre(_: Array, u: Array) -> Array:
        weight = loss.weight(u)
        total = of_stratum(weight)
        return u - of_stratum(weight * u) / xp.where(total > 0, total, 1.0)

    # Residuals are smaller than errors, and the mean of their ψ need not be zero.
    u = bk.repeat(
        _CENTRING_STEPS, centre, u * xp.sqrt(problem.total_count / problem.residual_df)[:, None]
    )
    own = xp.where(gives, u * scale, residuals)
    pool = xp.take_along_axis(own, xp.argsort(xp.where(gives, strata, bound)), axis=-1)
    sizes = bk.segments.sum(xp.astype(gives, bk.index_dtype), strata, bound)
    first, size = (
        xp.take(a, strata, axis=-1) for a in (xp.cumulative_sum(sizes, axis=-1) - sizes, sizes)
    )
    window = density_window(problem, loss, fit.coef, scale)
    slope = error_terms(loss, u[:, None, :], None, window).slope[:, 0, :]
    count = xp.maximum(xp.astype(size, u.dtype), 1.0)
    means = (xp.where(gives, of_stratum(part) / count, 0.0) for part in (slope, slope * u))
    return Donors(own, pool, first, xp.where(gives, size, 0), *means)


def of_block(values: Array, place: Array) -> Array:
    """(B, 1, m), from (B, n)."""
    return namespace_of(place).take(values, place, axis=-1)[:, None, :]


def drawn_residuals(donors: Donors, words: Array, place: Array) -> Array:
    """(B, T, m), for the rows at these places."""
    bk = backend_of(words)
    xp = bk.xp
    first, size = of_block(donors.first, place), of_block(donors.size, place)
    position = first + random.below(random.bits(words, place), xp.maximum(size, 1))
    position = xp.minimum(position, donors.pool.shape[-1] - 1)
    drawn = bk.pick(donors.pool, xp.reshape(position, (position.shape[0], -1)))
    return xp.where(size > 0, xp.reshape(drawn, position.shape), of_block(donors.own, place))
