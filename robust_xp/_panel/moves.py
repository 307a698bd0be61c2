"""A level with several roots may rest at a poor one. Its median is then the better start."""

from collections.abc import Callable

from robust_xp._backends import Array, namespace_of
from robust_xp._descent.descent import Solution
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import standardise
from robust_xp._panel.factors import Factor
from robust_xp._panel.panel import Panel

_SURE_WEIGHT = 0.75
"""A level whose rows have this mean weight is at its best root."""
_CLEAR_GAIN = 0.02
"""A level moves if that lowers its Σρ by this share of the loss of a residual of two scales."""


def median_moves(panel: Panel, factor: Factor, residuals: Array) -> tuple[Array, Array]:
    """(B, 1, G) each: the changes that take the effects to their low and high medians."""
    return factor.middle_values(panel.unrooted(residuals), panel.rooted(panel.counts))


def to_a_median(panel: Panel, factor: Factor, residuals: Array, effects: Array) -> Array:
    """The change to that of the two medians which is nearer the other levels' `effects`.

    Midway between them, a level of two distant rows would sit on a peak of its loss.
    """
    bk = factor.backend
    xp = bk.xp
    low, high = median_moves(panel, factor, residuals)
    middle = effects + 0.5 * (low + high)
    present = xp.astype(factor.collect(panel.counts) > 0, middle.dtype)
    typical = bk.order.select(middle, 0.5 * xp.sum(present, axis=-1)[..., None], present)
    return xp.where(middle < typical, high, low)


def _better_roots(panel: Panel, loss: Loss, at: int, fit: Solution, effects: Array) -> Array:
    """(B, 1, G): the change to a level's median where that clearly lowers its loss, or zero."""
    factor, xp = panel.factors[at], namespace_of(fit.coef)

    def by_level(values: Callable[[Panel, Array], tuple], coef: Array) -> tuple:
        def sums(part: Panel, coef: Array) -> tuple:
            u = standardise(part.residuals(coef), fit.scale)
            found = tuple(map(part.factors[at].collect, values(part, u)))
            return ((), found) if at else (found, ())

        return panel.over_blocks(sums, coef)[at > 0]

    def weights(part: Panel, u: Array) -> tuple:
        return part.counts * loss.weight(u), part.counts

    def losses(part: Panel, u: Array) -> tuple:
        return part.counts * loss.rho(u), part.copies

    weight, mass = by_level(weights, fit.coef)
    doubtful = weight < _SURE_WEIGHT * mass

    def changes() -> Array:
        change = to_a_median(panel, factor, panel.residuals(fit.coef), effects)
        here, rows = by_level(losses, fit.coef)
        there, _ = by_level(losses, _changed(panel, fit.coef, at, change))
        clear = (here - there) * rows > (_CLEAR_GAIN * loss.rho_at(2.0)) * mass
        return xp.where(doubtful & clear, change, 0.0)

    return factor.backend.when(doubtful, changes, xp.zeros_like(mass))


def _changed(panel: Panel, coef: Array, at: int, change: Array) -> Array:
    parts = list(panel.split(coef))
    parts[at] = parts[at] + change
    return namespace_of(coef).concat(parts, axis=-1)


def moved_levels(panel: Panel, loss: Loss, fit: Solution, shift: Array) -> tuple[Array, Array]:
    """The coefficients with levels at better roots, and who has any such."""
    xp = namespace_of(fit.coef)
    moved = xp.zeros_like(fit.exact)
    for at in range(len(panel.factors)):
        effects = panel.split(fit.coef)[at]
        change = _better_roots(panel, loss, at, fit, effects if at else effects + shift)
        fit = fit._replace(coef=_changed(panel, fit.coef, at, change))
        moved = moved | xp.any(change != 0, axis=-1)
    return fit.coef, moved
