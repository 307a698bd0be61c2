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
from robust_xp._panel.s_descent import s_solver
from robust_xp._panel.solver import fit_series
from robust_xp._panel.sweeps import rough_effects, row_leverage_weights
from robust_xp._search.rivals import RIVAL_MARGIN

_LEAST_SQUARES_ACCURACY = 0.01
_MOST_STEPS = 30
_MANY_ROWS = 50_000
"""With more, neither the draw of the pairs nor a few levels' roots move the slopes."""
_APART = 0.05
"""In scales. Descents to the same optimum end with slopes nearer than this."""


class Effort(NamedTuple):
    pairings: int
    search_tol: float
    last_tol: float
    """For finishing the best descent. Only its scale is kept, whose error is below the square."""


def effort_for(panel: Panel) -> Effort:
    """With less effort than this on few rows, seeds disagree on some real panels."""
    if panel.y.shape[-1] > _MANY_ROWS:
        return Effort(pairings=1, search_tol=0.4, last_tol=0.05)
    return Effort(pairings=4, search_tol=0.02, last_tol=0.0)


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

        With (B, 1) flags of where that is another optimum.
        """
        bk, best = backend_of(self.scale), self.least()
        gap = panel.split(self.coef)[-1] - panel.split(best.coef)[-1]
        distance = bk.xp.sqrt(bk.xp.vecdot(gap, gap)) / best.scale
        distance = bk.xp.where(self.scale <= RIVAL_MARGIN * best.scale, distance, 0.0)
        furthest = bk.xp.argmax(distance, axis=-1, keepdims=True)
        return bk.pick(self.coef, furthest), bk.pick(distance, furthest) > _APART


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
    effort = effort_for(panel)
    limits = Limits(tol=effort.search_tol, max_iter=_MOST_STEPS)
    fits = difference_fits(plan, prepared, rough, effort.pairings, given.start, seed)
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
        to_beat = RIVAL_MARGIN * xp.min(found.scale, axis=-1, keepdims=True)
        solver = s_solver(panel, loss, importance, limits, to_beat)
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
