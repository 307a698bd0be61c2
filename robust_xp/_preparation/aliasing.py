"""What aliased columns leave undetermined.

Each gives a relation: a combination of the centred and scaled columns that is zero on every row in
use. A coefficient that takes part in one has no meaning of its own, and a new row that breaks one
has no prediction.
"""

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._maths.linalg import apply, diagonal_matrix
from robust_xp._preparation.basis import Basis, centre_columns, rank_tolerance, uncentring

_MARGIN = 100
"""The test of rank is on a root mean square, which a single row may exceed."""


def _accuracy(like: Array) -> float:
    """What the rounding of nearly collinear columns leaves of a relation's digits."""
    return backend_of(like).eps(like) ** 0.4


def relations_from(basis: Basis, cross: Array) -> Array:
    """(B, p, p), a row for each aliased column, from the mean of zx′ over the scaled columns x."""
    xp = namespace_of(cross)
    explained = xp.matrix_transpose(cross) @ basis.whiten
    own = diagonal_matrix(basis.aliased, cross)
    return xp.where(basis.aliased[..., None], own - explained, 0.0)


def involved(basis: Basis, relations: Array) -> Array:
    """(..., p, p): for each aliased column, the other coefficients whose meaning it changes."""
    xp = namespace_of(relations)
    to_user = xp.matrix_transpose(uncentring(basis))
    size = xp.max(xp.abs(relations), axis=-1, keepdims=True)
    doubt = _accuracy(relations) * xp.maximum(size, xp.abs(relations) @ xp.abs(to_user))
    if basis.stored_rounding is not None:
        doubt = doubt * (1 + basis.stored_noise(relations)[..., None] / _accuracy(relations))
    return (xp.abs(relations @ to_user) > doubt) & ~basis.aliased[..., None, :]


@fused
def breaks(X: Array, basis: Basis, relations: Array, intercept: bool) -> Array:
    """(..., m, p): whether each of (..., m, k) rows breaks each aliased column's relation."""
    xp, skip = namespace_of(X), int(intercept)
    bk = backend_of(relations)
    columns = centre_columns(X, basis, intercept)[0] / basis.spread[..., None, skip:]
    values = columns @ bk.xp.matrix_transpose(relations[..., skip:])
    if intercept:
        values = values + relations[..., None, :, 0]
    weights = bk.xp.abs(relations)
    others = bk.xp.sum(bk.xp.where(basis.aliased[..., None, :], 0.0, weights), axis=-1)[
        ..., None, :
    ]
    reach = 1.0 if X.shape[-1] == 0 else 1 + xp.max(xp.abs(columns), axis=-1, keepdims=True)
    rounding = (_MARGIN * rank_tolerance(relations)) * apply(weights, basis.size)[..., None, :]
    stored = _MARGIN * basis.stored_noise(relations)[..., None, :]
    return xp.abs(values) > reach * (_accuracy(relations) * others + stored) + rounding


def if_determined(
    predictions: Array, X: Array, basis: Basis, relations: Array, intercept: bool
) -> Array:
    """The (..., m) `predictions` for X, and NaN for the rows that the data do not determine."""
    xp = namespace_of(X)
    return xp.where(xp.any(breaks(X, basis, relations, intercept), axis=-1), xp.nan, predictions)
