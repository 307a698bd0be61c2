"""The rows of a fit that a plot shows: all of them, or a sample and the extremes."""

from dataclasses import dataclass

import numpy as np

from robust_xp._answers.rows import sample_of
from robust_xp._backends import to_host
from robust_xp._interface.fit import Fit
from robust_xp._maths.scales import OUTLIER_CUTOFF
from robust_xp._report.outliers import largest, row_names
from robust_xp._results import per_row

_EXTREME_ROWS = 25


@dataclass(frozen=True)
class Points:
    in_use: np.ndarray
    """The positions of all the rows in the fit, of which `rows` are shown."""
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
        raise ValueError("a plot shows one fit, not a batch; take one by fit.member()")
    if not isinstance(labels, int | np.integer) or labels < 0:
        raise ValueError(f"labels is the number of rows to name, 0 or more, not {labels!r}")
    with fit._result.on_device():
        standardised, fitted = to_host(per_row.standardised(fit._result)), to_host(fit.fitted)
    rows = np.flatnonzero(~np.isnan(standardised) & np.isfinite(fitted))
    if not len(rows):
        raise ValueError("this fit is invalid, so there is nothing to plot")
    population, in_use, sample = standardised[rows], rows, sample_of(rows)
    if len(sample) < len(rows):
        count = max(_EXTREME_ROWS, labels)
        ends = [largest(sign * v, count) for v in (population, fitted[rows]) for sign in (1, -1)]
        rows = np.union1d(sample, rows[np.concatenate(ends)])

    shown = standardised[rows].astype(np.float64)
    worst = largest(np.abs(shown), labels)
    worst = worst[np.abs(shown[worst]) > OUTLIER_CUTOFF]
    names = dict(zip(worst.tolist(), row_names(fit._result, rows[worst]), strict=True))
    weights = to_host(fit.robust_weights)[rows]
    return Points(
        in_use=in_use,
        rows=rows,
        sampled=np.isin(rows, sample),
        standardised=shown,
        fitted=fitted[rows],
        weights=weights,
        population=population,
        names=names,
    )
