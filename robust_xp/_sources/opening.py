"""Which values are sources, and what reads each."""

import os
from collections.abc import Iterator
from typing import Any

import narwhals.stable.v2 as nw

from robust_xp._files import FileOptions, is_whole_only, read_table
from robust_xp._sources.arrow import arrow_source
from robust_xp._sources.files import files_source
from robust_xp._sources.paths import find_files
from robust_xp._sources.source import Source
from robust_xp._tables.table import Table, is_dask_table, library_of


def _paths(value: Any) -> list[str] | None:
    values = value if isinstance(value, list | tuple) else [value]
    if values and all(isinstance(own, str | os.PathLike) for own in values):
        return list(map(os.fspath, values))
    return None


def is_source(value: Any) -> bool:
    """Whether it is a table that has yet to be read. One in memory is not, nor a Dask frame."""
    if _paths(value) or nw.dependencies.is_polars_lazyframe(value):
        return True
    if library_of(value) == "pyarrow":
        return any(hasattr(value, own) for own in ("scanner", "projected_schema", "read_all"))
    if library_of(value).lstrip("_") == "duckdb":
        return hasattr(value, "project")
    in_memory = nw.dependencies.is_into_dataframe(value) or nw.dependencies.is_into_series(value)
    if in_memory or is_dask_table(value):
        return False
    return hasattr(type(value), "__arrow_c_stream__") or isinstance(value, Iterator)


def open_source(value: Any, hints: set[str], options: FileOptions) -> Source | Table:
    """A `Table` for a file that can only be read whole, such as a workbook.

    The `hints` are names that the header of a text file is likely to have.
    """
    if (paths := _paths(value)) is None:
        return arrow_source(value)
    files = find_files(paths)
    whole_only = [path for path in files.paths if is_whole_only(path)]
    if whole_only and len(files.paths) > 1:
        raise ValueError(f"several files must all be Parquet or CSV, and {whole_only[0]} is not")
    if whole_only:
        return read_table(str(whole_only[0]), hints, options)
    return files_source(files, hints, options)
