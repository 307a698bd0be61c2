"""One column of delimited text, converted part after part under the same conventions."""

from dataclasses import replace

import pandas as pd

from robust_xp._common.table_lock import locked
from robust_xp._files import numbers
from robust_xp._files.cells import Cells
from robust_xp._formula.factors import refuse_numbers_as_text
from robust_xp._tables.table import Table

_WORDS = {".": "decimal points", ",": "decimal commas", "": "no unit"}


class TextColumn:
    def __init__(self, name: str, as_spelled: bool) -> None:
        self._name, self._as_spelled = name, as_spelled
        self._first: dict[str, tuple[str, str]] = {}
        """The decimal mark and the unit of its numbers, each with the file that first showed it."""

    def _agree(self, what: str, found: str | None, file: str) -> None:
        if found is None:
            return
        first, origin = self._first.setdefault(what, (found, file))
        if found != first:
            earlier = "its earlier rows" if origin == file else origin
            raise ValueError(
                f"column {self._name!r} mixes {what}: it has {_WORDS.get(found, found)} here, and "
                f"{_WORDS.get(first, first)} in {earlier}"
            )

    def _numbers(self, cells: Cells, position: int, file: str) -> pd.Series | None:
        mark, origin = self._first.get("decimal marks", (None, None))
        found = None
        if origin == file and mark != cells.safe_mark:  # Its earlier rows settle a lone 1,234.
            found = replace(cells, spelling=replace(cells.spelling, decimal=mark)).numbers(position)
        if (found := found or cells.numbers(position)) is None:
            return None
        self._agree("decimal marks", found.mark, file)
        self._agree("units", found.unit, file)
        return found.values

    @locked
    def of(self, cells: Cells, position: int, file: str) -> pd.Series:
        """Numbers, or else the cells as a category, to be converted once all are known."""
        grid = cells.grid
        if not self._as_spelled and (values := self._numbers(cells, position, file)) is not None:
            return values
        codes, words = grid.distinct(position)
        if not (self._as_spelled or cells.looks_like_dates(position)):
            # Now, and not after the distinct values have filled the memory
            known = ~cells.spelling.is_missing(numbers.normalised(words)).to_numpy()
            column = pd.Series(words, dtype=object).where(known).iloc[codes]
            refuse_numbers_as_text(
                self._name, column, replace(Table.of_names(()), place=grid.place)
            )
        return pd.Series(pd.Categorical.from_codes(codes, words))
