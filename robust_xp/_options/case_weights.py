"""Case weights, as the counts that the kernels take: with a mean of one over the rows in use."""

import functools
import operator
from collections.abc import Callable

from robust_xp._backends import Array, backend_of, block_results, by_block, namespace_of, to_host
from robust_xp._rows.arguments import number_kind
from robust_xp._rows.source import Rows


def _in_use(X: Array, y: Array, precisions: Array | None, weights: Array, *, drop: bool) -> Array:
    xp = namespace_of(y)
    used = xp.isfinite(weights) & (weights >= 0)
    if precisions is not None:
        precisions = xp.astype(precisions, weights.dtype)
        used = used & xp.isfinite(precisions) & (precisions > 0)
    if drop:
        used = used & xp.isfinite(xp.astype(y, weights.dtype))
    if drop and X.shape[-1] and number_kind(X) != "whole":
        # By a row's extremes, which take no memory of the size of X.
        used = used & xp.isfinite(xp.max(X, axis=-1)) & xp.isfinite(xp.min(X, axis=-1))
    return used


def normalised(data: Rows, like: Array, drop: bool) -> Rows:
    """Weights that are negative or not finite stay so, for the survey to find."""
    xp = namespace_of(data.y)
    weights = xp.astype(data.counts, backend_of(like).memory.default_float(like))
    used = by_block(functools.partial(_in_use, drop=drop), data.X, data.y, data.weights, weights)

    def total(term: Callable[[Array, Array], Array]) -> Array:
        sums = block_results(lambda *own: xp.sum(term(*own), axis=-1, keepdims=True), used, weights)
        found = functools.reduce(operator.add, sums)
        # A lazy total would be computed anew in every pass.
        is_lazy = backend_of(found).name == "dask"
        return backend_of(like).asarray(to_host(found), like) if is_lazy else found

    rows = total(lambda used, own: xp.astype(used & (own > 0), own.dtype))
    # Divided first, so that the sum of huge weights does not overflow.
    mean = total(lambda used, own: xp.where(used, own / rows, 0.0))
    unit = namespace_of(mean).where(mean > 0, mean, 1.0)
    return data._replace(counts=by_block(lambda own: xp.astype(own / unit, like.dtype), weights))
