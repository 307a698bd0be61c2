"""The scores of a wild bootstrap's replicates, as linear functions of its random multipliers v.

Near the restricted fit (`restricted.py`), a row's ψ falls from ψ₀ by h·z′δ as the coefficients
rise by δ. So a replicate has

    δ = W⁻¹ Σ v·ψ₀·z,   and the residual ψ* = v·ψ₀ − h·z′δ.

Each kind of covariance adds up the outer products of Σc·ψ* over its *units*, which are rows or
clusters, with *loadings* c of its own. That sum is `own`·v − `through`·δ, and both tables are found
once. So with clusters, a replicate takes no pass over the rows.

Shapes: B fits of a batch, T replicates, p coefficients, q restrictions, m rows of a block, G units
that draw a multiplier, U units of one way of clustering, J = q or 1 loadings of a row.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._bootstrap.replicates import row_positions
from robust_xp._bootstrap.restricted import Restricted
from robust_xp._covariance.clusters import SIGNS, codes_of, for_chunks_of_clusters
from robust_xp._covariance.covariance import Covariance
from robust_xp._covariance.jackknife import curvature_without_each, root_without_each
from robust_xp._maths.linalg import swap_leading
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem

Partialled = Callable[[Array], Array]
"""Takes the absorbed effects out of (B, J, n) series."""


class WayScores(NamedTuple):
    """For one way of clustering, or for rows."""

    own: Array  # (B, G, J, U); or (B, 1, J, U), if each unit has only its own multiplier
    through: Array  # (B, p, J, U)
    factor: Array  # (B,): of the sum of the outer products

    def products(self, multipliers: Array, change: Array) -> Array:
        """(B, T, J, J), from the replicates' (B or 1, T, G) v and (B, T, p) δ."""
        xp, (members, _, *shape) = namespace_of(change), self.own.shape

        def combined(weights: Array, table: Array) -> Array:
            flat = xp.reshape(table, (members, table.shape[1], -1))
            return xp.reshape(weights @ flat, (members, -1, *shape))

        if self.own.shape[1] == 1:
            scores = self.own * multipliers[:, :, None, :]
        else:
            scores = combined(multipliers, self.own)
        scores = scores - combined(change, self.through)
        return self.factor[:, None, None, None] * (scores @ xp.matrix_transpose(scores))


class UnitScores(NamedTuple):
    place: Array  # (G,): the positions of the units that draw, among all
    scores: Array  # (B, p, G): their Σψ₀·z
    ways: tuple[WayScores, ...]


class Studentized(NamedTuple):
    """A restricted fit, with the kind of covariance that its replicates get."""

    restricted: Restricted
    covariance: Covariance
    jackknifed: Array | None  # (B,), for a jackknife: whether the fit's own exists

    def counted_terms(self, design: Design) -> tuple[Array, Array]:
        """(B, 1, m) ψ₀ and h, times the counts."""
        psi, slope = self.restricted.terms(design)
        return design.counted(psi), design.counted(slope)

    def sandwich_loadings(self, design: Design) -> Array:
        """(B, q, m): how far each row's ψ moves the restrictions."""
        return design.fitted(self.restricted.contrasts @ self.restricted.bread)


def _row_loadings(design: Design, fit: Studentized, slope: Array) -> Array:
    xp = design.backend.xp
    if not fit.covariance.is_sandwich:  # These are a fixed matrix, times Σψ².
        counts = design.counted(design.ones())
        return 1 / xp.sqrt(xp.where(counts > 0, counts, 1.0))
    loadings = fit.sandwich_loadings(design)
    if fit.jackknifed is None:
        return loadings
    rest, defined = curvature_without_each(design, fit.restricted.root, slope)
    return loadings / xp.where(fit.jackknifed[:, None, None] & defined, rest, 1.0)


def row_scores(design: Design, fit: Studentized) -> UnitScores:
    """Of one block, whose rows are the units."""
    (psi, slope), z = fit.counted_terms(design), design.z
    loadings = _row_loadings(design, fit, slope)[:, None, ...]
    way = WayScores(
        own=loadings * psi[:, None, ...],
        through=loadings * (slope * z)[:, :, None, :],
        factor=design.backend.xp.ones_like(psi[:, 0, 0]),
    )
    return UnitScores(place=row_positions(design), scores=psi * z, ways=(way,))


def _cluster_loadings(problem: Problem, fit: Studentized, way: int) -> Callable[[Design], Array]:
    """A function that gives a block's (B, q, m) loadings."""
    if fit.jackknifed is None:
        return fit.sandwich_loadings
    xp, root = problem.backend.xp, fit.restricted.root
    contrasts = (fit.restricted.contrasts @ xp.matrix_transpose(root))[:, None, ...]

    def without_each(grams: Array, _: Array) -> Array:
        """(C, B, q, p): the contrasts times (W − W_g)⁻¹."""
        assert fit.jackknifed is not None
        own, defined = root_without_each(grams)
        applies = (fit.jackknifed[:, None] & defined)[..., None, None]
        own = xp.where(applies, own, problem.backend.eye(root.shape[-1], root))
        return swap_leading(contrasts @ xp.matrix_transpose(own) @ own @ root[:, None, ...])

    parts = for_chunks_of_clusters(
        problem,
        lambda design: fit.restricted.terms(design)[1],
        without_each,
        way=way,
        bound=fit.covariance.groupings[way],
        root=root,
    )
    table = xp.permute_dims(xp.reshape(parts, (-1, *parts.shape[2:])), (1, 2, 3, 0))

    def loadings(design: Design) -> Array:
        of_rows = design.backend.xp.take(table, codes_of(design, way), axis=-1)
        return design.backend.xp.sum(of_rows * design.z[:, None, ...], axis=2)

    return loadings


def drawing_way(groupings: tuple[int, ...]) -> int:
    """Of two ways of clustering, that with the fewer clusters draws the multipliers."""
    return int(len(groupings) > 1 and groupings[1] < groupings[0])


def _own_table(design: Design, values: Array, groupings: tuple[int, ...], way: int) -> Array:
    """The `own` of a way, from the (B, q, m) values c·ψ₀."""
    bk, drawing, codes = design.backend, drawing_way(groupings), codes_of(design, way)
    if way == drawing:
        return bk.segments.sum(values, codes, groupings[way])[:, None, ...]
    shape = groupings[drawing], groupings[way]
    sums = bk.segments.sum(values, codes_of(design, drawing) * shape[1] + codes, math.prod(shape))
    return bk.xp.permute_dims(bk.xp.reshape(sums, (*sums.shape[:2], *shape)), (0, 2, 1, 3))


def _own_table_with_effects(
    problem: Problem,
    fit: Studentized,
    loadings: Callable[[Design], Array],
    way: int,
    partialled: Partialled,
) -> Array:
    """A replicate fits the effects anew, so each cluster's multiplier reaches all the others.

    Taking the effects out of every replicate is the same as taking them out of each cluster's
    loadings, which is done once.
    """
    bk, groupings = problem.backend, fit.covariance.groupings
    xp, drawing = bk.xp, drawing_way(groupings)
    values, psi, codes, drawing_codes = problem.rows.map(
        lambda design: (
            loadings(design),
            fit.counted_terms(design)[0],
            codes_of(design, way),
            codes_of(design, drawing),
        )
    )
    members, q, n = values.shape

    def of_clusters(numbers: Array) -> Array:
        series = xp.where(codes == numbers[:, None, None], values[:, None, ...], 0.0)
        rest = partialled(xp.reshape(series, (members, -1, n)))
        sums = bk.segments.sum(rest * psi, drawing_codes, groupings[drawing])
        return swap_leading(xp.reshape(sums, (members, -1, q, groupings[drawing])))

    at_once = max(4 * bk.chunk_elements(psi) // (members * q * n), 1)
    table = bk.map_chunks(of_clusters, bk.arange(groupings[way], psi), at_once)
    return xp.permute_dims(table, (1, 3, 2, 0))


def _factor(fit: Studentized, way: int, sizes: Array) -> Array:
    """That of the fit's own covariance, but for what is the same in all ways."""
    xp = namespace_of(sizes)
    G = xp.sum(xp.astype(sizes > 0, sizes.dtype), axis=-1)
    has_cr1_factor = fit.covariance.small_sample or fit.jackknifed is not None
    factor = G / xp.maximum(G - 1, 1.0) if has_cr1_factor else xp.ones_like(G)
    if fit.jackknifed is not None:
        factor = xp.where(fit.jackknifed, 1 / factor, factor)
    return SIGNS[way] * factor


def _of_way(
    problem: Problem, fit: Studentized, way: int, partialled: Partialled | None
) -> WayScores:
    groupings, loadings = fit.covariance.groupings, _cluster_loadings(problem, fit, way)

    def of_block(design: Design) -> tuple[Array | None, Array, Array]:
        summed = functools.partial(
            design.backend.segments.sum, codes=codes_of(design, way), segments=groupings[way]
        )
        (psi, slope), own = fit.counted_terms(design), loadings(design)
        return (
            None if partialled else _own_table(design, own * psi, groupings, way),
            summed(own[:, None, ...] * (slope * design.z)[:, :, None, :]),
            summed(design.counted(design.ones())[:, 0, :]),
        )

    own, through, sizes = problem.rows.reduce(of_block, min_rows=groupings[way])
    if partialled:
        own = _own_table_with_effects(problem, fit, loadings, way, partialled)
    return WayScores(own=own, through=through, factor=_factor(fit, way, sizes))


def cluster_scores(problem: Problem, fit: Studentized, partialled: Partialled | None) -> UnitScores:
    """Without `partialled`, any absorbed effects are held."""
    groupings = fit.covariance.groupings
    drawing = drawing_way(groupings)

    def of_block(design: Design) -> Array:
        values = fit.counted_terms(design)[0] * design.z
        return design.backend.segments.sum(values, codes_of(design, drawing), groupings[drawing])

    scores = problem.rows.reduce(of_block, min_rows=groupings[drawing])
    return UnitScores(
        place=backend_of(scores).arange(groupings[drawing], scores),
        scores=scores,
        ways=tuple(_of_way(problem, fit, way, partialled) for way in range(len(groupings))),
    )
