"""Score tests of the residuals, in which a row has as much say as its robust weight w.

Each asks whether a *score* e of the standardised residual u is correlated with some columns z:

    serial correlation (Breusch and Godfrey)   e = w·u           z = the e of the rows before
    unequal variance (Koenker)                 e = w·(u² − a)    z = the regressors

with a = Σw·u²/Σw. The statistic is (Σe·z)′(Σw·zz′)⁻¹(Σe·z) over Σe²/Σw, once z is freed of what
the fit has estimated: the regressors, or the constant. With w = 1 these are the classical tests.
ψ(u)² in the place of w·u² would cost power: it falls from two scales on.

Shapes: B fits, n rows, p coefficients, L lags.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from robust_xp._answers.rows import sliceable, take_rows, with_constant
from robust_xp._backends import LibraryArray, to_host
from robust_xp._backends.blocks.array import stretches
from robust_xp._backends.trees import tree_map
from robust_xp._inference.hypotheses import test_result
from robust_xp._maths.losses import Bisquare, Loss
from robust_xp._maths.tuning import at_normal
from robust_xp._preparation.basis import centre_columns
from robust_xp._results import per_row
from robust_xp._results.result import Result, unchanged_rows

ROWS = ("serial correlation", "unequal variance")
_WEIGHING = Bisquare(Bisquare.default)
"""For every robust fit. Its own loss might have little power, as that of S, or reject no row."""
_AS_LEAST_SQUARES = 0.9999
"""A fit of this efficiency at the normal follows outliers, and gets the classical tests."""
_PART_ELEMENTS = 2**21
_LEAST_EIGENVALUE = 1e-10
"""Of a matrix of correlations. Below it, a column is a combination of the others."""


def _loss(fit: Result) -> Loss:
    own = fit.plan.estimator.loss
    return own if not own.rejects and at_normal(own).efficiency > _AS_LEAST_SQUARES else _WEIGHING


def _lags_of(values: np.ndarray, used: np.ndarray, lags: int) -> Callable[[slice], np.ndarray]:
    """From m rows to (B, m, L): the values of the rows in use before them, or else zero."""
    packed = np.take_along_axis(values, np.argsort(~used, axis=-1, kind="stable"), axis=-1)
    own_places = np.cumsum(used, axis=-1) - 1

    def of_rows(rows: slice) -> np.ndarray:
        places = own_places[:, rows, None] - np.arange(1, lags + 1)
        found = np.take_along_axis(packed, np.maximum(places, 0).reshape(len(used), -1), axis=-1)
        return np.where(places >= 0, found.reshape(places.shape), 0.0)

    return of_rows


class _Sums(NamedTuple):
    gram: np.ndarray  # (B, q, q): Σw·zz′
    score: np.ndarray  # (B, q): Σe·z

    @classmethod
    def of(cls, z: np.ndarray, weights: np.ndarray, scores: np.ndarray) -> "_Sums":
        z = np.where(weights[..., None] > 0, z, 0.0)  # A row that has no say may hold anything.
        return cls(gram=z.mT @ (weights[..., None] * z), score=(scores[:, None, :] @ z)[:, 0, :])

    @classmethod
    def total(cls, parts: Iterable["_Sums"]) -> "_Sums":
        return cls._make(np.nan_to_num(sum(own)) for own in zip(*parts, strict=True))

    def regression(self, columns: int | None = None) -> "_Regression":
        """Of the score, on so many first columns."""
        gram, score = self.gram[:, :columns, :columns], self.score[:, :columns]
        size = np.sqrt(np.linalg.diagonal(gram))
        size = np.where(size > 0, size, 1.0)
        spreads, directions = np.linalg.eigh(gram / (size[:, :, None] * size[:, None, :]))
        counts = spreads > _LEAST_EIGENVALUE
        along = np.vecdot(directions.mT, (score / size)[:, None]) / np.where(
            counts, spreads, np.inf
        )
        coef = np.vecdot(directions, along[:, None]) / size
        return _Regression(coef=coef, explained=np.vecdot(coef, score), rank=counts.sum(axis=-1))

    def test(self, estimated: int, variance: np.ndarray, n: np.ndarray) -> np.ndarray:
        """(B, 3): of the columns after those that were `estimated`."""
        whole, part = self.regression(), self.regression(estimated)
        known = (variance > 0) & (n > whole.rank) & (whole.rank > part.rank)
        gain = np.maximum(whole.explained - part.explained, 0.0)
        statistic: LibraryArray = np.where(known, gain / variance, np.nan)
        df: LibraryArray = whole.rank - part.rank
        return np.stack(list(map(to_host, test_result(statistic, df))), axis=-1)


class _Regression(NamedTuple):
    coef: np.ndarray
    explained: np.ndarray
    rank: np.ndarray


class _HostRows:
    """A fit's rows on the host, with the batch as one axis. X is read a part at a time."""

    def __init__(self, fit: Result, lags: int) -> None:
        data = unchanged_rows(fit)
        self._fit, self._X = fit, sliceable(data.X)
        self._basis = tree_map(to_host, fit.outcome.basis)
        with fit.on_device():
            u, self.counts = self._flat(per_row.standardised(fit)), self._flat(per_row.copies(fit))
        self.used = np.isfinite(u) & (to_host(fit.stage.scale).reshape(-1, 1) > 0)
        self.u = np.where(self.used, u, 0.0).astype(np.float64)
        precisions = data.weights
        self.root = np.sqrt(self._flat(np.ones(u.shape[-1]) if precisions is None else precisions))
        length = max(_PART_ELEMENTS // (len(u) * (len(fit.names) + lags)), 1)
        self.parts = list(stretches(u.shape[-1], length))

    def _flat(self, values: Any, core: int = 1) -> np.ndarray:
        own = values.shape[values.ndim - core :]
        return np.broadcast_to(to_host(values), (*self._fit.batch, *own)).reshape(-1, *own)

    def weights(self, u: LibraryArray) -> np.ndarray:
        return np.where(self.used, to_host(_loss(self._fit).weight(u)), 0.0)

    def whitened(self, part: slice) -> np.ndarray:
        """(B, m, p): the regressors in the fit's working coordinates, whose sums lose no digits."""
        X: LibraryArray = take_rows(self._X, part)
        basis, intercept = self._basis, self._fit.intercept
        columns = with_constant(centre_columns(X, basis, intercept)[0], intercept)
        return self._flat((columns / basis.spread[..., None, :]) @ basis.whiten.mT, 2)

    def weighted(self, part: slice) -> np.ndarray:
        """The same as u has them: times the roots of the precisions."""
        return self.whitened(part) * self.root[:, part, None]


def _after_a_step(rows: _HostRows) -> np.ndarray:
    """u after one reweighting by w, which leaves the default fit and least squares as they are.

    The errors of an inefficient fit, such as S, would look like unequal variance on few rows.
    """
    weights = rows.counts * rows.weights(rows.u)
    psi = weights * rows.u
    step = _Sums.total(
        _Sums.of(rows.weighted(part), weights[:, part], psi[:, part]) for part in rows.parts
    ).regression()
    moves = [np.vecdot(rows.weighted(part), step.coef[:, None]) for part in rows.parts]
    # A rejected row stays so, since the least step could bring a distant one to the fit.
    return np.where(weights > 0, rows.u - np.concatenate(moves, axis=-1), rows.u)


@np.errstate(all="ignore")
def residual_tests(fit: Result, lags: int) -> np.ndarray:
    """(..., 2, 3): the statistic, its degrees of freedom and its p value, for each of `ROWS`."""
    rows = _HostRows(fit, lags)
    u, counts = _after_a_step(rows), rows.counts
    weights = rows.weights(u)
    total = np.vecdot(counts, weights)
    psi = weights * u
    excess = weights * (u * u - (np.vecdot(counts, psi * u) / total)[:, None])
    lagged = _lags_of(psi, rows.used, lags)

    def test(scores: np.ndarray, columns: Callable[[slice], Any], estimated: int) -> np.ndarray:
        counted, summed = counts * weights, counts * scores
        parts = (_Sums.of(columns(part), counted[:, part], summed[:, part]) for part in rows.parts)
        return _Sums.total(parts).test(estimated, np.vecdot(summed, scores) / total, total)

    def with_lags(part: slice) -> np.ndarray:
        return np.concatenate([rows.weighted(part), lagged(part)], axis=-1)

    serial = test(psi, with_lags, len(fit.names))
    serial[(counts > 1).any(axis=-1), ::2] = np.nan  # Repeated rows are no time series.
    spread = test(excess, lambda part: with_constant(rows.whitened(part), intercept=True), 1)
    return np.stack([serial, spread], axis=1).reshape(*fit.batch, len(ROWS), -1)
