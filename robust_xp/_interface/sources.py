"""A formula and its options, read against a source that is not in memory."""

import contextlib
import functools
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._backends import BlockArray, by_block
from robust_xp._backends.blocks.labels import spooled_codes
from robust_xp._backends.blocks.spool import Spool
from robust_xp._common.labels import GROUP_KEYS, WEIGHTS, Labelled, Labels
from robust_xp._files import FileOptions
from robust_xp._formula.column_names import column_names
from robust_xp._formula.encoding import Encoding
from robust_xp._formula.expressions import Expression
from robust_xp._formula.factors import refuse_numbers_as_text
from robust_xp._formula.parsing import Model, parse
from robust_xp._formula.streamed import design_of, refuse_scattered_columns
from robust_xp._interface.reading import (
    PER_ROW,
    by_names,
    is_hac,
    named_columns,
    needs_order,
    refuse_bad_options,
    with_groups,
    with_ways,
)
from robust_xp._sources.copying import header_of, working_copy
from robust_xp._sources.opening import is_source, open_source
from robust_xp._sources.source import Source
from robust_xp._tables import frames
from robust_xp._tables.columns import CONSTANT
from robust_xp._tables.table import Table, Use
from robust_xp._tables.time_order import series_cautions
from robust_xp._tables.working_copy import WorkingCopy

FEW_ROWS = 100_000
"""So few are fitted in memory, where a fit has every kind of bootstrap and needs no file."""
_SPELLED = (Use.TEXT, Use.LABELS)
_IN_PYTHON = FileOptions(ignore_case=False, keep_empty_rows=True)


def _wanted(header: Table, terms: Iterable[Expression], labels: Iterable[Expression]) -> dict:
    """The columns that these read, and for each whether its text must stay as it is spelled."""
    wanted: dict[str, bool] = {}
    for expression, is_label in [
        *((own, False) for own in terms),
        *((own, True) for own in labels),
    ]:
        for alias, name in expression.columns.items():
            spelled = expression.use_of(alias, Use.LABELS if is_label else Use.TERM) in _SPELLED
            own = header.names[header.position(name)]
            wanted[own] = wanted.get(own, False) or spelled
    return wanted


def _columns(names: Iterable[str]) -> list[Expression]:
    return [Expression(text=name, columns={name: name}) for name in names]


def _refuse_other_order(given: Mapping[str, Any]) -> None:
    """A source has no index to compare with, but one that is out of order has been shuffled."""
    for name, value in given.items():
        if isinstance(value, pd.Series | pd.DataFrame) and not value.index.is_monotonic_increasing:
            raise ValueError(
                f"the index of {name} is not in order, so its rows may not be those of the source; "
                f"name a column, or pass {name}.to_numpy() to pair rows by position"
            )


def _folder(spool: Any) -> str | None:
    if spool is not None and not isinstance(spool, str | os.PathLike):
        raise TypeError(f"spool must be the path of a folder; got {spool!r}")
    folder = None if spool is None else os.path.abspath(os.path.expanduser(spool))
    if folder is not None and not os.path.isdir(folder):
        raise NotADirectoryError(f"spool must be a folder that exists, and {spool} is none")
    return folder


@contextlib.contextmanager
def explaining_flags() -> Iterator[None]:
    """The errors of a text file name the command's options, which Python does not have."""
    try:
        yield
    except ValueError as error:
        if re.search(r" --[a-z]", str(error)):
            error.add_note(
                "That is an option of the command robust-xp. In Python, open the file with its "
                "options, as by polars.scan_csv, and pass that."
            )
        raise


@contextlib.contextmanager
def copied(
    formula: str,
    data: Any,
    estimator: Callable[..., Any],
    options: Mapping[str, Any],
    scope: Mapping[str, Any],
    *,
    by: Any,
    spool: Any,
    file_options: FileOptions = _IN_PYTHON,
) -> Iterator[Any]:
    """`data`, or for a source its working copy, which is removed at once after an error."""
    folder = _folder(spool)
    if not is_source(data):
        yield data
        return
    hints = column_names(formula).used if isinstance(formula, str) else set()
    if not isinstance(source := open_source(data, hints, file_options), Source):
        yield replace(source, rows=None) if file_options is _IN_PYTHON else source
        return
    header, options = header_of(source, file_options), with_ways(options)
    _refuse_other_order({key: options.get(key) for key in PER_ROW} | {"by": by})
    named = named_columns(header, options)
    keys = [*by_names(by), *filter(None, [file_options.labels])]
    keys = [header.names[header.position(name)] for name in keys]
    model = parse(formula, header, scope, [*named.values(), *keys])
    refuse_bad_options(model, options, estimator)  # Before a long wait, or a stream is used up
    weights = [name for key, name in named.items() if key in WEIGHTS]
    keys += [name for key, name in named.items() if key in GROUP_KEYS]
    keys += filter(header.find, file_options.label_columns)
    wanted = _wanted(
        header,
        [*model.expressions.values(), *_columns(weights)],
        [*model.absorbed_factors.values(), *_columns(keys)],
    )
    in_order = needs_order(model, options)
    wanted = dict.fromkeys(source.time_columns if in_order else (), True) | wanted

    def check(columns: dict[int, Any]) -> None:
        refuse_scattered_columns(model, header, columns, least=FEW_ROWS)

    with (file := Spool(folder)).closed_on_error():
        table = working_copy(source, wanted, file_options, file, options.get("progress"), check)
        if table.n_rows <= FEW_ROWS:
            file.move_to_memory()
        yield replace(table, cautions=source.order_cautions if in_order else ())


def _parsed(formula: str, table: WorkingCopy, scope: Mapping[str, Any], reserved: Any) -> Model:
    """On a sample, except that only all the rows can show whether const is a column of ones."""
    sample = table.take(table.sample_rows())

    def read(at: int, use: Use) -> Any:
        return sample.read(at, use)[: 0 if table.names[at] == CONSTANT else None]

    model = parse(formula, replace(sample, n_rows=table.n_rows, read=read), scope, reserved)
    return model.without_const() if all(map(model.repeats_constant, table.parts())) else model


def _lazy_column(
    table: WorkingCopy, name: str, use: Use, convert: Callable[[Any], Any], dtype: Any
) -> BlockArray:
    return BlockArray(
        read=lambda rows: convert(table.take(rows).column(name, use)),
        own_shape=(table.n_rows,),
        dtype=np.dtype(dtype),
        folder=table.spool.folder,
    )


def _per_row(table: WorkingCopy, key: str, name: str) -> BlockArray:
    """Weights, or a code for each cluster, with NaN where they are missing."""
    sample = table.take(table.sample_rows())
    if key in GROUP_KEYS:
        kind = sample.column(name, Use.LABELS).dtype
        labels = _lazy_column(
            table, name, Use.LABELS, lambda own: own, kind if kind.kind == "f" else object
        )
        codes, count = spooled_codes(labels)
        if not count:
            raise ValueError(f"{name} has no label on any row, and so no clusters")
        return by_block(lambda own: np.where(own < 0, np.nan, own), codes)
    if (numbers := table.numbers(name)) is not None:
        return numbers
    refuse_numbers_as_text(name, sample.column(name), sample)
    convert = functools.partial(frames.per_row_option, key)
    return _lazy_column(table, name, Use.VALUES, convert, np.float64)


def _usable(table: WorkingCopy, per_row: dict[str, Any]) -> BlockArray:
    """The rows that no weight or missing cluster removes."""

    def flags(key: str, values: Any) -> Any:
        if isinstance(values, BlockArray):
            return by_block(lambda own: frames.usable_rows(key, own, len(own)), values)
        return frames.usable_rows(key, values, table.n_rows)

    every_row = BlockArray(
        read=np.broadcast_to(True, table.n_rows).__getitem__,
        own_shape=(table.n_rows,),
        dtype=np.dtype(np.bool_),
    )
    found = (flags(key, values) for key, values in per_row.items())
    return by_block(lambda *own: np.all(own, axis=0), every_row, *found)


def streamed_design(
    formula: str,
    table: WorkingCopy,
    options: dict[str, Any],
    scope: Mapping[str, Any],
    labels: str | None,
) -> tuple[Labelled, Any, dict[str, Any]] | None:
    """X, y and the options, which are read by blocks. None for a fit that needs them in memory."""
    named = named_columns(table, options)
    given = {key: options[key] for key in PER_ROW if options.get(key) is not None}
    per_row = {
        key: frames.per_row_option(key, own) for key, own in given.items() if key not in named
    }
    if table.n_rows <= FEW_ROWS or any(np.ndim(own) > 1 for own in per_row.values()):
        return None
    reserved = [*named.values(), *([table.names[table.position(labels)]] if labels else [])]
    model = _parsed(formula, table, scope, reserved)
    if model.absorbed:
        return None
    per_row |= {key: _per_row(table, key, name) for key, name in named.items()}
    drop = str(options["missing"]).lower() == "drop"
    X, y, kept = design_of(model, table, _usable(table, per_row), drop)
    cautions = X.labels.cautions + table.cautions
    if is_hac(options):
        cautions += _series_cautions(table, kept)
    X = X._replace(labels=replace(X.labels, cautions=cautions))
    return X, y, with_groups(options | per_row) | {"intercept": model.intercept}


def _series_cautions(table: WorkingCopy, kept: BlockArray) -> tuple[Any, ...]:
    """Those of the first part that is no time series."""
    start = 0
    for part in table.parts():
        if found := series_cautions('cov="hac"', part, kept[start : start + part.n_rows]):
            return found
        start += part.n_rows
    return ()


def _text_columns(encoding: Encoding) -> list[str]:
    """Those that are a category of the fit, with levels that are text."""
    texts = [text for text, levels in encoding.levels.items() if levels.inferred_type == "string"]
    return [
        name
        for factor in map(encoding.model.factors.__getitem__, texts)
        for alias, name in factor.columns.items()
        if factor.use_of(alias) in (Use.TERM, Use.LABELS)
    ]


def new_table(data: Any, labels: Labels, others: Iterable[Any]) -> Any:
    """The rows of a prediction. Of a source, the fit's columns and any `others` that it has."""
    if not isinstance(encoding := labels.encode, Encoding) or not is_source(data):
        return data
    model = encoding.model
    hints = {name for own in model.inputs.values() for name in own.columns.values()}
    if not isinstance(source := open_source(data, hints, _IN_PYTHON), Source):
        return source
    header = header_of(source, _IN_PYTHON)
    keys = _columns(name for name in others if isinstance(name, str) and header.find(name))
    wanted = _wanted(header, model.inputs.values(), [*model.absorbed_factors.values(), *keys])
    # The code 01 of a fit must not be the number 1 in a file that happens to lack the code 1.
    texts = _text_columns(encoding)
    source, wanted = replace(source, text_columns=texts), wanted | dict.fromkeys(texts, True)
    with (file := Spool(None)).closed_on_error():
        wanted = wanted or {source.names[0]: True}  # To count the rows
        return working_copy(source, wanted, _IN_PYTHON, file, None, lambda _: None).cached()
