"""The residual bootstrap: X stays, and each row takes the residual of another in its stratum.

1. The *donors* are the rows in use that the fit does not reject. A rejected row keeps its own
   residual: with another, a bad leverage point would become a good one.
2. Enlarge their residuals by √(n/(n − p)), since residuals are smaller than errors.
3. Centre them in each stratum, by reweighting, so that their ψ add up to zero.
4. For each replicate, give each donor a residual drawn from the donors of its stratum.

Shapes: B fits of a batch, T replicates, n rows in all, m rows of a block.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._covariance.density import density_window, error_terms
from robust_xp._descent.state import Solution
from robust_xp._maths import random
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import OUTLIER_CUTOFF, standardise
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem

_NO_WEIGHT = 1e-3
"""An outlier with less weight than this is rejected. Welsch's weight only tends to zero."""
_CENTRING_STEPS = 20
"""The reweighting steps of step 3."""


class Donors(NamedTuple):
    """Each (B, n), in the working units."""

    own: Array  # Each row's residual; a donor's is enlarged and centred
    pool: Array  # The same, with the donors of each stratum side by side
    first: Array  # Where in the pool a row's donors begin
    size: Array  # How many donors it has; none if it keeps its own residual
    slope: Array  # The mean of ψ′(u) over its donors
    slope_u: Array  # That of ψ′(u)u


def donors_of(problem: Problem, loss: Loss, fit: Solution, strata: Array, bound: int) -> Donors:
    """Steps 1 to 3. `strata` has a code below `bound` for each row."""
    bk = problem.backend
    xp = bk.xp

    def residuals_and_counts(design: Design) -> Array:
        parts = design.residuals(fit.coef), design.counted(design.ones())
        return namespace_of(design.y).concat(parts, axis=1)

    gathered = problem.rows.gather(residuals_and_counts)
    residuals = gathered[:, 0, :]
    used = gathered[:, 1, :] > 0
    u = standardise(gathered[:, :1, :], fit.scale)[:, 0, :]
    rejected = (xp.abs(u) > OUTLIER_CUTOFF) & (loss.weight(u) < _NO_WEIGHT)
    is_donor = used & ~rejected if loss.rejects else used

    def for_each_row(of_strata: Array) -> Array:
        return xp.take(of_strata, strata, axis=-1)

    def sum_over_donors(values: Array) -> Array:
        return for_each_row(bk.segments.sum(xp.where(is_donor, values, 0), strata, bound))

    def centred(_: Array, u: Array) -> Array:
        weight = loss.weight(u)
        total = sum_over_donors(weight)
        return u - sum_over_donors(weight * u) / xp.where(total > 0, total, 1.0)

    u = u * xp.sqrt(problem.total_count / problem.residual_df)[:, None]
    u = bk.repeat(_CENTRING_STEPS, centred, u)
    own = xp.where(is_donor, u * fit.scale, residuals)

    by_stratum = xp.argsort(xp.where(is_donor, strata, bound))  # The other rows come last.
    stratum_sizes = bk.segments.sum(xp.astype(is_donor, bk.index_dtype), strata, bound)
    size = for_each_row(stratum_sizes)
    divisor = xp.maximum(xp.astype(size, u.dtype), 1.0)

    def mean_over_donors(values: Array) -> Array:
        return xp.where(is_donor, sum_over_donors(values) / divisor, 0.0)

    window = density_window(problem, loss, fit.coef, fit.scale)
    slope = error_terms(loss, u[:, None, :], None, window).slope[:, 0, :]
    return Donors(
        own=own,
        pool=xp.take_along_axis(own, by_stratum, axis=-1),
        first=for_each_row(xp.cumulative_sum(stratum_sizes, axis=-1) - stratum_sizes),
        size=xp.where(is_donor, size, 0),
        slope=mean_over_donors(slope),
        slope_u=mean_over_donors(slope * u),
    )


def of_block(values: Array, place: Array) -> Array:
    """(B, 1, m): the (B, n) values at the (m,) positions of a block's rows."""
    return namespace_of(place).take(values, place, axis=-1)[:, None, :]


def drawn_residuals(donors: Donors, words: Array, place: Array) -> Array:
    """Step 4: (B, T, m), for (B or 1, T, 1) random words and the rows at `place`."""
    bk = backend_of(words)
    xp = bk.xp
    first = of_block(donors.first, place)
    size = of_block(donors.size, place)
    position = first + random.below(random.bits(words, place), xp.maximum(size, 1))
    position = xp.minimum(position, donors.pool.shape[-1] - 1)
    drawn = bk.pick(donors.pool, xp.reshape(position, (position.shape[0], -1)))
    return xp.where(size > 0, xp.reshape(drawn, position.shape), of_block(donors.own, place))
