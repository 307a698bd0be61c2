"""Sums over the rows of each cluster.

Shapes: B fits of a batch, p coefficients, G clusters, m rows of a block. A *way* is one way of
clustering the rows. With two, their crossing counts as a third.
"""

from collections.abc import Callable
from typing import Any

from robust_xp._backends import Array, backend_of
from robust_xp._backends.trees import tree_map
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem

SIGNS = (1.0, 1.0, -1.0)
"""Two-way clusters add the covariances of both ways, and subtract that of their crossing."""
_GRAM_ELEMENTS = 2**23
"""A bound on memory: one pass forms the Gram matrices of as many clusters as have so many."""

Weights = Callable[[Design], Array]
"""The (B, 1, m) weights of a block's rows."""


def codes_of(design: Design, way: int) -> Array:
    codes = design.codes
    assert codes is not None
    return codes if codes.ndim == 1 else codes[:, way]


def by_cluster(bounds: tuple[int, ...], design: Design, values: Array) -> tuple[Array, ...]:
    """For each way, with its bound G on the codes, the (B, J, G) sums of (B, J, m) values."""
    bk = backend_of(values)
    return tuple(
        bk.segments.sum(values, codes_of(design, way), bound) for way, bound in enumerate(bounds)
    )


def for_chunks_of_clusters(
    problem: Problem,
    weights: Weights,
    work: Callable[[Array, Array], Any],
    *,
    way: int,
    bound: int,
    root: Array,
) -> Any:
    """`work(grams, numbers)` for chunks of C clusters, which take a pass each, on a new first axis.

    `grams` is (B, C, p, p): root · Σweights·zz′ · root′ over each cluster. The clusters' `numbers`
    may run past the last one.
    """
    bk = problem.backend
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

    return bk.map_chunks(chunk, size * bk.arange(chunks, root), 1)


def over_cluster_grams(
    problem: Problem,
    weights: Weights,
    work: Callable[[Array, Array], Any],
    *,
    way: int,
    bound: int,
    root: Array,
) -> Any:
    """The sum of what `for_chunks_of_clusters` gives."""
    parts = for_chunks_of_clusters(problem, weights, work, way=way, bound=bound, root=root)
    return tree_map(lambda a: problem.backend.xp.sum(a, axis=0), parts)
