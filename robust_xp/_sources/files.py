"""Parquet or CSV files as one source. Each is read by itself, so that an error can name it."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from robust_xp._files import FileOptions, without_codes
from robust_xp._sources import delimited
from robust_xp._sources.arrow import READ_BYTES, described, parts_of, reading
from robust_xp._sources.paths import Files, is_parquet, order_cautions
from robust_xp._sources.source import Part, Source, Wanted, arrow, batch_rows
from robust_xp._tables.table import Table, listed
from robust_xp._tables.time_order import may_tell_time

_MOST_BYTES_WITH_TIMES = 2**27
"""Times that are text are held in memory, which only to check their order is not worth more."""


def _opened(path: Path) -> Any:
    parquet = arrow("pyarrow.parquet")
    with reading(f"{path} as Parquet"):
        return parquet.ParquetFile(
            path, buffer_size=READ_BYTES, pre_buffer=False, page_checksum_verification=True
        )


def _own_spellings(
    path: Path, names: tuple[str, ...], wanted: Wanted, ignore_case: bool
) -> dict[str, str]:
    """Each wanted column under the name that this file has for it."""
    header = Table.of_names(names, ignore_case=ignore_case)
    for name in wanted:
        if (own := header.find(name)) is None:
            raise ValueError(f"{path} has no column {name!r}; its columns are {listed(names)}")
        if names.count(own) > 1:
            raise ValueError(f"{path} has more than one column named {own!r}; rename them")
    return {name: header.own_name(name) for name in wanted}


def _parquet_parts(paths: list[Path], find: delimited.Find, options: FileOptions) -> Iterator[Part]:
    for path in paths:
        with _opened(path) as file:
            own = find(path, tuple(file.schema_arrow.names))
            batches = file.iter_batches(batch_rows(len(own)), columns=list(own.values()))
            for part in parts_of(batches, own.values(), f"{path} as Parquet", str(path)):
                yield part._replace(
                    columns={name: without_codes(part.columns[own[name]], options) for name in own},
                    texts={name for name in own if own[name] in part.texts},
                )


def _parquet_header(files: Files) -> dict[str, Any]:
    """Every file is opened, so that a damaged one is found before any is read."""
    schema, n_rows = None, 0
    for path in files.paths:
        with _opened(path) as file:
            n_rows += file.metadata.num_rows
            schema = file.schema_arrow if schema is None else schema
    return described(schema) | {"n_rows": n_rows}


def _stamps(files: Files) -> list[tuple[int, int] | None]:
    found = (path.stat() if path.exists() else None for path in files.paths)
    return [own and (own.st_size, own.st_mtime_ns) for own in found]


def files_source(files: Files, hints: set[str], options: FileOptions) -> Source:
    """The `hints` are names that the header of a text file is likely to have."""
    kinds = {is_parquet(path): path for path in files.paths}
    if len(kinds) > 1:
        raise ValueError(
            f"{files.title} holds both Parquet and other files, such as {kinds[True].name} and "
            f"{kinds[False].name}; choose one kind with a glob, such as *.parquet"
        )
    if is_text := False in kinds:
        header = delimited.header_of(files.paths, hints, options)
        if sum(path.stat().st_size for path in files.paths) < _MOST_BYTES_WITH_TIMES:
            header["time_columns"] = list(filter(may_tell_time, header["names"]))
    else:
        header = _parquet_header(files)
    inner, last = header["names"], len(header["names"]) - header.get("index_levels", 0)
    keys = files.keys[[name for name in files.keys if name not in inner]]
    numbers = {str(path): at for at, path in enumerate(files.paths)}

    def parts(wanted: Wanted) -> Iterator[Part]:
        # Some column must be read, to count the rows.
        own = {name: wanted[name] for name in wanted if name not in keys} or {inner[0]: False}
        find = functools.partial(_own_spellings, wanted=own, ignore_case=options.ignore_case)
        if is_text:
            found = delimited.parts_of(files.paths, own, hints, find, options)
        else:
            found = _parquet_parts(files.paths, find, options)
        for part in found:
            rows = np.full(part.n_rows, numbers[str(part.file)])
            of_folders = {name: keys[name].iloc[rows] for name in wanted if name in keys}
            yield part._replace(columns=part.columns | of_folders)

    stamps, header["names"] = _stamps(files), (*inner[:last], *keys.columns, *inner[last:])
    return Source(
        title=files.title,
        parts=parts,
        is_unchanged=lambda: _stamps(files) == stamps,
        order_cautions=order_cautions(files),
        **header,
    )
