"""An MM fit with absorbed effects.

1. Search from several starts, and keep the least scale (`mm_search.py`).
2. Finish that descent on the S objective, with all rows at their full weight.
3. Hold the scale, and descend with the efficient loss.
4. If another start has ended elsewhere with nearly as small a scale, do step 3 from there too. The
   slopes that it reaches are the *rival*, which a caution reports if they are clearly different.

Shapes: B fits of a batch, p slopes.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._common.progress import announce
from robust_xp._descent.state import Limits, Solution
from robust_xp._descent.task import Given
from robust_xp._estimators.mm import MMEstimator
from robust_xp._fitting.plan import Plan
from robust_xp._panel.descent import Start, descend_with_moves, m_descent
from robust_xp._panel.mm_search import effort_for, search
from robust_xp._panel.panel import Panel
from robust_xp._panel.preparation import PreparedPanel
from robust_xp._panel.s_descent import EFFECTS_LOSS, s_solver

_MOST_S_STEPS = 200
"""After so many, only a few levels still move, and they hardly change the scale."""


class MMFit(NamedTuple):
    solution: Solution
    rival: Array
    """(B, 1, p): the slopes of step 4, or else the solution's own."""


def s_then_m(
    estimator: MMEstimator, panel: Panel, start: Start, limits: Limits, *, enough: Limits
) -> Solution:
    """Steps 2 and 3. The first also ends at the limits that are `enough` for its scale."""
    s_limits = Limits(
        tol=max(limits.tol, enough.tol), max_iter=min(limits.max_iter, enough.max_iter)
    )
    solver = s_solver(panel, estimator.s_equations.loss, panel.counts, s_limits)
    s = descend_with_moves(solver, panel, EFFECTS_LOSS, start)
    announce("M stage")
    from_s = start._replace(coef=s.coef, scale=s.scale, wanted=start.wanted & ~s.exact)
    return m_descent(panel, estimator.loss, from_s, limits)._replace(exact=s.exact)


def mm_fit(plan: Plan, prepared: PreparedPanel, given: Given, wanted: Array, seed: Array) -> MMFit:
    bk, panel, estimator = backend_of(seed), prepared.panel, plan.estimator
    assert isinstance(estimator, MMEstimator)
    announce("start")
    optima = search(plan, prepared, estimator.s_equations.loss, given, wanted, seed)
    coef, scale = optima.least()
    announce("S stage")
    start = Start(coef=coef, scale=scale, wanted=wanted, main_offset=prepared.main_shift(coef))
    enough = Limits(tol=effort_for(panel).last_tol, max_iter=_MOST_S_STEPS)
    fit = s_then_m(estimator, panel, start, plan.limits, enough=enough)

    rival_coef, has_rival = optima.rival(panel)
    has_rival = has_rival & wanted & ~fit.exact
    slopes = panel.split(fit.coef)[-1]

    def rival_slopes() -> Array:
        from_rival = start._replace(coef=rival_coef, scale=fit.scale, wanted=has_rival)
        end = m_descent(panel, estimator.loss, from_rival, plan.limits)
        return bk.choose(has_rival, panel.split(end.coef)[-1], slopes)

    return MMFit(solution=fit, rival=bk.when(has_rival, rival_slopes, slopes, rare=True))
