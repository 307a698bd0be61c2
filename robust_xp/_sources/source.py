"""What every kind of source gives."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from robust_xp._common.cautions import Caution
from robust_xp._common.extras import require
from robust_xp._tables.columns import teach_arrow_the_types_of_pandas

Wanted = Mapping[str, bool]
"""The columns to read, and for each whether its text must stay as it is spelled."""

_BATCH_ELEMENTS, _MOST_BATCH_ROWS, _FEWEST_BATCH_ROWS = 2**21, 2**18, 2**12
"""A batch has 16 MB of numbers or so, which makes its overhead small."""


class Part(NamedTuple):
    """Consecutive rows."""

    n_rows: int
    columns: dict[str, pd.Series]
    texts: Collection[str]
    """The columns of text that come as categories, only to save time."""
    file: str | None = None


@dataclass(frozen=True, kw_only=True)
class Source:
    title: str
    """For messages, such as "the DuckDB relation"."""
    names: tuple[str, ...]
    parts: Callable[[Wanted], Iterator[Part]]
    n_rows: int | None = None
    """If it is known beforehand."""
    index_levels: int = 0
    """How many of the last names were the index of a pandas frame."""
    time_columns: Collection[str] = ()
    """Those that may tell the time, by which a fit with lags checks the order of the rows."""
    spelling: Any = None
    """For delimited text, how it writes numbers and dates."""
    text_columns: Collection[str] = ()
    """Of delimited text, those that stay text even if they read as numbers."""
    is_unchanged: Callable[[], bool] | None = None
    """For one that can be read again, with its rows in the same order."""
    order_cautions: tuple[Caution, ...] = ()
    """For a fit that depends on the order of the rows."""


def arrow(module: str = "pyarrow") -> Any:
    teach_arrow_the_types_of_pandas(require("pyarrow", "files", "reading this source"))
    return require(module, "files", "reading this source")


def batch_rows(n_columns: int) -> int:
    return min(max(_BATCH_ELEMENTS // max(n_columns, 1), _FEWEST_BATCH_ROWS), _MOST_BATCH_ROWS)
