"""The option `sample`: from a mask, a query or a slice of labels to a flag for each row."""

import ast
import functools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._common.table_lock import locked
from robust_xp._formula.encoding import columns_in_use
from robust_xp._formula.expressions import called, parse_code
from robust_xp._formula.uses import column_name, mark_uses, rewrite_date_literals
from robust_xp._tables.columns import tidy
from robust_xp._tables.frames import shared_rows
from robust_xp._tables.label_ranges import first_and_last, rows_between
from robust_xp._tables.table import Table, Use, as_series, index_alone, is_dask_table, table_of

_FORMS = 'a mask, a query such as "year >= 1990", or labels such as slice("1990Q1", "1999Q4")'
_STRING_OR_VARIABLE = re.compile(r""""[^"]*"|'[^']*'|`[^`]*`|@(\w+)""")
_ROW_WISE_CALLS = {"isna", "notna", "isnull", "notnull", "isin", "between", "abs", "log", "Q"}
_ROW_WISE_CALLS |= {"startswith", "endswith", "contains"}


def _tree(query: str) -> ast.Expression:
    """Without the caller's variables, which pandas marks with @."""
    try:
        return parse_code(_STRING_OR_VARIABLE.sub(lambda m: "None" if m[1] else m[0], query))
    except SyntaxError:
        raise ValueError(f"cannot read sample={query!r}; it must be {_FORMS}") from None


def query_columns(sample: Any, table: Table) -> dict[str, Use]:
    """The columns that a query reads, as it spells them."""
    if not isinstance(sample, str):
        return {}
    uses = mark_uses(tree := _tree(sample))
    named = ((column_name(node), node) for node in ast.walk(tree))
    return {name: uses.get(node, Use.VALUES) for name, node in named if name and table.find(name)}


def _with_iso_dates(query: str, table: Table) -> str:
    """A date is read as those of the file's column are, with the day or the month first."""
    tree = _tree(query)
    written = {node: node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)}
    rewrite_date_literals(tree, table)
    changed = {old: node.value for node, old in written.items() if node.value != old}
    return _STRING_OR_VARIABLE.sub(
        lambda m: repr(changed[m[0][1:-1]]) if m[0][1:-1] in changed else m[0], query
    )


@locked
def _by_query(query: str, table: Table, scope: Mapping[str, Any]) -> Any:
    code = _with_iso_dates(query, table)
    columns = {name: table.column(name, use) for name, use in query_columns(code, table).items()}
    frame = pd.DataFrame(columns, pd.RangeIndex(table.n_rows), copy=False)
    frame = frame if table.rows is None else frame.set_axis(table.rows)
    try:
        return frame.eval(code, engine="python", local_dict=dict(scope), global_dict={})
    except pd.errors.UndefinedVariableError as error:
        name = str(error).split("'")[1]
        cause = str(error) if f"@{name}" in query else table.describe_absence(name)
        raise ValueError(f"in sample, {cause}") from None
    except Exception as error:
        hint = "; in a query, a lag is x.shift()" * bool(re.search(r"\b(lag|diff)\(", query))
        raise ValueError(f"cannot evaluate sample={query!r}: {error}{hint}") from error


def _by_labels(labels: slice, table: Table) -> np.ndarray:
    if (inside := rows_between(table, labels)) is None:
        raise ValueError(
            f"sample={labels} is no range of the rows' labels, which go from "
            f"{first_and_last(table)}. Make the time the index, with a name if it is a file's, or "
            "select by a query"
        )
    return inside


def _flags(mask: Any, n_rows: int) -> np.ndarray:
    """A missing flag is false, as in pandas."""
    if (series := as_series(mask)) is None and np.ndim(mask) == 1:
        series = pd.Series(np.ma.filled(mask, False) if np.ma.isMaskedArray(mask) else mask)
    if series is None or len(series) != n_rows:
        raise ValueError(
            f"sample must be {_FORMS}; a mask has a flag for each of the {n_rows:,} rows"
        )
    if len(series) and pd.api.types.infer_dtype(series, skipna=True) != "boolean":
        raise TypeError(
            f"sample must be true or false for each row, but holds {series.dtype}; for labels "
            "write data.index.isin(labels), and for zeros and ones compare with 1"
        )
    return tidy(series).to_numpy() == 1


def _selected(sample: Any, table: Table, scope: Mapping[str, Any]) -> np.ndarray:
    if isinstance(sample, slice):
        return _by_labels(sample, table)
    return _flags(
        _by_query(sample, table, scope) if isinstance(sample, str) else sample, table.n_rows
    )


def rows_in_sample(sample: Any, data: Any, table: Table, scope: Mapping[str, Any]) -> np.ndarray:
    """`table` is the `data` as a `Table`."""
    shared_rows(data=data, sample=sample)
    if not (inside := _selected(sample, table, scope)).any():
        hint = f": the labels go from {first_and_last(table)}" if isinstance(sample, slice) else ""
        raise ValueError(f"no row is in the sample{hint}")
    return inside


def _of_partition(sample: str | slice, scope: dict[str, Any], part: pd.DataFrame) -> pd.Series:
    table = index_alone(part.index) if isinstance(sample, slice) else table_of(part)
    inside = _selected(sample, table, scope) if len(part) else np.zeros(0, dtype=bool)
    return pd.Series(inside, part.index)


def lazy_sample(sample: Any, data: Any, scope: Mapping[str, Any]) -> Any:
    """For a Dask frame: a Dask series of flags."""
    if is_dask_table(sample) and sample.ndim == 1 and sample.dtype.kind == "b":
        return sample.fillna(False).astype(bool)
    if not isinstance(sample, str | slice):
        raise TypeError("on a Dask frame, sample is a query, a slice or a Dask series of flags")
    query = sample if isinstance(sample, str) else "0"
    calls = {called(node) for node in ast.walk(_tree(query)) if isinstance(node, ast.Call)}
    if others := calls - _ROW_WISE_CALLS:
        raise ValueError(
            f"on a Dask frame a query sees one partition at a time, so {others.pop()}() might "
            "differ in each; pass a Dask series of flags as sample"
        )
    variables = {name: scope[name] for name in _STRING_OR_VARIABLE.findall(query) if name in scope}
    columns = columns_in_use(data, (), *query_columns(sample, table_of(data._meta)))
    flags = functools.partial(_of_partition, sample, variables)
    return columns.map_partitions(flags, meta=(None, bool))


def sample_words(sample: Any) -> str:
    """For the summary."""
    if isinstance(sample, slice):
        first = "the first row" if sample.start is None else sample.start
        last = "the last row" if sample.stop is None else sample.stop
        return f"{first} to {last}" + f", in steps of {sample.step}" * (sample.step is not None)
    return " ".join(sample.split()) if isinstance(sample, str) else "the rows of a mask"
