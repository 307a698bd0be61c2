"""Move an absorbed effect to its level's median, where that is a better root.

Under a redescending loss, a level's equation may have several roots, and a descent may rest at a
poor one. For each factor in turn, with all other coefficients held:

1. Find the levels whose rows have a low mean robust weight.
2. Take the weighted median of each one's residuals, as a change of its effect. Turn any varying
   slopes to their medians too.
3. Make the change where it clearly lowers the level's Σρ.

Shapes: B fits of a batch, G levels of a factor.
"""

from collections.abc import Callable, Sequence

from robust_xp._backends import Array, namespace_of
from robust_xp._descent.state import Solution
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import standardise
from robust_xp._panel.factors import Factor, ratio
from robust_xp._panel.panel import Panel

_BEST_ROOT_WEIGHT = 0.75
"""A level whose rows have this mean weight is taken to be at its best root."""
_CLEAR_GAIN = 0.02
"""A level moves if that lowers its Σρ by this share of the loss of a residual of two scales."""
_TURNS = 2
"""The first turn may be about an outlier. It then passes through a good row, for the second."""


def median_moves(panel: Panel, factor: Factor, residuals: Array) -> tuple[Array, Array]:
    """(B, 1, G) each: the changes that take the effects to their low and high medians."""
    return factor.medians(
        panel.over_sqrt_weights(residuals), panel.times_sqrt_weights(panel.counts)
    )


def to_a_median(panel: Panel, factor: Factor, residuals: Array, effects: Array) -> Array:
    """The change to the low or the high median, whichever is nearer the median of all `effects`.

    Midway between them, a level of two distant rows would sit at a maximum of its loss.
    """
    bk = factor.backend
    xp = bk.xp
    low, high = median_moves(panel, factor, residuals)
    middle = effects + 0.5 * (low + high)
    present = xp.astype(factor.collect(panel.counts) > 0, middle.dtype)
    typical = bk.order.select(middle, 0.5 * xp.sum(present, axis=-1)[..., None], present)
    return xp.where(middle < typical, high, low)


def _sums_by_level(
    panel: Panel,
    which: int,
    coef: Array,
    scale: Array,
    of_rows: Callable[[Panel, Array], tuple[Array, Array]],
) -> tuple[Array, Array]:
    """(B, 1, G) each: the sums of `of_rows(panel, u)` over each level of factor number `which`."""

    def of_block(part: Panel, coef: Array) -> tuple:
        u = standardise(part.residuals(coef), scale)
        sums = tuple(map(part.factors[which].collect, of_rows(part, u)))
        # Each block has main levels of its own, but a share in all levels of another factor.
        return (sums, ()) if which == 0 else ((), sums)

    concatenated, added = panel.over_blocks(of_block, coef)
    return concatenated if which == 0 else added


def with_changes(panel: Panel, coef: Array, which: int, changes: Sequence[Array]) -> Array:
    """To the effects of factor number `which`, and to as many of its slopes as are given."""
    parts = list(panel.split(coef))
    for at, change in enumerate(changes, panel.places(which).start):
        parts[at] = parts[at] + change
    return namespace_of(coef).concat(parts, axis=-1)


def with_median_slopes(panel: Panel, which: int, coef: Array) -> Array:
    """With the varying slopes of factor number `which` near those of least absolute residuals.

    Each level's line is put through its median row. It is then turned about that row, to the
    weighted median of the slopes that lead from there to the others (Wesolowsky, 1981).
    """
    factor, variables = panel.factors[which], panel.variables(which)
    if not variables:
        return coef
    bk = factor.backend
    xp, weights = bk.xp, panel.times_sqrt_weights(panel.counts)

    def turned(_: int, coef: Array) -> Array:
        for at, variable in enumerate(variables):
            residuals = panel.over_sqrt_weights(panel.residuals(coef))
            median, _high = factor.medians(residuals, weights)
            residuals = residuals - factor.spread(median)
            on_line = xp.where(residuals == 0, weights, 0.0)
            pivot = ratio(factor.collect(on_line * variable), factor.collect(on_line))
            arm = variable - factor.spread(pivot)
            slopes = ratio(residuals * xp.sign(arm), xp.abs(arm))
            turn, _high = factor.medians(slopes, weights * xp.abs(arm))
            changes = median - turn * pivot, *[xp.zeros_like(turn)] * at, turn
            coef = with_changes(panel, coef, which, changes)
        return coef

    return bk.repeat(_TURNS, turned, coef)


def _better_roots(panel: Panel, loss: Loss, which: int, fit: Solution, effects: Array) -> Array:
    """Steps 1 to 3: the coefficients after the moves of factor number `which`."""
    factor, places = panel.factors[which], panel.places(which)
    xp = namespace_of(fit.coef)

    def weights(part: Panel, u: Array) -> tuple[Array, Array]:
        return part.counts * loss.weight(u), part.counts

    def losses(part: Panel, u: Array) -> tuple[Array, Array]:
        return part.counts * loss.rho(u), part.copies

    total_weight, total_count = _sums_by_level(panel, which, fit.coef, fit.scale, weights)
    low_weight = total_weight < _BEST_ROOT_WEIGHT * total_count

    def with_moves() -> Array:
        change = to_a_median(panel, factor, panel.residuals(fit.coef), effects)
        before, n_obs = _sums_by_level(panel, which, fit.coef, fit.scale, losses)
        moved = with_median_slopes(panel, which, with_changes(panel, fit.coef, which, (change,)))
        after, _ = _sums_by_level(panel, which, moved, fit.scale, losses)
        # Under case weights the gain is judged per unit of the level's mean weight.
        clear = (before - after) * n_obs > (_CLEAR_GAIN * loss.rho_at(2.0)) * total_count
        parts = list(panel.split(fit.coef))
        pairs = zip(panel.split(moved)[places], parts[places], strict=True)
        parts[places] = [xp.where(low_weight & clear, new, old) for new, old in pairs]
        return xp.concat(parts, axis=-1)

    return factor.backend.when(low_weight, with_moves, fit.coef)


def move_to_medians(panel: Panel, loss: Loss, fit: Solution, shift: Array) -> tuple[Array, Array]:
    """The coefficients with levels at better roots, and (B, 1) flags of the fits that changed.

    `shift` is what was taken out of the main effects beforehand, which comparing them needs.
    """
    xp = namespace_of(fit.coef)
    before = fit.coef
    for which in range(len(panel.factors)):
        effects = panel.split(fit.coef)[panel.places(which).start]
        coef = _better_roots(panel, loss, which, fit, effects + shift if which == 0 else effects)
        fit = fit._replace(coef=coef)
    return fit.coef, xp.any(xp.abs(fit.coef - before) > 0, axis=-1)
