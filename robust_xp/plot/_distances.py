"""How far each row of X lies from the bulk, by the minimum covariance determinant."""

import warnings

import numpy as np

from robust_xp._common.extras import require

_FITTED_ROWS = 1500
_FAR = 1e6


def continuous_columns(X: np.ndarray) -> np.ndarray:
    """A mask without dummies and their interactions, whose ties make the MCD singular."""
    counts = [np.unique(column, return_counts=True)[1] for column in X.T]
    return np.array([len(c) > 2 and c.max() < 0.5 * len(X) for c in counts], dtype=bool)


def robust_distances(X: np.ndarray, sampled: np.ndarray) -> np.ndarray | None:
    """Distances of all rows from an MCD of some `sampled` ones; None where it is singular."""
    covariance = require("sklearn.covariance", "plot", "the outlier map")
    rows = np.random.default_rng(0).permutation(np.flatnonzero(sampled))[:_FITTED_ROWS]
    # The distances do not depend on units, but scikit-learn's tolerances do.
    centred = X - np.median(X[sampled], axis=0)
    standard = centred / np.median(np.abs(centred[sampled]), axis=0)
    with warnings.catch_warnings():
        # It warns of singular subsets on the way; only the outcome matters, and is tested below.
        warnings.simplefilter("ignore")
        try:
            mcd = covariance.MinCovDet(random_state=0).fit(np.clip(standard[rows], -_FAR, _FAR))
        except ValueError:
            return None
    spreads, directions = np.linalg.eigh(mcd.covariance_)
    if not spreads[0] > 1e-12 * spreads[-1]:
        return None
    whitened = (standard - mcd.location_) @ directions / np.sqrt(spreads)
    return np.hypot.reduce(np.abs(whitened), axis=1)
