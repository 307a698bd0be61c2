"""The search only ranks starts, so it runs in float32 wherever that sees enough of the data."""

from collections.abc import Callable

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._maths.linalg import diagonal_matrix
from robust_xp._preparation.layout import FAR_IN_SINGLE
from robust_xp._search.candidates import Candidates, Pool

_WORTH_FROM_ELEMENTS = 1500
"""A single smaller search is all overhead, and gains less than these checks cost."""
_WORTH_COMPILING = 30_000
"""The same where the search in either precision must be traced."""
_SQUEEZED, _ABSENT = 0.01, 1e-9
"""If the shorter rows have a variance between these in some direction, a few long ones have
squeezed it out of float32's sight. Below the second, the direction is a level's."""
_CLOSEST_FIT = 1e-3
"""float32 ranks fits soundly while their scale is this share of their coefficients, or more."""


@fused
def _squeezed(pool: Pool) -> Array:
    """(B,): by a count of the eigenvalues between the two bounds."""
    bk = backend_of(pool.z)
    xp = bk.xp
    z = pool.z
    p = z.shape[1]
    short = xp.astype(xp.sum(z * z, axis=1, keepdims=True) <= 1.25 * p, z.dtype)
    gram = pool.design.gram(short) / xp.sum(short, axis=-1)[..., None, None]
    bounds = bk.asarray([[_SQUEEZED], [_ABSENT]], z, z.dtype)
    root = bk.linalg.inverse_root(gram + diagonal_matrix(bounds + xp.zeros_like(gram[..., 0]), z))
    below = bounds[:, 0] * xp.sum(root * root, axis=(-2, -1))
    # Each of the other eigenvalues adds a little to the first count.
    return ~(below[:, 0] - below[:, 1] < 0.5 + 2 * _SQUEEZED * p)


@fused
def _in_single(pool: Pool) -> Pool:
    xp = namespace_of(pool.z)

    def single(values: Array) -> Array:
        if values.dtype != pool.z.dtype:
            return values
        return xp.astype(xp.clip(values, -FAR_IN_SINGLE, FAR_IN_SINGLE), xp.float32)

    return tree_map(single, pool)


@fused
def _restored(finalists: Candidates, like: Array) -> tuple[Candidates, Array]:
    """In the precision of `like`, and whether the best fits too closely for float32."""
    xp = namespace_of(like)
    size = 1 + xp.max(xp.abs(finalists.coef[:, 0, :]), axis=-1)
    too_close = ~(finalists.scale[:, 0] > _CLOSEST_FIT * size)
    return tree_map(lambda values: xp.astype(values, like.dtype), finalists), too_close


def in_single_if_safe(
    pool: Pool, search: Callable[[Pool], tuple[Candidates, Array]]
) -> tuple[Candidates, Array]:
    """A program that is compiled whole has one precision, and so always takes the input's."""
    bk = backend_of(pool.z)
    xp = bk.xp
    members, p, m = pool.z.shape
    small = (
        members * p * m < _WORTH_COMPILING
        if bk.programs.compiles
        else members == 1 and p * m < _WORTH_FROM_ELEMENTS
    )
    if bk.programs.compiles_whole or small or pool.z.dtype == xp.float32:
        return search(pool)
    squeezed = _squeezed(pool)
    if not bk.programs.compiles and bk.maybe(squeezed):
        return search(pool)
    finalists, rare = search(_in_single(pool))
    finalists, too_close = _restored(finalists, pool.z)
    return bk.when(squeezed | too_close, lambda: search(pool), (finalists, rare), rare=True)
