"""A table whose columns in use are in a file, and are read a part at a time."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._backends.blocks.array import BlockArray, Where, count_of, stretches
from robust_xp._backends.blocks.spool import Spool
from robust_xp._tables.copied_column import CopiedColumn
from robust_xp._tables.table import Table, Use

_PART_ROWS = 2**18
"""A formula's code has an overhead of milliseconds for each part, which so many rows repay."""
_SAMPLE_ROWS = 2000


@dataclass(frozen=True, kw_only=True)
class WorkingCopy(Table):
    """Its `read` gives a whole column, as any table's does. `take` reads only those rows."""

    spool: Spool
    copied: dict[int, CopiedColumn]
    """By position."""
    read_rows: Callable[[int, Use, Where], pd.Series]
    read_again: Callable[[int], Iterator[pd.Series]]
    """The parts of a column that was not copied, from the source."""

    def _plain(self, **changes: Any) -> Table:
        return Table(**{own.name: getattr(self, own.name) for own in fields(Table)} | changes)

    def cached(self) -> Table:
        return self._plain(read=functools.cache(self.read))

    def take(self, rows: Where) -> Table:
        def read(at: int, use: Use) -> pd.Series:
            if isinstance(rows, slice):
                return self.read_rows(at, use, rows)
            distinct, places = np.unique(rows, return_inverse=True)
            return self.read_rows(at, use, distinct).iloc[places]

        def place(row: int) -> str:
            return self.where(rows.start + row if isinstance(rows, slice) else int(rows[row]))

        return self._plain(
            n_rows=count_of(rows), read=functools.cache(read), rows=None, place=place
        )

    def parts(self) -> Iterator[Table]:
        """Of equal length, so that none is too short to judge by."""
        count = -(-self.n_rows // _PART_ROWS)
        return map(self.take, stretches(self.n_rows, -(-self.n_rows // count)))

    def sample_rows(self) -> np.ndarray:
        """Rows from all over the table, and the first with each value of a column of text."""
        texts = (own.text.first_rows for own in self.copied.values() if own.text is not None)
        even = np.arange(0, self.n_rows, max(self.n_rows // _SAMPLE_ROWS, 1))
        return np.unique(np.concatenate([even, *texts])).astype(np.int64)

    def numbers(self, name: str) -> BlockArray | None:
        """A column as it lies in the file, if that is numbers."""
        return self.copied[self.position(name)].numbers()
