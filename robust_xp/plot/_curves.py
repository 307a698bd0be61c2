"""What a fit is a function of, if that is one variable, and its columns at other values of that."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from robust_xp._answers.rows import regressors
from robust_xp._answers.variables import columns_of
from robust_xp._formula.encoding import Encoding
from robust_xp._results.result import Result
from robust_xp._tables.columns import is_numeric
from robust_xp._tables.table import as_table, table_of


class Curve(NamedTuple):
    name: str
    values: np.ndarray
    """On the rows that are shown."""
    columns: Callable[[np.ndarray], np.ndarray]
    """From values of the variable to X."""


def _straight(fit: Result, X: np.ndarray, column: int) -> Curve:
    def columns(values: np.ndarray) -> np.ndarray:
        grid = np.tile(X[0], (len(values), 1))
        grid[:, column] = values
        return grid

    return Curve(name=fit.names[column + fit.intercept], values=X[:, column], columns=columns)


def _of_formula(fit: Result, X: np.ndarray, rows: np.ndarray) -> Curve | None:
    if not isinstance(encoding := fit.labels.encode, Encoding):
        return None
    terms = replace(encoding, model=replace(encoding.model, offsets=()))  # The picture has none.
    names = columns_of(terms.model)
    if len(names) != 1 or terms.of_other_rows or encoding.levels:
        return None
    (name,) = names

    def columns(values: np.ndarray) -> np.ndarray:
        return terms.columns(table_of(pd.DataFrame({name: values})))

    # A stored fit has no table, but it has the variable that a polynomial or a spline expands.
    known = fit.labels.variables or range(X.shape[1])
    candidates = [X[:, own] if isinstance(own, int) else own[rows] for own in known]
    if (table := as_table(fit.labels.table)) is not None:
        column = table.take(rows).column(name)
        candidates = [column.to_numpy(np.float64)] if is_numeric(column) else []
    for values in candidates:
        with contextlib.suppress(ValueError):  # A spline refuses values beyond its knots.
            if np.allclose(columns(values), X, rtol=1e-6, atol=1e-12):
                return Curve(name=name, values=values, columns=columns)
    return None


def curve_of(fit: Result, rows: np.ndarray) -> Curve:
    X = regressors(fit, rows)
    varying = np.flatnonzero((X[0] != X).any(axis=0))
    if len(varying) == 1:
        return _straight(fit, X, int(varying[0]))
    if len(varying) and (curve := _of_formula(fit, X, rows)) is not None:
        return curve
    raise ValueError(
        f"a line needs a fit with one regressor, and this has {len(varying)}; or a formula in one "
        "numeric variable, such as x + I(x**2). robust_xp.plot.diagnostics takes any number"
    )
