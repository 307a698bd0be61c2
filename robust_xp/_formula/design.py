"""The design matrix of a formula: which rows it keeps, and what it learns from them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._backends.host import whole_if_possible
from robust_xp._common.cautions import Caution
from robust_xp._common.labels import CodedFactor, Labelled, Labels, LevelCodes
from robust_xp._common.options import MOST_COLUMNS
from robust_xp._common.status import no_fit_error
from robust_xp._common.table_lock import locked
from robust_xp._formula.absorbed import absorbed_codes, absorbed_not_row_wise, with_slope_variables
from robust_xp._formula.encoding import (
    Encoding,
    column_of,
    positions,
    refuse_other_levels,
)
from robust_xp._formula.factors import Evaluated, as_category, evaluate, numbers_of, require_numbers
from robust_xp._formula.formulaic_compat import base_position, spans_intercept
from robust_xp._formula.functions import Category, Indicators
from robust_xp._formula.indicators import reference_positions, refuse_bad_references
from robust_xp._formula.parsing import Model
from robust_xp._formula.precision import rounding_of_design
from robust_xp._formula.row_wise import fingerprint, is_row_wise
from robust_xp._formula.shifts import order_cautions
from robust_xp._formula.terms import too_many_columns
from robust_xp._tables.table import Table, Use, listed

UNDEFINED = "undefined term"


@dataclass(frozen=True, eq=False)
class EvaluatedFormula:
    """A formula evaluated on a table: all that is needed to build X and y."""

    table: Table
    encoding: Encoding
    factors: dict[str, Evaluated]
    complete: np.ndarray
    """The rows that the fit can use."""
    absorb: tuple[LevelCodes, ...]
    cautions: tuple[Caution, ...]

    def response(self) -> np.ndarray:
        """y, less any offset."""
        y = numbers_of(self.factors[self.encoding.model.response.text])
        return y if (offset := self.encoding.offset(self.factors)) is None else y - offset

    def labels(self, names: tuple[str, ...], sources: list[set[str]]) -> Labels:
        def coded(text: str, levels: pd.Index) -> CodedFactor:
            codes = positions(self.factors[text], levels).astype(np.min_scalar_type(-len(levels)))
            return coded_factor(text, self.factors[text], levels, codes, sources)

        categories = tuple(coded(*own) for own in self.encoding.levels.items())
        return Labels(
            columns=names,
            response=self.encoding.model.response.text,
            rows=self.table.rows,
            encode=self.encoding,
            factors=categories,
            offset=self.encoding.offset(self.factors),
            cautions=self.cautions,
            absorb=self.absorb,
        )

    def columns(self, rows: np.ndarray | None = None) -> Labelled:
        """X, with NaN where a value is missing. Its labels are those of all the rows."""
        encoding, factors, table = self.encoding, self.factors, self.table
        refuse_too_many_columns(encoding, factors)
        if rows is not None:
            factors = {text: own.take(rows) for text, own in factors.items()}
            table = table.take(rows)
        design = encoding.matrix(factors, table.n_rows)
        rounding = rounding_of_design(encoding, table, design.X) if len(design.X) else None
        labels = replace(self.labels(design.names, design.sources), rounding=rounding)
        return Labelled(values=design.X, labels=labels)


@locked
def learn(
    model: Model,
    table: Table,
    usable: np.ndarray,
    drop: bool,
    of_group: bool = False,
    levels: dict[str, pd.Index] | None = None,
) -> EvaluatedFormula:
    """Evaluate the factors, and learn levels, means and knots from the rows that the fit will use.

    Those are the `usable` rows, less the incomplete ones if `drop` is set. So the fit equals that
    of a table without the other rows. `of_group` says that the table is one group of `by`.
    Any `levels` are taken as they are.
    """
    if not table.n_rows:
        raise ValueError("the table has no rows")
    absorb = absorbed_codes(model, table)
    gaps = {f"the absorbed {own.name}": own.codes < 0 for own in absorb}
    labelled = usable & ~np.any(list(gaps.values()), axis=0)
    if not labelled.any():
        raise no_rows({text: flags.sum() for text, flags in gaps.items()})
    usable = labelled if drop else usable
    states: dict[str, dict[str, Any]] = {text: {} for text in model.expressions}
    factors = {text: factor_of(model, text, table, states[text], usable) for text in states}
    complete = labelled & ~np.any([factor.missing for factor in factors.values()], axis=0)
    if not complete.any():
        gaps |= {text: factor.missing for text, factor in factors.items()}
        raise no_rows({text: flags.sum() for text, flags in gaps.items()})
    cautions = _cautions(model, factors, table, usable & drop)
    kept = complete if drop else usable
    if (kept != usable).any():  # Learn the means and knots again, without the dropped rows.
        for text in [text for text, state in states.items() if state]:
            states[text] = {}
            factors[text] = factor_of(model, text, table, states[text], kept)

    levels = levels or {
        text: levels_of(text, factor, kept, table, of_group)
        for text, factor in factors.items()
        if isinstance(factor.values, Category)
    }
    not_row_wise = tuple(
        (text, fingerprint(expression, table))
        for text, expression in model.inputs.items()
        if not is_row_wise(expression, table, states[text], factors[text])
    )
    not_row_wise += tuple(
        (own.text, fingerprint(own, table)) for own in absorbed_not_row_wise(model, table)
    )
    encoding = Encoding(
        model=model,
        states=states,
        levels=levels,
        dtype=np.float64,
        not_row_wise=not_row_wise,
        of_group=of_group,
    )
    return EvaluatedFormula(
        table=table,
        encoding=encoding,
        factors=factors,
        complete=complete,
        absorb=with_slope_variables(absorb, model, factors, table),
        cautions=cautions,
    )


def factor_of(
    model: Model, text: str, table: Table, state: dict[str, Any], kept: np.ndarray
) -> Evaluated:
    expression = model.expressions[text]
    if text in model.factors and text != model.response.text:
        return as_category(evaluate(expression, table, state, kept), text, table)
    factor = evaluate(expression, table, state, kept, Use.VALUES)
    require_numbers(text, factor, table)
    if np.ndim(factor.values) != 1:
        role = "offset" if any(own.text == text for own in model.offsets) else "variable"
        role = "response" if text == model.response.text else role
        raise ValueError(f"the {role} {text} must be one column")
    return factor


def levels_of(
    text: str, factor: Evaluated, kept: np.ndarray, table: Table, of_group: bool
) -> pd.Index:
    """The levels on the kept rows: in the order given, or the column's own, or sorted."""
    present = column_of(factor)[kept & ~factor.missing]
    levels = pd.Categorical(present.drop_duplicates()).remove_unused_categories().categories
    if factor.values.levels is not None:
        given = pd.Index(list(factor.values.levels)).unique()
        refuse_other_levels(text, factor, given, table, f"levels= has only {listed(given)}", kept)
        seen = set(levels)
        levels = given[[level in seen for level in given]]
    levels = whole_if_possible(levels)
    if len(levels) < 2 and not of_group:
        raise ValueError(
            f"{text} has the one level {listed(levels)} on the rows in use, so it has no effect "
            "to estimate; leave it out of the formula"
        )
    if isinstance(factor.values, Indicators) and not of_group:
        refuse_bad_references(text, factor.values.refs, levels)
    return levels


def coded_factor(
    text: str, factor: Evaluated, levels: pd.Index, codes: Any, sources: list[set[str]]
) -> CodedFactor:
    """`sources` has the factors that each column of X depends on."""
    return CodedFactor(
        name=text,
        levels=levels,
        codes=codes,
        columns=tuple(j for j, source in enumerate(sources) if text in source),
        base=base_level(factor.values, levels),
    )


def base_level(category: Category, levels: pd.Index) -> int | None:
    if isinstance(category, Indicators) and category.refs:
        return reference_positions(category.refs, levels)[0]
    return base_position(category.contrasts, levels)


def refuse_too_many_columns(encoding: Encoding, factors: dict[str, Evaluated]) -> None:
    """From a lower bound on their number, before X is allocated."""
    model, levels = encoding.model, encoding.levels

    def fewest_columns(text: str) -> int:
        values = factors[text].values
        if text in levels:
            n_refs = len(values.refs) if isinstance(values, Indicators) else 0
            return max(len(levels[text]) - max(n_refs, 1), 0)
        n_columns = len(values) if isinstance(values, dict) else math.prod(values.shape[1:])
        return n_columns - spans_intercept(values)

    for term in model.terms:
        width = math.prod(len(levels[text]) for text in encoding.factors_of(term) if text in levels)
        if width > MOST_COLUMNS:
            raise no_fit_error(
                "too many columns",
                f"{':'.join(term)} has {width:,} levels, and the limit is {MOST_COLUMNS:,}; "
                f'merge levels, or absorb it as in "y ~ x | {":".join(term)}"',
            )
    widths = (math.prod(map(fewest_columns, encoding.factors_of(term))) for term in model.terms)
    width = model.intercept + sum(widths)
    if width > MOST_COLUMNS:
        raise too_many_columns(f"{width:,} or more")


def no_rows(counts: dict[str, int]) -> ValueError:
    """From the number of rows on which each factor is missing."""
    gaps = ", ".join(f"{text} is missing on {n:,} rows" for text, n in counts.items() if n)
    cause = gaps or "every weight is zero or missing, or no row is in the sample"
    return no_fit_error("no rows", f"no row is left to fit: {cause}")


def undefined_caution(text: str, count: int, first: str = "") -> Caution:
    words = f"{text} is not a finite number on {count:,} of the rows{first}, which are dropped"
    return Caution(text=words, kind=UNDEFINED, subject=(text,))


def _cautions(
    model: Model, factors: dict[str, Evaluated], table: Table, dropping: np.ndarray
) -> tuple[Caution, ...]:
    found = list(model.all_cautions)
    for text, factor in factors.items():
        if len(rows := np.flatnonzero(factor.undefined & dropping)):
            first = f" (first on {table.where(int(rows[0]))})"
            found.append(undefined_caution(text, len(rows), first))
    shifted = {text: factor.shifted_within for text, factor in factors.items()}
    return (*dict.fromkeys(found), *order_cautions(shifted, table))
