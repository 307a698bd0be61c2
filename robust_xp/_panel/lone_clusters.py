"""Directions that a single cluster determines, once the absorbed effects are counted.

With one treated unit, taking out the periods' effects spreads the treatment over the controls, so
that it seems to vary without that unit. It does not: without it, the effects would be other ones.
So each cluster that holds much of some coefficient's variance is left out in turn, the effects are
taken out again, and what is left of X is examined. Without clusters, the units are the rows.
"""

from robust_xp._backends import Array
from robust_xp._covariance.effective_clusters import variance_shares
from robust_xp._covariance.influence import Weights, lost_directions, weighted_root
from robust_xp._estimators.settings import Plan
from robust_xp._maths.linalg import congruence, diagonal_matrix
from robust_xp._panel.panel import Panel
from robust_xp._panel.solver import without_effects
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem

_SUSPECT_SHARE = 0.15
"""Of a coefficient's variance. One treated unit holds a half or more beside controls of its own
size, and this much even if it is five times as large as all of them."""


def find_lone_directions(
    plan: Plan,
    panel: Panel,
    problem: Problem,
    weights: Weights,
    codes: tuple[Array, ...],
    wanted: Array,
) -> Array:
    """(B, ways, p, p): the projection on them, in the coordinates of the root of M.

    `problem` has the panel's rows with the effects out of X, and `codes` their (n,) units in each
    way. The (B, ways) flags say where to look.
    """
    bk = problem.backend
    xp = bk.xp
    aliased = problem.basis.aliased
    gram = problem.rows.reduce(lambda design: design.gram(design.counted(weights(design))))
    root = weighted_root(gram[:, 0, ...], aliased)
    eye = bk.eye(root.shape[-1], root)

    def of_way(way: int) -> Array:
        shares = variance_shares(plan, problem, root, weights, way)
        largest = xp.max(
            shares / xp.maximum(xp.sum(shares, axis=-1), bk.eps(root))[..., None], axis=1
        )
        suspect = (largest > _SUSPECT_SHARE) & wanted[:, way, None]

        def searched() -> Array:
            in_use = panel.precise(panel.counts) * problem.rows.map(weights)
            units = bk.arange(suspect.shape[-1], root)

            def without_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
                left, lost = state
                unit = xp.argmax(xp.astype(left, root.dtype), axis=-1)[:, None]
                others = xp.where((codes[way] == unit)[:, None, :], 0.0, in_use)
                z = without_effects(panel.factors, panel.z, others, others)
                rest = congruence(root, Design(z, others).gram(others)[:, 0, ...])
                own = lost_directions(rest + diagonal_matrix(aliased, root))
                own = xp.where(xp.any(left, axis=-1)[:, None, None], own, 0.0)
                return left & (units != unit), lost + own

            lost = bk.loop(lambda state: state[0], without_next, (suspect, xp.zeros_like(root)))[1]
            # The sum of the projections is singular on all but the span of their directions.
            return eye - lost_directions(lost)

        return bk.when(suspect, searched, xp.zeros_like(root), rare=True)

    return xp.stack([of_way(way) for way in range(len(codes))], axis=1)
