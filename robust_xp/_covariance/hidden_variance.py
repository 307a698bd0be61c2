"""How much of a variance a sandwich cannot see.

A *unit*, a row or cluster, draws the fit towards itself, and its score shrinks by its leverage.
With leverage one, as a dummy of its own gives it, the score is zero whatever its error. Let
M = Σw·zz′, and M_g the part of unit g. For errors that are independent and alike, the sandwich
expects M⁻¹ − M⁻¹(Σ M_g M⁻¹ M_g)M⁻¹ where the truth is M⁻¹.

1. In the last pass, bound the leverage of every unit.
2. Only where that bound is not small, make another pass for Σ M_g M⁻¹ M_g.

Shapes: B fits of a batch, p coefficients. *Ways* are the one or two ways of clustering.
"""

from robust_xp._backends import Array, fused, namespace_of
from robust_xp._covariance.clusters import by_cluster, over_cluster_grams
from robust_xp._covariance.final_fit import FinalFit, FittedBlock
from robust_xp._covariance.influence import (
    Influence,
    LostVariance,
    Units,
    lost_variance,
    weighted_root,
)
from robust_xp._maths.linalg import congruence
from robust_xp._preparation.design import Design

MOST_HIDDEN = 0.75
"""With more of its variance hidden an error would be under half the truth, and is NaN."""
TOLERABLE_HIDDEN = 0.36
"""With more, as for a dummy on two rows, an error is a fifth too small and gets a caution."""
NEGLIGIBLE_HIDDEN = 0.19
"""With more it is a tenth too small, and the summary says so. Less is not measured."""
_POWER = 4
"""A pass can only add up. The root of a sum of such powers closely bounds the greatest term."""


def unit_lengths(block: FittedBlock, units: Units) -> tuple[Array, ...]:
    """For each way, Σw·|z|²/n over each cluster. For rows, the sum of the powers of that."""
    design, z = block.design, block.whitened.z
    lengths = block.terms[-1].gram_weight * block.xp.sum(z * z, axis=1, keepdims=True)
    lengths = design.backend.autodiff.stop_gradient(lengths / block.fit.n[..., None])
    if units.groupings:
        return by_cluster(units.groupings[:2], design, design.counted(lengths))
    return (design.total(lengths * units.of_one(design, lengths) ** (_POWER - 1)),)


@fused
def leverage_bound(
    fit: FinalFit, units: Units, weighted_gram: Array, lengths: tuple[Array, ...]
) -> tuple[Array, Array]:
    """The root of M, and a (B, ways) bound on the leverage of every unit."""
    xp, root = namespace_of(weighted_gram), weighted_root(weighted_gram, fit.basis.aliased)
    # The greatest row sum bounds the greatest eigenvalue of M⁻¹.
    row_sums = xp.sum(xp.abs(xp.matrix_transpose(root) @ root), axis=-1)
    factor = fit.n * xp.max(row_sums, axis=-1, keepdims=True)
    if not units.groupings:
        return root, factor * lengths[0] ** (1 / _POWER)
    return root, factor * xp.concat([xp.max(own, axis=-1) for own in lengths], axis=-1)


def _hidden(influence: Influence, way: int) -> Array:
    """(B, 1, p, p): root · Σ M_g M⁻¹ M_g · root′."""
    problem, units, weights, root = influence

    def of_rows(design: Design) -> Array:
        z, weight = root @ design.z, weights(design)
        leverage = units.of_one(design, weight) * namespace_of(z).sum(z * z, axis=1, keepdims=True)
        return Design(columns=z, y=design.y).gram(design.counted(weight * leverage))

    def sum_of_squares(grams: Array, _: Array) -> Array:
        xp = namespace_of(grams)
        stacked = xp.reshape(grams, (grams.shape[0], 1, -1, grams.shape[-1]))
        return xp.matmul(xp.matrix_transpose(stacked), stacked)

    if not units.groupings:
        return problem.rows.reduce(of_rows)
    bound = units.groupings[way]
    return over_cluster_grams(problem, weights, sum_of_squares, way=way, bound=bound, root=root)


def hidden_shares(influence: Influence) -> Array:
    """(B, p): of each coefficient's variance, for one way."""
    hidden = _hidden(influence, 0)
    return lost_variance(influence.problem.basis, influence.root, hidden, MOST_HIDDEN).share


def find_hidden_variance(influence: Influence, needed: Array, lone: Array | None) -> LostVariance:
    """A pass is made for each way that the (B, ways) flags call for.

    `lone` projects on directions that are known to rest on one cluster, and so are wholly hidden.
    """
    bk, root = influence.problem.backend, influence.root
    xp = bk.xp
    nothing = xp.zeros_like(root)[:, None, ...]

    def of_way(way: int) -> Array:
        hidden = bk.when(needed[:, way], lambda: _hidden(influence, way), nothing)
        return xp.where(needed[:, way, None, None, None], hidden, 0.0)

    hidden = xp.concat([of_way(way) for way in range(needed.shape[1])], axis=1)
    if lone is not None:
        hidden = lone + congruence(bk.eye(root.shape[-1], root) - lone, hidden)
    return lost_variance(influence.problem.basis, root, hidden, MOST_HIDDEN)
