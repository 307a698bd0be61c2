"""The design of a formula on a Dask frame: learnt in one pass, then built a partition at a time."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dask.dataframe.dispatch import concat

from robust_xp._common.labels import Labelled, Labels
from robust_xp._common.options import MOST_COLUMNS
from robust_xp._formula.design import learn, undefined_caution
from robust_xp._formula.encoding import Encoding, column_of
from robust_xp._formula.factors import evaluate, refuse_scattered_text
from robust_xp._formula.formulaic_compat import has_learnt
from robust_xp._formula.functions import Category
from robust_xp._formula.parsing import Model
from robust_xp._tables.frames import usable_rows
from robust_xp._tables.partitions import Partitions, Parts
from robust_xp._tables.table import table_of

_SAMPLE_ROWS = 2000


class _PartitionSample(NamedTuple):
    rows: pd.DataFrame
    """Some of the rows in use, including one for each level of each category."""
    n_kept: int
    undefined: dict[str, int]
    """For each factor, on how many rows it is not finite although no input is missing."""
    has_constant: bool


def _not_row_wise_error(text: str) -> ValueError:
    return ValueError(
        f"on a Dask frame each term must depend on its own row alone, and {text} does not; "
        "compute it in the frame first, or pass data.compute() if the table fits in memory"
    )


def _sample_partition(
    model: Model, named: Mapping[str, str], drop: bool, count: int, parts: Parts
) -> _PartitionSample:
    part = parts["data"]
    if not len(part):
        return _PartitionSample(rows=part, n_kept=0, undefined={}, has_constant=True)
    table, usable = table_of(part), np.ones(len(part), dtype=bool)
    per_row = {key: table.column(name) for key, name in named.items()} | parts
    for key in per_row.keys() - {"data"}:
        if len(per_row[key]) == len(part):
            usable &= usable_rows(key, per_row[key], len(part))
    factors = {}
    for text, expression in model.expressions.items():
        state: dict[str, Any] = {}
        factors[text] = evaluate(expression, table, state, usable)
        if expression.shifts or has_learnt(state):
            raise _not_row_wise_error(text)
    complete = ~np.any([factor.missing for factor in factors.values()], axis=0)
    kept = np.flatnonzero(usable & complete if drop else usable)
    rows = [kept[:: max(len(kept) // count, 1)]]
    for factor in factors.values():
        if isinstance(factor.values, Category | pd.Series):
            rows.append(kept[~column_of(factor).iloc[kept].duplicated()][: MOST_COLUMNS + 1])
    undefined = {text: int((f.undefined & usable).sum()) for text, f in factors.items()}
    return _PartitionSample(
        rows=part.iloc[np.unique(np.concatenate(rows))],
        n_kept=len(kept),
        undefined=undefined,
        has_constant=model.repeats_constant(table),
    )


def _response(encoding: Encoding, part: pd.DataFrame) -> np.ndarray:
    return encoding.response(table_of(part))


def build_lazily(
    model: Model, partitions: Partitions, named: Mapping[str, str], others: Any, drop: bool
) -> tuple[Labelled, Any]:
    """X and y of the table "data". The `named` options are columns of it."""
    count = max(_SAMPLE_ROWS // partitions.count("data"), 2)
    samples = partitions.survey(
        others, functools.partial(_sample_partition, model, named, drop, count)
    )
    if not (n_kept := sum(part.n_kept for part in samples)):
        raise ValueError("no row is left to fit: each has a missing value, or no weight")
    model = model.without_const() if all(part.has_constant for part in samples) else model
    # Every row twice: text with mostly distinct values would be refused as a category.
    sample = table_of(concat([part.rows for part in samples if part.n_kept] * 2))
    learnt = learn(model, sample, np.ones(sample.n_rows, dtype=bool), drop)
    encoding, rounding = learnt.encoding, learnt.columns().labels.rounding
    if encoding.not_row_wise:
        text, _ = encoding.not_row_wise[0]
        raise _not_row_wise_error(text)
    for text, levels in encoding.levels.items():
        if model.factors[text].code is None and sample.column(text).dtype != "category":
            refuse_scattered_text(text, len(levels), n_kept, levels[0])

    n_undefined = {
        text: sum(part.undefined.get(text, 0) for part in samples) for text in model.expressions
    }
    cautions = [
        undefined_caution(text, count) for text, count in n_undefined.items() if count and drop
    ]
    design = encoding.lazily(partitions, "data", strict=False)
    y = partitions.array("data", functools.partial(_response, encoding), encoding.dtype)
    labels = Labels(
        columns=design.names,
        response=model.response.text,
        encode=encoding,
        offset=design.offset,
        cautions=(*model.cautions, *cautions),
        shuffled=partitions.shuffled,
        rounding=rounding,
    )
    return Labelled(values=design.X, labels=labels), y
