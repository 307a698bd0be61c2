"""Case weights, as the counts that the kernels take: with a mean of one over the rows in use."""

from robust_xp._backends import Array, backend_of, namespace_of, to_host
from robust_xp._rows.arguments import number_kind
from robust_xp._rows.source import Rows


def _settled(total: Array, like: Array) -> Array:
    """A lazy total would be computed anew in every pass."""
    if backend_of(total).name != "dask":
        return total
    return backend_of(like).asarray(to_host(total), like)


def normalised(data: Rows, like: Array, drop: bool) -> Rows:
    """Weights that are negative or not finite stay so, for the survey to find."""
    xp = namespace_of(data.y)
    weights = xp.astype(data.counts, backend_of(like).memory.default_float(like))
    used = xp.isfinite(weights) & (weights >= 0)
    if data.weights is not None:
        precisions = xp.astype(data.weights, weights.dtype)
        used = used & xp.isfinite(precisions) & (precisions > 0)
    if drop:
        used = used & xp.isfinite(xp.astype(data.y, weights.dtype))
    if drop and data.X.shape[-1] and number_kind(data.X) != "whole":
        # By a row's extremes, which take no memory of the size of X.
        used = used & xp.isfinite(xp.max(data.X, axis=-1)) & xp.isfinite(xp.min(data.X, axis=-1))
    present = xp.astype(used & (weights > 0), weights.dtype)
    rows = _settled(xp.sum(present, axis=-1, keepdims=True), like)
    # Divided first, so that the sum of huge weights does not overflow.
    mean = _settled(xp.sum(xp.where(used, weights / rows, 0.0), axis=-1, keepdims=True), like)
    unit = namespace_of(mean).where(mean > 0, mean, 1.0)
    return data._replace(counts=xp.astype(weights / unit, like.dtype))
