"""Files of delimited text as parts.

A long and plain file is split by Arrow (`long_text.py`). Any other is read whole, with the care for
titles, remarks and totals that a spreadsheet needs. `text_columns.py` converts the cells.
"""

import contextlib
import lzma
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._common.table_lock import locked
from robust_xp._files import FileOptions, delimited_cells
from robust_xp._files.cells import Cells
from robust_xp._files.content import open_content
from robust_xp._files.grid import NoRows, note, notes_kept
from robust_xp._sources.long_text import cells_by_part, layout_of
from robust_xp._sources.source import Part, Wanted
from robust_xp._sources.text_columns import TextColumn

Find = Callable[[Path, tuple[str, ...]], dict[str, str]]
"""From the names that a file has, its own name for each wanted column."""


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        if str(path) in str(error):
            raise
        raise ValueError(f"in {path}: {error}") from error


@locked
def _whole(path: Path, hints: Collection[str], options: FileOptions) -> Cells | None:
    """None for a file without rows."""
    try:
        return delimited_cells(open_content(str(path)), hints, options)
    except NoRows:
        return None


def header_of(paths: list[Path], hints: Collection[str], options: FileOptions) -> dict[str, Any]:
    """What a `Source` takes from the first file that has rows. Its notes come when it is read."""
    for path in paths:
        with _naming(path), notes_kept():
            if (layout := layout_of(path, hints, options)) is not None:
                names, sample, spelling = layout.names, layout.sample, layout.spelling
            elif (cells := _whole(path, hints, options)) is not None:
                names, sample, spelling = cells.grid.names, cells.grid.sample, cells.spelling
            else:
                continue
        marks = spelling.evident_marks(sample)
        mark = spelling.decimal or (min(marks) if len(marks) == 1 else None)
        return {"names": names, "spelling": replace(spelling, decimal=mark)}
    raise ValueError(f"{paths[0]} has no rows of data" + ", nor has any other" * (len(paths) > 1))


@locked
def _with_empty_rows(part: Part, cells: Cells) -> Part:
    """Each in its place, as missing values, so that predictions and lags stay with their rows."""
    lines = pd.Index(cells.grid.lines)
    every_line = lines.union(cells.grid.empty_lines)
    places = lines.get_indexer(every_line)
    columns = {
        name: pd.Series(own.array.take(places, allow_fill=True))
        for name, own in part.columns.items()
    }
    return part._replace(n_rows=len(places), columns=columns)


def _parts_of_file(
    path: Path,
    columns: dict[str, TextColumn],
    hints: Collection[str],
    find: Find,
    options: FileOptions,
) -> Iterator[Part]:
    found: Iterable[Cells] = ()
    if (layout := layout_of(path, hints, options)) is not None:
        positions = {
            name: layout.names.index(own) for name, own in find(path, layout.names).items()
        }
        found = cells_by_part(path, layout, positions.values(), options.keep_totals)
    elif (whole := _whole(path, hints, options)) is not None:
        names, found = whole.grid.names, [whole]
        positions = {name: names.index(own) for name, own in find(path, names).items()}
    elif not path.stat().st_size:
        note("skipped the file, which is empty")
    for cells in found:
        values = {name: columns[name].of(cells, at, str(path)) for name, at in positions.items()}
        part = Part(n_rows=len(cells.grid.lines), columns=values, texts=columns, file=str(path))
        keeps_empty_rows = options.keep_empty_rows and cells.grid.empty_lines
        yield _with_empty_rows(part, cells) if keeps_empty_rows else part


def parts_of(
    paths: list[Path], wanted: Wanted, hints: Collection[str], find: Find, options: FileOptions
) -> Iterator[Part]:
    columns = {name: TextColumn(name, as_spelled) for name, as_spelled in wanted.items()}
    for path in paths:
        with _naming(path):
            yield from _parts_of_file(path, columns, hints, find, options)
        # An empty part, so that the notes of the file's end are given under its name
        nothing = dict.fromkeys(wanted, pd.Series([], dtype=np.float64))
        yield Part(n_rows=0, columns=nothing, texts=(), file=str(path))
