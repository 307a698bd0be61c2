"""Arrow's batches as parts, and the sources that give a stream of them."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pandas as pd

from robust_xp._common.table_lock import locked
from robust_xp._sources.source import Part, Source, Wanted, arrow, batch_rows
from robust_xp._tables.columns import from_arrow
from robust_xp._tables.table import library_of
from robust_xp._tables.time_order import may_tell_time

READ_BYTES = 2**20
"""Without such a buffer, Arrow holds a whole row group of Parquet, which may be the whole file."""


@contextlib.contextmanager
def reading(origin: str) -> Iterator[None]:
    """Each library has its own exceptions for a damaged file or a failed query."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"cannot read {origin}: {error}") from error


def _is_text(kind: Any) -> bool:
    types = arrow().types
    return bool(types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind))


def _series(column: Any) -> pd.Series:
    pa = arrow()
    kind = column.type
    if pa.types.is_dictionary(kind):  # Polars' codes are unsigned, which pandas may refuse.
        values = pa.large_string() if _is_text(kind.value_type) else kind.value_type
        chunks = [
            pa.DictionaryArray.from_arrays(
                own.indices.cast(pa.int32()), own.dictionary.cast(values), ordered=kind.ordered
            )
            for own in column.chunks
        ]
        column = pa.chunked_array(chunks)
    elif _is_text(kind):
        column = column.cast(pa.large_string()).dictionary_encode()
    elif pa.types.is_date(kind):
        column = column.cast(pa.timestamp("s"))
    elif pa.types.is_decimal(kind):
        column = _from_decimals(column)
    elif column.null_count and pa.types.is_boolean(kind):
        column = column.cast(pa.int64())  # With gaps, pandas would make objects of them.
    return from_arrow(column)


def _from_decimals(column: Any) -> Any:
    """Whole ones stay whole if they can, since they may be long identifiers."""
    pa = arrow()
    if column.type.scale <= 0:
        with contextlib.suppress(pa.ArrowInvalid):
            return column.cast(pa.int64())
    # By way of text: the direct conversion may miss the nearest float.
    return column.cast(pa.string()).cast(pa.float64())


@locked
def _part(table: Any, wanted: Iterable[str], file: str | None) -> Part:
    columns = {name: table.column(name) for name in wanted}
    return Part(
        n_rows=table.num_rows,
        columns={name: _series(own) for name, own in columns.items()},
        texts={name for name, own in columns.items() if _is_text(own.type)},
        file=file,
    )


def parts_of(
    batches: Iterable[Any], wanted: Iterable[str], origin: str, file: str | None = None
) -> Iterator[Part]:
    """Short batches are joined, and long ones are cut."""
    pa, names = arrow(), list(wanted)
    size = batch_rows(len(names))
    held: list[Any] = []
    n_held = 0

    def released() -> Iterator[Part]:
        table = pa.Table.from_batches(held)
        held.clear()
        for start in range(0, table.num_rows, 2 * size):
            yield _part(table.slice(start, 2 * size), names, file)

    with reading(origin):
        for batch in batches:
            batch = batch.select(names)
            if held and (n_held >= size or batch.schema != held[0].schema):
                yield from released()
            n_held = batch.num_rows + n_held * bool(held)
            held.append(batch)
        if held:
            yield from released()


def described(schema: Any) -> dict[str, Any]:
    """What a `Source` takes from a schema. An index that pandas wrote goes last."""
    written = (schema.pandas_metadata or {}).get("index_columns", ())
    index = [name for name in written if isinstance(name, str) and name in schema.names]
    columns = [name for name in schema.names if name not in index]
    index = [name for name in index if not name.startswith("__index_level_")]
    types = arrow().types
    dates = {own.name for own in schema if types.is_date(own.type) or types.is_timestamp(own.type)}
    names = (*columns, *index)
    times = [name for name in names if name in dates or name in index or may_tell_time(name)]
    return {"names": names, "index_levels": len(index), "time_columns": times}


def _source(title: str, schema: Any, batches: Callable[[list[str]], Iterable[Any]]) -> Source:
    def parts(wanted: Wanted) -> Iterator[Part]:
        def started() -> Iterator[Any]:  # Inside the guard of `parts_of`, since it may fail too
            yield from batches(list(wanted))

        return parts_of(started(), wanted, title)

    return Source(title=title, parts=parts, **described(schema))


def _batches_in(tables: Iterable[Any]) -> Iterator[Any]:
    for table in tables:
        yield from arrow().table(table).to_batches()


def _outline(dates: Iterable[tuple[str, bool]]) -> Any:
    """A schema with only the names, and which of them are dates. A query's own may hold a type
    that Arrow lacks, in a column that is not used, or take a run of the query to find."""
    pa = arrow()
    return pa.schema((name, pa.date32() if is_date else pa.null()) for name, is_date in dates)


def _polars(frame: Any) -> Source:
    import polars as pl

    def batches(names: list[str]) -> Iterable[Any]:
        chosen = frame.select(pl.selectors.by_name(names)).with_columns(
            pl.col(pl.Categorical).cast(pl.String),  # Unlike an Enum's, its levels have no order.
            pl.col(pl.Int128).cast(pl.Decimal(38, 0)),
        )
        return _batches_in(chosen.collect_batches(chunk_size=batch_rows(len(names))))

    with reading(title := "the Polars LazyFrame"):
        kinds = frame.collect_schema().items()
    dates = ((name, kind in (pl.Date, pl.Datetime)) for name, kind in kinds)
    return _source(title, _outline(dates), batches)


def _duckdb(relation: Any) -> Source:
    def batches(names: list[str]) -> Iterable[Any]:
        quoted = ", ".join('"' + name.replace('"', '""') + '"' for name in names)
        return arrow().RecordBatchReader.from_stream(relation.project(quoted))

    dates = (str(kind).startswith(("DATE", "TIMESTAMP")) for kind in relation.types)
    return _source(
        "the DuckDB relation", _outline(zip(relation.columns, dates, strict=True)), batches
    )


def _buffered_reading(dataset: Any) -> Any:
    """Options for Parquet files, unless the user has chosen some; else None."""
    options = arrow("pyarrow.dataset").ParquetFragmentScanOptions
    own = getattr(getattr(dataset, "format", None), "default_fragment_scan_options", None)
    if not isinstance(own, options) or not own.equals(options()):
        return None
    with contextlib.suppress(NotImplementedError):  # Arrow may be built without encryption.
        if own.parquet_decryption_config is not None:
            return None
    return options(use_buffered_stream=True, buffer_size=READ_BYTES, pre_buffer=False)


def _dataset(dataset: Any) -> Source:
    def batches(names: list[str]) -> Iterable[Any]:
        # With threads, and by default, Arrow reads hundreds of megabytes ahead.
        return dataset.to_batches(
            columns=names,
            use_threads=False,
            batch_readahead=2,
            fragment_readahead=1,
            fragment_scan_options=_buffered_reading(dataset),
        )

    return _source("the Arrow dataset", dataset.schema, batches)


def _stream(stream: Any) -> Source:
    with reading(title := "the Arrow stream"):
        if not isinstance(stream, arrow().RecordBatchReader):
            stream = arrow().RecordBatchReader.from_stream(stream)
    return _source(title, stream.schema, lambda _: stream)


def _iterator(tables: Iterator[Any]) -> Source:
    with reading(title := "the stream of batches"):
        batches = _batches_in(tables)
        if (first := next(batches, None)) is None:
            raise ValueError("it has no rows, or has been read already")
    return _source(title, first.schema, lambda _: itertools.chain([first], batches))


def arrow_source(value: Any) -> Source:
    """Only for a value that `is_source`, and is no path."""
    if library_of(value) == "polars" and hasattr(value, "collect_schema"):
        return _polars(value)
    if library_of(value).lstrip("_") == "duckdb" and hasattr(value, "project"):
        return _duckdb(value)
    if library_of(value) == "pyarrow" and hasattr(value, "scanner"):
        return _dataset(value)
    if library_of(value) == "pyarrow" and hasattr(value, "projected_schema"):  # A scanner
        return _stream(value.to_reader())
    return _stream(value) if hasattr(value, "__arrow_c_stream__") else _iterator(value)
