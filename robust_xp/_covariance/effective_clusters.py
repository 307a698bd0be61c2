"""How many clusters a coefficient really rests on, after Carter, Schnepel and Steigerwald (2017).

Let c be what a row's error adds to the coefficient. Cluster g holds the share γ_g = Σw·c² of its
variance, and G* = (Σγ)²/Σγ². That is the number of clusters if all hold the same, and about the
number of treated ones if those are few.

Shapes: B fits of a batch, p coefficients, G clusters, m rows of a block.
"""

import functools

from robust_xp._backends import Array, namespace_of
from robust_xp._covariance.clusters import Weights, codes_of
from robust_xp._covariance.influence import Influence, Units, influence_map
from robust_xp._preparation.design import Design

_FEWEST_FOR_JACKKNIFE = 7.0
"""With fewer, its 5% test with the usual degrees of freedom rejects over 8%."""
_FEWEST_FOR_CLUSTER = 15.0
"""With fewer, that of the plain clustered covariance rejects about 10% or more."""
_LEAST_BY_CHANCE = 1 / 6
"""Of the clusters. A normal regressor gives a third or more, and seldom under half of that."""


def fewest_effective_clusters(clusters: Array, *, jackknife: bool) -> Array:
    """Below this G* there is a caution. From half the clusters, their number is at fault."""
    xp = namespace_of(clusters)
    most = _FEWEST_FOR_JACKKNIFE if jackknife else _FEWEST_FOR_CLUSTER
    limit = xp.clip(_LEAST_BY_CHANCE * clusters, _FEWEST_FOR_JACKKNIFE, most)
    return xp.minimum(limit, clusters / 2)


def _observation_shares(design: Design, units: Units, weights: Weights, to_c: Array) -> Array:
    """(B, p, m): the γ of one observation. A case weight enlarges its c, and so counts twice."""
    c = to_c @ design.z
    return units.of_one(design, units.of_one(design, weights(design))) * c * c


def _shares_kernel(influence: Influence) -> functools.partial[Array]:
    to_c = influence_map(influence.problem.basis, influence.root)
    return functools.partial(
        _observation_shares, units=influence.units, weights=influence.weights, to_c=to_c
    )


def variance_shares(influence: Influence, way: int) -> Array:
    """(B, p, G): the γ of each cluster in that way of clustering; without clusters, of each row."""
    units, shares = influence.units, _shares_kernel(influence)

    def of_rows(design: Design) -> Array:
        return units.of_all(design, shares(design))

    if not units.groupings:
        return influence.problem.rows.map(of_rows)
    bound = units.groupings[way]

    def of_clusters(design: Design) -> Array:
        return design.backend.segments.sum(of_rows(design), codes_of(design, way), bound)

    return influence.problem.rows.reduce(of_clusters, min_rows=bound)


def _effective_rows(influence: Influence) -> Array:
    units, shares = influence.units, _shares_kernel(influence)

    def sums(design: Design) -> tuple[Array, Array]:
        xp, of_one = design.backend.xp, shares(design)
        of_all = units.of_all(design, of_one)
        return xp.sum(of_all, axis=-1), xp.vecdot(of_all, of_one)

    total, squares = influence.problem.rows.reduce(sums)
    return total * total / squares


def _measured(influence: Influence) -> Array:
    xp, groupings = influence.problem.backend.xp, influence.units.groupings
    if not groupings:
        return _effective_rows(influence)

    def of_way(way: int) -> Array:
        shares = variance_shares(influence, way)
        total = xp.sum(shares, axis=-1)
        return total * total / xp.vecdot(shares, shares)

    return xp.minimum(of_way(0), of_way(1)) if len(groupings) > 1 else of_way(0)


def effective_clusters(
    influence: Influence, leverage: Array, wanted: Array, *, always: bool
) -> Array:
    """(B, p): G*; the fewer, if there are two ways.

    Unless it is `always` needed, it is infinite where there are surely enough. `leverage` is a
    (B, ways) bound on that of any cluster, and so on every γ.
    """
    if always:
        return _measured(influence)
    bk = influence.problem.backend
    enough = bk.xp.all(leverage < 1 / _FEWEST_FOR_CLUSTER, axis=-1)
    needed = wanted if influence.units.case_weights else wanted & ~enough
    many = bk.full(influence.root.shape[:2], bk.xp.inf, influence.root)
    return bk.when(needed, lambda: _measured(influence), many)
