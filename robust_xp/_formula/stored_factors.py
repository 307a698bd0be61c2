"""The factors of a formula on a working copy: each is evaluated once, and kept in its file.

A column of numbers is there already. Code is run on one part of the rows after another, unless its
value for a row depends on other rows, as that of `scale(x)` or `lag(x)` does. It is then run on its
whole columns, in memory, so that it gives what it would on a table.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._backends import BlockArray, by_block
from robust_xp._backends.blocks.labels import Numbering
from robust_xp._backends.blocks.spool import SpooledColumn
from robust_xp._common.cautions import Caution
from robust_xp._common.progress import tick
from robust_xp._common.table_lock import locked
from robust_xp._formula.design import factor_of
from robust_xp._formula.encoding import column_of
from robust_xp._formula.factors import Evaluated, numeric_columns
from robust_xp._formula.formulaic_compat import has_learnt
from robust_xp._formula.functions import Category
from robust_xp._formula.parsing import Model
from robust_xp._formula.row_wise import fingerprint, is_row_wise
from robust_xp._formula.shifts import order_cautions
from robust_xp._tables.table import Table
from robust_xp._tables.working_copy import WorkingCopy

_NO_ROWS = np.arange(0)


@dataclass(frozen=True, eq=False, kw_only=True)
class StoredFactor:
    form: Evaluated
    """For a category, with a row for each distinct value; for numbers, with no rows."""
    columns: tuple[BlockArray, ...]
    """The numbers, which are not finite where missing. For a category, the row of `form`, or −1."""
    first_rows: np.ndarray = field(default_factory=lambda: _NO_ROWS)
    """Where each of a category's values first comes."""
    undefined: BlockArray | None = None
    state: dict[str, Any] = field(default_factory=dict)
    bound_to: int | None = None
    """If it holds only for this table, as x.rank() does, a hash of the columns that it reads."""
    cautions: tuple[Caution, ...] = ()

    @property
    def is_category(self) -> bool:
        return isinstance(self.form.values, Category)

    @property
    def missing(self) -> BlockArray:
        if self.is_category:
            return by_block(lambda codes: codes < 0, *self.columns)
        return by_block(lambda *own: ~np.isfinite(own).all(axis=0), *self.columns)


class _Writer:
    """Takes the values of a factor on one part after another."""

    def __init__(self, table: WorkingCopy, first: Evaluated) -> None:
        self._form = first.take(_NO_ROWS)
        self._is_category = isinstance(first.values, Category)
        width = 1 if self._is_category else len(numeric_columns(first.values))
        self._columns = [SpooledColumn(table.spool) for _ in range(width)]
        self._undefined, self._any_undefined = SpooledColumn(table.spool), False
        self._numbering = Numbering()
        self._firsts: list[pd.Series] = []

    def accepts(self, part: Evaluated) -> bool:
        """Whether it has the columns of the first part, which `pd.get_dummies(g)` need not."""
        ours, theirs = self._form.values, part.values
        if self._is_category or isinstance(theirs, Category):
            return type(ours) is type(theirs)
        return list(numeric_columns(ours)) == list(numeric_columns(theirs))

    def append(self, part: Evaluated) -> None:
        if part.undefined.any():
            self._any_undefined = True
            self._undefined.append(part.undefined)
        else:
            self._undefined.repeat(False, len(part.missing))
        if self._is_category:
            self._append_codes(column_of(part), part.missing)
            return
        has_gaps = part.missing.any()
        for column, own in zip(self._columns, numeric_columns(part.values).values(), strict=True):
            column.append(np.where(part.missing, np.nan, own) if has_gaps else own)

    def _append_codes(self, labels: pd.Series, missing: np.ndarray) -> None:
        known, (column,) = len(self._numbering), self._columns
        codes = self._numbering.of(labels)
        if len(self._numbering) > known:
            new = pd.Series(codes)[codes >= known].drop_duplicates().index
            self._firsts.append(labels.iloc[new].set_axis(new + len(column)))
        column.append(np.where(missing, -1, codes))

    def stored(self, **found: Any) -> StoredFactor:
        form = self._form
        if self._firsts:
            distinct = pd.concat(self._firsts)
            values = replace(form.values, data=distinct.reset_index(drop=True))
            form = Evaluated.without_gaps(values, len(distinct))
            found["first_rows"] = distinct.index.to_numpy()
        dtype = np.int64 if self._is_category else np.float64
        return StoredFactor(
            form=form,
            columns=tuple(column.array(dtype) for column in self._columns),
            undefined=self._undefined.array(np.bool_) if self._any_undefined else None,
            **found,
        )


def _if_row_wise(model: Model, text: str, part: Table) -> Evaluated | None:
    expression = model.expressions[text]
    state: dict[str, Any] = {}
    factor = factor_of(model, text, part, state, np.ones(part.n_rows, dtype=bool))
    needs_others = expression.shifts or has_learnt(state)
    return None if needs_others or not is_row_wise(expression, part, state, factor) else factor


@locked
def by_parts(model: Model, text: str, table: WorkingCopy, sample: Table) -> StoredFactor | None:
    """None if the factor needs its whole columns. The `sample` shows whether text is a category."""
    if (on_sample := _if_row_wise(model, text, sample)) is None:
        return None
    expression, writer = model.expressions[text], None
    numbers = None if expression.code else table.numbers(*expression.columns.values())
    if numbers is not None:
        return StoredFactor(form=on_sample.take(_NO_ROWS), columns=(numbers,))
    for part in table.parts():
        tick()
        if (factor := _if_row_wise(model, text, replace(part, text_is_checked=True))) is None:
            return None
        writer = writer or _Writer(table, factor)
        if not writer.accepts(factor):
            return None
        writer.append(factor)
    assert writer is not None
    return writer.stored()


@locked
def on_whole_columns(
    model: Model, text: str, table: WorkingCopy, kept: Callable[[], np.ndarray]
) -> StoredFactor:
    """It learns any mean or knots from the `kept` rows."""
    expression, whole = model.expressions[text], table.cached()
    state: dict[str, Any] = {}
    factor = factor_of(model, text, whole, state, kept())
    writer = _Writer(table, factor)
    writer.append(factor)
    is_bound = text in model.inputs and not is_row_wise(expression, whole, state, factor)
    return writer.stored(
        state=state,
        bound_to=fingerprint(expression, whole) if is_bound else None,
        cautions=order_cautions({text: factor.shifted_within}, whole),
    )
