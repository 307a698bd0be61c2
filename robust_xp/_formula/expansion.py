"""X from stored factors, a block of rows at a time, and fast enough to be made in every pass.

Each column of X is a contrast, which depends only on the row's *cell* (its levels of the term's
categories), times one column of each of the term's numeric factors. The `Encoding` says which:

1. Encode a row for each cell of each term, with ones for all numbers. That gives the contrasts.
2. For a factor of several columns, such as a spline, do so again with 2, 3, ... in its columns. The
   ratio of the two results shows which of them each column of X is a multiple of.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from robust_xp._backends.blocks.array import BlockArray, Where, count_of
from robust_xp._formula.encoding import DesignMatrix, Encoding
from robust_xp._formula.factors import Evaluated, with_numeric_columns
from robust_xp._formula.stored_factors import StoredFactor


class _Multiplier(NamedTuple):
    factor: str
    columns: np.ndarray
    """For each of the term's columns, the factor's column that multiplies it, or −1."""


class _Term(NamedTuple):
    columns: slice
    categories: tuple[str, ...]
    contrasts: np.ndarray
    """(columns, cells + 1). The last is NaN, for a row that lacks a level."""
    multipliers: tuple[_Multiplier, ...]

    @property
    def is_plain_column(self) -> bool:
        return not self.categories and len(self.multipliers) == len(self.contrasts) == 1


class Expansion:
    def __init__(
        self, encoding: Encoding, factors: dict[str, StoredFactor], codes: dict[str, BlockArray]
    ) -> None:
        """`codes` has each row's position among the levels of each category, or −1."""
        self._encoding, self._factors, self._codes = encoding, factors, codes
        terms = encoding.model.terms
        self._categories = [
            tuple(dict.fromkeys(text for text in encoding.factors_of(term) if text in codes))
            for term in terms
        ]
        self._cells = np.cumsum([0, *(math.prod(self._sizes(own)) for own in self._categories)])
        self.at_ones = self._on_cells()
        """It has the names of the columns."""
        used = {text for term in terms for text in encoding.factors_of(term)} - codes.keys()
        numbered = {text: self._on_cells(text).X for text in used if len(factors[text].columns) > 1}
        self._terms = [self._term(at, numbered) for at in range(len(terms))]

    def _sizes(self, categories: tuple[str, ...]) -> list[int]:
        return [len(self._encoding.levels[text]) for text in categories]

    def _on_cells(self, numbered: str | None = None) -> DesignMatrix:
        """Step 1; or step 2 for the factor that is `numbered`."""
        n = int(self._cells[-1])
        codes = {text: np.zeros(n, dtype=np.int64) for text in self._codes}
        for start, stop, own in zip(self._cells, self._cells[1:], self._categories, strict=False):
            for text, places in zip(own, np.indices(self._sizes(own)), strict=True):
                codes[text][start:stop] = places.ravel()

        def evaluated(text: str, factor: StoredFactor) -> Evaluated:
            if text in codes:
                labels = pd.Series(self._encoding.levels[text].take(codes[text]))
                values = replace(factor.form.values, data=labels)
            else:
                numbers = (2.0 + j if text == numbered else 1.0 for j in range(len(factor.columns)))
                values = with_numeric_columns(factor.form.values, [np.full(n, v) for v in numbers])
            return Evaluated.without_gaps(values, n)

        factors = {text: evaluated(text, own) for text, own in self._factors.items()}
        return self._encoding.matrix(factors, n)

    def _term(self, at: int, numbered: dict[str, np.ndarray]) -> _Term:
        """`numbered` has the result of step 2 for each factor of several columns."""
        cells, columns = slice(*self._cells[at : at + 2]), self.at_ones.columns_of_terms[at]
        contrasts = self.at_ones.X[cells, columns]
        size = np.abs(contrasts).sum(axis=0)

        def multiplier(text: str) -> _Multiplier:
            if text not in numbered:
                return _Multiplier(factor=text, columns=np.zeros(len(size), dtype=np.int64))
            grown = np.abs(numbered[text][cells, columns]).sum(axis=0)
            ratio = np.divide(grown, size, out=np.ones(len(size)), where=size > 0)
            return _Multiplier(factor=text, columns=np.rint(ratio).astype(np.int64) - 2)

        texts = self._encoding.factors_of(self._encoding.model.terms[at])
        return _Term(
            columns=columns,
            categories=self._categories[at],
            contrasts=np.column_stack([contrasts.T, np.full(len(size), np.nan)]),
            multipliers=tuple(multiplier(text) for text in texts if text not in self._codes),
        )

    def _cell(self, term: _Term, rows: Where) -> np.ndarray:
        cell = np.zeros(count_of(rows), dtype=np.int64)
        for text, size in zip(term.categories, self._sizes(term.categories), strict=True):
            codes = self._codes[text].read(rows)
            cell = np.where((cell < 0) | (codes < 0), -1, cell * size + codes)
        return cell

    def read(self, rows: Where) -> np.ndarray:
        """Those rows of X, with a value that is not finite where a factor is missing."""
        X = np.empty((len(self.at_ones.names), count_of(rows)))  # Each column in one piece
        for term in self._terms:
            own = X[term.columns]
            if term.is_plain_column and term.multipliers[0].columns[0] == 0:
                own[0] = self._factors[term.multipliers[0].factor].columns[0].read(rows)
                continue
            term.contrasts.take(self._cell(term, rows), axis=1, out=own, mode="wrap")
            for factor, chosen in term.multipliers:
                for at, column in enumerate(self._factors[factor].columns):
                    where = (chosen == at)[:, None]
                    with np.errstate(all="ignore"):
                        np.multiply(own, column.read(rows), out=own, where=where)
        return X.T
