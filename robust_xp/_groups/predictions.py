"""The predictions of a fit with `by`: each new row goes to the fit of its own group."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from robust_xp._backends import LibraryArray, to_host
from robust_xp._backends.host import matching
from robust_xp._common.labels import Labelled, Labels
from robust_xp._common.options import UNSEEN_ADVICE
from robust_xp._common.types import Values
from robust_xp._formula.absorbed import crossed
from robust_xp._formula.encoding import Encoding
from robust_xp._groups.groups import Groups, Pack
from robust_xp._results.result import Result
from robust_xp._rows.arguments import numeric
from robust_xp._tables.table import Table, Use, listed, table_in_memory

Predict = Callable[[Result, Labelled, LibraryArray], LibraryArray]
"""From one group's fit, its new rows and their weights: a value or an interval for each row."""


class NewRows(NamedTuple):
    """A table, and which of its rows each group's fit is for."""

    groups: Groups
    table: Table
    of_group: dict[int, np.ndarray] | None
    """By the position of the group. None if the table does not say, and all are for every fit."""

    @classmethod
    def of(cls, groups: Groups, X: Values | Table, strict: bool) -> "NewRows":
        table = table_in_memory(X, "a fit with by or window predicts from")
        if (of_group := _rows_of_groups(groups, table, strict)) is not None:
            series = np.full(table.n_rows, -1)
            for number, rows in of_group.items():
                series[rows] = number
            table = replace(table, series=series)
        return cls(groups=groups, table=table, of_group=of_group)

    def rows_for(self, number: int) -> np.ndarray | None:
        if self.of_group is None:
            return np.arange(self.table.n_rows)
        return self.of_group.get(self.groups.group_of(number))

    def by_member(
        self, work: Callable[[Pack, int, np.ndarray], LibraryArray], last_axes: tuple[int, ...] = ()
    ) -> np.ndarray:
        """`work` gets a pack, a member's place in it, and its rows.

        The result is (m, *last_axes) if each row has one fit, and else (members, m, *last_axes).
        """
        groups, m = self.groups, self.table.n_rows
        has_one_fit = self.of_group is not None and not groups.overlap
        shape = (m,) if has_one_fit else (len(groups.index), m)
        dtype = np.result_type(*(to_host(pack.fit.stage.scale) for pack in groups.packs))
        found = np.full((*shape, *last_axes), np.nan, dtype)

        def fill_in(pack: Pack) -> None:
            for at, number in enumerate(pack.members):
                if (rows := self.rows_for(number)) is None:
                    continue
                try:
                    found[rows if has_one_fit else (number, rows)] = to_host(work(pack, at, rows))
                except ValueError as error:
                    raise ValueError(f"in {groups.noun} {groups.index[number]}: {error}") from error

        groups.over_packs(fill_in)
        return found


def group_predictions(
    groups: Groups,
    X: Values,
    predict: Predict,
    *,
    strict: bool,
    weights: Values | float | None = None,
    last_axes: tuple[int, ...] = (),
) -> np.ndarray:
    """Laid out by `NewRows.by_member`.

    Unless `strict`, a row of a group or a level that the fit has not seen is NaN.
    """
    precisions: LibraryArray = None if weights is None else numeric("weights", weights)
    new = NewRows.of(groups, X, strict)
    weights_vary = np.size(precisions) > 1
    if weights_vary and np.shape(precisions) != (new.table.n_rows,):
        raise ValueError("weights must be one number, or one for each of the new rows")
    encoded = _encoder(groups, new.table, strict)

    def of_member(pack: Pack, at: int, rows: np.ndarray) -> LibraryArray:
        own_weights = precisions[rows] if weights_vary else precisions
        return predict(groups.alone(pack, at), encoded(pack.labels[at], rows), own_weights)

    return new.by_member(of_member, last_axes)


def _rows_of_groups(groups: Groups, table: Table, strict: bool) -> dict[int, np.ndarray] | None:
    index = groups.keys
    if index is None or not any(map(table.find, index.names)):
        return None
    if computed := list(filter(table.find, groups.computed_keys)):
        raise ValueError(
            f"the groups were given as labels that have the name of the column {computed[0]}, "
            "but other values. Put them in a column of their own, and name that as by="
        )
    codes, labels = crossed(index.names, [table.column(n, Use.LABELS) for n in index.names])
    positions = matching(index.to_flat_index(), labels.to_flat_index())
    if strict and (positions < 0).any():
        raise ValueError(f"the fit has no group {listed(labels[positions < 0])}. {UNSEEN_ADVICE}")
    rows_of_code = pd.Series(codes).groupby(codes).indices
    known = np.flatnonzero(positions >= 0)
    return {int(positions[code]): rows_of_code[code] for code in known if code in rows_of_code}


def _encoding(labels: Labels) -> Encoding:
    assert isinstance(labels.encode, Encoding)  # Only a formula's fit has groups.
    return labels.encode


def _encoder(
    groups: Groups, table: Table, strict: bool
) -> Callable[[Labels | None, np.ndarray], Labelled]:
    """A function that encodes some rows by a group's own design, or for None by the table's.

    If `strict`, a level that no group has is refused here. One that only some groups lack gives NaN
    in those.
    """
    encoding = _encoding(groups.labels)
    whole = None
    if any(own is None for pack in groups.packs for own in pack.labels):
        whole = encoding(table, strict)
    elif strict and not encoding.not_row_wise:
        encoding.refuse_unseen_levels(table)

    def encoded(own: Labels | None, rows: np.ndarray) -> Labelled:
        if own is not None:
            return _encoding(own)(table.take(rows), strict=False)
        assert whole is not None
        offset = None if whole.labels.offset is None else whole.labels.offset[rows]
        return Labelled(values=whole.values[rows], labels=Labels(offset=offset))

    return encoded
