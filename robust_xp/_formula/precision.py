"""How the rounding of float32 columns reaches a formula's X, which is built in float64.

The test of rank needs the errors of X. To find them, the table's columns are perturbed by random
errors as large as their rounding, and X is built again. So log(a), log(b) and log(a/b) are found to
be dependent. x, x² and x³ are not, since one perturbation of x changes all three consistently.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from robust_xp._common.table_lock import locked
from robust_xp._formula.encoding import Encoding
from robust_xp._tables.rounding import is_rounded, rounding_errors
from robust_xp._tables.table import Table, Use

_LINEARITY_TOLERANCE = 0.1
"""Half the perturbation must give half the change, to this share. This excludes jumps: x > 0.5."""


def _perturbed(table: Table, errors: dict[int, np.ndarray], share: float) -> Table:
    def read(at: int, use: Use) -> pd.Series:
        if at not in errors or use in (Use.TEXT, Use.LABELS):
            return table.read(at, use)
        # The extremes stay, since a spline refuses a value beyond its last knot.
        values = table.column(table.names[at], use).astype(np.float64)
        perturbed = values + share * errors[at]
        return perturbed.where((values > values.min()) & (values < values.max()), values)

    return replace(table, read=read)


@locked
def rounding_of_design(encoding: Encoding, table: Table, X: np.ndarray) -> np.ndarray | None:
    """Typical errors of the table's X, of its shape; None if its columns are exact."""
    numeric = [own for text, own in encoding.model.factors.items() if text not in encoding.levels]
    read = {
        table.position(own.columns[alias]): column
        for own in numeric
        for alias, column in own.read(table).items()
    }
    errors = {at: rounding_errors(column, at) for at, column in read.items() if is_rounded(column)}
    if not errors:
        return None

    def change(share: float) -> np.ndarray:
        try:
            perturbed = encoding.columns(_perturbed(table, errors, share))
        except ValueError:  # The user's code refuses the perturbed values.
            return np.zeros(X.shape, np.float32)
        perturbed -= X
        return perturbed.astype(np.float32)

    with np.errstate(all="ignore"):
        whole = change(1.0)
        half = whole / 2 if all(own.code is None for own in numeric) else change(0.5)
        return np.where(
            np.abs(whole - 2 * half) <= _LINEARITY_TOLERANCE * np.abs(whole), whole, 0.0
        )
