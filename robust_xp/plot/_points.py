"""The rows of a fit that a plot shows: all of them, or a sample and the extremes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from robust_xp._backends import to_host
from robust_xp._interface.fit import Fit
from robust_xp._maths.scales import OUTLIER_CUTOFF
from robust_xp._report.outliers import largest, row_names
from robust_xp._results import per_row
from robust_xp._results.result import unchanged_rows

_SAMPLE_ROWS = 20_000
_EXTREME_ROWS = 25


@dataclass(frozen=True)
class Points:
    rows: np.ndarray
    """Positions among all the rows."""
    sampled: np.ndarray
    """Whether each came from the random sample, and not only for being extreme."""
    standardised: np.ndarray
    fitted: np.ndarray
    weights: np.ndarray
    population: np.ndarray
    """The standardised residuals of all the rows in the fit."""
    names: dict[int, str]
    """The labels of the worst outliers, worst first, by their places in `rows`."""

    @property
    def outlying(self) -> np.ndarray:
        return np.abs(self.standardised) > OUTLIER_CUTOFF

    def caption(self) -> str | None:
        if self.sampled.all():
            return None
        return (
            f"Showing {self.sampled.sum():,} of {len(self.population):,} rows at random, "
            "and the most extreme"
        )


def choose_points(fit: Fit, labels: int) -> Points:
    if not isinstance(fit, Fit):
        raise TypeError(f"expected a Fit, not {type(fit).__name__}")
    if fit.coef.ndim > 1:
        raise ValueError("a plot shows one fit, not a batch; fit that response or group by itself")
    if not isinstance(labels, int | np.integer) or labels < 0:
        raise ValueError(f"labels is the number of rows to name, 0 or more, not {labels!r}")
    with fit._result.on_device():
        standardised, fitted = to_host(per_row.standardised(fit._result)), to_host(fit.fitted)
    rows = np.flatnonzero(~np.isnan(standardised) & np.isfinite(fitted))
    if not len(rows):
        raise ValueError("this fit is invalid, so there is nothing to plot")
    population, sample = standardised[rows], rows
    if len(rows) > _SAMPLE_ROWS:
        sample = np.random.default_rng(0).choice(rows, _SAMPLE_ROWS, replace=False)
        count = max(_EXTREME_ROWS, labels)
        ends = [largest(sign * v, count) for v in (population, fitted[rows]) for sign in (1, -1)]
        rows = np.union1d(sample, rows[np.concatenate(ends)])

    shown = standardised[rows].astype(np.float64)
    worst = largest(np.abs(shown), labels)
    worst = worst[np.abs(shown[worst]) > OUTLIER_CUTOFF]
    names = dict(zip(worst.tolist(), row_names(fit._result, rows[worst]), strict=True))
    weights = to_host(fit.robust_weights)[rows]
    return Points(
        rows=rows,
        sampled=np.isin(rows, sample),
        standardised=shown,
        fitted=fitted[rows],
        weights=weights,
        population=population,
        names=names,
    )


def take_rows(array: Any, rows: np.ndarray) -> np.ndarray:
    """Some rows of X or y as float64, without reading the rest of a lazy array into memory."""
    if not hasattr(array, "map_blocks"):
        return np.asarray(to_host(array)[rows], dtype=np.float64)
    if np.isnan(array.shape[0]):
        array = array.copy().compute_chunk_sizes()
    return np.asarray(to_host(array[rows]), dtype=np.float64)


def regressors(fit: Fit, rows: np.ndarray) -> np.ndarray:
    """These rows of X, without the constant that the fit added."""
    X = take_rows(unchanged_rows(fit._result).X, rows)
    return X[:, None] if X.ndim == 1 else X


def variables(fit: Fit, rows: np.ndarray) -> np.ndarray:
    """These rows of the estimated regressors, as they were before a formula expanded them."""
    X, own = regressors(fit, rows), fit._result.labels.variables
    estimated = ~to_host(fit.aliased)[int(fit._result.intercept) :]
    if own is None:
        return X[:, estimated]
    places = [at for at in own if isinstance(at, int) and estimated[at]]
    return np.column_stack([X[:, places], *(v[rows] for v in own if not isinstance(v, int))])
