"""From the rounding errors of a table's columns to the small matrix that a fit takes."""

from typing import Any

from robust_xp._backends import NUMPY, backend_of, to_host
from robust_xp._backends.trees import tree_map
from robust_xp._preparation.layout import row_states
from robust_xp._rows.source import Rows

_NEAR = 8.0
"""In median errors of a column. That is about where a sweep's weights fall."""


def _row_weights(data: Rows) -> Any:
    """(..., n): how much each row counts in X′X."""
    xp, data = NUMPY.xp, tree_map(to_host, data)
    weights = xp.astype(xp.logical_and(*row_states(data)), float)
    for own in (data.weights, data.counts):
        weights = weights if own is None else xp.where(weights > 0, weights * abs(own), 0.0)
    return weights


def _nearness(errors: Any) -> Any:
    """(..., n). Absorbed effects are swept out under weights by which no value is far out."""
    xp, size = NUMPY.xp, abs(errors)
    reach = xp.ones(size.shape[:-1])
    for at in range(size.shape[-1]):
        if (own := size[..., at]).any():
            reach = xp.maximum(reach, own / (_NEAR * xp.median(own[own > 0])))
    return reach**-2


def mean_square_rounding(errors: Any, data: Rows, absorbs: bool) -> Any:
    """(..., k, k) on the host, over each member's rows in use, from (..., n, k) errors.

    For lazy rows the errors are those of a sample.
    """
    xp = NUMPY.xp
    lazy = backend_of(data.y).name == "dask" or errors.shape[-2] != data.y.shape[-1]
    weights = xp.ones(errors.shape[:-1]) if lazy else _row_weights(data)
    weights = weights * _nearness(errors) if absorbs else weights
    weights = weights / NUMPY.xp.maximum(
        xp.sum(weights, axis=-1, keepdims=True), xp.finfo(float).tiny
    )
    return (errors * weights[..., None]).mT @ errors
