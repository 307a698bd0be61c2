"""How much of a variance a sandwich cannot see.

A row or cluster draws the fit towards itself, and its score shrinks by its leverage. With leverage
one, as a dummy of its own gives it, the score is zero whatever its error. For errors that are
independent and alike, the sandwich expects M⁻¹ − M⁻¹(Σ M_g M⁻¹ M_g)M⁻¹ where the truth is M⁻¹.
M is X′X under the robust weights, and M_g the part of one row or cluster.
"""

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._covariance.clusters import over_cluster_grams
from robust_xp._covariance.influence import (
    LostVariance,
    Weights,
    enlarged,
    lost_variance,
    weighted_root,
)
from robust_xp._estimators.settings import Plan
from robust_xp._maths.linalg import congruence
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem

MOST_HIDDEN = 0.75
"""With more of its variance unseen an error would be under half the truth, and is NaN."""
TOLERABLE_HIDDEN = 0.36
"""With more, as for a dummy on two rows, an error is a fifth too small and gets a caution."""
NEGLIGIBLE_HIDDEN = 0.19
"""With more it is a tenth too small, and the summary says so. Less is not measured."""
_POWER = 4
"""A pass can only add up. The root of a sum of such powers bounds the greatest term, closely."""


def row_lengths(plan: Plan, design: Design, lengths: Array) -> Array:
    """A sum of powers of the (B, 1, m) values w|z|²/n."""
    return design.total(lengths * enlarged(plan, design, lengths) ** (_POWER - 1))


@fused
def leverage_bound(
    plan: Plan, gram: Array, lengths: tuple[Array, ...], aliased: Array, n: Array
) -> tuple[Array, Array]:
    """The root of M, and a (B, ways) bound on the leverage of every row or cluster.

    `lengths` are, for each way, Σw|z|²/n of each cluster; or for rows, their `row_lengths`.
    """
    xp = namespace_of(n)
    root = weighted_root(gram[:, 0, ...], aliased)
    stretch = n * xp.max(xp.sum(xp.abs(xp.matrix_transpose(root) @ root), axis=-1), axis=-1)
    if not plan.groupings:
        return root, stretch[:, None] * lengths[0] ** (1 / _POWER)
    longest = xp.concat([xp.max(own, axis=-1) for own in lengths], axis=-1)
    return root, stretch[:, None] * longest


def _unseen(plan: Plan, problem: Problem, root: Array, weights: Weights, way: int) -> Array:
    """(B, 1, p, p): Σ M_g M⁻¹ M_g, between the root of M and its transpose."""
    xp = problem.backend.xp

    def of_rows(design: Design) -> Array:
        here, z, weight = backend_of(root), root @ design.z, weights(design)
        leverage = enlarged(plan, design, weight) * here.xp.sum(z * z, axis=1, keepdims=True)
        return Design(z, design.y).gram(design.counted(weight * leverage))

    def squares(grams: Array, _: Array) -> Array:
        stacked = xp.reshape(grams, (grams.shape[0], 1, -1, grams.shape[-1]))
        return xp.matmul(xp.matrix_transpose(stacked), stacked)

    if not plan.groupings:
        return problem.rows.reduce(of_rows)
    return over_cluster_grams(problem, way, plan.groupings[way], root, weights, squares)


def hidden_shares(plan: Plan, problem: Problem, gram: Array, weights: Weights) -> Array:
    """(B, p), from the (B, p, p) M."""
    root = weighted_root(gram, problem.basis.aliased)
    unseen = _unseen(plan, problem, root, weights, 0)
    return lost_variance(problem.basis, root, unseen, MOST_HIDDEN).share


def find_hidden_variance(
    plan: Plan, problem: Problem, root: Array, weights: Weights, needed: Array, lone: Array | None
) -> LostVariance:
    """A pass is made for each way that the (B, ways) flags call for.

    `lone` projects on directions that are known to rest on one cluster, and are wholly unseen.
    """
    bk = problem.backend
    xp = bk.xp
    nothing = xp.zeros_like(root)[:, None, ...]

    def of_way(way: int) -> Array:
        own = needed[:, way]
        unseen = bk.when(own, lambda: _unseen(plan, problem, root, weights, way), nothing)
        return xp.where(own[:, None, None, None], unseen, 0.0)

    unseen = xp.concat([of_way(way) for way in range(needed.shape[1])], axis=1)
    if lone is not None:
        unseen = lone + congruence(bk.eye(root.shape[-1], root) - lone, unseen)
    return lost_variance(problem.basis, root, unseen, MOST_HIDDEN)
