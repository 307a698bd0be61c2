"""A formula and its options, read against a Dask frame."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._common.labels import Labelled
from robust_xp._formula.encoding import columns_in_use
from robust_xp._formula.lazy import build_lazily
from robust_xp._formula.parsing import parse
from robust_xp._interface.reading import (
    PER_ROW,
    drops_missing,
    named_columns,
    with_groups,
    within_sample,
)
from robust_xp._tables import frames
from robust_xp._tables.dask_arguments import lazy_reader, only_column
from robust_xp._tables.partitions import Partitions
from robust_xp._tables.table import Use, is_dask_table, table_of


def lazy_design(
    formula: str, data: Any, options: dict[str, Any], scope: Mapping[str, Any]
) -> tuple[Labelled, Any, dict[str, Any]]:
    """X, y and the options, as Dask arrays."""
    header = table_of(data._meta)
    named = named_columns(header, options)
    model = parse(formula, header, scope, reserved=named.values())
    if model.absorbed:
        raise TypeError("absorbed effects need the table in memory; call .compute() on it first")
    given = {
        key: options[key] for key in PER_ROW if key not in named and options.get(key) is not None
    }
    lazy = {key: only_column(v, key) for key, v in given.items() if is_dask_table(v)}
    data = columns_in_use(data, model.expressions.values(), *named.values())
    partitions = Partitions({"data": data} | lazy)
    others = {key: value for key, value in given.items() if key not in lazy}
    X, y = build_lazily(model, partitions, named, others, drops_missing(options))
    per_row = {key: frames.per_row_option(key, value) for key, value in others.items()}
    for key in lazy:
        per_row[key] = partitions.array(key, *lazy_reader(key, partitions.empty(key)))
    for key, name in named.items():
        convert, dtype, _ = lazy_reader(key, _column(name, data._meta))
        per_row[key] = partitions.array("data", functools.partial(_read, convert, name), dtype)
    y, options = within_sample(y, options | per_row)
    return X, y, with_groups(options) | {"intercept": model.intercept}


def _column(name: str, part: pd.DataFrame) -> pd.Series:
    table = table_of(part)
    return table.read(table.position(name), Use.VALUES)


def _read(convert: Any, name: str, part: pd.DataFrame) -> np.ndarray:
    return convert(_column(name, part))
