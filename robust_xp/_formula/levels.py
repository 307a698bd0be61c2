"""The levels of a formula's categories, from those that the parts of a table have."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from robust_xp._common.table_lock import locked
from robust_xp._formula.design import EvaluatedFormula, levels_of
from robust_xp._formula.encoding import column_of
from robust_xp._formula.factors import Evaluated, refuse_numbers_as_text, refuse_scattered_text
from robust_xp._tables.table import Table


class SeenLevels(NamedTuple):
    distinct: Evaluated
    """The factor on one row with each value."""
    n_texts: int
    """On how many rows it is present, if it is a bare column of text; else 0."""


@locked
def seen_levels(learnt: EvaluatedFormula, kept: np.ndarray) -> dict[str, SeenLevels]:
    found = {}
    for text in learnt.encoding.levels:
        factor, expression = learnt.factors[text], learnt.encoding.model.factors[text]
        rows = np.flatnonzero(kept & ~factor.missing)
        is_text = expression.code is None and learnt.table.column(text).dtype != "category"
        first_rows = rows[~column_of(factor).iloc[rows].duplicated().to_numpy()]
        found[text] = SeenLevels(distinct=factor.take(first_rows), n_texts=len(rows) * is_text)
    return found


@locked
def joint_levels(parts: list[dict[str, SeenLevels]]) -> dict[str, pd.Index]:
    """With the checks of text that a table in memory gets."""
    found, nowhere = {}, replace(Table.of_names(()), place=lambda _: "some row")
    for text in dict.fromkeys(text for part in parts for text in part):
        seen = [part[text] for part in parts if text in part]
        labels = pd.concat([column_of(own.distinct) for own in seen], ignore_index=True)
        if n_texts := sum(own.n_texts for own in seen):
            refuse_numbers_as_text(text, labels.astype(object), nowhere)
            refuse_scattered_text(text, labels.nunique(), n_texts, labels[0])
        values = replace(seen[0].distinct.values, data=labels)
        factor = Evaluated.without_gaps(values, len(labels))
        found[text] = levels_of(text, factor, ~factor.missing, nowhere, of_group=False)
    return found
