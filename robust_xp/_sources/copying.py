"""Read the columns in use from a source, once, into a working copy."""

import bisect
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from robust_xp._backends.blocks.array import Where
from robust_xp._backends.blocks.spool import Spool
from robust_xp._common.progress import advance, showing
from robust_xp._common.table_lock import TABLE_LOCK, locked
from robust_xp._files import FileOptions
from robust_xp._files.cells import Cells, Spelling
from robust_xp._files.dates import in_iso
from robust_xp._files.grid import Grid, note, notes_kept
from robust_xp._files.numbers import normalised
from robust_xp._sources.source import Source, Wanted
from robust_xp._tables.copied_column import CopiedColumn
from robust_xp._tables.table import Table, Use
from robust_xp._tables.working_copy import WorkingCopy

_MOST_NOTES = 5
"""A thousand files may each have the same kind of note."""


@dataclass
class _Places:
    """Which file each row came from."""

    starts: list[int] = field(default_factory=list)
    files: list[str] = field(default_factory=list)

    def add(self, file: str | None, start: int) -> None:
        if file is not None and self.files[-1:] != [file]:
            self.starts.append(start)
            self.files.append(file)

    def __call__(self, row: int, start: int = 0) -> str:
        row += start
        if not self.files:
            return f"row {row:,} (counting from 0)"
        at = bisect.bisect_right(self.starts, row) - 1
        return f"row {row - self.starts[at] + 1:,} of {self.files[at]}"


@dataclass(frozen=True)
class _DistinctCells(Grid):
    """A column's distinct cells. `Cells` converts each of those once, wherever it stands."""

    where: Callable[[int], str]

    def place(self, row: int) -> str:
        return self.where(row // 2)


def _are_missing_numbers(spelling: Spelling, words: pd.Index) -> bool:
    return bool(spelling.is_missing(normalised(words.to_numpy())).all())


class _Copy:
    def __init__(self, source: Source, spool: Spool, progress: bool | None) -> None:
        self.source, self.spool, self._progress = source, spool, progress
        self.columns: dict[int, CopiedColumn] = {}
        self.places, self.n_rows = _Places(), 0
        self._converted: dict[tuple[int, Use], pd.Series] = {}
        self._cells: dict[int, Cells] = {}

    def fill(self, wanted: Wanted, check: Callable[[], None] = lambda: None) -> None:
        """`check` is called after each part, and may end the reading with an error."""
        source, start = self.source, 0
        are_gaps = source.spelling and functools.partial(_are_missing_numbers, source.spelling)
        columns = {name: CopiedColumn(name, self.spool, are_gaps) for name in wanted}
        self.columns |= {source.names.index(name): own for name, own in columns.items()}
        places = _Places()
        notes: dict[str, str | None] = {}
        with (
            showing(self._progress, "Reading", source.n_rows, unit="rows"),
            notes_kept() as kept,
        ):
            for part in source.parts(wanted):
                places.add(part.file, start)
                for name, column in columns.items():
                    column.append(
                        part.columns[name],
                        part.file or source.title,
                        functools.partial(places, start=start),
                        is_text=name in part.texts,
                    )
                notes |= {words: part.file for words in kept if words not in notes}
                kept.clear()
                start += part.n_rows
                advance(part.n_rows)
                check()
        self.places, self.n_rows = places, start
        for words, file in list(notes.items())[:_MOST_NOTES]:
            note(f"in {file}: {words}" if len(places.files) > 1 else words)
        if len(notes) > _MOST_NOTES:
            note(f"{len(notes) - _MOST_NOTES:,} more such notes are not shown")

    def _unchanged_source(self, at: int) -> Source:
        source = self.source
        if source.is_unchanged is None or not source.is_unchanged():
            why = "was read once" if source.is_unchanged is None else "has changed since"
            raise ValueError(
                f"the fit has only the columns that it used, and {source.names[at]!r} is not "
                f"among them; {source.title} {why}"
            )
        return source

    def read_again(self, at: int) -> Iterator[pd.Series]:
        """A column's parts, straight from the source, as identifiers are too many to be coded."""
        source, name = self._unchanged_source(at), self.source.names[at]

        def parts() -> Iterator[pd.Series]:
            found = source.parts({name: True})
            while True:
                with notes_kept():  # They have been given.
                    if (part := next(found, None)) is None:
                        return
                if not part.n_rows:
                    continue
                column = part.columns[name]
                yield column.astype(column.cat.categories.dtype) if name in part.texts else column

        return parts()

    def column(self, at: int, use: Use) -> CopiedColumn:
        """One that the fit did not use is read now, if the source can be read again."""
        if at not in self.columns:
            source = self._unchanged_source(at)
            further = _Copy(source, Spool(self.spool.folder), self._progress)
            with further.spool.closed_on_error():
                further.fill({source.names[at]: use in (Use.TEXT, Use.LABELS)})
            self.columns |= further.columns
        return self.columns[at]

    @locked
    def _cells_of(self, at: int) -> Cells:
        if at not in self._cells:
            text = self.columns[at].text
            assert text is not None

            def where(number: int) -> str:
                known = number < len(text.first_rows)
                return self.places(text.first_rows[number]) if known else "a later row"

            # Each twice, as the rule for what is a category takes lone values for names.
            cells = np.array(text.distinct.repeat(2), dtype=np.dtypes.StringDType())[:, None]
            grid = _DistinctCells(
                names=(self.source.names[at],),
                cells=cells,
                lines=np.arange(len(cells)),
                unit="row",
                where=where,
            )
            self._cells[at] = Cells(grid=grid, spelling=self.source.spelling)
        return self._cells[at]

    def read(self, at: int, use: Use, rows: Where) -> pd.Series:
        column = self.column(at, use)
        if self.source.spelling is None or column.text is None:
            return column.read(rows)
        if (at, use) not in self._converted:
            cells, is_text = self._cells_of(at), column.name in self.source.text_columns
            with TABLE_LOCK:
                distinct = cells.as_text(0) if is_text else cells.column(0, use)
            self._converted[at, use] = distinct.iloc[::2]
        codes = column.text.codes.read(rows, np.int64)
        values = self._converted[at, use].array.take(codes, allow_fill=True)
        return pd.Series(values, name=column.name)

    def spell_date(self, date: str, at: int, day_first: bool | None) -> str:
        is_text = self.source.spelling is not None and self.columns[at].text is not None
        return self._cells_of(at).spell_date(date, 0) if is_text else in_iso(date, day_first)

    def looks_like_dates(self, at: int) -> bool:
        if at not in self.columns:
            return False
        is_text = self.source.spelling is not None and self.columns[at].text is not None
        return not is_text or self._cells_of(at).looks_like_dates(0)


def header_of(source: Source, options: FileOptions) -> Table:
    return Table.of_names(
        source.names, ignore_case=options.ignore_case, index_levels=source.index_levels
    )


def working_copy(
    source: Source,
    wanted: Wanted,
    options: FileOptions,
    spool: Spool,
    progress: bool | None,
    check: Callable[[dict[int, CopiedColumn]], None],
) -> WorkingCopy:
    """`check` gets the columns after each part, and may end the reading with an error."""
    copy = _Copy(source, spool, progress)
    copy.fill(wanted, lambda: check(copy.columns))
    if not copy.n_rows:
        again = "; a stream can be read only once" * ("stream" in source.title)
        raise ValueError(f"{source.title} has no rows{again}")
    return WorkingCopy(
        names=source.names,
        n_rows=copy.n_rows,
        read=functools.partial(copy.read, rows=slice(0, copy.n_rows)),
        place=copy.places,
        ignore_case=options.ignore_case,
        index_levels=source.index_levels,
        spell_date=functools.partial(copy.spell_date, day_first=options.spelling().day_first),
        looks_like_dates=copy.looks_like_dates,
        spool=spool,
        copied=copy.columns,
        read_rows=copy.read,
        read_again=copy.read_again,
    )
