"""Some rows of a fit's X on the host, for plots, distances and tests."""

from typing import Any

import numpy as np

from robust_xp._backends import NUMPY, backend_of, to_host
from robust_xp._results.result import Result, unchanged_rows

SAMPLE_ROWS = 20_000
"""More would make a plot slow, and show no more."""


def sample_of(rows: np.ndarray) -> np.ndarray:
    """All of them, or a fixed random sample."""
    if len(rows) <= SAMPLE_ROWS:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, SAMPLE_ROWS, replace=False))


def sliceable(X: Any) -> Any:
    """(..., n, k) values on the host, unless they are lazy. For many calls of `take_rows`."""
    if backend_of(X).name == "dask" and np.isnan(X.shape[-2]):
        X = X.copy().compute_chunk_sizes()
    is_lazy = backend_of(X).name == "dask" or (backend_of(X) is NUMPY and X.ndim == 2)
    return X if is_lazy else to_host(X)


def take_rows(X: Any, rows: np.ndarray | slice) -> np.ndarray:
    """Of (..., n, k) values, as float64. The rest of a lazy array is not read into memory."""
    return np.asarray(to_host(sliceable(X)[..., rows, :]), dtype=np.float64)


def with_constant(X: Any, intercept: bool) -> np.ndarray:
    """A copy on the host, with a first column of ones if `intercept`."""
    X = to_host(X)
    return np.concatenate([np.ones((*X.shape[:-1], int(intercept)), X.dtype), X], axis=-1)


def regressors(fit: Result, rows: np.ndarray) -> np.ndarray:
    """These rows of X, without the constant that the fit added."""
    return take_rows(unchanged_rows(fit).X, rows)


def variables(fit: Result, rows: np.ndarray) -> np.ndarray:
    """These rows of the estimated regressors, as they were before a formula expanded them."""
    X, own = regressors(fit, rows), fit.labels.variables
    estimated = ~to_host(fit.outcome.basis.aliased)[int(fit.intercept) :]
    if own is None:
        return X[:, estimated]
    places = [at for at in own if isinstance(at, int) and estimated[at]]
    return np.column_stack([X[:, places], *(v[rows] for v in own if not isinstance(v, int))])
