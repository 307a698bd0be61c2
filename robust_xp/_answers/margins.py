"""Average slopes and contrasts. The model is linear, so each is a combination of its coefficients.

1. Evaluate the formula on the rows to average over, with any values of `at` in place.
2. For each row, find how its columns change with the variable (`variables.py`).
3. Average those changes, within the cells of `by`. They are the multiples of the coefficients.

Shapes: B fits, C cells, m rows in use, k columns of X.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from robust_xp._answers.rows import regressors
from robust_xp._answers.tables import Functions, host_coefficients, with_errors
from robust_xp._answers.variables import (
    Scenario,
    changes_of,
    checked_variable,
    columns_of,
    why_fixed,
)
from robust_xp._backends import to_host
from robust_xp._backends.blocks.array import stretches
from robust_xp._common.cautions import warn, warn_of_members
from robust_xp._formula.absorbed import crossed
from robust_xp._formula.encoding import Encoding
from robust_xp._report.frames import product
from robust_xp._results import per_row
from robust_xp._results.result import Result
from robust_xp._tables.table import Table, Use

_PART_ELEMENTS = 2**21
"""Of the columns that are made at a time, 16 MB."""
_ROWS_CHECKED = 1000
_ROUNDING = 1e-8
"""Of a mean square. Without it, a column that does not vary would be moved by rounding alone."""


class Question(NamedTuple):
    variables: list[str]
    by: list[str]
    at: pd.Index | None
    """Every combination of the values, under the names of their variables."""
    level: float

    @classmethod
    def checked(
        cls, encoding: Encoding, variables: Sequence[Any], by: Any, at: Any, level: float
    ) -> "Question":
        variables = [own for item in variables for own in _several(item)]
        free = [own for own in columns_of(encoding.model) if why_fixed(encoding, own) is None]
        if not (variables := [checked_variable(encoding, own) for own in variables] or free):
            raise ValueError("the formula has no variable whose margins could be taken")
        by = [] if by is None else _several(by)
        if not all(isinstance(name, str) for name in by):
            raise TypeError("by must name one column of the table, or several")
        if not (at is None or isinstance(at, Mapping)):
            raise TypeError(f'at gives values to variables, as in {{"age": [30, 50]}}; got {at!r}')
        grids = [
            pd.Index(_several(values), name=checked_variable(encoding, name))
            for name, values in (at or {}).items()
        ]
        if any(own.empty or own.hasnans or own.has_duplicates for own in grids):
            raise ValueError("at needs one or more different values for a variable, none missing")
        variables = list(dict.fromkeys(variables))
        return cls(variables=variables, by=by, at=product(grids) if grids else None, level=level)

    def settings(self) -> list[dict[str, Any]]:
        return [{}] if self.at is None else self.at.to_frame().to_dict("records")


def _several(given: Any) -> list[Any]:
    return list(given) if pd.api.types.is_list_like(given) else [given]


class Population(NamedTuple):
    """The rows that each of B fits averages over."""

    table: Table
    rows: np.ndarray  # (m,): the positions of those that any of them has, in rising order
    weights: sparse.coo_array  # (B, m)
    kept: sparse.coo_array  # The same without the rows that the fits reject


def own_population(fit: Result, table: Table, places: np.ndarray | None = None) -> Population:
    """The rows in use, each as often as its count or case weight. Precisions do not count.

    `places` has their positions in the table, for the fits of groups.
    """
    with fit.on_device():
        weights, robust = (to_host(of(fit)) for of in (per_row.copies, per_row.robust_weights))
    if fit.plan.layout.case_weights:
        weights = np.where(weights > 0, to_host(fit.data.counts), 0.0)
    weights, robust = (own.reshape(-1, own.shape[-1]) for own in (weights, robust))
    members, at = np.nonzero(weights)
    positions = at if places is None else places.reshape(weights.shape)[members, at]
    rows, columns = np.unique(positions, return_inverse=True)

    def matrix(values: np.ndarray) -> sparse.coo_array:
        return sparse.coo_array((values, (members, columns)), (len(weights), len(rows)))

    used = weights[members, at].astype(np.float64)
    kept = used * (robust[members, at] > 0)
    return Population(table=table, rows=rows, weights=matrix(used), kept=matrix(kept))


def given_population(encoding: Encoding, table: Table) -> Population:
    """All the complete rows of another table, which every fit of a batch shares."""
    factors = encoding.checked_factors(table).values()
    if not len(rows := np.flatnonzero(~np.any([own.missing for own in factors], axis=0))):
        raise ValueError("data has no row without a missing value to average over")
    weights = sparse.coo_array(np.ones((1, len(rows))))
    return Population(table=table, rows=rows, weights=weights, kept=weights)


@dataclass(frozen=True, eq=False)
class _Evaluator:
    encoding: Encoding
    population: Population
    of_other_rows: dict[str, Any]
    """The factors that read other rows, as lags do, evaluated on the whole table."""

    @classmethod
    def of(cls, encoding: Encoding, population: Population) -> "_Evaluator":
        table = population.table
        whole = [text for text in encoding.model.inputs if text in encoding.of_other_rows]
        kept = np.isin(np.arange(table.n_rows if whole else 0), population.rows)
        found = {text: encoding.factor(text, table, kept) for text in whole}
        return cls(encoding=encoding, population=population, of_other_rows=found)

    def scenario(self, places: Any) -> Scenario:
        """For some of the population's rows."""
        rows = self.population.rows[places]
        table = replace(self.population.table.take(rows), text_is_checked=True).cached()
        factors = {text: own.take(rows) for text, own in self.of_other_rows.items()}
        others = self.encoding.model.inputs.keys() - factors.keys()
        factors |= {text: self.encoding.factor(text, table) for text in others}
        return Scenario(encoding=self.encoding, table=table, factors=factors)


def refuse_changed_table(fit: Result, encoding: Encoding, population: Population) -> None:
    """A fit shares the values of its table, which the user may have overwritten since."""
    places = np.arange(0, len(population.rows), max(len(population.rows) // _ROWS_CHECKED, 1))
    now = _Evaluator.of(encoding, population).scenario(places).columns()[:, :-1]
    if not np.allclose(now, regressors(fit, population.rows[places]), rtol=1e-6, atol=1e-12):
        raise ValueError("the table has changed since the fit; fit again, or pass it as data=")


def _in_cells(weights: sparse.coo_array, cells: np.ndarray, count: int) -> sparse.csc_array:
    """(B·C, m): weights that add up to one in each cell that has any."""
    known = cells[weights.col] >= 0
    rows, columns, values = weights.row[known], weights.col[known], weights.data[known]
    rows, size = rows.astype(np.int64) * count + cells[columns], weights.shape[0] * count
    totals = np.bincount(rows, values, size)
    shares = values / np.where(totals > 0, totals, 1.0)[rows]
    return sparse.csc_array((shares, (rows, columns)), (size, weights.shape[1]))


class _Averages(NamedTuple):
    """Of the change of the columns. Each is (B·C, k + 1)."""

    of_all: np.ndarray
    of_kept: np.ndarray
    square_of_kept: np.ndarray

    @property
    def rests_on_rejected_rows(self) -> np.ndarray:
        """(B·C,): whether those move an average further than the kept rows spread about theirs."""
        variance = self.square_of_kept - self.of_kept**2 + _ROUNDING * self.square_of_kept
        has_kept = self.square_of_kept.any(axis=-1)
        return has_kept & ((self.of_all - self.of_kept) ** 2 > variance).any(axis=-1)


def _averages(
    evaluator: _Evaluator, changes: list[Any], question: Question, cells: np.ndarray, count: int
) -> Iterator[_Averages]:
    """For each change, at each setting of `at`."""
    population = evaluator.population
    weights, kept = (_in_cells(own, cells, count) for own in (population.weights, population.kept))
    width = evaluator.scenario(slice(0, 1)).columns().shape[1]
    settings, totals = question.settings(), 0.0
    for part in stretches(len(population.rows), max(_PART_ELEMENTS // width, 1)):
        scenario, sums = evaluator.scenario(part), []
        for change, values in itertools.product(changes, settings):
            own = change(scenario.at(values))
            sums.append([weights[:, part] @ own, kept[:, part] @ own, kept[:, part] @ own**2])
        totals = totals + np.array(sums)
    is_empty = (weights.sum(axis=1) == 0)[:, None]
    return map(_Averages._make, np.where(is_empty, np.nan, totals))


def _warn_of_rows(averages: list[_Averages], count: int, batch: tuple[int, ...]) -> None:
    rejected = np.any([own.rests_on_rejected_rows for own in averages], axis=0)
    members = rejected.reshape(-1, count).any(axis=1)
    warn_of_members(
        members if batch else members[0],
        lambda among: (
            f"these averages rest on rows that the fit rejects{among}, whose regressors lie far "
            "out. Pass the other rows as data=, or choose values with at=."
        ),
    )
    lacking = np.isnan([own.of_all for own in averages])
    if (lacking.any(axis=-1) & ~lacking.all(axis=-1)).any():  # An empty cell lacks all.
        warn(
            "a margin is NaN, since on some rows a term has no value or no finite slope, as a "
            "square root at zero. Pass the other rows as data=, or choose values with at=."
        )


def margins(
    fit: Result, encoding: Encoding, population: Population, question: Question
) -> tuple[np.ndarray, pd.Index]:
    """(..., q, 6) and the labels of the q rows: the term, any values of `at`, and any cell."""
    evaluator, table = _Evaluator.of(encoding, population), population.table.take(population.rows)
    changes: dict[str, Any] = {}
    for name in question.variables:
        changes |= changes_of(name, table.column(name, Use.TERM), evaluator.scenario)
    cells, by = np.zeros(len(population.rows), dtype=np.int64), None
    if question.by:
        cells, by = crossed(question.by, [table.column(own, Use.LABELS) for own in question.by])
    count = 1 if by is None else len(by)
    labels = product(
        [own for own in (pd.Index(list(changes), name="term"), question.at, by) if own is not None]
    )
    if not len(labels):
        return np.empty((*fit.batch, 0, 6)), labels

    averages = list(_averages(evaluator, list(changes.values()), question, cells, count))
    _warn_of_rows(averages, count, fit.batch)
    means = np.stack([own.of_all for own in averages])
    means = means.reshape(len(averages), -1, count, means.shape[-1]).swapaxes(0, 1)
    means = means.reshape(*fit.batch if len(means) > 1 else (), len(labels), -1)
    constant = np.zeros((*means.shape[:-1], int(fit.intercept)))
    gradient = np.concatenate([constant, means[..., :-1]], axis=-1)
    value = np.vecdot(gradient, host_coefficients(fit)[..., None, :]) + means[..., -1]
    functions = Functions(value=value, gradient=np.nan_to_num(gradient))
    return with_errors(fit, functions, question.level), labels
