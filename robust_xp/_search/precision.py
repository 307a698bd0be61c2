"""The search only ranks starts, so it runs in float32 wherever that sees enough of the data."""

import math
from collections.abc import Callable

from robust_xp._backends import Array, backend_of
from robust_xp._backends.trees import tree_map
from robust_xp._maths.linalg import diagonal_matrix
from robust_xp._preparation.layout import FAR_IN_SINGLE
from robust_xp._search.candidates import Candidates, Pool

_WORTH_FROM_ELEMENTS = 1500
"""A single smaller search is all overhead, and gains less than these checks cost."""
_SQUEEZED, _ABSENT = 0.01, 1e-9
"""If the shorter rows have a variance between these in some direction, a few long ones have
squeezed it out of float32's sight. Below the second, the direction is a level's."""
_CLOSEST_FIT = 1e-3
"""float32 ranks fits soundly while their scale is this share of their coefficients, or more."""


def _squeezed(pool: Pool) -> Array:
    """(B,): by a count of the eigenvalues between the two bounds."""
    bk, z = backend_of(pool.z), pool.z
    xp, p = bk.xp, z.shape[1]
    short = xp.astype(xp.sum(z * z, axis=1, keepdims=True) <= 1.25 * p, z.dtype)
    gram = pool.design.gram(short) / bk.total(short)[..., None, None]
    bounds = bk.asarray([[_SQUEEZED], [_ABSENT]], z, z.dtype)
    root = bk.inverse_root(gram + diagonal_matrix(bounds + xp.zeros_like(gram[..., 0]), z))
    below = bounds[:, 0] * xp.sum(root * root, axis=(-2, -1))
    # Each of the other eigenvalues adds a little to the first count.
    return ~(below[:, 0] - below[:, 1] < 0.5 + 2 * _SQUEEZED * p)


def in_single_if_safe(
    pool: Pool, search: Callable[[Pool], tuple[Candidates, Array]]
) -> tuple[Candidates, Array]:
    """A compiled program has one precision, and so always takes the input's."""
    bk, dtype = backend_of(pool.z), pool.z.dtype
    xp, small = bk.xp, pool.z.shape[0] == 1 and math.prod(pool.z.shape) < _WORTH_FROM_ELEMENTS
    if bk.compiles or small or dtype == xp.float32 or bk.maybe(_squeezed(pool)):
        return search(pool)

    def single(values: Array) -> Array:
        if values.dtype != dtype:
            return values
        return xp.astype(bk.clip(values, -FAR_IN_SINGLE, FAR_IN_SINGLE), xp.float32)

    finalists, rare = search(tree_map(single, pool))
    size = 1 + xp.max(xp.abs(finalists.coef[:, 0, :]), axis=-1)
    if bk.maybe(~(finalists.scale[:, 0] > _CLOSEST_FIT * size)):
        return search(pool)
    return tree_map(lambda values: xp.astype(values, dtype), finalists), rare
