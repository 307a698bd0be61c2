"""How far each row's regressors lie from the bulk, by the minimum covariance determinant."""

from typing import NamedTuple

import numpy as np

from robust_xp._answers.rows import sample_of, variables
from robust_xp._backends import to_host
from robust_xp._backends.blocks.array import stretches
from robust_xp._common.extras import require
from robust_xp._common.quiet import quietly
from robust_xp._maths.scales import GROSS_MADS
from robust_xp._results import per_row
from robust_xp._results.result import Result

NEEDED = "continuous regressors that vary freely on most rows"
_FITTED_ROWS = 1500
_PART_ROWS = 2**20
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


def _without_products(standard: np.ndarray, dummies: np.ndarray) -> np.ndarray:
    """The positions of the columns but powers and products of others, which lie on a curve."""
    rows = np.flatnonzero((np.abs(standard) < GROSS_MADS).all(axis=1))[: _ROWS_FOR_PRODUCTS[-1]]
    places = np.arange(standard.shape[1])
    if len(rows) in _ROWS_FOR_PRODUCTS:
        for _ in range(2):  # The second pass has the columns reversed, in case x² comes before x.
            found = _is_product_of_earlier(np.hstack([dummies[rows], standard[rows][:, places]]))
            places = places[~found[dummies.shape[1] :]][::-1]
    return places


class Ellipse(NamedTuple):
    """The MCD of some of a fit's `variables`."""

    columns: np.ndarray
    centre: np.ndarray
    whiten: np.ndarray

    def distances(self, X: np.ndarray) -> np.ndarray:
        return np.hypot.reduce(np.abs((X[:, self.columns] - self.centre) @ self.whiten), axis=1)


def ellipse_of(X: np.ndarray) -> Ellipse | None:
    """Of a sample's rows. None where no column is continuous, or the MCD is singular."""
    finite = np.isfinite(X).all(axis=0)
    if not (continuous := _continuous(X) & finite).any():
        return None
    covariance = require("sklearn.covariance", "plot", "the robust distance")
    # A product with a dummy that is mostly zero has ties, and so is not continuous anyway.
    dummies, columns = (
        finite & ~continuous & ((X == 0).mean(axis=0) < 0.5),
        np.flatnonzero(continuous),
    )
    # The distances do not depend on units, but scikit-learn's tolerances do.
    median = np.median(X[:, columns], axis=0)
    unit = np.median(np.abs(X[:, columns] - median), axis=0)
    X = X[np.random.default_rng(0).permutation(len(X))[:_FITTED_ROWS]]
    standard = (X[:, columns] - median) / unit
    kept = _without_products(standard, np.sign(X[:, dummies]))
    # It warns of singular subsets on the way; only the outcome matters, and is tested below.
    with quietly():
        try:
            mcd = covariance.MinCovDet(random_state=0)
            mcd.fit(np.clip(standard[:, kept], -_CLIP_MADS, _CLIP_MADS))
        except ValueError:
            return None
    spreads, directions = np.linalg.eigh(mcd.covariance_)
    if not spreads[0] > 1e-12 * spreads[-1]:
        return None
    return Ellipse(
        columns=columns[kept],
        centre=median[kept] + unit[kept] * mcd.location_,
        whiten=directions / np.sqrt(spreads) / unit[kept, None],
    )


def of_all_rows(fit: Result) -> np.ndarray | None:
    """(n,), with NaN for the rows that took no part in this single fit."""
    with fit.on_device():
        used = to_host(per_row.copies(fit)) > 0
    rows, found = np.flatnonzero(used), np.full(len(used), np.nan)
    if (ellipse := ellipse_of(variables(fit, sample_of(rows)))) is None:
        return None
    for part in stretches(len(rows), _PART_ROWS):
        found[rows[part]] = ellipse.distances(variables(fit, rows[part]))
    return found
