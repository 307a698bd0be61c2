"""Whether a factor is row-wise: its value for a row does not depend on the other rows.

x.rank() is not, and so cannot be evaluated for new rows. The test evaluates the factor on subsets
of the table, and compares with its values on the whole.
"""

import copy
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._formula.expressions import Expression
from robust_xp._formula.factors import Evaluated, evaluate
from robust_xp._formula.formulaic_compat import without_metadata
from robust_xp._formula.functions import Category
from robust_xp._tables.columns import is_numeric
from robust_xp._tables.table import Table

_ROWS_TRIED = 200


def _columns(factor: Evaluated) -> pd.DataFrame:
    values = without_metadata(factor.values)
    return pd.DataFrame(values.data if isinstance(values, Category) else values)


def _trial_subsets(expression: Expression, table: Table) -> list[np.ndarray]:
    """Subsets of the rows, chosen so that a mean, a rank or a neighbour is likely to change."""
    n = table.n_rows
    first = np.arange(min(n // 2, _ROWS_TRIED))
    if expression.shifts:
        return [first]  # A lag may depend on the rows above, so those must stay.
    scattered = [np.arange(0, n, max(n // _ROWS_TRIED, 3))]
    for column in expression.read(table).values():
        scattered.append(np.flatnonzero(column.isna())[:3])
        if is_numeric(column) and column.notna().any():
            scattered.append(np.array([column.argmax()]))
    return [first, np.unique(np.concatenate(scattered))[::-1]]


def _agree(part: pd.DataFrame, whole: pd.DataFrame, known: np.ndarray) -> bool:
    if list(part.columns) != list(whole.columns):
        return False
    ours, theirs = part[known].to_numpy(), whole[known].to_numpy()
    if ours.dtype.kind in "biuf" and theirs.dtype.kind in "biuf":
        ours, theirs = ours.astype(float), theirs.astype(float)
        size = np.nanmedian(np.abs(theirs)) if np.isfinite(theirs).any() else 0.0
        return np.allclose(ours, theirs, rtol=1e-9, atol=1e-9 * size, equal_nan=True)
    present = pd.notna(ours)
    return bool(np.all(present == pd.notna(theirs)) and np.all(ours[present] == theirs[present]))


def is_row_wise(expression: Expression, table: Table, state: Any, whole: Evaluated) -> bool:
    """Whether parts of the table, with what was learnt from all of it, give the same values."""
    if expression.code is None or table.n_rows < 2:
        return True
    expected = _columns(whole)
    for rows in _trial_subsets(expression, table):
        kept = ~whole.missing[rows]  # A row that was left out may lie beyond a spline's knots.
        if not kept.any():
            continue
        try:
            part = evaluate(expression, table.take(rows), copy.deepcopy(state), kept)
        except ValueError:
            return False
        known = kept & ~(part.missing & expression.shifts)
        with np.errstate(all="ignore"):
            if not _agree(_columns(part), expected.iloc[rows], known):
                return False
    return True


def fingerprint(expression: Expression, table: Table) -> int:
    """A hash of the columns that an expression reads, which depends on the order of the rows."""
    return int(pd.util.hash_pandas_object(pd.DataFrame(expression.read(table))).sum())
