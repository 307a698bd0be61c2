"""`lag` and `diff`, and their cautions where the row above is not the period before."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._common.cautions import Caution
from robust_xp._formula.formulaic_compat import without_metadata
from robust_xp._tables.table import Table
from robust_xp._tables.time_order import KIND, Fault, find_disorder

_REMEDIES = {
    Fault.OTHER_UNIT: "Name the groups, as in lag(x, by={unit}).",
    Fault.REPEATED: "Name the groups, as in lag(x, by=firm).",
    Fault.BACKWARDS: "Sort the table by time.",
    Fault.GAP: "Add the absent periods as rows of missing values, as reindex does.",
}


class Shifts:
    """`lag` and `diff`. Each call records its groups, so that their time order can be checked."""

    def __init__(self, series: np.ndarray | None = None) -> None:
        self.series = series
        """The groups that every lag stays within."""
        self.groups: list[np.ndarray | None] = []

    def lag(self, data: Any, offset: int = 1, *, by: list[Any] | None = None) -> Any:
        if not isinstance(offset, int | np.integer):
            raise TypeError("the number of rows must be whole; name the groups with by=")
        data = without_metadata(data)
        values = pd.Series(data) if np.ndim(data) < 2 else pd.DataFrame(data)
        values = values.astype(float) if np.all(values.dtypes == np.bool_) else values
        groups = self.series
        if by is not None:
            keys = [pd.Series(key) for key in (*by, self.series) if key is not None]
            groups = values.groupby(keys, observed=True).ngroup().to_numpy()
        self.groups.append(groups)
        shifted = (values if groups is None else values.groupby(groups)).shift(offset)
        return shifted if shifted.ndim == 1 else shifted.to_numpy()

    def diff(self, data: Any, lag: int = 1, differences: int = 1, *, by: Any = None) -> Any:
        for _ in range(differences):
            data = -self.lag(data, lag, by=by) + np.asarray(data)
        return data


def order_cautions(shifted: dict[str, tuple], table: Table) -> tuple[Caution, ...]:
    """From each factor's groups for each lag. At most one caution, as the remedy is the same."""
    found = (_order_caution(text, table, groups) for text in shifted for groups in shifted[text])
    return tuple(itertools.islice(filter(None, found), 1))


def _order_caution(text: str, table: Table, groups: np.ndarray | None) -> Caution | None:
    if (disorder := find_disorder(table, groups)) is None:
        return None
    remedy = _REMEDIES[disorder.fault].format(unit=disorder.unit)
    words = f"{text} takes the row above, but {disorder.finding}. {remedy}"
    return Caution(text=words, kind=KIND, subject=(text, disorder.fault.name))
