"""From a source that is not in memory to a working copy of the columns that a formula uses."""

import contextlib
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from robust_xp._backends.blocks.spool import Spool
from robust_xp._common.labels import GROUP_KEYS, WEIGHTS, Labels
from robust_xp._files import FileOptions
from robust_xp._formula.column_names import column_names
from robust_xp._formula.encoding import Encoding
from robust_xp._formula.expressions import Expression
from robust_xp._formula.parsing import parse
from robust_xp._formula.samples import query_columns
from robust_xp._formula.streamed import refuse_scattered_columns
from robust_xp._interface.reading import (
    PER_ROW,
    by_names,
    named_columns,
    needs_order,
    refuse_bad_options,
    with_ways,
)
from robust_xp._sources.copying import header_of, working_copy
from robust_xp._sources.opening import is_source, open_source
from robust_xp._sources.source import Source
from robust_xp._tables.table import Table, Use

FEW_ROWS = 100_000
"""So few are fitted in memory, where a fit has every kind of bootstrap and needs no file."""
_MOST_TEXTS_UNCHECKED = 100_000
"""A term with more distinct texts is judged at once, before names fill the memory."""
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
            own = header.own_name(name)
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
    sample: Any = None,
    is_windowed: bool = False,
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
    _refuse_other_order({key: options.get(key) for key in PER_ROW} | {"by": by, "sample": sample})
    named = named_columns(header, options)
    keys = [*by_names(by), *filter(None, [file_options.labels])]
    keys = [header.own_name(name) for name in keys]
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
    for name, use in query_columns(sample, header).items():
        own = header.own_name(name)
        wanted[own] = wanted.get(own, False) or use in _SPELLED
    in_order = is_windowed or needs_order(model, options)
    wanted = dict.fromkeys(source.time_columns if in_order else (), True) | wanted

    def check(columns: dict[int, Any]) -> None:
        refuse_scattered_columns(model, header, columns, least=_MOST_TEXTS_UNCHECKED)

    with (file := Spool(folder)).closed_on_error():
        table = working_copy(source, wanted, file_options, file, options.get("progress"), check)
        if table.n_rows <= FEW_ROWS:
            file.move_to_memory()
        yield replace(table, cautions=source.order_cautions if in_order else ())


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
