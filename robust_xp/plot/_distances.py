"""How far each row's regressors lie from the bulk, by the minimum covariance determinant."""

import numpy as np

from robust_xp._common.extras import require
from robust_xp._common.quiet import quietly
from robust_xp.plot._tails import GROSS_MADS

_FITTED_ROWS = 1500
_CLIP_MADS = 1e6
_ROWS_FOR_PRODUCTS = range(8, 201)
"""a + bu + cv + duv has four coefficients, so fewer rows might fit it by chance."""
_RELATION_TOLERANCE = 1e-5
"""Relative to a column's norm. It allows for powers that were computed in float32."""


def _continuous(X: np.ndarray) -> np.ndarray:
    """A mask without dummies and their interactions, whose ties make the MCD singular."""
    counts = [np.unique(column, return_counts=True)[1] for column in X.T]
    return np.array([len(c) > 2 and c.max() < 0.5 * len(X) for c in counts], dtype=bool)


def _is_product_of_earlier(Z: np.ndarray) -> np.ndarray:
    """Whether each column is a + bu + cv + duv, for some earlier columns u and v."""
    Z = Z - Z.mean(axis=0)
    found, squares = np.zeros(Z.shape[1], dtype=bool), (Z * Z).sum(axis=0)
    for j in range(1, Z.shape[1]):
        u, v = np.broadcast_arrays(Z[:, :j].T, Z[:, j - 1])
        bases = np.linalg.qr(np.stack([np.ones_like(u), u, u * v, v], axis=-1)).Q
        explained = ((bases.mT @ Z[:, j:]) ** 2).sum(axis=1).max(axis=0)
        found[j:] |= squares[j:] - explained < _RELATION_TOLERANCE**2 * squares[j:]
    return found


def _without_products(standard: np.ndarray, dummies: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Without powers and products of other columns, which lie on a curve and in no ellipse."""
    rows = rows[(np.abs(standard[rows]) < GROSS_MADS).all(axis=1)][: _ROWS_FOR_PRODUCTS[-1]]
    if len(rows) in _ROWS_FOR_PRODUCTS:
        for _ in range(2):  # The second pass has the columns reversed, in case x² comes before x.
            found = _is_product_of_earlier(np.column_stack([dummies[rows], standard[rows]]))
            standard = standard[:, ~found[dummies.shape[1] :]][:, ::-1]
    return standard


def robust_distances(X: np.ndarray, sampled: np.ndarray) -> tuple[np.ndarray, int] | None:
    """Distances of all rows from an MCD of some `sampled` ones, and the number of its columns.

    None where no column is continuous, or the MCD is singular.
    """
    X = X[:, np.isfinite(X).all(axis=0)]
    if not (continuous := _continuous(X[sampled])).any():
        return None
    # A product with a dummy that is mostly zero has ties, and so is not continuous anyway.
    dummies, X = X[:, ~continuous & ((X[sampled] == 0).mean(axis=0) < 0.5)], X[:, continuous]
    covariance = require("sklearn.covariance", "plot", "the outlier map")
    rows = np.random.default_rng(0).permutation(np.flatnonzero(sampled))[:_FITTED_ROWS]
    # The distances do not depend on units, but scikit-learn's tolerances do.
    centred = X - np.median(X[sampled], axis=0)
    standard = centred / np.median(np.abs(centred[sampled]), axis=0)
    standard = _without_products(standard, np.sign(dummies), rows)
    # It warns of singular subsets on the way; only the outcome matters, and is tested below.
    with quietly():
        try:
            mcd = covariance.MinCovDet(random_state=0).fit(
                np.clip(standard[rows], -_CLIP_MADS, _CLIP_MADS)
            )
        except ValueError:
            return None
    spreads, directions = np.linalg.eigh(mcd.covariance_)
    if not spreads[0] > 1e-12 * spreads[-1]:
        return None
    whitened = (standard - mcd.location_) @ directions / np.sqrt(spreads)
    return np.hypot.reduce(np.abs(whitened), axis=1), standard.shape[1]
