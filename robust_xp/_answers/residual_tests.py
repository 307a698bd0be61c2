"""Score tests of the residuals, in which a row has as much say as its robust weight w.

Each asks whether a *score* e of the standardised residual u is correlated with some columns z:

    serial correlation (Breusch and Godfrey)   e = w·u           z = the e of the rows before
    unequal variance (Koenker)                 e = w·(u² − a)    z = the regressors

with a = Σw·u²/Σw. The statistic is (Σe·z)′(Σw·zz′)⁻¹(Σe·z) over Σe²/Σw, once z is freed of what
the fit has estimated: the regressors, or the constant. With w = 1 these are the classical tests.
ψ(u)² in the place of w·u² would cost power: it falls from two scales on.

Shapes: B fits, n rows, p coefficients, L lags.
"""

from typing import NamedTuple, cast

import numpy as np

from robust_xp._answers.rows import take_rows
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


def _lagged(values: np.ndarray, used: np.ndarray, rows: slice, lags: int) -> np.ndarray:
    """(B, m, L): for these rows, the values of the rows in use before them, or else zero."""
    packed = np.take_along_axis(values, np.argsort(~used, axis=-1, kind="stable"), axis=-1)
    places = (np.cumsum(used, axis=-1)[:, rows, None] - 1) - np.arange(1, lags + 1)
    found = np.take_along_axis(packed, np.maximum(places, 0).reshape(len(used), -1), axis=-1)
    return np.where(places >= 0, found.reshape(places.shape), 0.0)


class _Sums(NamedTuple):
    gram: np.ndarray  # (B, q, q): Σw·zz′
    score: np.ndarray  # (B, q): Σe·z

    @classmethod
    def of(cls, z: np.ndarray, weights: np.ndarray, scores: np.ndarray) -> "_Sums":
        z = np.where(weights[..., None] > 0, z, 0.0)  # A row that has no say may hold anything.
        return cls(gram=z.mT @ (weights[..., None] * z), score=(scores[:, None, :] @ z)[:, 0, :])

    def explained(self, columns: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The sum of squares of the score that so many first columns explain, and their rank."""
        gram, score = self.gram[:, :columns, :columns], self.score[:, :columns]
        size = np.sqrt(np.linalg.diagonal(gram))
        size = np.where(size > 0, size, 1.0)
        spreads, directions = np.linalg.eigh(gram / (size[:, :, None] * size[:, None, :]))
        along, counts = ((score / size)[:, None, :] @ directions)[:, 0], spreads > _LEAST_EIGENVALUE
        return np.sum(along**2 / np.where(counts, spreads, np.inf), axis=-1), counts.sum(axis=-1)

    def test(self, estimated: int, variance: np.ndarray, n: np.ndarray) -> np.ndarray:
        """(B, 3): of the columns after those that were `estimated`."""
        (whole, rank), (part, own_rank) = self.explained(), self.explained(estimated)
        known = (variance > 0) & (n > rank) & (rank > own_rank)
        statistic: LibraryArray = np.where(known, np.maximum(whole - part, 0.0) / variance, np.nan)
        return np.stack(list(map(to_host, test_result(statistic, rank - own_rank))), axis=-1)


def _flat(fit: Result, values: np.ndarray, core: int) -> LibraryArray:
    own = values.shape[values.ndim - core :]
    return np.broadcast_to(values, (*fit.batch, *own)).reshape(-1, *own)


def _whitened(fit: Result, X: LibraryArray) -> np.ndarray:
    """(B, m, p): the regressors in the fit's working coordinates, in which sums lose no digits."""
    basis = tree_map(to_host, fit.outcome.basis)
    columns: LibraryArray = centre_columns(X, basis, fit.intercept)[0]
    if fit.intercept:
        columns = np.concatenate([np.ones((*columns.shape[:-1], 1)), columns], axis=-1)
    return _flat(fit, (columns / basis.spread[..., None, :]) @ basis.whiten.mT, 2)


@np.errstate(all="ignore")
def residual_tests(fit: Result, lags: int) -> np.ndarray:
    """(..., 2, 3): the statistic, its degrees of freedom and its p value, for each of `ROWS`."""
    data, p = unchanged_rows(fit), len(fit.names)
    with fit.on_device():
        u, counts = (
            _flat(fit, to_host(of(fit)), 1) for of in (per_row.standardised, per_row.copies)
        )
    used = np.isfinite(u) & (_flat(fit, to_host(fit.stage.scale), 0) > 0)[:, None]
    u = cast(LibraryArray, np.where(used, u, 0.0).astype(np.float64))
    weights = np.where(used, to_host(_loss(fit).weight(u)), 0.0)
    psi, counted = weights * u, weights * counts
    total = counted.sum(axis=-1)
    excess = weights * (u * u - (np.vecdot(counted, u * u) / total)[:, None])
    root = None if data.weights is None else np.sqrt(_flat(fit, to_host(data.weights), 1))

    serial, spread = [], []
    for rows in stretches(u.shape[-1], max(_PART_ELEMENTS // (len(u) * (p + lags)), 1)):
        z = _whitened(fit, take_rows(data.X, rows))
        columns = [z if root is None else z * root[:, rows, None], _lagged(psi, used, rows, lags)]
        serial.append(_Sums.of(np.concatenate(columns, axis=-1), counted[:, rows], psi[:, rows]))
        z = np.concatenate([np.ones((*z.shape[:-1], 1)), z], axis=-1)
        spread.append(_Sums.of(z, counted[:, rows], (counts * excess)[:, rows]))

    def tested(parts: list[_Sums], estimated: int, scores: np.ndarray) -> np.ndarray:
        sums = _Sums._make(np.nan_to_num(sum(own)) for own in zip(*parts, strict=True))
        return sums.test(estimated, np.vecdot(counts * scores, scores) / total, total)

    found = np.stack([tested(serial, p, psi), tested(spread, 1, excess)], axis=1)
    found[(counts > 1).any(axis=-1), 0, ::2] = np.nan  # Repeated rows are no time series.
    return found.reshape(*fit.batch, *found.shape[1:])
