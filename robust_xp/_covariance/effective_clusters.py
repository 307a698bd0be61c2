"""How many clusters a coefficient really rests on, after Carter, Schnepel and Steigerwald (2017).

Cluster g holds the share γ_g = Σw·c² of a coefficient's variance, and G* = (Σγ)²/Σγ². That is the
number of clusters if all hold the same, and about the number of treated ones if those are few.
"""

from robust_xp._backends import Array, namespace_of
from robust_xp._covariance.clusters import codes_of
from robust_xp._covariance.influence import Weights, enlarged, influence_map
from robust_xp._estimators.settings import Plan
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem

_FEWEST_FOR_JACKKNIFE = 7.0
"""With fewer, its 5% test with the usual degrees of freedom rejects over 8%."""
_FEWEST_FOR_CLUSTER = 15.0
"""With fewer, that of the plain clustered covariance rejects about 10% or more."""
_LEAST_BY_CHANCE = 1 / 6
"""Of the clusters. A normal regressor gives a third or more, and seldom under half of that."""


def fewest_effective_clusters(plan: Plan, clusters: Array) -> Array:
    """Below this G* there is a caution. From half the clusters, their number is at fault."""
    xp = namespace_of(clusters)
    most = _FEWEST_FOR_JACKKNIFE if plan.cov == "jackknife" else _FEWEST_FOR_CLUSTER
    limit = xp.clip(_LEAST_BY_CHANCE * clusters, _FEWEST_FOR_JACKKNIFE, most)
    return xp.minimum(limit, clusters / 2)


def _row_shares(plan: Plan, design: Design, influence: Array, weights: Weights) -> Array:
    """(B, p, m): the γ of one observation."""
    c = influence @ design.z
    return enlarged(plan, design, enlarged(plan, design, weights(design))) * c * c


def _copies(plan: Plan, design: Design, values: Array) -> Array:
    """Once for each observation that a row stands for."""
    return values if plan.layout.case_weights else design.counted(values)


def variance_shares(plan: Plan, problem: Problem, root: Array, weights: Weights, way: int) -> Array:
    """(B, p, G): the γ of each cluster; or without clusters, of each row."""
    influence = influence_map(problem.basis, root)

    def of_rows(design: Design) -> Array:
        return _copies(plan, design, _row_shares(plan, design, influence, weights))

    if not plan.groupings:
        return problem.rows.map(of_rows)
    bound = plan.groupings[way]

    def of_clusters(design: Design) -> Array:
        return design.backend.segments.sum(of_rows(design), codes_of(design, way), bound)

    return problem.rows.reduce(of_clusters, min_rows=bound)


def _measured(plan: Plan, problem: Problem, root: Array, weights: Weights) -> Array:
    xp = problem.backend.xp
    influence = influence_map(problem.basis, root)

    def of_rows(design: Design) -> tuple[Array, Array]:
        here, shares = design.backend, _row_shares(plan, design, influence, weights)
        counted = _copies(plan, design, shares)
        return here.xp.sum(counted, axis=-1), here.xp.vecdot(counted, shares)

    def of_way(way: int) -> Array:
        if plan.groupings:
            shares = variance_shares(plan, problem, root, weights, way)
            total, squares = xp.sum(shares, axis=-1), xp.vecdot(shares, shares)
        else:
            total, squares = problem.rows.reduce(of_rows)
        return total * total / squares

    return xp.minimum(of_way(0), of_way(1)) if plan.crossed else of_way(0)


def effective_clusters(
    plan: Plan, problem: Problem, root: Array, weights: Weights, leverage: Array, wanted: Array
) -> Array:
    """(B, p); the fewer, if there are two ways. It is infinite where there are surely enough.

    `leverage` is a (B, ways) bound on that of any cluster, and so on every γ.
    """
    if plan.effective_df:
        return _measured(plan, problem, root, weights)
    bk = problem.backend
    xp = bk.xp
    enough = xp.all(leverage < 1 / _FEWEST_FOR_CLUSTER, axis=-1)
    needed = wanted if plan.layout.case_weights else wanted & ~enough
    many = bk.full(problem.basis.size.shape, xp.inf, root)
    return bk.when(needed, lambda: _measured(plan, problem, root, weights), many)
