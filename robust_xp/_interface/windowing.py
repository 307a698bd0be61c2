"""`window`: fit a table's rolling or expanding windows, as groups that overlap.

1. Evaluate the formula once, on the whole table. So a window's first rows have their lags.
2. List the windows, within each group of `by` and among the rows of any `sample`.
3. Give a window a design of its own only where the table's columns are not what it would have
   alone: it lacks a level, or the formula learns a mean or knots, or absorbs effects.
4. Fit the windows in packs of a bounded size, and let each pack's copy of the rows go.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robust_xp._backends.blocks.array import stretches
from robust_xp._backends.trees import tree_map
from robust_xp._cautions.of_small_samples import FEWEST_DF
from robust_xp._common import options
from robust_xp._common.cautions import Caution
from robust_xp._common.labels import named
from robust_xp._common.status import no_fit_error
from robust_xp._common.table_lock import locked
from robust_xp._estimators.estimator import FEWEST_ROWS_PER_COEFFICIENT
from robust_xp._formula.design import EvaluatedFormula
from robust_xp._groups.cautions import no_fit
from robust_xp._groups.groups import Pack, rows_of_same_group
from robust_xp._groups.windows import Spans, Windows, without_copies
from robust_xp._interface import grouping
from robust_xp._interface.fit import Fit
from robust_xp._interface.packing import Member, Packer
from robust_xp._interface.reading import Reading
from robust_xp._rows.source import Rows
from robust_xp._tables.time_order import KIND, window_cautions

_PACK_ELEMENTS = 2**19
"""Of the rows that are copied for one pack: 4 MB. Twice as many are hardly faster."""


class WindowOptions(NamedTuple):
    size: int | None
    """None for expanding windows."""
    step: int
    min_rows: int | None

    @classmethod
    def checked(cls, window: Any, step: Any, min_rows: Any) -> "WindowOptions | None":
        step = options.whole("step", step, 1)
        min_rows = None if min_rows is None else options.whole("min_rows", min_rows, 1)
        if window is None:
            if step != 1 or min_rows is not None:
                raise ValueError('step and min_rows need a window, such as 60 or "expanding"')
            return None
        if isinstance(window, str):
            if window.strip().lower() != "expanding":
                raise ValueError(f'window is a number of rows, or "expanding"; got {window!r}')
            return cls(size=None, step=step, min_rows=min_rows)
        size = options.whole("window", window, 2)
        if min_rows is not None and min_rows > size:
            raise ValueError(f"min_rows cannot be more than the window's {size:,} rows")
        return cls(size=size, step=step, min_rows=min_rows)

    @property
    def words(self) -> str:
        kind = "expanding" if self.size is None else f"rolling, of {self.size:,} rows"
        return kind + f", in steps of {self.step:,}" * (self.step > 1)


def _with_default_rows(chosen: WindowOptions, p: int) -> WindowOptions:
    """Expanding windows begin with the fewest rows that get no caution for being few."""
    if chosen.size is not None or chosen.min_rows is not None:
        return chosen
    return chosen._replace(min_rows=max(FEWEST_ROWS_PER_COEFFICIENT * p, p + FEWEST_DF))


def _spans(chosen: WindowOptions, series: list[np.ndarray], in_use: np.ndarray) -> Spans:
    """Step 2. A series' first window is the first that is full, or that has `min_rows` in use."""
    starts, lengths, passed = [], [], 0
    for rows in series:
        ends = np.arange(1, len(rows) + 1)
        begins = np.maximum(ends - (chosen.size or len(rows)), 0)
        used = np.concatenate([[0], np.cumsum(in_use[rows])])
        if chosen.min_rows is None:
            ready = ends - begins == chosen.size
        else:
            ready = used[ends] - used[begins] >= chosen.min_rows
        kept = np.flatnonzero(np.logical_or.accumulate(ready))[:: chosen.step]
        starts.append(passed + begins[kept])
        lengths.append((ends - begins)[kept])
        passed += len(rows)
    if not any(map(len, starts)):
        needed = f"{chosen.min_rows:,} rows in use" if chosen.min_rows else f"{chosen.size:,} rows"
        most = max(in_use[rows].sum() if chosen.min_rows else len(rows) for rows in series)
        holder = "the longest group" if len(series) > 1 else "the table"
        option = "min_rows" if chosen.min_rows else "window"
        raise ValueError(f"a window needs {needed}, and {holder} has {most:,}; lower {option}")
    return Spans._make(map(np.concatenate, (series, starts, lengths)))


@locked
def _index(rows: pd.Index | None, last: np.ndarray, by: pd.Index | None) -> pd.Index:
    """`by` has the group of each window, and `last` its last row."""
    own = pd.Index(last) if rows is None else rows[last]
    if by is None:
        return own
    levels = [own.get_level_values(at) for at, name in enumerate(own.names) if name not in by.names]
    keys = [by.get_level_values(at) for at in range(by.nlevels)]
    return pd.MultiIndex.from_arrays([*keys, *(levels or [pd.Index(last)])])


def _short_groups(by: pd.Index | None, with_windows: np.ndarray) -> tuple[Caution, ...]:
    if by is None or not len(short := by.delete(np.unique(with_windows))):
        return ()
    words = (
        f"{len(short):,} of {len(by):,} groups ({named(map(str, short))}) have too few rows for a "
        "window, and are left out. min_rows allows shorter windows."
    )
    return (Caution(words, "no fit", ("too few rows for a window",)),)


class _Designs:
    """Step 3."""

    def __init__(self, reading: Reading, whole: EvaluatedFormula, codes: np.ndarray) -> None:
        self.reading, self.whole, self.codes = reading, whole, codes
        expressions = reading.model.expressions.values()
        # A shift by a method of pandas does not know the groups.
        crosses_groups = reading.by is not None and any(e.shifts_by_method for e in expressions)
        learns = grouping.learns_from_rows(whole.encoding, reading.table)
        self.labels, self.shareable = grouping.labels_of_table(
            reading, whole, alike=not (learns or crosses_groups)
        )
        if crosses_groups:  # Each window judges the order of its own group.
            others = tuple(own for own in self.labels.cautions if own.kind != KIND)
            self.labels = replace(self.labels, cautions=others)
        self.X, self.rounding = np.empty((len(codes), 0)), None
        if self.shareable:
            self.X, own = whole.columns()
            self.rounding = own.rounding
        self.y, given = reading.response(whole), reading.options
        weights = given.get("weights"), given.get("freq_weights", given.get("case_weights"))
        self.table_rows = Rows._make([self.X, self.y, *tree_map(np.array, weights), None])

    def _lacks_level(self, rows: np.ndarray) -> bool:
        used = rows[self.whole.complete[rows]]
        counts = (np.bincount(f.codes[used], minlength=len(f.levels)) for f in self.labels.factors)
        return not all(own.all() for own in counts)

    def own(self, number: int, rows: np.ndarray) -> Member | None:
        """None for a window that takes its rows of the table's columns."""
        if self.shareable and not self._lacks_level(rows):
            return None
        context = None
        if self.reading.model.shifts:
            context = rows_of_same_group(self.codes, rows[0])
        return grouping.own_member(self.reading, number, rows, self.shareable, context)

    def shared(self, number: int, rows: np.ndarray) -> Member:
        return Member(
            number=number,
            rows=rows,
            X=self.X[rows],
            y=self.y[rows],
            rounding=None if self.rounding is None else self.rounding[rows],
            labels=None,
        )


def _shared_packs(
    packer: Packer, designs: _Designs, spans: Spans, numbers: list[int]
) -> Iterator[Pack]:
    """Step 4."""

    def fitted(together: list[int]) -> list[Pack]:
        pack = packer.fitted([designs.shared(own, spans.rows_of(own)) for own in together])
        if pack is None:
            return []
        width = pack.rows.shape[1]
        return [without_copies(pack.fit, pack.members, width, spans, designs.table_rows)]

    k, by_key = designs.X.shape[1], defaultdict(list)
    for number in numbers:
        by_key[packer.key(spans.rows_of(number), designs.labels)].append(number)
    for alike in by_key.values():
        most = max(_PACK_ELEMENTS // (int(spans.lengths[alike].max()) * (k + 2)), 1)
        n_packs = -(-len(alike) // most)
        for part in stretches(len(alike), -(-len(alike) // n_packs)):
            yield from fitted(alike[part])


def _packs(packer: Packer, designs: _Designs, spans: Spans, min_rows: int) -> tuple[Pack, ...]:
    own_members, shared = [], []
    for number, in_use in enumerate(spans.totals(designs.whole.complete)):
        try:
            if in_use < min_rows:
                words = f"only {in_use:,} rows are in use, and min_rows is {min_rows:,}"
                raise no_fit_error("too few rows", words)
            member = designs.own(number, spans.rows_of(number))
        except ValueError as error:
            packer.failures[number] = error
            continue
        if member is None:
            shared.append(number)
        else:
            own_members.append(member)
    return (*packer.packs(own_members), *_shared_packs(packer, designs, spans, shared))


def fit_windows(reading: Reading, estimator: Callable[..., Fit], chosen: WindowOptions) -> Windows:
    grouping.refuse_bad_request(reading, estimator)
    reading, codes, by = grouping.with_group_codes(reading)
    if by is not None:
        reading = replace(reading, table=replace(reading.table, series=codes))
    whole = reading.learnt()
    designs = _Designs(reading, whole, codes)
    labels = designs.labels
    p = len(labels.columns or ()) + reading.model.intercept
    chosen = _with_default_rows(chosen, p)
    if chosen.size is not None and chosen.size <= p and not labels.factors:
        raise ValueError(f"a window needs more rows than the {p} coefficients; got {chosen.size}")

    in_sample = np.where(reading.in_sample, codes, -1)
    series = grouping.rows_of_groups(in_sample, 1 if by is None else len(by))
    spans = _spans(chosen, series, whole.complete)
    packer = Packer(labels, reading.options, estimator)
    packs = _packs(packer, designs, spans, chosen.min_rows or 0)
    if not packs:
        raise next(iter(packer.failures.values()))

    last = spans.order[spans.starts + spans.lengths - 1]
    cautions = labels.cautions + _short_groups(by, codes[last]) + reading.table.cautions
    cautions += window_cautions(reading.table, in_sample >= 0, None if by is None else codes)
    return Windows(
        packs=packs,
        index=_index(labels.rows, last, None if by is None else by[codes[last]]),
        codes=codes,
        labels=replace(labels, absorb=None, cautions=cautions),
        failures={number: no_fit(error) for number, error in sorted(packer.failures.items())},
        weighted="weights" in reading.options,
        dropped=spans.totals(grouping.dropped_rows(whole, reading.options)),
        computed_keys=grouping.computed_keys(reading),
        spans=spans,
        table_rows=designs.table_rows,
        by=by,
        words=chosen.words,
    )
