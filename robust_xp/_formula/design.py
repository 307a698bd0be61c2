"""The design matrix of a formula, and the encoding that repeats it on new rows."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import C

from robust_xp._common.labels import CodedFactor, Labelled, Labels
from robust_xp._common.options import MOST_COLUMNS
from robust_xp._common.status import warn
from robust_xp._formula.factors import Evaluated, as_category, evaluate, refuse_numbers_as_text
from robust_xp._formula.functions import Category
from robust_xp._formula.parsing import Model
from robust_xp._tables.table import Table, as_table, float_type, is_dask_table, kind_of, listed

_SHIELD = "\0"
"""Goes before a level such as __other__, whose column formulaic would silently leave out."""


@dataclass(frozen=True)
class Encoding:
    """All that a formula learnt from its table. Calling it encodes a new table the same way."""

    model: Model
    states: dict[str, dict[str, Any]]
    """The means, knots and the like of each factor's transforms."""
    levels: dict[str, pd.Index]
    dtype: type[np.floating]

    def __call__(self, new: Any) -> np.ndarray:
        if isinstance(new, Labelled):
            return new.values  # encoded already
        table = None if is_dask_table(new) else as_table(new)
        if table is None:
            needed = {name: 0 for e in self.model.factors.values() for name in e.columns.values()}
            raise TypeError(
                f"a formula fit predicts from a table in memory with the columns {listed(needed)}, "
                f"not from {type(new).__name__}"
            )
        every_row = np.ones(table.n_rows, dtype=bool)
        factors = {
            text: evaluate(expression, table, copy.deepcopy(self.states[text]), every_row)
            for text, expression in self.model.factors.items()
        }
        for text, factor in factors.items():
            if text in self.levels:
                _refuse_other_levels(text, factor, self.levels[text], table, "the fit has")
            else:
                _require_numbers(text, factor, table)
        return self.matrix(factors, table.n_rows)[0]

    def matrix(
        self, factors: dict[str, Evaluated], n_rows: int
    ) -> tuple[np.ndarray, tuple[str, ...], list[set[str]]]:
        """The columns but the constant, NaN where a factor is missing; their names and factors."""
        if not self.model.terms:
            return np.empty((n_rows, 0), self.dtype), (), []
        values, missing = {}, {}
        for text, factor in factors.items():
            values[text], missing[text] = _ready(factor, self.levels.get(text))
        # Every factor is evaluated already, so formulaic only looks it up and encodes it.
        terms = [Term(Factor(t, eval_method="lookup") for t in term) for term in self.model.terms]
        constant = [Term([Factor("1", eval_method="literal")])] if self.model.intercept else []
        spec = ModelSpec(SimpleFormula(constant + terms), na_action="ignore", output="numpy")
        with np.errstate(all="ignore"):
            try:
                encoded = spec.get_model_matrix(pd.DataFrame(index=range(n_rows)), context=values)
            except (FormulaicError, IndexError, TypeError, ValueError) as error:
                raise ValueError(f"cannot encode {listed(self.levels)}: {error}") from error
            X = np.array(encoded.__wrapped__[:, len(constant) :], dtype=self.dtype, order="C")
        names: list[str] = []
        sources: list[set[str]] = []
        for term, _, columns in encoded.model_spec.structure[len(constant) :]:
            rows = np.any([missing[factor.expr] for factor in term.factors], axis=0)
            X[rows, len(names) : len(names) + len(columns)] = np.nan
            names += [column.replace(_SHIELD, "") for column in columns]
            sources += [{factor.expr for factor in term.factors}] * len(columns)
        return X, tuple(names), sources


def build(
    model: Model, table: Table, usable: np.ndarray, drop: bool
) -> tuple[Labelled, np.ndarray]:
    """X and y at the table's full length, with NaN where a value is missing.

    Levels, means and knots come from the rows that the fit will use: those that are `usable`
    and, under `drop`, complete. So the fit equals that of a table without the other rows.
    """
    if not table.n_rows:
        raise ValueError("the table has no rows")
    expressions = {model.response.text: model.response} | model.factors
    states: dict[str, dict[str, Any]] = {text: {} for text in expressions}
    factors = {text: evaluate(e, table, states[text], usable) for text, e in expressions.items()}
    _require_numbers(model.response.text, factors[model.response.text], table)
    factors = {text: as_category(factor, text, table) for text, factor in factors.items()}

    kept = usable & ~np.any([factor.missing for factor in factors.values()], axis=0)
    if not kept.any():
        raise ValueError(_why_no_rows(factors))
    if not drop:
        kept = usable
    else:
        _warn_of_undefined_values(factors, usable, table)
    if (kept != usable).any():
        for text in [text for text, state in states.items() if state]:
            states[text] = {}
            again = evaluate(expressions[text], table, states[text], kept)
            factors[text] = as_category(again, text, table)

    response = factors[model.response.text]
    if np.ndim(response.values) != 1:
        raise ValueError(f"the response {model.response.text} must be one column")
    factors = {text: factors[text] for text in model.factors}
    levels = {
        text: _levels(text, factor, kept, table)
        for text, factor in factors.items()
        if isinstance(factor.values, Category)
    }
    _refuse_vast_terms(model, levels)
    numbers = [response, *(factor for text, factor in factors.items() if text not in levels)]
    dtype = float_type(dtype for factor in numbers for dtype in factor.dtypes)

    encoding = Encoding(model, states, levels, dtype)
    X, names, sources = encoding.matrix(factors, table.n_rows)
    y = np.where(response.missing, np.nan, response.values).astype(dtype)
    categories = tuple(
        CodedFactor(
            text,
            found,
            _positions(factors[text], found).astype(np.int16),
            tuple(j for j, source in enumerate(sources) if text in source),
        )
        for text, found in levels.items()
    )
    return Labelled(X, Labels(names, model.response.text, table.rows, encoding, categories)), y


def _column(factor: Evaluated) -> pd.Series:
    values = factor.values
    return values.data if isinstance(values, Category) else pd.Series(values)


def _positions(factor: Evaluated, levels: pd.Index) -> np.ndarray:
    """Each row's position among the levels, or -1."""
    codes, seen = pd.factorize(_column(factor))
    # A dict finds the level 1 from 1.0 or True, where an index of another dtype would not.
    position = {level: at for at, level in enumerate(levels)}
    return np.array([*(position.get(value, -1) for value in seen), -1])[codes]


def _levels(text: str, factor: Evaluated, kept: np.ndarray, table: Table) -> pd.Index:
    """The levels on the kept rows: in the order given, or the column's own, or sorted."""
    present = _column(factor)[kept & ~factor.missing]
    levels = pd.Categorical(present).remove_unused_categories().categories
    if factor.values.levels is not None:
        given = pd.Index(list(factor.values.levels)).unique()
        _refuse_other_levels(text, factor, given, table, "levels= has", kept)
        seen = set(levels)
        levels = given[[level in seen for level in given]]
    if levels.dtype.kind == "f" and all(x.is_integer() and abs(x) <= 2**53 for x in levels):
        levels = levels.astype(np.int64)  # a gap turns years into floats; their names stay whole
    if len(levels) < 2:
        raise ValueError(
            f"{text} has the one level {listed(levels)} on the rows in use, so it has no effect "
            "to estimate; leave it out of the formula"
        )
    return levels


def _ready(factor: Evaluated, levels: pd.Index | None) -> tuple[Any, np.ndarray]:
    """A factor as formulaic takes it, and the rows on which its columns are to be NaN."""
    values = factor.values
    if levels is None:
        plain = isinstance(values, np.ndarray) and not isinstance(values, FactorValues)
        # Products of integers or booleans in an interaction could wrap round.
        return values.astype(np.float64) if plain else values, factor.missing
    codes = _positions(factor, levels)
    if any(isinstance(level, str) and level.startswith("__") for level in levels):
        levels = levels.map(lambda x: _SHIELD + x if str(x).startswith("__") else x)
    column = pd.Series(pd.Categorical.from_codes(np.maximum(codes, 0), levels))
    asked = values if isinstance(values, Category) else Category(values)
    encoded = C(column, asked.contrasts, spans_intercept=asked.spans_intercept)
    return encoded, factor.missing | (codes < 0)


def _refuse_other_levels(
    text: str, factor: Evaluated, levels: pd.Index, table: Table, owner: str, rows: Any = True
) -> None:
    other = (_positions(factor, levels) < 0) & ~factor.missing & rows
    if other.any():
        raise ValueError(
            f"{text} has the unseen level {listed(_column(factor)[other].unique())} (first on "
            f"{table.where(int(np.argmax(other)))}); {owner} only {listed(levels)}"
        )


def _require_numbers(text: str, factor: Evaluated, table: Table) -> None:
    if isinstance(factor.values, Category):
        raise TypeError(f"{text} must be numbers, not a category")
    if isinstance(factor.values, pd.Series):
        refuse_numbers_as_text(text, factor.values, table)
        raise TypeError(f"{text} must be numbers, but holds {kind_of(factor.values)}")


def _refuse_vast_terms(model: Model, levels: dict[str, pd.Index]) -> None:
    for term in model.terms:
        width = math.prod(len(levels[text]) for text in term if text in levels)
        if width > MOST_COLUMNS:
            raise ValueError(
                f"{':'.join(term)} has {width:,} levels, and the limit is {MOST_COLUMNS:,}; "
                "merge levels, or leave it out"
            )


def _why_no_rows(factors: dict[str, Evaluated]) -> str:
    counts = {text: int(factor.missing.sum()) for text, factor in factors.items()}
    gaps = ", ".join(f"{text} is missing on {n:,} rows" for text, n in counts.items() if n)
    return f"no row is left to fit: {gaps or 'every weight is zero or missing'}"


def _warn_of_undefined_values(
    factors: dict[str, Evaluated], usable: np.ndarray, table: Table
) -> None:
    for text, factor in factors.items():
        rows = np.flatnonzero(factor.undefined & usable)
        if len(rows):
            warn(
                f"{text} is not a finite number on {len(rows):,} of the rows (first on "
                f"{table.where(int(rows[0]))}), which are dropped"
            )
