"""The rounding errors of columns that are stored in float32, for a fit in float64.

A stored total differs from the sum of its stored parts by its rounding, so in float64 the columns
look independent. The test of rank is therefore given errors of that size, and calls a column
aliased if its residual on the other columns is no larger.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd


def is_rounded(column: pd.Series) -> bool:
    """Whole numbers, such as years and dummies, are stored exactly."""
    if column.dtype not in (np.float16, np.float32):
        return False
    values = column.to_numpy()
    values = values[np.isfinite(values)]
    exact_up_to = 2.0 ** (np.finfo(values.dtype).nmant + 1)
    return bool(((values != np.floor(values)) | (np.abs(values) > exact_up_to)).any())


def rounding_errors(column: pd.Series, seed: int) -> np.ndarray:
    """Random errors of up to half the last digit that is stored."""
    with np.errstate(all="ignore"):
        last_digit = np.nan_to_num(np.spacing(column.to_numpy()), nan=0.0, posinf=0.0, neginf=0.0)
    return last_digit * (np.random.default_rng(seed).random(len(column)) - 0.5)


def rounding_of_columns(columns: Sequence[pd.Series]) -> np.ndarray | None:
    """Errors of shape (n, k); None if all columns are exact."""
    if not (rounded := [at for at, column in enumerate(columns) if is_rounded(column)]):
        return None
    errors = np.zeros((len(columns[0]), len(columns)), np.float32)
    for at in rounded:
        errors[:, at] = rounding_errors(columns[at], at)
    return errors
