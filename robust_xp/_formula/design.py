"""The design matrix of a formula: which rows it keeps, and what it learns from them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._backends.host import whole_if_possible
from robust_xp._common.cautions import Caution
from robust_xp._common.labels import CodedFactor, Labelled, Labels
from robust_xp._common.options import MOST_COLUMNS
from robust_xp._formula.absorbed import absorbed_codes, bound_to_table
from robust_xp._formula.encoding import (
    Encoding,
    column_of,
    numbers_of,
    positions,
    refuse_other_levels,
)
from robust_xp._formula.factors import Evaluated, as_category, evaluate, require_numbers
from robust_xp._formula.functions import Category
from robust_xp._formula.parsing import Model
from robust_xp._formula.precision import needs_double
from robust_xp._formula.row_wise import fingerprint, is_row_wise
from robust_xp._formula.shifts import order_cautions
from robust_xp._formula.terms import too_many
from robust_xp._tables.columns import float_type
from robust_xp._tables.table import Table, Use, listed


def build(
    model: Model, table: Table, usable: np.ndarray, drop: bool
) -> tuple[Labelled, np.ndarray]:
    """X, and y less any offset, at the table's full length, with NaN where a value is missing.

    Levels, means and knots come from the rows that the fit will use: those that are `usable`
    and, under `drop`, complete. So the fit equals that of a table without the other rows.
    """
    if not table.n_rows:
        raise ValueError("the table has no rows")
    absorb = absorbed_codes(model, table)
    if drop and absorb:
        usable = usable & np.all([own.codes >= 0 for own in absorb], axis=0)
    states: dict[str, dict[str, Any]] = {text: {} for text in model.expressions}
    factors = {text: _factor(model, text, table, states[text], usable) for text in states}
    kept = usable & ~np.any([factor.missing for factor in factors.values()], axis=0)
    if not kept.any():
        raise ValueError(_why_no_rows(factors))
    cautions = _cautions(model, factors, table, usable & drop)
    kept = kept if drop else usable
    if (kept != usable).any():
        for text in [text for text, state in states.items() if state]:
            states[text] = {}
            factors[text] = _factor(model, text, table, states[text], kept)

    levels = {
        text: _levels(text, factor, kept, table)
        for text, factor in factors.items()
        if isinstance(factor.values, Category)
    }
    _refuse_vast_designs(model, factors, levels)
    bound = tuple(
        (text, fingerprint(expression, table))
        for text, expression in model.inputs.items()
        if not is_row_wise(expression, table, states[text], factors[text])
    )
    bound += tuple((own.text, fingerprint(own, table)) for own in bound_to_table(model, table))
    encoding = Encoding(model, states, levels, np.float64, bound)
    X, names, sources = encoding.matrix(factors, table.n_rows)
    y, offset = numbers_of(factors[model.response.text]), encoding.offset(factors)
    y = y if offset is None else y - offset
    if _suits_single(model, factors, X, sources, kept):
        encoding = replace(encoding, dtype=np.float32)
        X, y, offset = X.astype(np.float32), y.astype(np.float32), encoding.offset(factors)

    categories = tuple(
        CodedFactor(
            text,
            found,
            positions(factors[text], found).astype(np.int16),
            tuple(j for j, source in enumerate(sources) if text in source),
        )
        for text, found in levels.items()
    )
    labels = Labels(names, model.response.text, table.rows, encoding, categories, offset, cautions)
    return Labelled(X, replace(labels, absorb=absorb)), y


def _factor(
    model: Model, text: str, table: Table, state: dict[str, Any], kept: np.ndarray
) -> Evaluated:
    expression = model.expressions[text]
    if text in model.factors and text != model.response.text:
        return as_category(evaluate(expression, table, state, kept), text, table)
    factor = evaluate(expression, table, state, kept, Use.VALUES)
    require_numbers(text, factor, table)
    if np.ndim(factor.values) != 1:
        role = "response" if text == model.response.text else "offset"
        raise ValueError(f"the {role} {text} must be one column")
    return factor


def _levels(text: str, factor: Evaluated, kept: np.ndarray, table: Table) -> pd.Index:
    """The levels on the kept rows: in the order given, or the column's own, or sorted."""
    present = column_of(factor)[kept & ~factor.missing]
    levels = pd.Categorical(present.drop_duplicates()).remove_unused_categories().categories
    if factor.values.levels is not None:
        given = pd.Index(list(factor.values.levels)).unique()
        refuse_other_levels(text, factor, given, table, "levels= has", kept)
        seen = set(levels)
        levels = given[[level in seen for level in given]]
    levels = whole_if_possible(levels)
    if len(levels) < 2:
        raise ValueError(
            f"{text} has the one level {listed(levels)} on the rows in use, so it has no effect "
            "to estimate; leave it out of the formula"
        )
    return levels


def _refuse_vast_designs(
    model: Model, factors: dict[str, Evaluated], levels: dict[str, pd.Index]
) -> None:
    """Before any memory is taken for them."""

    def fewest_columns(text: str) -> int:
        values = factors[text].values
        if text in levels:
            return len(levels[text]) - 1
        several = len(values) if isinstance(values, dict) else math.prod(values.shape[1:])
        spans = getattr(getattr(values, "__formulaic_metadata__", None), "spans_intercept", False)
        return several - spans

    for term in model.terms:
        width = math.prod(len(levels[text]) for text in term if text in levels)
        if width > MOST_COLUMNS:
            raise ValueError(
                f"{':'.join(term)} has {width:,} levels, and the limit is {MOST_COLUMNS:,}; "
                f'merge levels, or absorb it as in "y ~ x | {":".join(term)}"'
            )
    width = model.intercept + sum(math.prod(map(fewest_columns, term)) for term in model.terms)
    if width > MOST_COLUMNS:
        raise too_many(f"{width:,} or more")


def _suits_single(
    model: Model, factors: dict[str, Evaluated], X: np.ndarray, sources: list, kept: np.ndarray
) -> bool:
    """Whether the table is stored in float32, and that loses no column."""
    numbers = [factor for factor in factors.values() if not isinstance(factor.values, Category)]
    if float_type(dtype for factor in numbers for dtype in factor.dtypes) is np.float64:
        return False
    stored = [len(texts) == 1 and model.factors[min(texts)].code is None for texts in sources]
    return not needs_double(X if kept.all() else X[kept], stored, model.intercept)


def _why_no_rows(factors: dict[str, Evaluated]) -> str:
    counts = {text: int(factor.missing.sum()) for text, factor in factors.items()}
    gaps = ", ".join(f"{text} is missing on {n:,} rows" for text, n in counts.items() if n)
    return f"no row is left to fit: {gaps or 'every weight is zero or missing'}"


def undefined_caution(text: str, count: int, first: str = "") -> Caution:
    words = f"{text} is not a finite number on {count:,} of the rows{first}, which are dropped"
    return Caution(words, "undefined term", (text,))


def _cautions(
    model: Model, factors: dict[str, Evaluated], table: Table, dropping: np.ndarray
) -> tuple[Caution, ...]:
    found = [*model.cautions, *(text for e in model.expressions.values() for text in e.cautions)]
    for text, factor in factors.items():
        if len(rows := np.flatnonzero(factor.undefined & dropping)):
            first = f" (first on {table.where(int(rows[0]))})"
            found.append(undefined_caution(text, len(rows), first))
    shifted = {text: factor.shifted_within for text, factor in factors.items()}
    return (*dict.fromkeys(found), *order_cautions(shifted, table))
