"""The columns of a fit without a formula, found again in a new table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._common.labels import Labelled, Labels
from robust_xp._tables.columns import CONSTANT, matrix_of, tidy
from robust_xp._tables.table import Table, as_series, as_table, is_dask_table, table_of


@dataclass(frozen=True)
class ColumnsByName:
    """Picks the columns of a fit from a new table, in the fit's order. Arrays pass through."""

    names: tuple[str, ...]
    has_constant: bool = False
    """Whether the column const is ones, so that a new table may omit it."""

    def __call__(self, new: Any, strict: bool = True) -> Any:
        """Columns of numbers have no levels to be `strict` about."""
        if is_dask_table(new):
            return self._lazily(new)
        if isinstance(new, pd.Series) and len(self.names) > 1:
            new = new.to_dict()  # one row of a frame
        if (table := as_table(new)) is not None:
            return self._of(table)
        series = as_series(new)
        return new if series is None else matrix_of([tidy(series)], len(series), "X")

    def _of(self, table: Table) -> np.ndarray:
        def column(name: str) -> pd.Series:
            implied = self.has_constant and name == CONSTANT and table.find(name) is None
            return pd.Series(np.ones(table.n_rows, bool)) if implied else table.column(name)

        return matrix_of(list(map(column, self.names)), table.n_rows, "X")

    def _of_partition(self, part: pd.DataFrame) -> np.ndarray:
        return self._of(table_of(part)).astype(np.float64, copy=False)

    def _lazily(self, new: Any) -> Labelled:
        from robust_xp._tables.partitions import for_prediction  # It loads Dask.

        new = new.to_frame(self.names[0]) if new.ndim == 1 else new
        self._of(header := table_of(new._meta))  # Raises now if a column is absent.
        used = set(map(header.find, self.names))
        partitions = for_prediction(new[[own for own in new.columns if str(own) in used]])
        X = partitions.array("X", self._of_partition, np.float64, len(self.names))
        return Labelled(values=X, labels=Labels(shuffled=partitions.shuffled))


def labels_by_name(names: tuple[str, ...], has_constant: bool) -> Labels:
    return Labels(
        columns=names,
        encode=ColumnsByName(names=names, has_constant=has_constant),
        has_constant=has_constant,
    )
