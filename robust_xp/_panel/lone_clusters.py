"""Directions that a single cluster determines, once the absorbed effects are counted.

With one treated unit, taking out the periods' effects spreads the treatment over the controls, so
that it seems to vary without that unit. It does not: without it, the effects would be other ones.

1. Find the clusters that hold much of some coefficient's variance. Without clusters, take rows.
2. Leave out each of them in turn, and take the effects out of X again.
3. Collect the directions in which X then no longer varies.

Shapes: B fits of a batch, n rows, p slopes. *Ways* are the one or two ways of clustering.
"""

from typing import NamedTuple

from robust_xp._backends import Array
from robust_xp._covariance.effective_clusters import variance_shares
from robust_xp._covariance.influence import Influence, lost_directions
from robust_xp._maths.linalg import congruence, diagonal_matrix
from robust_xp._panel.panel import Panel
from robust_xp._panel.solver import without_effects
from robust_xp._preparation.design import Design

_SUSPECT_SHARE = 0.15
"""Of a coefficient's variance. One treated unit holds a half or more beside controls of its own
size, and this much even if it is five times as large as all of them."""


class _State(NamedTuple):
    suspects: Array  # (B, clusters): those not yet left out
    projections: Array  # (B, p, p): the sum of those found so far


def _without_each(panel: Panel, influence: Influence, codes: Array, suspects: Array) -> Array:
    """Steps 2 and 3."""
    problem, root, bk = influence.problem, influence.root, influence.problem.backend
    xp = bk.xp
    weights = panel.times_weights(panel.counts) * problem.rows.map(influence.weights)
    clusters = bk.arange(suspects.shape[-1], root)

    def without_next(now: _State) -> _State:
        cluster = xp.argmax(xp.astype(now.suspects, root.dtype), axis=-1)[:, None]
        others = xp.where((codes == cluster)[:, None, :], 0.0, weights)
        z = without_effects(panel.absorbed, panel.z, others, others)
        rest = congruence(root, Design(columns=z, y=others).gram(others)[:, 0, ...])
        lost = lost_directions(rest + diagonal_matrix(problem.basis.aliased, root))
        lost = xp.where(xp.any(now.suspects, axis=-1)[:, None, None], lost, 0.0)
        return _State(
            suspects=now.suspects & (clusters != cluster), projections=now.projections + lost
        )

    first = _State(suspects=suspects, projections=xp.zeros_like(root))
    total = bk.loop(lambda now: now.suspects, without_next, first).projections
    # The sum of the projections is singular on all but the span of their directions.
    return bk.eye(root.shape[-1], root) - lost_directions(total)


def find_lone_directions(
    panel: Panel, influence: Influence, codes: tuple[Array, ...], wanted: Array
) -> Array:
    """(B, ways, p, p): the projection on them, in the coordinates of the influence's `root`.

    Its problem has the panel's rows, with the effects out of X. `codes` has their (n,) clusters in
    each way, and the (B, ways) flags say where to look.
    """
    bk, root = influence.problem.backend, influence.root
    xp = bk.xp

    def of_way(way: int) -> Array:
        shares = variance_shares(influence, way)
        total = xp.maximum(xp.sum(shares, axis=-1), bk.eps(root))
        suspects = (xp.max(shares / total[..., None], axis=1) > _SUSPECT_SHARE) & wanted[
            :, way, None
        ]
        return bk.when(
            suspects,
            lambda: _without_each(panel, influence, codes[way], suspects),
            xp.zeros_like(root),
            rare=True,
        )

    return xp.stack([of_way(way) for way in range(len(codes))], axis=1)
