"""What aliased (linearly dependent) columns leave undetermined.

1. Regress each aliased column on the others. That gives its *relation*: a combination of the
   centred and scaled columns that is zero on every row in use.
2. A coefficient that takes part in a relation is not estimable: it has no meaning of its own.
3. A new row on which a relation is not zero *breaks* it, and has no prediction.

Steps 2 and 3 ask whether a number is zero, so each allows for the rounding errors in it.

Shapes: B fits of a batch, p coefficients, k columns of X (p less any added constant), m rows.
"""

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._maths.linalg import apply, diagonal_matrix
from robust_xp._preparation.basis import Basis, centre_columns, rank_tolerance, uncentring

_MARGIN = 100
"""A row may miss a relation by so many times the tolerance of the test of rank. That test is on a
root mean square, which a single row may exceed."""


def _accuracy(like: Array) -> float:
    """The relative accuracy of a relation, where the other columns may be nearly collinear."""
    return backend_of(like).eps(like) ** 0.4


def relations_from(basis: Basis, cross: Array) -> Array:
    """Step 1: (B, p, p), with a relation in the row of each aliased column, and zeros elsewhere.

    `cross` is the mean of zx′, for the whitened rows z and the centred and scaled rows x.
    """
    xp = namespace_of(cross)
    explained = xp.matrix_transpose(cross) @ basis.whiten
    own = diagonal_matrix(basis.aliased, cross)
    return xp.where(basis.aliased[..., None], own - explained, 0.0)


def involved(basis: Basis, relations: Array) -> Array:
    """Step 2: (..., p, p), for each aliased column, the other coefficients in its relation."""
    xp = namespace_of(relations)
    to_user = xp.matrix_transpose(uncentring(basis))
    size = xp.max(xp.abs(relations), axis=-1, keepdims=True)
    tolerance = _accuracy(relations) * xp.maximum(size, xp.abs(relations) @ xp.abs(to_user))
    if basis.stored_rounding is not None:
        tolerance = tolerance * (
            1 + basis.stored_noise(relations)[..., None] / _accuracy(relations)
        )
    return (xp.abs(relations @ to_user) > tolerance) & ~basis.aliased[..., None, :]


@fused
def breaks(X: Array, basis: Basis, relations: Array, intercept: bool) -> Array:
    """Step 3: (..., m, p), whether each of (..., m, k) rows breaks each relation."""
    xp = namespace_of(X)
    fit_xp = namespace_of(relations)  # X may be lazy where the relations are not.
    skip = int(intercept)
    columns = centre_columns(X, basis, intercept)[0] / basis.spread[..., None, skip:]
    values = columns @ fit_xp.matrix_transpose(relations[..., skip:])
    if intercept:
        values = values + relations[..., None, :, 0]

    row_size = 1.0 if X.shape[-1] == 0 else 1 + xp.max(xp.abs(columns), axis=-1, keepdims=True)
    return xp.abs(values) > _allowed_miss(basis, relations, row_size)


def _allowed_miss(basis: Basis, relations: Array, row_size: Array | float) -> Array:
    """(..., m, p): by how much rounding lets rows of that (..., m, 1) size miss each relation."""
    xp = namespace_of(relations)
    # The errors of the relation itself grow with the row's distance from the centre.
    magnitudes = xp.abs(relations)
    of_others = xp.where(basis.aliased[..., None, :], 0.0, magnitudes)
    relation_error = _accuracy(relations) * xp.sum(of_others, axis=-1)[..., None, :]
    storage_error = _MARGIN * basis.stored_noise(relations)[..., None, :]
    # Those of the raw values do not.
    raw_error = (_MARGIN * rank_tolerance(relations)) * apply(magnitudes, basis.raw_size)
    return row_size * (relation_error + storage_error) + raw_error[..., None, :]


def is_inestimable(contrasts: Array, basis: Basis, relations: Array) -> Array:
    """(..., q): step 3 for (..., q, p) multiples of the centred and scaled columns' coefficients.

    A prediction is such a combination, whose multiples are its row.
    """
    xp = namespace_of(contrasts)
    size = xp.max(xp.abs(contrasts), axis=-1, keepdims=True)
    values = (contrasts / xp.where(size > 0, size, 1.0)) @ xp.matrix_transpose(relations)
    return xp.any(xp.abs(values) > _allowed_miss(basis, relations, 1.0), axis=-1)


def if_determined(
    predictions: Array, X: Array, basis: Basis, relations: Array, intercept: bool
) -> Array:
    """The (..., m) `predictions` for X, and NaN for the rows that the data do not determine."""
    xp = namespace_of(X)
    return xp.where(xp.any(breaks(X, basis, relations, intercept), axis=-1), xp.nan, predictions)
