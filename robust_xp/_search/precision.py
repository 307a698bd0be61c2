"""The search only ranks starts, so it runs in float32, which is faster, wherever that is safe.

It is repeated in the input's precision if a few long rows hide the others' variation from float32,
or if the best fit is so close that float32 cannot resolve its residuals.

Shapes: B fits of a batch, p coefficients, m rows.
"""

from collections.abc import Callable

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._maths.linalg import diagonal_matrix
from robust_xp._preparation.layout import FAR_IN_SINGLE
from robust_xp._search.candidates import Candidates
from robust_xp._search.sample import SearchSample

_WORTH_FROM_ELEMENTS = 3000
"""A single search on a smaller X is all overhead, and gains less than these checks cost."""
_WORTH_COMPILING = 30_000
"""The same under XLA, which may then have to compile the search in both precisions."""
_SMALL_VARIANCE, _NO_VARIANCE = 0.01, 1e-9
"""If the shorter rows have a variance between these along some direction, a few long rows dominate
it, and float32 is unsafe. Below the second, the direction is just that of a rare dummy."""
_CLOSEST_FIT = 1e-3
"""float32 ranks fits soundly while their scale is this share of their coefficients, or more."""


@fused
def _is_dominated_by_long_rows(sample: SearchSample) -> Array:
    """(B,). bound·trace((A + bound·I)⁻¹) roughly counts the eigenvalues of A below the bound."""
    bk, z = backend_of(sample.z), sample.z
    xp = bk.xp
    p = z.shape[1]
    is_short = xp.astype(xp.sum(z * z, axis=1, keepdims=True) <= 1.25 * p, z.dtype)
    gram = sample.design.gram(is_short) / xp.sum(is_short, axis=-1)[..., None, None]
    bounds = bk.asarray([[_SMALL_VARIANCE], [_NO_VARIANCE]], z, z.dtype)
    root = bk.linalg.inverse_root(gram + diagonal_matrix(bounds + xp.zeros_like(gram[..., 0]), z))
    n_below = bounds[:, 0] * xp.sum(root * root, axis=(-2, -1))
    # Each of the larger eigenvalues adds a little to the first count.
    return ~(n_below[:, 0] - n_below[:, 1] < 0.5 + 2 * _SMALL_VARIANCE * p)


@fused
def _in_single(sample: SearchSample) -> SearchSample:
    xp = namespace_of(sample.z)

    def single(values: Array) -> Array:
        if values.dtype != sample.z.dtype:
            return values
        return xp.astype(xp.clip(values, -FAR_IN_SINGLE, FAR_IN_SINGLE), xp.float32)

    return tree_map(single, sample)


@fused
def _restored(finalists: Candidates, like: Array) -> tuple[Candidates, Array]:
    """In the precision of `like`, and whether the best fits too closely for float32."""
    xp = namespace_of(like)
    size = 1 + xp.max(xp.abs(finalists.coef[:, 0, :]), axis=-1)
    too_close = ~(finalists.scale[:, 0] > _CLOSEST_FIT * size)
    return tree_map(lambda values: xp.astype(values, like.dtype), finalists), too_close


def _is_worth_trying(sample: SearchSample) -> bool:
    bk = backend_of(sample.z)
    members, p, m = sample.z.shape
    # A program that holds every rare path would hold the search twice.
    if sample.z.dtype == bk.xp.float32 or bk.programs.compiles_whole:
        return False
    if bk.programs.compiles:
        return members * p * m >= _WORTH_COMPILING
    return members > 1 or p * m >= _WORTH_FROM_ELEMENTS


def in_single_if_safe(
    sample: SearchSample, search: Callable[[SearchSample], tuple[Candidates, Array]]
) -> tuple[Candidates, Array]:
    """`search` gives the finalists, and flags that are passed on."""
    bk = backend_of(sample.z)
    if not _is_worth_trying(sample):
        return search(sample)
    unsafe = _is_dominated_by_long_rows(sample)
    if bk.maybe(unsafe, rare=True):
        return search(sample)
    finalists, flags = search(_in_single(sample))
    finalists, too_close = _restored(finalists, sample.z)
    return bk.when(too_close, lambda: search(sample), (finalists, flags), rare=True)
