"""Sums by cluster: the clustered covariances, one-way and two-way."""

from collections.abc import Callable
from typing import Any, NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem

SIGNS = (1.0, 1.0, -1.0)
"""Two-way clusters add the covariances of both ways, and take away that of their crossing."""
_GRAM_ELEMENTS = 2**23
"""One pass forms the Gram matrices of as many clusters as have so many elements."""


class ClusterTotals(NamedTuple):
    """For one way of grouping the rows."""

    count: Array  # (B,): the clusters with rows in use
    scores: tuple[Array, ...]  # For each stage, (B, p or p + 1, G)


def codes_of(design: Design, way: int) -> Array:
    return design.codes if design.codes.ndim == 1 else design.codes[:, way]


def by_cluster(bounds: tuple[int, ...], design: Design, values: Array) -> tuple[Array, ...]:
    """For each way of grouping, with its bound G, the (B, J, G) sums of (B, J, m) values."""
    bk = backend_of(values)
    return tuple(
        bk.segments.sum(values, codes_of(design, way), bound) for way, bound in enumerate(bounds)
    )


def clustered_meat(ways: tuple[ClusterTotals, ...], stage: int, adjustment: Array | None) -> Array:
    """ΣFF′. With the (B,) `adjustment` (n − 1)/(n − p), it has the factors of CR1."""
    xp = namespace_of(ways[0].count)
    meat = 0.0
    for sign, (count, scores) in zip(SIGNS, ways, strict=False):
        own = scores[stage] @ xp.matrix_transpose(scores[stage])
        if adjustment is not None:
            own = own * (adjustment * count / xp.maximum(count - 1, 1.0))[:, None, None]
        meat = meat + sign * own
    return meat


def over_cluster_grams(
    problem: Problem,
    way: int,
    bound: int,
    root: Array,
    weights: Callable[[Design], Array],
    work: Callable[[Array, Array], Any],
) -> Any:
    """Add up `work(grams, numbers)` over chunks of clusters, which take a pass each.

    `grams` is (B, C, p, p): Σ weights·zz′ over each cluster, between `root` and its transpose.
    The clusters' `numbers` may run past the last one.
    """
    bk = problem.backend
    xp = bk.xp
    members, p, _ = root.shape
    chunks = -(-bound // max(_GRAM_ELEMENTS // (members * p * p), 1))
    size = -(-bound // chunks)

    def chunk(first: Array) -> Any:
        def grams(design: Design) -> Array:
            z, counted = root @ design.z, design.counted(weights(design))
            return backend_of(z).segments.grams(z, counted, codes_of(design, way) - first, size)

        # Blocks as large as their results, which would otherwise cost more than the rows do.
        found = work(problem.rows.reduce(grams, min_rows=size * p), first + bk.arange(size, root))
        return tree_map(lambda a: a[None, ...], found)

    parts = bk.map_chunks(chunk, size * bk.arange(chunks, root), 1)
    return tree_map(lambda a: xp.sum(a, axis=0), parts)
