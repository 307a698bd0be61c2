"""From evaluated factors to the columns of X, in the same way for the fit's rows and new ones."""

import copy
import functools
import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robust_xp._backends import Array
from robust_xp._backends.host import matching
from robust_xp._common.labels import Labelled, Labels
from robust_xp._common.options import UNSEEN_ADVICE
from robust_xp._common.table_lock import locked
from robust_xp._formula.absorbed import absorbed_codes, with_slope_variables
from robust_xp._formula.factors import Evaluated, evaluate, numbers_of, require_numbers
from robust_xp._formula.formulaic_compat import (
    ENCODING_ERRORS,
    as_named_columns,
    base_is_absent,
    columns_of_terms,
    has_metadata,
    with_contrasts,
    without_metadata,
)
from robust_xp._formula.functions import Category, Indicators
from robust_xp._formula.indicators import IndicatorCall, cells, indicator_call, reference_positions
from robust_xp._formula.parsing import Model
from robust_xp._formula.row_wise import fingerprint
from robust_xp._formula.shifts import order_cautions
from robust_xp._tables.columns import side_by_side
from robust_xp._tables.table import Table, Use, as_table, is_dask_table, listed, table_of

_LEVEL_PREFIX = "\0"
"""Goes before a level such as __other__, whose column formulaic would silently leave out."""


class DesignMatrix(NamedTuple):
    X: np.ndarray
    """Without the constant, and NaN where a factor is missing."""
    names: tuple[str, ...]
    sources: list[set[str]]
    """The factors that each column depends on."""
    columns_of_terms: list[slice]


class LazyDesign(NamedTuple):
    X: Array
    names: tuple[str, ...]
    offset: Array | None


class _PreparedFactor(NamedTuple):
    values: Any
    """Numbers, or a category with its contrasts."""
    missing: np.ndarray
    """The rows on which its columns are to be NaN."""


@dataclass(frozen=True)
class Encoding:
    """All that a formula learnt from its table. Calling it encodes a new table the same way."""

    model: Model
    states: dict[str, dict[str, Any]]
    """The means, knots and the like of each factor's transforms."""
    levels: dict[str, pd.Index]
    dtype: type[np.floating]
    """float64; float32 only in a fit that release 0.1.0 stored."""
    not_row_wise: tuple[tuple[str, int], ...] = ()
    """The factors that hold only for the fit's own table, as x.rank(); and a hash of their data."""
    of_group: bool = False
    """Whether it is for one group of `by`, which may lack the base level or have only one level."""

    @property
    def indicators(self) -> dict[str, IndicatorCall]:
        """The calls of `i()` among the factors of the terms."""
        texts = dict.fromkeys(text for term in self.model.terms for text in term)
        return {text: call for text in texts if (call := indicator_call(self.model.factors[text]))}

    @property
    def of_other_rows(self) -> list[str]:
        """The factors whose value on a row depends on other rows, as ranks and lags do."""
        shifting = [text for text, expression in self.model.inputs.items() if expression.shifts]
        return [*dict(self.not_row_wise), *shifting]

    def factors_of(self, term: tuple[str, ...]) -> list[str]:
        """All that its columns depend on, which includes the partner of an `i()`."""
        calls = (indicator_call(self.model.factors[text]) for text in term)
        return [*term, *(call.partner for call in calls if call and call.partner)]

    def name_pattern(self, text: str) -> str:
        """A regular expression for a factor's part in the names of its coefficients."""
        if call := indicator_call(self.model.factors[text]):
            return f"(?:{'|'.join(map(re.escape, cells(call, text, self.levels)))})"
        return rf"{re.escape(text)}(?:\[.*\])?"

    def __call__(self, new: Any, strict: bool = True) -> Labelled:
        """Unless `strict`, a row with a level that the fit does not have is NaN."""
        if isinstance(new, Labelled):
            return new  # encoded already
        if is_dask_table(new) and new.ndim == 2:
            return self._of_dask_frame(new, strict)
        if (table := as_table(new)) is None:
            needed = {name: 0 for e in self.model.inputs.values() for name in e.columns.values()}
            raise TypeError(
                f"a formula fit predicts from a table with the columns {listed(needed)}, "
                f"not from {type(new).__name__}"
            )
        return self._labelled(table, self.checked_factors(table, strict))

    def of_table(self, table: Table, needed: np.ndarray | None) -> Labelled:
        """Only on the `needed` rows is an unseen level, or a value beyond the knots, an error."""
        return self._labelled(table, self.checked_factors(table, needed=needed))

    def _labelled(self, table: Table, factors: dict[str, Evaluated]) -> Labelled:
        X, offset = self.matrix(factors, table.n_rows).X, self.offset(factors)
        cautions = order_cautions({text: f.shifted_within for text, f in factors.items()}, table)
        absorb = with_slope_variables(absorbed_codes(self.model, table), self.model, factors, table)
        return Labelled(values=X, labels=Labels(offset=offset, cautions=cautions, absorb=absorb))

    def checked_factors(
        self, table: Table, strict: bool = True, needed: np.ndarray | None = None
    ) -> dict[str, Evaluated]:
        """The factors on new rows. Raises if one of them holds only for the fit's own table."""
        for text, expected in self.not_row_wise:
            if (
                fingerprint((self.model.absorbed_factors | self.model.inputs)[text], table)
                != expected
            ):
                raise _not_row_wise_error(text)
        return self._factors(table, strict, needed)

    def refuse_unseen_levels(self, table: Table) -> None:
        factors = {text: self.model.inputs[text] for text in self.levels}
        model = replace(self.model, factors=factors, offsets=(), slope_variables=())
        replace(self, model=model)._factors(table, strict=True)

    def columns(self, table: Table) -> np.ndarray:
        """X on a table, with NaN for a level that the fit does not have."""
        return self.matrix(self._factors(table, strict=False), table.n_rows).X

    def factor(self, text: str, table: Table, kept: np.ndarray | None = None) -> Evaluated:
        """One factor, or the response. A row that is not `kept` may lie beyond a spline's knots."""
        kept = np.ones(table.n_rows, dtype=bool) if kept is None else kept
        use = Use.TERM if text in self.model.inputs else Use.VALUES
        state = copy.deepcopy(self.states[text])
        return evaluate(self.model.expressions[text], table, state, kept, use)

    def _factors(
        self, table: Table, strict: bool, needed: np.ndarray | None = None
    ) -> dict[str, Evaluated]:
        """Unless `strict`, a level that the fit does not have is a missing value."""
        factors = {text: self.factor(text, table, needed) for text in self.model.inputs}
        for text, factor in factors.items():
            if text not in self.levels:
                require_numbers(text, factor, table)
            elif strict:
                levels = self.levels[text]
                advice = f"the fit has only {listed(levels)}. {UNSEEN_ADVICE}"
                refuse_other_levels(text, factor, levels, table, advice, needed is None or needed)
        return factors

    def offset(self, factors: dict[str, Evaluated]) -> np.ndarray | None:
        parts = [numbers_of(factors[offset.text]) for offset in self.model.offsets]
        for text in (text for text, levels in self.levels.items() if len(levels) == 1):
            # A category of one level has no column, so the offset carries the NaN of a row whose
            # level is unseen or missing.
            parts.append(np.where(positions(factors[text], self.levels[text]) < 0, np.nan, 0.0))
        return np.sum(parts, axis=0).astype(self.dtype) if parts else None

    def response(self, table: Table) -> np.ndarray:
        """y, less any offset."""
        y = numbers_of(self.factor(self.model.response.text, table))
        for offset in self.model.offsets:
            y = y - numbers_of(self.factor(offset.text, table))
        return y.astype(self.dtype)

    def matrix(self, factors: dict[str, Evaluated], n_rows: int) -> DesignMatrix:
        calls = self.indicators
        prepared = {
            text: self._prepared_indicators(text, calls[text], factors)
            if text in calls
            else _prepared(factors[text], self.levels.get(text), self.of_group)
            for text in {text for term in self.model.terms for text in term}
        }
        interacting = {text for term in self.model.terms if len(term) > 1 for text in term}
        # Numbers that stand alone need no encoding, which would copy them several times.
        plain = {
            (t,)
            for t in prepared
            if t not in interacting and _is_one_numeric_column(prepared[t].values)
        }
        encoded = self._encoded([t for t in self.model.terms if t not in plain], prepared, n_rows)
        columns: list[np.ndarray] = []
        names: list[str] = []
        sources = []
        missing_blocks = []
        for term in self.model.terms:
            own = {term[0]: prepared[term[0]].values} if term in plain else encoded[term]
            rows = np.flatnonzero(np.any([prepared[text].missing for text in term], axis=0))
            missing_blocks.append((rows, slice(len(names), len(names) + len(own))))
            columns += own.values()
            names += [name.replace(_LEVEL_PREFIX, "") for name in own]
            sources += [set(self.factors_of(term))] * len(own)
        with np.errstate(all="ignore"):
            X = side_by_side(columns, n_rows, self.dtype)
        for block in missing_blocks:
            X[block] = np.nan
        places = [place for _, place in missing_blocks]
        return DesignMatrix(X=X, names=tuple(names), sources=sources, columns_of_terms=places)

    def _prepared_indicators(
        self, text: str, call: IndicatorCall, factors: dict[str, Evaluated]
    ) -> _PreparedFactor:
        codes, refs = _codes_and_references(factors[text], self.levels[text])
        missing = factors[text].missing | (codes < 0)
        other_refs: list[int] = []
        if call.partner is None:
            other = np.ones(len(codes))
        elif call.partner in self.levels:
            other, other_refs = _codes_and_references(
                factors[call.partner], self.levels[call.partner]
            )
            missing = missing | factors[call.partner].missing | (other < 0)
        elif _is_one_numeric_column(without_metadata(factors[call.partner].values)):
            other = numbers_of(factors[call.partner])
            missing = missing | factors[call.partner].missing
        else:
            raise ValueError(f"in {text}, {call.partner} must be one column")
        columns = {
            _LEVEL_PREFIX + name: np.where(
                codes == cell.level,
                other if cell.partner_level is None else other == cell.partner_level,
                0.0,
            )
            for name, cell in cells(call, text, self.levels).items()
            if cell.level not in refs and cell.partner_level not in other_refs
        }
        are_dummies = call.partner is None or call.partner in self.levels
        sum_to_one = are_dummies and not refs and not other_refs
        return _PreparedFactor(values=as_named_columns(columns, sum_to_one), missing=missing)

    @locked
    def _encoded(
        self, terms: list[tuple[str, ...]], prepared: dict[str, _PreparedFactor], n_rows: int
    ) -> dict[tuple[str, ...], dict[str, np.ndarray]]:
        """Each term's columns by name."""
        if not terms:
            return {}
        values = {text: _in_double(prepared[text].values) for term in terms for text in term}
        try:
            with np.errstate(all="ignore"):
                return columns_of_terms(terms, values, n_rows, self.model.intercept)
        except ENCODING_ERRORS as error:
            raise ValueError(f"cannot encode {listed(self.levels)}: {error}") from error

    # Dask

    def _of_dask_frame(self, new: Any, strict: bool) -> Labelled:
        from robust_xp._tables.partitions import for_prediction  # It loads Dask.

        if refused := self.of_other_rows:
            raise ValueError(
                f"{refused[0]} depends on other rows, so predict from a table in memory"
            )
        partitions = for_prediction(columns_in_use(new, self.model.inputs.values()))
        design = self.lazily(partitions, "X", strict)
        labels = Labels(offset=design.offset, shuffled=partitions.shuffled)
        return Labelled(values=design.X, labels=labels)

    def _of_partition(self, strict: bool, part: pd.DataFrame) -> np.ndarray:
        """X, and any offset as a last column."""
        factors = self._factors(table_of(part), strict)
        X, offset = self.matrix(factors, len(part)).X, self.offset(factors)
        return X if offset is None else np.column_stack([X, offset])

    def lazily(self, partitions: Any, name: str, strict: bool) -> LazyDesign:
        """For the table `name` of some `Partitions`."""
        names = self.matrix(self._factors(table_of(partitions.empty(name)), False), 0).names
        convert, k = functools.partial(self._of_partition, strict), len(names)
        both = partitions.array(name, convert, self.dtype, k + bool(self.model.offsets))
        if not self.model.offsets:
            return LazyDesign(X=both, names=names, offset=None)
        return LazyDesign(X=both[:, :k], names=names, offset=both[:, k])


def columns_in_use(frame: Any, expressions: Any, *names: str) -> Any:
    """A Dask frame with only the columns of the `expressions` and the `names`, to read less."""
    header = table_of(frame._meta)
    wanted = [*(name for e in expressions for name in e.columns.values()), *names]
    places = sorted({header.position(name) for name in wanted})
    return frame[[frame.columns[at] for at in places if at < len(header.columns)]]


def _not_row_wise_error(text: str) -> ValueError:
    return ValueError(
        f"the value of {text} for a row depends on the other rows, so on new rows it would mean "
        "something else than in the fit. Make it a column of both tables, or fix what it learns, "
        "as in pd.cut(x, edges) or scale(x)"
    )


def column_of(factor: Evaluated) -> pd.Series:
    values = factor.values
    return values.data if isinstance(values, Category) else pd.Series(values)


@locked
def positions(factor: Evaluated, levels: pd.Index) -> np.ndarray:
    """Each row's position among the levels, or -1."""
    codes, seen = pd.factorize(column_of(factor))
    # As objects, since an index of intervals that overlap refuses to be searched.
    return np.append(matching(levels, seen.astype(object)), -1)[codes]


def _codes_and_references(factor: Evaluated, levels: pd.Index) -> tuple[np.ndarray, list[int]]:
    refs = factor.values.refs if isinstance(factor.values, Indicators) else ()
    return positions(factor, levels), reference_positions(refs, levels)


def refuse_other_levels(
    text: str, factor: Evaluated, levels: pd.Index, table: Table, advice: str, rows: Any = True
) -> None:
    other = (positions(factor, levels) < 0) & ~factor.missing & rows
    if other.any():
        raise ValueError(
            f"{text} has the unseen level {listed(column_of(factor)[other].unique())} (first on "
            f"{table.where(int(np.argmax(other)))}); {advice}"
        )


def _is_one_numeric_column(values: Any) -> bool:
    return type(values) is np.ndarray and values.ndim == 1


def _in_double(values: Any) -> Any:
    """In an interaction, products of integers could overflow, and those of float32 lose digits."""
    plain = isinstance(values, np.ndarray) and not has_metadata(values)
    return values.astype(np.float64, copy=False) if plain else values


def _prepared(factor: Evaluated, levels: pd.Index | None, of_group: bool) -> _PreparedFactor:
    values = factor.values
    if levels is None:
        return _PreparedFactor(values=values, missing=factor.missing)
    codes = positions(factor, levels)
    category = values if isinstance(values, Category) else Category(data=values)
    contrasts = category.contrasts
    if of_group and (len(levels) == 1 or base_is_absent(contrasts, levels)):
        contrasts = None
    if any(isinstance(level, str) and level.startswith("__") for level in levels):
        levels = levels.map(lambda x: _LEVEL_PREFIX + x if str(x).startswith("__") else x)
    column = pd.Series(pd.Categorical.from_codes(np.maximum(codes, 0), levels))
    return _PreparedFactor(
        values=with_contrasts(column, contrasts, category.spans_intercept),
        missing=factor.missing | (codes < 0),
    )
