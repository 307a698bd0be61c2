"""How a formula's columns change with one of its variables: by a slope, or from level to level."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._answers.differences import Range, slopes_of
from robust_xp._common.cautions import warn
from robust_xp._common.options import MOST_COLUMNS
from robust_xp._common.spelling import respelt
from robust_xp._formula.design import base_level
from robust_xp._formula.encoding import Encoding, positions, refuse_other_levels
from robust_xp._formula.factors import Evaluated
from robust_xp._formula.functions import Category
from robust_xp._formula.indicators import level_text
from robust_xp._formula.parsing import Model
from robust_xp._tables.columns import is_numeric, kind_of
from robust_xp._tables.table import Table, Use, listed


def columns_of(model: Model) -> list[str]:
    """Those of the table that the terms and offsets are computed from."""
    expressions = (*model.factors.values(), *model.offsets)
    return list(dict.fromkeys(name for own in expressions for name in own.columns.values()))


def why_fixed(encoding: Encoding, name: str) -> str | None:
    """Why a column cannot be changed on each row by itself; None if it can."""
    model = encoding.model
    absorbed = [
        *model.absorbed_factors.values(),
        *(v for own in model.slope_variables for v in own),
    ]
    if any(name in own.columns.values() for own in absorbed):
        return "it is a part of the absorbed effects, whose errors are not estimated"
    for text in model.readers(name):
        if text in encoding.of_other_rows:
            return (
                f"{text} depends on its values in other rows. Combine the coefficients with "
                "estimate, or make that term a column of the table"
            )
    return None


def checked_variable(encoding: Encoding, name: Any) -> str:
    """The column that the user means, who may have written C(year) for year."""
    model, known = encoding.model, columns_of(encoding.model)
    if not isinstance(name, str):
        raise TypeError(f"a variable is the name of a column, such as 'x'; got {name!r}")
    if (own := respelt(name, [*known, *encoding.levels])) not in known and own in encoding.levels:
        own = next(iter(model.factors[own].columns.values()))
    if reason := why_fixed(encoding, own):
        raise ValueError(f"margins cannot change {own}: {reason}")
    if own not in known:
        raise ValueError(
            f"{name!r} is no variable of the formula's right side; those are {listed(known)}"
        )
    return own


@dataclass(frozen=True, eq=False)
class Scenario:
    """Some rows of a table with their factors, in which columns can be given other values."""

    encoding: Encoding
    table: Table
    factors: dict[str, Evaluated]

    def take(self, rows: np.ndarray) -> "Scenario":
        if len(rows) == self.table.n_rows:
            return self
        factors = {text: own.take(rows) for text, own in self.factors.items()}
        return replace(self, table=self.table.take(rows), factors=factors)

    def with_values(self, name: str, values: Any, only: list[str] | None = None) -> "Scenario":
        """The factors that read the column are evaluated again; or `only` some of them."""
        encoding, table = self.encoding, self.table.with_column(name, values)
        texts = encoding.model.readers(name) if only is None else only
        changed = {text: encoding.factor(text, table) for text in texts}
        for text in changed.keys() & encoding.levels.keys():
            levels = encoding.levels[text]
            refuse_other_levels(text, changed[text], levels, table, f"it has {listed(levels)}")
        return replace(self, table=table, factors=self.factors | changed)

    def at(self, values: Mapping[str, Any]) -> "Scenario":
        """With one value on all the rows, in each of these columns."""
        found = self
        for name, value in values.items():
            if isinstance(value, str) and is_numeric(self.table.column(name)):
                raise ValueError(f"{name} holds numbers, so at must give it one; got {value!r}")
            column = pd.Series([value]).repeat(self.table.n_rows).reset_index(drop=True)
            found = found.with_values(name, column)
        return found

    def columns(self) -> np.ndarray:
        """X, and the offset as a last column."""
        n, offset = self.table.n_rows, self.encoding.offset(self.factors)
        X = self.encoding.matrix(self.factors, n).X
        return np.column_stack([X, np.zeros(n) if offset is None else offset]).astype(np.float64)


Change = Callable[[Scenario], np.ndarray]
"""The change of `Scenario.columns` on each row."""


def _contrast(name: str, level: Any, base: Any) -> Change:
    return lambda rows: rows.at({name: level}).columns() - rows.at({name: base}).columns()


def _slope(name: str, smooth: list[str], span: Range) -> Change:
    def change(scenario: Scenario) -> np.ndarray:
        def columns(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
            return scenario.take(rows).with_values(name, values, only=smooth).columns()

        return slopes_of(columns, scenario.table.column(name).to_numpy(np.float64), span)

    return change


def _is_step(factor: Evaluated) -> bool:
    values = factor.values
    return isinstance(values, Category | pd.Series) or getattr(values, "dtype", None) == np.bool_


def _levels(name: str, distinct: Scenario) -> list[Any] | None:
    """The base level first. None unless the column is a category, or is made one.

    `distinct` has a row for each of its values.
    """
    encoding, values = distinct.encoding, distinct.table.column(name, Use.LABELS)
    for text in encoding.model.readers(name):
        if text not in encoding.levels or len(encoding.model.factors[text].columns) > 1:
            continue
        factor, levels = distinct.factors[text], encoding.levels[text]
        if len(np.unique(codes := positions(factor, levels))) == len(codes):
            is_category = isinstance(factor.values, Category)
            base = (base_level(factor.values, levels) if is_category else None) or 0
            return values.iloc[np.lexsort([codes, codes != base])].tolist()
    if is_numeric(distinct.table.column(name)):
        return None
    if kind_of(values) not in ("text", "categories"):
        raise TypeError(f"{name} holds {kind_of(values)}, which have neither slopes nor levels")
    return values.sort_values().tolist()


def changes_of(name: str, column: pd.Series, scenario_of: Callable[[np.ndarray], Scenario]) -> dict:
    """Each `Change` by its label. `column` has the variable's values on the rows in use."""
    if is_numeric(column) and column.isin([0, 1]).all():
        on, off = (True, False) if column.dtype == np.bool_ else (1, 0)
        return {name: _contrast(name, on, off)}
    first_rows = np.flatnonzero(~column.duplicated())
    distinct = scenario_of(first_rows[: MOST_COLUMNS + 1])
    if (levels := _levels(name, distinct)) is not None:
        if len(levels) > MOST_COLUMNS:
            raise ValueError(f"{name} has over {MOST_COLUMNS:,} levels to compare")
        base, *others = levels
        return {
            f"{name}: {level_text(own)} - {level_text(base)}": _contrast(name, own, base)
            for own in others
        }

    readers = distinct.encoding.model.readers(name)
    steps = [text for text in readers if _is_step(distinct.factors[text])]
    if steps == readers:
        raise ValueError(
            f"{name} enters only through {steps[0]}, which has jumps and no slope. Make that a "
            "column of the table, or take its coefficient with estimate"
        )
    if steps:
        warn(f"the slope in {name} is that between the jumps of {steps[0]}, and leaves those out.")
    smooth = [text for text in readers if text not in steps]
    return {name: _slope(name, smooth, Range.of(column.to_numpy(np.float64)))}
