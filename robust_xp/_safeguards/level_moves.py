"""Improve a fit of least scale by moving whole levels.

A subsample puts a rare level on one of its rows, good or bad, and no descent leaves that row. With
many levels no subsample is right about them all. But each level is a problem in one unknown, whose
best position can be found by trying its rows.
"""

from robust_xp._backends import Array, backend_of, fused
from robust_xp._descent.descent import Solution
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import OUTLIER_CUTOFF
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._safeguards.levels import Levels, best_disjoint, find_levels, rejections_of

TIE = 1e-3
"""Sums of χ this close are equal: the thousandth part of a rejected row."""
_ROWS_COMPARED = 48
_ROWS_TRIED = 12
_SAME_BASIN = 0.5
"""A move of fewer scales than this is left to the descent."""
_RECOVERABLE = 1.0
"""The rise in Σχ that the other coefficients may make up for, once they follow a moved level."""


@fused
def _best_shift(levels: Levels, values: Array, u: Array, loss: Loss) -> Array:
    """(B, J): each level's best position but the present one, in scales from it."""
    bk = backend_of(u)
    xp = bk.xp
    m = u.shape[-1]
    mass = levels.inside
    # The sample is in random order, so a level's first rows are a fair part of it.
    order = xp.where(mass > 0, bk.arange(m, u, u.dtype), xp.inf)
    first = bk.order.smallest(order, _ROWS_COMPARED)
    a, u, mass = (
        xp.take_along_axis(xp.broadcast_to(part, mass.shape), first, axis=-1)[:, :, None, :]
        for part in (values, u, mass)
    )
    u = xp.where(mass > 0, u, 0.0)
    shift = (u / xp.where(mass > 0, a, 1.0))[:, :, 0, : min(_ROWS_TRIED, m)]

    def reweighted(shift: Array, width: float) -> Array:
        residuals = u - shift[..., None] * a
        pull = loss.weight(residuals / width) * mass * a
        return shift + xp.vecdot(pull, residuals) / (xp.vecdot(pull, a) + bk.eps(u))

    # A wide step finds the position between two rows that holds them both.
    shift = xp.concat([shift, reweighted(shift, 3.0)], axis=-1)
    shift = bk.repeat(2, lambda _, shift: reweighted(shift, 1.0), shift)
    residuals = u - shift[..., None] * a
    deviation = xp.vecdot(xp.abs(residuals), mass)
    # Of tied positions, the one with the least absolute deviations is with the majority.
    cost = xp.vecdot(loss.rho(residuals), mass) / loss.max_rho
    cost = cost + TIE * deviation / (xp.max(deviation, axis=-1, keepdims=True) + 1)
    cost = xp.where(xp.abs(shift) > _SAME_BASIN, cost, xp.inf)
    return xp.take_along_axis(shift, xp.argmin(cost, axis=-1, keepdims=True), axis=-1)[..., 0]


def moved_levels(
    problem: Problem,
    sample: Design,
    fit: Solution,
    loss: Loss,
    wanted: Array,
    rare: Array,
    key: Array,
) -> tuple[Array, Array, Array]:
    """Two starts, (B, 2, p); whether each differs from the fit; and whether it has no levels.

    The first makes the moves that lower Σχ, or that tie and favour a level's majority. The second
    also puts with their majority the levels for which that costs a little.
    """
    bk = problem.backend
    xp = bk.xp
    # Where rare levels are known to exist, any of them may have a better position.
    cutoff = xp.where(rare[:, None, None], loss.corners[-1], bk.full((), OUTLIER_CUTOFF, fit.scale))
    rejections = rejections_of(problem, sample, fit, cutoff)
    design, scale, u = rejections.design, rejections.scale, rejections.u
    wanted = wanted & (rejections.crowded | rare)
    twice = xp.concat([fit.coef, fit.coef], axis=1)
    unmoved = twice, xp.zeros_like(twice[..., 0], dtype=xp.bool)

    def moved(levels: Levels) -> tuple[Array, Array]:
        values = design.fitted(levels.direction)
        shift = _best_shift(levels, values, u, loss)
        distance, after = xp.abs(u), xp.abs(u - shift[..., None] * values)
        gain = (design.total(loss.rho(u)) - design.total(loss.rho(after))) / loss.max_rho
        central = xp.vecdot(levels.inside, after) < 0.99 * xp.vecdot(levels.inside, distance)
        lost, lost_after = (
            2 * levels.count(d > OUTLIER_CUTOFF) > levels.size for d in (distance, after)
        )
        movable = levels.found & wanted[:, None] & (xp.abs(shift) > _SAME_BASIN)
        sure = movable & ((gain > TIE) | ((gain > -TIE) & central))
        hopeful = movable & ~sure & (gain > -_RECOVERABLE) & lost & ~lost_after

        def starts() -> tuple[Array, Array]:
            chosen = best_disjoint(levels, gain, sure | hopeful)
            moves = xp.where(xp.stack([chosen & sure, chosen], axis=1), shift[:, None, :], 0.0)
            direction = xp.where(movable[..., None], levels.direction, 0.0)
            new = xp.any(xp.stack([chosen & sure, chosen & hopeful], axis=1), axis=-1)
            return fit.coef + (moves * scale[..., None]) @ direction, new

        return bk.when(sure | hopeful, starts, unmoved)

    def searched() -> tuple[Array, Array, Array]:
        levels = find_levels(rejections, key, many=bk.maybe(rare))
        found = wanted & xp.any(levels.found, axis=-1)
        return *bk.when(found, lambda: moved(levels), unmoved, rare=True), wanted & ~found

    return bk.when(wanted, searched, (*unmoved, xp.zeros_like(wanted)), rare=True)
