"""The design of a formula on a working copy, which equals that on the same table in memory.

1. Evaluate each factor, and store it (`stored_factors.py`).
2. Find the rows that the fit will use. Learn any means and knots again, if some are dropped.
3. Take each category's levels from those rows.
4. Give X and y as arrays that are made from the stored factors when they are read (`expansion.py`).
"""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from robust_xp._backends import BlockArray, block_results, by_block
from robust_xp._backends.blocks.array import blocks_of
from robust_xp._common.cautions import Caution
from robust_xp._common.labels import CodedFactor, Labelled, Labels
from robust_xp._formula import design
from robust_xp._formula.encoding import Encoding, positions
from robust_xp._formula.expansion import Expansion
from robust_xp._formula.factors import refuse_scattered_text
from robust_xp._formula.parsing import Model
from robust_xp._formula.precision import rounding_of_design
from robust_xp._formula.stored_factors import StoredFactor, by_parts, on_whole_columns
from robust_xp._tables.copied_column import CopiedColumn
from robust_xp._tables.rounding import is_rounded
from robust_xp._tables.table import Table
from robust_xp._tables.working_copy import WorkingCopy

Factors = dict[str, StoredFactor]


def _count(flags: BlockArray) -> int:
    return int(sum(block_results(np.count_nonzero, flags)))


def _complete(usable: BlockArray, factors: Factors) -> BlockArray:
    gaps = (factor.missing for factor in factors.values())
    return by_block(lambda usable, *gaps: usable & ~np.any(gaps, axis=0), usable, *gaps)


def _stored(
    model: Model, table: WorkingCopy, sample: Table, usable: BlockArray, drop: bool
) -> tuple[Factors, BlockArray]:
    """Steps 1 and 2: the factors, and the rows that are kept."""
    flags = functools.cache(lambda: np.asarray(usable))
    factors = {
        text: by_parts(model, text, table, sample) or on_whole_columns(model, text, table, flags)
        for text in model.expressions
    }
    complete = _complete(usable, factors)
    if not any(complete[rows].any() for rows in blocks_of(complete)):
        raise design.no_rows({text: _count(own.missing) for text, own in factors.items()})
    learning = [text for text, factor in factors.items() if factor.state]
    if drop and learning and _count(complete) < _count(usable):
        flags = functools.cache(lambda: np.asarray(complete))
        factors |= {text: on_whole_columns(model, text, table, flags) for text in learning}
    return factors, complete if drop else usable


def _levels(factors: Factors, kept: BlockArray, table: Table) -> dict[str, Any]:
    """Step 3."""
    categories = {text: own for text, own in factors.items() if own.is_category}
    present = {text: np.zeros(len(own.first_rows), dtype=bool) for text, own in categories.items()}

    def mark(kept: np.ndarray, *columns: np.ndarray) -> None:
        for flags, codes in zip(present.values(), columns, strict=True):
            flags[codes[kept & (codes >= 0)]] = True

    if categories:
        block_results(mark, kept, *(own.columns[0] for own in categories.values()))
    return {
        text: design.levels_of(text, own.form, present[text], table.take(own.first_rows), False)
        for text, own in categories.items()
    }


def refuse_scattered_columns(
    model: Model, header: Table, columns: dict[int, CopiedColumn], least: int = 0
) -> None:
    """For text that is a term by itself, once it has more values than `least`."""
    for name, expression in model.factors.items():
        column = None if expression.code else columns[header.position(*expression.columns.values())]
        if column and (text := column.text) and len(text.numbering) > least:
            refuse_scattered_text(name, len(text.numbering), text.n_present, text.distinct[0])


def _cautions(
    model: Model, factors: Factors, table: Table, dropping: BlockArray | None
) -> tuple[Caution, ...]:
    found = list(model.all_cautions)
    for text, factor in factors.items():
        if dropping is None or factor.undefined is None:
            continue
        flags = by_block(np.logical_and, factor.undefined, dropping)
        blocks = block_results(lambda own: (len(own), own.sum(), own.argmax()), flags)
        lengths, counts, firsts = np.transpose(blocks)
        if counts.any():
            at = int(np.argmax(counts > 0))
            first = f" (first on {table.where(int(lengths[:at].sum() + firsts[at]))})"
            found.append(design.undefined_caution(text, int(counts.sum()), first))
    of_order = [caution for factor in factors.values() for caution in factor.cautions]
    return (*dict.fromkeys(found), *of_order[:1])


def _rounding(
    encoding: Encoding, table: WorkingCopy, sample: Table, kept: BlockArray
) -> np.ndarray | None:
    """Of those rows of the sample that are kept."""
    columns = (
        column for own in encoding.model.factors.values() for column in own.read(sample).values()
    )
    if not any(map(is_rounded, columns)):
        return None
    rows = table.sample_rows()
    sample = replace(table.take(rows[kept[rows]]), text_is_checked=True)
    return rounding_of_design(encoding, sample, encoding.columns(sample)) if sample.n_rows else None


def _codes(factor: StoredFactor, levels: Any) -> BlockArray:
    places = np.append(positions(factor.form, levels), -1)
    return by_block(places.__getitem__, *factor.columns)


def design_of(
    model: Model, table: WorkingCopy, usable: BlockArray, drop: bool
) -> tuple[Labelled, BlockArray, BlockArray]:
    """X, y, and the flags of the rows kept, which are among the `usable` ones."""
    # Every row twice: text with mostly distinct values would be refused as a category.
    sample = table.take(table.sample_rows().repeat(2))
    factors, kept = _stored(model, table, sample, usable, drop)
    refuse_scattered_columns(model, table, table.copied)
    encoding = Encoding(
        model=model,
        states={text: own.state for text, own in factors.items()},
        levels=_levels(factors, kept, table),
        dtype=np.float64,
        not_row_wise=tuple(
            (text, own.bound_to) for text, own in factors.items() if own.bound_to is not None
        ),
    )
    design.refuse_too_many_columns(encoding, {text: own.form for text, own in factors.items()})
    codes = {text: _codes(factors[text], levels) for text, levels in encoding.levels.items()}
    expansion = Expansion(encoding, factors, codes)
    names, sources = expansion.at_ones.names, expansion.at_ones.sources
    X = BlockArray(
        read=expansion.read,
        own_shape=(table.n_rows, len(names)),
        dtype=np.dtype(np.float64),
        folder=table.spool.folder,
    )
    (y,), offset = factors[model.response.text].columns, None
    if model.offsets:
        parts = (factors[own.text].columns[0] for own in model.offsets)
        offset = by_block(lambda *own: np.sum(own, axis=0), *parts)
        y = by_block(np.subtract, y, offset)
    categories: tuple[CodedFactor, ...] = tuple(
        design.coded_factor(text, factors[text].form, levels, codes[text], sources)
        for text, levels in encoding.levels.items()
    )
    labels = Labels(
        columns=names,
        response=model.response.text,
        rows=table.rows,
        encode=encoding,
        factors=categories,
        offset=offset,
        cautions=_cautions(model, factors, table, usable if drop else None),
        rounding=_rounding(encoding, table, sample, kept),
    )
    return Labelled(values=X, labels=labels), y, kept
