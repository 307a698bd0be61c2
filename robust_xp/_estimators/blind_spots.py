"""How much of a variance a sandwich cannot see.

A row or cluster draws the fit towards itself, and its score shrinks by its leverage. With leverage
one, as a dummy of its own gives it, the score is zero whatever its error. For errors that are
independent and alike, the sandwich expects M⁻¹ − M⁻¹(Σ M_g M⁻¹ M_g)M⁻¹ where the truth is M⁻¹.
M is X′X under the robust weights, and M_g the part of one row or cluster.
"""

from collections.abc import Callable
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused
from robust_xp._estimators.clusters import over_cluster_grams, unit_root
from robust_xp._estimators.settings import Plan
from robust_xp._maths.linalg import congruence
from robust_xp._preparation.basis import Basis, uncentring
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem

MOST_UNSEEN = 0.75
"""With more of its variance unseen an error would be under half the truth, and is NaN."""
TOLERABLE_UNSEEN = 0.36
"""With more, as for a dummy on two rows, an error is a fifth too small and gets a caution."""
NEGLIGIBLE_UNSEEN = 0.19
"""With more it is a tenth too small, and the summary says so. Less is not measured."""
_POWER = 4
"""A pass can only add up. The root of a sum of such powers bounds the greatest term, closely."""

Beliefs = Callable[[Design], Array]
"""The robust weights of a block."""


class Reach(NamedTuple):
    """What the last pass gives towards a bound on the leverages."""

    gram: Array  # (B, 1, p, p): M
    lengths: tuple[Array, ...]  # Σw|z|²/n of each cluster, by way; for rows, see `row_lengths`


class BlindSpots(NamedTuple):
    share: Array  # (B, p): of each coefficient's variance; zero where all are surely negligible
    margin: Array
    """(B, ways, p, p), for centred and scaled columns: c′·margin·c > 0 if c′β has an error."""


def _own_part(plan: Plan, design: Design, values: Array) -> Array:
    """A case weight enlarges its row, where a count makes several rows of it."""
    return design.counted(values) if plan.layout.case_weights else values


def row_lengths(plan: Plan, design: Design, lengths: Array) -> Array:
    """A sum of powers of the (B, 1, m) values w|z|²/n."""
    return design.total(lengths * _own_part(plan, design, lengths) ** (_POWER - 1))


@fused
def _root(gram: Array, aliased: Array) -> Array:
    return backend_of(gram).xp.where(aliased[..., None], 0.0, unit_root(gram, aliased))


@fused
def _leverage_bound(plan: Plan, reach: Reach, aliased: Array, n: Array) -> tuple[Array, Array]:
    """The root of M, and for each way a bound on the leverage of every row or cluster."""
    bk = backend_of(n)
    xp, root = bk.xp, _root(reach.gram[:, 0, ...], aliased)
    stretch = n * xp.max(bk.total(xp.abs(bk.transposed(root) @ root)), axis=-1)
    if not plan.groupings:
        return root, stretch[:, None] * reach.lengths[0] ** (1 / _POWER)
    longest = xp.concat([xp.max(lengths, axis=-1) for lengths in reach.lengths], axis=-1)
    return root, stretch[:, None] * longest


@fused
def _blind_spots(basis: Basis, root: Array, unseen: Array) -> BlindSpots:
    bk = backend_of(root)
    xp, to_columns = bk.xp, bk.transposed(root @ basis.whiten)[:, None, ...]
    to_user = uncentring(basis)[:, None, ...] @ to_columns
    share = xp.max(bk.dot(to_user @ unseen, to_user) / bk.dot(to_user, to_user), axis=1)
    eye = bk.eye(root.shape[-1], root)
    margin = congruence(to_columns, MOST_UNSEEN * eye - unseen)
    return BlindSpots(xp.where(share > 0, share, 0.0), xp.where(xp.isnan(margin), eye, margin))


def _unseen(plan: Plan, problem: Problem, root: Array, beliefs: Beliefs, way: int) -> Array:
    """(B, 1, p, p): Σ M_g M⁻¹ M_g, between the root of M and its transpose."""
    bk = problem.backend

    def of_rows(design: Design) -> Array:
        here, z, weight = backend_of(root), root @ design.z, beliefs(design)
        leverage = _own_part(plan, design, weight) * here.xp.sum(z * z, axis=1, keepdims=True)
        return Design(z, design.y).gram(design.counted(weight * leverage))

    def squares(grams: Array, _: Array) -> Array:
        stacked = bk.xp.reshape(grams, (grams.shape[0], 1, -1, grams.shape[-1]))
        return bk.matmul(bk.transposed(stacked), stacked)

    if not plan.groupings:
        return problem.rows.reduce(of_rows)
    return over_cluster_grams(problem, way, plan.groupings[way], root, beliefs, squares)


def unseen_shares(plan: Plan, problem: Problem, gram: Array, beliefs: Beliefs) -> Array:
    """(B, p), from the (B, p, p) M."""
    root = _root(gram, problem.basis.aliased)
    return _blind_spots(problem.basis, root, _unseen(plan, problem, root, beliefs, 0)).share


def find_blind_spots(
    plan: Plan, problem: Problem, reach: Reach, beliefs: Beliefs, wanted: Array
) -> BlindSpots:
    """The further pass is made only if the bound on the leverages calls for it."""
    bk = problem.backend
    root, bound = _leverage_bound(plan, reach, problem.basis.aliased, problem.mass)
    nothing = bk.xp.zeros_like(root)[:, None, ...]

    def of_way(way: int) -> Array:
        needed = wanted & (bound[:, way] > NEGLIGIBLE_UNSEEN)
        unseen = bk.when(needed, lambda: _unseen(plan, problem, root, beliefs, way), nothing)
        return bk.xp.where(needed[:, None, None, None], unseen, 0.0)

    ways = [of_way(way) for way in range(bound.shape[1])]
    return _blind_spots(problem.basis, root, bk.xp.concat(ways, axis=1))
