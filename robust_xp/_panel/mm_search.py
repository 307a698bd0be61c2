"""The search for the least scale, with absorbed effects.

1. Take several starts for the slopes: S fits of differences within levels (`differences.py`), and
   least squares or the user's start.
2. For each, put the other factors at their rough effects (`sweeps.py`), and the main levels at
   their medians.
3. From each, descend some way on the S objective (`s_descent.py`), with less weight on the rows
   that lie far out in X.

Shapes: B fits of a batch, K starts, p slopes. The coefficients are the effects, then the slopes.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._descent.state import Limits
from robust_xp._descent.task import Given, working_start
from robust_xp._fitting.plan import Plan
from robust_xp._maths.linalg import product
from robust_xp._maths.losses import Loss
from robust_xp._panel.differences import difference_fits
from robust_xp._panel.moves import to_a_median, with_median_slopes
from robust_xp._panel.panel import Panel
from robust_xp._panel.preparation import PreparedPanel
from robust_xp._panel.s_descent import has_many_rows, s_solver
from robust_xp._panel.solver import fit_series
from robust_xp._panel.sweeps import rough_effects, row_leverage_weights

_PAIRINGS = 4
"""Enough for seeds to agree on real panels. With many rows, all pairings give the same slopes."""
_LEAST_SQUARES_ACCURACY = 0.01
_LIMITS = Limits(tol=0.05, max_iter=30)
"""So far from its minimum, a scale is too high by about a thousandth."""
_RIVAL_MARGIN = 1.03
"""A scale within this factor of the least is so near that other starts might have had the order
reversed."""


class Optima(NamedTuple):
    coef: Array  # (B, K, ·)
    scale: Array  # (B, K)

    def least(self) -> "Optima":
        """With K = 1."""
        bk = backend_of(self.scale)
        best = bk.xp.argmin(self.scale, axis=-1, keepdims=True)
        return Optima(coef=bk.pick(self.coef, best), scale=bk.pick(self.scale, best))

    def rival(self, panel: Panel) -> tuple[Array, Array]:
        """Among those of nearly the least scale, the coefficients furthest from the best.

        With (B, 1) flags of where that is further than the search's own tolerance.
        """
        bk, best = backend_of(self.scale), self.least()
        gap = panel.split(self.coef)[-1] - panel.split(best.coef)[-1]
        distance = bk.xp.sqrt(bk.xp.vecdot(gap, gap)) / best.scale
        distance = bk.xp.where(self.scale <= _RIVAL_MARGIN * best.scale, distance, 0.0)
        furthest = bk.xp.argmax(distance, axis=-1, keepdims=True)
        return bk.pick(self.coef, furthest), bk.pick(distance, furthest) > _LIMITS.tol


def _with_effects(prepared: PreparedPanel, rough: tuple[Array, ...], slopes: Array) -> Array:
    """Step 2: all the coefficients, for (B, 1, p) slopes."""
    bk, panel = backend_of(slopes), prepared.panel
    # The effects in y − Xβ. The panel's X has lost some effects already, which are put back.
    others = [
        own[:, -1:, :] - product(slopes @ panel.basis.whiten, own[:, :-1, :] - removed)
        for own, removed in zip(rough, prepared.swept[1:], strict=True)
    ]
    zeros = bk.full((slopes.shape[0], 1, panel.main.size), 0.0, slopes)
    residuals = panel.residuals(bk.xp.concat([zeros, *others, slopes], axis=-1))
    main_effects = to_a_median(panel, panel.main, residuals, prepared.main_shift(slopes))
    return with_median_slopes(panel, 0, bk.xp.concat([main_effects, *others, slopes], axis=-1))


def _last_start(panel: Panel, start: Array | None) -> Array:
    weights = panel.times_weights(panel.counts)
    fit = fit_series(panel.terms, panel.clipped_y, weights, share=_LEAST_SQUARES_ACCURACY)
    return working_start(start, panel.basis, fit.coef[-1])


def search(
    plan: Plan, prepared: PreparedPanel, loss: Loss, given: Given, wanted: Array, seed: Array
) -> Optima:
    """`loss` is that of the scale, and the (B, 1) fits that are not `wanted` do not descend."""
    bk, panel = backend_of(seed), prepared.panel
    xp = namespace_of(seed)
    rough = rough_effects(prepared)
    pairings = 1 if has_many_rows(panel) else _PAIRINGS
    fits = difference_fits(plan, prepared, rough, pairings, given.start, seed)
    starts = xp.concat([fits.slopes, _last_start(panel, given.start)], axis=1)
    first_scale = xp.min(fits.scale, axis=-1, keepdims=True) * panel.shrinkage()
    importance = panel.counts * row_leverage_weights(prepared)
    numbers = bk.arange(starts.shape[1], seed)

    def with_next(number: int, found: Optima) -> Optima:
        """One start at a time, so that the memory is that of one descent."""
        own = numbers == number
        slopes = xp.sum(xp.where(own[:, None], starts, 0.0), axis=1, keepdims=True)
        coef = _with_effects(prepared, rough, slopes)
        scale = xp.maximum(first_scale, panel.rounding.floor(coef))
        to_beat = _RIVAL_MARGIN * xp.min(found.scale, axis=-1, keepdims=True)
        solver = s_solver(panel, loss, importance, _LIMITS, to_beat)
        end = solver.descend(panel, solver.start(coef, scale, wanted)).solution
        return Optima(
            coef=xp.where(own[:, None], end.coef, found.coef),
            scale=xp.where(own, end.scale, found.scale),
        )

    none = Optima(
        coef=bk.full((*starts.shape[:2], sum(panel.sizes)), 0.0, starts),
        scale=bk.full(starts.shape[:2], xp.inf, starts),
    )
    return bk.repeat(starts.shape[1], with_next, none)
