"""A formula and its options, read against a working copy whose rows stay on disk."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from robust_xp._backends import BlockArray, by_block
from robust_xp._backends.blocks.array import lazily
from robust_xp._backends.blocks.labels import spooled_codes
from robust_xp._common.labels import GROUP_KEYS, Labelled
from robust_xp._formula.factors import refuse_numbers_as_text
from robust_xp._formula.parsing import Model, parse
from robust_xp._formula.streamed import design_of
from robust_xp._interface.reading import (
    PER_ROW,
    drops_missing,
    is_hac,
    named_columns,
    with_groups,
    within_sample,
)
from robust_xp._tables import frames
from robust_xp._tables.columns import CONSTANT
from robust_xp._tables.table import Use
from robust_xp._tables.time_order import series_cautions
from robust_xp._tables.working_copy import WorkingCopy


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

    every_row = lazily(np.broadcast_to(True, table.n_rows))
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
    if table.spool.is_in_memory or any(np.ndim(own) > 1 for own in per_row.values()):
        return None
    reserved = [*named.values(), *([table.own_name(labels)] if labels else [])]
    model = _parsed(formula, table, scope, reserved)
    if model.absorbed:
        return None
    per_row |= {key: _per_row(table, key, name) for key, name in named.items()}
    X, y, kept = design_of(model, table, _usable(table, per_row), drops_missing(options))
    cautions = X.labels.cautions + table.cautions
    if is_hac(options):
        cautions += _series_cautions(table, kept)
    X = X._replace(labels=replace(X.labels, cautions=cautions))
    y, options = within_sample(y, options | per_row)
    return X, y, with_groups(options) | {"intercept": model.intercept}


def _series_cautions(table: WorkingCopy, kept: BlockArray) -> tuple[Any, ...]:
    """Those of the first part that is no time series."""
    start = 0
    for part in table.parts():
        if found := series_cautions('cov="hac"', part, kept[start : start + part.n_rows]):
            return found
        start += part.n_rows
    return ()
