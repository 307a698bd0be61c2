"""Dynamic forecasts: predictions whose lags of the response are earlier forecasts.

1. Blank the response's column on the rows to forecast, so that no actual value can leak in.
2. Predict the first of those rows of each series.
3. Find the value of the column that gives that response, which may be diff(log(y)), and put it in.
4. Go on to the next row.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._common.cautions import warn, withholding
from robust_xp._common.labels import Labelled
from robust_xp._formula.encoding import Encoding
from robust_xp._formula.factors import numbers_of, refuse_numbers_as_text
from robust_xp._formula.parsing import Model
from robust_xp._tables.columns import is_numeric
from robust_xp._tables.label_ranges import first_and_last, rows_from
from robust_xp._tables.table import Table, Use, listed

_MOST_NEWTON_STEPS = 200
"""Halved steps count too. A logarithm needs about five."""
_RELATIVE_STEP = 1e-7
"""Of the difference that stands for the slope of the response."""
_SOLVED = 1e-14
"""A Newton step of this share of the value changes only its last digits."""


def forecast_column(model: Model, of: Any) -> str:
    """The response's column to solve for: by default the first that is no regressor."""
    response = model.response
    names = [
        name for alias, name in response.columns.items() if response.use_of(alias) is not Use.LABELS
    ]
    if of is not None and of not in names:
        raise ValueError(f"of must be a column of the response, {listed(names)}; got {of!r}")
    is_regressor = {
        name: any(not model.inputs[text].shifts for text in model.readers(name)) for name in names
    }
    return min(names, key=is_regressor.__getitem__) if of is None else of


def rows_ahead(model: Model, table: Table, start: Any, of: Any) -> np.ndarray | None:
    """Flags those from `start` on. None leaves it to the gaps of the response, in each series."""
    if start is not None:
        if (ahead := rows_from(table, start)) is None:
            raise ValueError(
                f"start={start!r} labels no row of the table, whose labels go from "
                f"{first_and_last(table)}; make the time its index, and add the periods to "
                "forecast as rows"
            )
        return ahead
    name = forecast_column(model, of)
    if (of is not None or model.readers(name)) and not table.column(name).isna().any():
        raise ValueError(f"{name} is missing on no row, so pass start=, the first row to forecast")
    return None


def _series(encoding: Encoding, texts: list[str], table: Table) -> np.ndarray:
    """Codes such that no row's lags reach into the rows of another code."""
    none = np.zeros(table.n_rows, dtype=bool)
    found = [encoding.factor(text, table, none).shifted_within for text in texts]
    groups: list[Any] = [own for within in found for own in within or [None]]
    if groups and all(own is not None and np.array_equal(own, groups[0], True) for own in groups):
        return np.nan_to_num(np.asarray(groups[0], dtype=np.float64), nan=-1)
    return np.zeros(table.n_rows)


@np.errstate(all="ignore")
def _solved(miss: Callable[[np.ndarray], np.ndarray], x: np.ndarray, unit: float) -> np.ndarray:
    """The roots of `miss` near x, by Newton's method. A step that does not help is halved."""
    here, share = miss(x), np.ones(len(x))
    for _ in range(_MOST_NEWTON_STEPS):
        size = np.maximum(np.abs(x), unit)
        step = here * (_RELATIVE_STEP * size) / (here - miss(x + _RELATIVE_STEP * size))
        # Rounding can keep the last steps from shrinking, and then from helping too.
        stuck = (share < 1) & (np.abs(step) < _RELATIVE_STEP * size)
        done = (np.abs(step) <= _SOLVED * size) | stuck
        if (done | ~np.isfinite(step)).all():
            break
        there = miss(x + share * step)
        helps = ~done & (np.abs(there) < np.abs(here))
        x, here = np.where(helps, x + share * step, x), np.where(helps, there, here)
        share = np.where(helps, 1.0, np.where(done, share, share / 2))
    return np.where(done, x, np.nan)


def _warn_of_gaps(encoding: Encoding, table: Table, gaps: np.ndarray) -> None:
    if not gaps.any():
        return
    row, texts = int(np.argmax(gaps)), encoding.model.inputs
    missing = [text for text in texts if encoding.factor(text, table, gaps).missing[row]]
    cause = f"{missing[0]} is missing" if missing else "the fit or the response gives no value"
    warn(
        f"the forecast is NaN on {gaps.sum():,} of its rows, first on {table.where(row)}, where "
        f"{cause}. The table needs the regressors' future values, and the periods that lags reach."
    )


def forecast(
    predict: Callable[[Labelled], np.ndarray],
    encoding: Encoding,
    table: Table,
    ahead: np.ndarray | None,
    of: str | None,
) -> np.ndarray:
    """(m,). `ahead` flags the rows to forecast; by default those that lack the response."""
    model, name = encoding.model, forecast_column(encoding.model, of)
    response = model.response.text
    readers = model.readers(name)
    if not readers and of is None:
        found = predict(encoding.of_table(table, ahead))
        _warn_of_gaps(encoding, table, np.isnan(found) & (ahead is not None and ahead))
        return found
    if not is_numeric(column := table.column(name)):
        refuse_numbers_as_text(name, column, table)
        raise TypeError(f"{name} must be numbers, with NaN for those to forecast")
    values = column.to_numpy(np.float64, copy=True)
    if ahead is None:
        ahead = np.isnan(values) & np.logical_or.accumulate(~np.isnan(values))
    values[ahead] = np.nan

    def filled() -> Table:
        return table.with_column(name, values.copy())

    series = _series(encoding, readers + [response] * model.response.shifts, filled())
    steps = pd.Series(ahead).groupby(series).cumsum().to_numpy() * ahead
    known = np.abs(values[np.isfinite(values)])
    unit = 1e-3 * float(np.median(known) or known.max() or 1) if len(known) else 1.0
    for step in range(1, steps.max(initial=0) + 1):
        rows = np.flatnonzero(steps == step)
        with withholding():  # The last prediction warns once.
            wanted = predict(encoding.of_table(filled(), ahead))[rows]

        def miss(trial: np.ndarray, rows: Any = rows, wanted: Any = wanted) -> np.ndarray:
            values[rows] = trial
            return numbers_of(encoding.factor(response, filled()))[rows] - wanted

        if model.response.code is None:
            values[rows] = wanted
        else:
            latest = pd.Series(values).groupby(series).ffill().fillna(1.0).to_numpy()
            values[rows] = _solved(miss, latest[rows], unit)
    found = predict(encoding.of_table(filled(), ahead))
    found = found if of is None else values
    _warn_of_gaps(encoding, filled(), np.isnan(found) & ahead)
    return found
