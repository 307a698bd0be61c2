"""The factors after a formula's bar, and the groups of `by`, as codes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._backends.host import sorted_codes
from robust_xp._common.labels import LevelCodes
from robust_xp._formula.expressions import Expression
from robust_xp._formula.factors import Evaluated, evaluate, numbers_of, require_numbers
from robust_xp._formula.functions import Category
from robust_xp._formula.parsing import Model
from robust_xp._formula.row_wise import is_row_wise
from robust_xp._tables.table import Table, Use


def crossed(names: Sequence[str], columns: Sequence[Any]) -> tuple[np.ndarray, pd.Index]:
    """Each row's code for its combination of labels, and the sorted combinations that occur.

    The code is −1 where any label is missing.
    """
    codes, levels = zip(*map(sorted_codes, columns), strict=True)
    if len(columns) == 1:
        return codes[0], levels[0].rename(names[0])
    labelled = np.flatnonzero(np.all([own >= 0 for own in codes], axis=0))
    cells = np.zeros(len(labelled), dtype=np.int64)
    for own, known in zip(codes, levels, strict=True):
        pairs = cells * len(known) + own[labelled]
        _, first, cells = np.unique(pairs, return_index=True, return_inverse=True)
    found = np.full(len(codes[0]), -1)
    found[labelled] = cells
    return found, pd.MultiIndex(levels, [own[labelled[first]] for own in codes], names=names)


def _evaluated(expression: Expression, table: Table) -> Evaluated:
    return evaluate(expression, table, {}, np.ones(table.n_rows, dtype=bool), Use.LABELS)


def absorbed_not_row_wise(model: Model, table: Table) -> list[Expression]:
    """The absorbed factors that would mean something else on other rows, as x > x.mean() would."""
    coded = (own for own in model.absorbed_factors.values() if own.code is not None)
    return [own for own in coded if not is_row_wise(own, table, {}, _evaluated(own, table))]


def _labels(expression: Expression, table: Table) -> pd.Series:
    factor = _evaluated(expression, table)
    values = factor.values.data if isinstance(factor.values, Category) else factor.values
    if isinstance(values, dict) or np.ndim(values) != 1:
        raise ValueError(f"the absorbed {expression.text} must be one column of labels")
    labels = pd.Series(values)
    return labels.mask(factor.missing) if factor.missing.any() else labels


def absorbed_codes(model: Model, table: Table) -> tuple[LevelCodes, ...]:
    found = []
    for term in model.absorbed:
        names = [expression.text for expression in term]
        codes, levels = crossed(names, [_labels(expression, table) for expression in term])
        found.append(LevelCodes(name=":".join(names), codes=codes, levels=levels.to_flat_index()))
    return tuple(found)


def with_slope_variables(
    absorb: tuple[LevelCodes, ...], model: Model, factors: Mapping[str, Evaluated], table: Table
) -> tuple[LevelCodes, ...]:
    """`factors` has the model's inputs, evaluated on the table."""

    def values(text: str) -> np.ndarray:
        require_numbers(f"{text}, in which the slopes vary,", factors[text], table)
        if np.ndim(factors[text].values) != 1:
            raise ValueError(f"{text}, in which the slopes vary, must be one column")
        return numbers_of(factors[text])

    return tuple(
        codes._replace(variables=tuple((own.text, values(own.text)) for own in variables))
        for codes, variables in zip(absorb, model.slope_variables, strict=True)
    )
