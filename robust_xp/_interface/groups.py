"""The record of a fit by groups: its stacks, and how their results come together."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from robust_xp._backends import to_host
from robust_xp._backends.trees import tree_map
from robust_xp._common.cautions import warn_once_for_all, withholding
from robust_xp._common.labels import Labels
from robust_xp._results.result import Result

_SPARSE_FROM = 100_000
"""Entries, in an array of coefficients by group. Fewer cost nothing, whatever share is NaN."""
_MOST_SPARSE = 2**27
"""A gigabyte."""


class Pack(NamedTuple):
    """Groups that were fitted as one batch."""

    fit: Result
    members: np.ndarray  # (B,): their numbers
    rows: np.ndarray  # (B, m): each row's place in the table, or −1 for padding
    labels: tuple[Labels | None, ...]  # Of each one's own design, if it has one


@dataclass(frozen=True, eq=False)
class Groups:
    packs: tuple[Pack, ...]
    index: Any
    """The groups' labels, in sorted order."""
    codes: np.ndarray
    """Each row's group, or −1."""
    labels: Labels
    """Of the design of the whole table."""
    failures: tuple[tuple[int, str], ...]
    """The groups that are in no pack, and why: as a `Caution`, or in a stored fit as bare text."""
    weighted: bool
    """Whether the user gave precisions; padding has them too."""
    dropped: Any = 0
    """For the groups that are in no pack, their rows with missing values."""
    computed_keys: tuple[str, ...] = ()
    """Those of `by` that have the name of a column of the table, but not its labels."""

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        first = self.packs[0].fit
        constant = first.names[: first.intercept]
        own = (name for pack in self.packs for name in pack.fit.names)
        return tuple(dict.fromkeys([*constant, *(self.labels.columns or ()), *own]))

    @functools.cached_property
    def _places(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.names)}

    @functools.cached_property
    def is_sparse(self) -> bool:
        """Whether an array of all groups and all names would be large and mostly NaN."""
        own = sum(len(pack.members) * len(pack.fit.names) for pack in self.packs)
        return len(self.index) * len(self.names) > max(_SPARSE_FROM, 4 * own)

    def columns(self, pack: Pack) -> list[int]:
        return [self._places[name] for name in pack.fit.names]

    def gathered(self, values: list[Any], blank: Any = np.nan, axes: tuple[int, ...] = ()) -> Any:
        """One array from each pack's (B, ...) values, whose `axes` are those of coefficients."""
        if values[0] is None:
            return None
        values = [to_host(own) for own in values]
        shape = [len(self.names) if j in axes else n for j, n in enumerate(values[0].shape)]
        if self.is_sparse and (size := len(self.index) * math.prod(shape[1:])) > _MOST_SPARSE:
            raise ValueError(
                f"with the {len(self.names):,} coefficients of all the groups this would hold "
                f"{size:,} values, nearly all NaN. Use summary().to_frame(), which has each "
                "group's own, or fit a group by itself"
            )
        whole = np.full((len(self.index), *shape[1:]), blank, np.result_type(*values))
        for pack, own in zip(self.packs, values, strict=True):
            places: list[Any] = [
                self.columns(pack) if j in axes else range(n) for j, n in enumerate(shape)
            ]
            whole[np.ix_(pack.members, *places[1:])] = own
        return whole

    def in_table_order(self, values: list[Any], blank: Any = np.nan) -> Any:
        values = [to_host(own) for own in values]
        whole = np.full(len(self.codes), blank, np.result_type(*values))
        for pack, own in zip(self.packs, values, strict=True):
            whole[pack.rows[pack.rows >= 0]] = own[pack.rows >= 0]
        return whole

    def over_packs(self, work: Callable[[Pack], Any]) -> list[Any]:
        """What each gives. They warn once for all, and count among all the groups."""
        with withholding() as warnings:
            found = [work(pack) for pack in self.packs]
        warn_once_for_all(warnings, len(self.index))
        return found

    def alone(self, pack: Pack, at: int) -> Result:
        """One member as a single fit, though with its padding."""
        fit, rows = pack.fit, pack.rows[at][pack.rows[at] >= 0]
        if (labels := pack.labels[at]) is None:
            factors = tuple(f._replace(codes=f.codes[rows]) for f in self.labels.factors)
            labels = replace(self.labels, factors=factors, cautions=())
        row_labels = rows if self.labels.rows is None else self.labels.rows[rows]
        labels = replace(labels, rows=row_labels, absorbed=fit.labels.absorbed, absorb=None)
        outcome, data, given = tree_map(
            lambda a: a[min(at, a.shape[0] - 1), ...], (fit.outcome, fit.data, fit.given)
        )
        data = data if self.weighted else data._replace(weights=None)
        return replace(
            fit, record=replace(fit.record, labels=labels), outcome=outcome, data=data, given=given
        )
