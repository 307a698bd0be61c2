"""The record of a fit with `by`, and how the values of its packs are put together.

Groups with the same columns and about as many rows are padded to one length, and fitted as one
batch: a pack. Whatever is a function of one `Result` is computed for each pack, and then laid out
in the order of the groups (`by_member`) or of the table's rows (`by_row`).
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar, cast

import numpy as np

from robust_xp._backends import LibraryArray, to_host
from robust_xp._backends.trees import tree_map
from robust_xp._common.cautions import Caution, warn_once_for_all, withholding
from robust_xp._common.labels import Labels
from robust_xp._fitting.outcome import split_per_row, with_per_row
from robust_xp._results.members import as_single_fit, at_place
from robust_xp._results.result import Result

if TYPE_CHECKING:
    import pandas as pd

Value = TypeVar("Value")
Blank = float | np.ndarray | None
"""What stands where no pack has a value. None means NaN, or for integers 0 and for flags False."""

_SPARSE_FROM = 100_000
"""Entries, in an array of coefficients by group. Fewer cost nothing, whatever share is NaN."""
_MOST_SPARSE = 2**27
"""Entries of an array that is nearly all NaN: a gigabyte."""


class Pack(NamedTuple):
    """Groups that were fitted as one batch."""

    fit: Result
    members: np.ndarray  # (B,): their positions among all the groups
    rows: np.ndarray  # (B, m): each row's position in the table, or −1 for padding
    labels: tuple[Labels | None, ...]  # Of each one's own design; None if it has the table's

    def rows_of(self, at: int) -> np.ndarray:
        """One member's, without the padding."""
        rows = self.rows[at]
        return rows[rows >= 0]


@dataclass(frozen=True, eq=False)
class Groups:
    """It has `labels`, `names`, `method` and `intercept`, as a `Result` does."""

    noun: ClassVar[str] = "group"
    """What a message calls a member."""
    overlap: ClassVar[bool] = False
    """Whether a row may be in several members."""

    packs: tuple[Pack, ...]
    index: "pd.Index"
    """The groups' labels, in sorted order."""
    codes: np.ndarray
    """Each row's position in `index`, or −1."""
    labels: Labels
    """Of the design of the whole table."""
    failures: dict[int, Caution]
    """The groups that are in no pack, by position, and why."""
    weighted: bool
    """Whether the user gave precisions. The packs cannot tell, as padding has a weight of zero."""
    dropped: np.ndarray
    """Each group's rows with missing values, which no pack counts for the `failures`."""
    computed_keys: tuple[str, ...]
    """Those of `by` that have the name of a column of the table, but not its labels."""

    @functools.cached_property
    def cache(self) -> dict[str, tuple[Caution, ...]]:
        return {}

    @property
    def keys(self) -> "pd.Index | None":
        """The groups of `by`, among which `codes` are positions."""
        return self.index

    @property
    def description(self) -> str:
        """For the summary."""
        return f"by {' and '.join(self.index.names)}"

    def group_of(self, number: int) -> int:
        """A member's position among the `keys`."""
        return number

    def row_offsets(self) -> np.ndarray | None:
        """The offset of a formula, laid out as `by_row` lays out values."""
        return self.labels.offset

    @property
    def method(self) -> str:
        return self.packs[0].fit.method

    @property
    def intercept(self) -> bool:
        return self.packs[0].fit.intercept

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """Of all the coefficients that any group has."""
        constant = self.packs[0].fit.names[: self.intercept]
        own = (name for pack in self.packs for name in pack.fit.names)
        return tuple(dict.fromkeys([*constant, *(self.labels.columns or ()), *own]))

    @functools.cached_property
    def _positions(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.names)}

    def columns(self, pack: Pack) -> list[int]:
        """The positions of its coefficients among `names`."""
        return [self._positions[name] for name in pack.fit.names]

    @functools.cached_property
    def is_sparse(self) -> bool:
        """Whether an array of all groups and all names would be large and mostly NaN."""
        own = sum(len(pack.members) * len(pack.fit.names) for pack in self.packs)
        return len(self.index) * len(self.names) > max(_SPARSE_FROM, 4 * own)

    def over_packs(self, work: Callable[[Pack], Value]) -> list[Value]:
        """What each gives. They warn once for all, and count among all the groups."""
        with withholding() as warnings:
            found = [work(pack) for pack in self.packs]
        warn_once_for_all(warnings, len(self.index))
        return found

    def over_results(self, value: Callable[[Result], Value]) -> list[Value]:
        def of_pack(pack: Pack) -> Value:
            with pack.fit.on_device():
                return value(pack.fit)

        return self.over_packs(of_pack)

    def by_member(
        self,
        values: list[LibraryArray],
        coefficient_axes: tuple[int, ...] = (),
        blank: Blank = None,
    ) -> LibraryArray:
        """(groups, ...) from each pack's (B, ...) values. It is None if they are.

        Along the `coefficient_axes`, a pack's own coefficients take their places among `names`.
        A named tuple of arrays is put together field by field.
        """
        return tree_map(lambda *own: self._by_member(own, coefficient_axes, blank), *values)

    def _by_member(
        self, values: tuple[LibraryArray, ...], coefficient_axes: tuple[int, ...], blank: Blank
    ) -> np.ndarray:
        arrays = [to_host(own) for own in values]
        inner = {
            axis: len(self.names) if axis in coefficient_axes else length
            for axis, length in enumerate(arrays[0].shape[1:], start=1)
        }
        shape = (len(self.index), *inner.values())
        if self.is_sparse and math.prod(shape) > _MOST_SPARSE:
            raise ValueError(
                f"with the {len(self.names):,} coefficients of all the groups this would hold "
                f"{math.prod(shape):,} values, nearly all NaN. Use summary().to_frame(), which has "
                "each group's own, or fit a group by itself"
            )
        whole = blanks(shape, blank, np.result_type(*arrays))
        for pack, own in zip(self.packs, arrays, strict=True):
            positions = (
                np.array(self.columns(pack), int) if axis in coefficient_axes else np.arange(length)
                for axis, length in inner.items()
            )
            whole[np.ix_(pack.members, *positions)] = own
        return whole

    def by_row(self, values: list[LibraryArray], without_group: float | None = None) -> np.ndarray:
        """(n,) from each pack's (B, m) values. The rows of groups that are in no pack are blank.

        So are the rows that have no group, unless `without_group` is the value for them.
        """
        arrays = [to_host(own) for own in values]
        whole = blanks(self.codes.shape, None, np.result_type(*arrays))
        for pack, own in zip(self.packs, arrays, strict=True):
            is_data = pack.rows >= 0
            whole[pack.rows[is_data]] = own[is_data]
        if without_group is not None:
            whole[self.codes < 0] = without_group
        return whole

    def at_stage(self, stage_of: Callable[[Result], Result | None]) -> "Groups | None":
        """The same groups at an earlier stage of their estimator, if it has that stage."""
        stages = [(pack, stage_of(pack.fit)) for pack in self.packs]
        packs = tuple(pack._replace(fit=stage) for pack, stage in stages if stage is not None)
        return replace(self, packs=packs) if packs else None

    def alone(self, pack: Pack, at: int) -> Result:
        """One member as a single fit. Its arrays are views of the pack's."""
        fit = pack.fit
        rows = pack.rows_of(at)
        labels = pack.labels[at] or replace(self.labels.of_rows(rows), cautions=())
        labels = replace(
            labels,
            rows=rows if self.labels.rows is None else self.labels.rows[rows],
            absorbed=fit.labels.absorbed,
            absorb=None,
            table=None,
            sample=self.labels.sample,
        )
        data = fit.data if self.weighted else fit.data._replace(weights=None)
        outcome, data, given = at_place((fit.outcome, data, fit.given), (at,))
        outcome, per_row = split_per_row(outcome)
        data, per_row = tree_map(lambda array: array[: len(rows), ...], (data, per_row))
        record, outcome = replace(fit.record, labels=labels), with_per_row(outcome, per_row)
        return replace(fit, record=record, outcome=outcome, data=data, given=given)

    def _table_of(self, rows: np.ndarray) -> Any:
        """None if there is none, or if the formula's lags have reached beyond these rows."""
        from robust_xp._tables.table import as_table  # It loads pandas.

        table, encoding = as_table(self.labels.table), cast(Any, self.labels.encode)
        if table is None:
            return None
        if encoding.model.shifts and len(rows) < len(rows_of_same_group(self.codes, rows[0])):
            return None
        return table.take(rows)

    def member(self, number: int) -> Result:
        """The group at this position of the `index`, as a fit of its own."""
        for pack in self.packs:
            for at in np.flatnonzero(pack.members == number):
                fit = self.alone(pack, int(at))
                labels = replace(fit.labels, table=self._table_of(pack.rows_of(int(at))))
                with fit.on_device():
                    return as_single_fit(fit, labels)
        raise ValueError(f"{self.noun} {self.index[number]} has {self.failures[number]}")


def rows_of_same_group(codes: np.ndarray, row: int) -> np.ndarray:
    """All the rows that a lag on this row could reach."""
    return np.flatnonzero(codes == codes[row])


def blanks(shape: tuple[int, ...], blank: Blank, dtype: np.dtype) -> np.ndarray:
    if blank is None:
        blank = np.nan if dtype.kind == "f" else 0
    return np.full(shape, blank, dtype)
