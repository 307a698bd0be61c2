"""The record of a fit with `window`: groups that overlap, and so do not hold their rows.

A window is a start and a length in one list of the table's rows. A pack of windows that have the
table's columns gathers its X, y and weights from the table's when they are read. Only a window with
a design of its own, such as one that learns its own knots, keeps a copy.

Shapes: W windows, B of them in a pack, m rows of a pack's members, n rows of the table.
"""

import functools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from robust_xp._backends import BlockArray, LibraryArray, to_host
from robust_xp._backends.trees import tree_map
from robust_xp._common.table_lock import TABLE_LOCK
from robust_xp._fitting.outcome import split_per_row
from robust_xp._groups.groups import Groups, Pack, blanks
from robust_xp._options.case_weights import normalised
from robust_xp._results.result import Result
from robust_xp._rows.source import Rows

if TYPE_CHECKING:
    import pandas as pd


class Spans(NamedTuple):
    """Which rows of the table each window has."""

    order: np.ndarray  # The positions of the rows that windows run over, group after group
    starts: np.ndarray  # (W,): places in `order`
    lengths: np.ndarray  # (W,)

    def rows_of(self, number: int) -> np.ndarray:
        return self.order[self.starts[number] : self.starts[number] + self.lengths[number]]

    def totals(self, flags: np.ndarray) -> np.ndarray:
        """(W,): how many of each window's rows are flagged."""
        running = np.concatenate([[0], np.cumsum(flags[self.order])])
        return running[self.starts + self.lengths] - running[self.starts]

    def padded(self, numbers: Any, width: int) -> np.ndarray:
        """(B, width) positions, with −1 after a window's end."""
        steps = np.arange(width)
        rows = self.order.take(self.starts[numbers, None] + steps, mode="clip")
        return np.where(steps < self.lengths[numbers, None], rows, -1)


def _gathered(values: LibraryArray, rows: np.ndarray) -> LibraryArray:
    """Zero on padding."""
    found = values[rows]
    found[rows < 0] = 0
    return found


def without_copies(
    fit: Result, members: np.ndarray, width: int, spans: Spans, table_rows: Rows
) -> Pack:
    """A pack whose rows are gathered when read. Of the fit's `data`, only the clusters are kept."""
    has_weights, layout, drop = fit.data.weights is not None, fit.plan.layout, fit.plan.drop

    def field(name: str, rows: np.ndarray) -> LibraryArray:
        if (values := getattr(table_rows, name)) is not None:
            return _gathered(values, rows)
        return (rows >= 0).astype(np.float64) if name == "weights" and has_weights else None

    def read(name: str | None, which: Any) -> LibraryArray:
        rows = spans.padded(members[which], width)
        if name == "counts" and layout.case_weights:
            data = Rows._make(field(own, rows) for own in Rows._fields)
            with np.errstate(all="ignore"):
                return normalised(data, data.y, drop).counts
        return rows if name is None else field(name, rows)

    def lazy(name: str | None) -> Any:
        if (first := read(name, slice(0, 1))) is None:
            return None
        shape = (len(members), *first.shape[1:])
        return BlockArray(read=functools.partial(read, name), own_shape=shape, dtype=first.dtype)

    data = Rows._make(map(lazy, Rows._fields))._replace(extra=fit.data.extra)
    record, (outcome, _) = replace(fit.record, fingerprint=None), split_per_row(fit.outcome)
    return Pack(
        fit=replace(fit, record=record, outcome=outcome, data=data),
        members=members,
        rows=lazy(None),
        labels=(None,) * len(members),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Windows(Groups):
    """Its `index` labels each window by its last row, and its `codes` are the groups of `by`."""

    noun = "window"
    overlap = True

    spans: Spans
    table_rows: Rows
    """X, y and the weights, each with the n rows of the table."""
    by: "pd.Index | None"
    words: str
    """What kind of windows they are, for the summary."""

    @property
    def keys(self) -> "pd.Index | None":
        return self.by

    @property
    def description(self) -> str:
        return self.words + ("" if self.by is None else f", by {' and '.join(self.by.names)}")

    def group_of(self, number: int) -> int:
        return int(self.codes[self.spans.rows_of(number)[0]])

    @functools.cached_property
    def longest(self) -> int:
        return int(self.spans.lengths.max())

    def by_row(self, values: list[LibraryArray], without_group: float | None = None) -> np.ndarray:
        """(W, longest): each window's own rows, from its first on. What is left over is blank."""
        arrays = [to_host(own)[:, : self.longest] for own in values]
        whole = blanks((len(self.index), self.longest), without_group, np.result_type(*arrays))
        for pack, own in zip(self.packs, arrays, strict=True):
            members, places = np.nonzero(np.asarray(pack.rows)[:, : self.longest] >= 0)
            whole[pack.members[members], places] = own[members, places]
        return whole

    def long_frame(self, columns: dict[Any, np.ndarray]) -> "pd.DataFrame":
        """From values `by_row`: a row for each row of each window, labelled by both."""
        import pandas as pd

        rows = self.spans.padded(slice(None), self.longest)
        is_data = rows >= 0
        members, rows = np.nonzero(is_data)[0], rows[is_data]
        outer = self.index.set_names([*self.index.names[:-1], self.noun])[members]
        inner = pd.Index(rows) if self.labels.rows is None else self.labels.rows[rows]
        levels = [outer.get_level_values(at) for at in range(outer.nlevels)]
        levels += [
            inner.get_level_values(at)
            for at, name in enumerate(inner.names)
            if name is None or name not in outer.names
        ]
        with TABLE_LOCK:
            index = pd.MultiIndex.from_arrays(levels)
        return pd.DataFrame({name: own[is_data] for name, own in columns.items()}, index)

    def row_offsets(self) -> np.ndarray | None:
        def of_pack(pack: Pack) -> np.ndarray:
            offsets = _gathered(table, np.asarray(pack.rows))
            for at, own in enumerate(pack.labels):
                if own is not None and own.offset is not None:
                    offsets[at, : len(own.offset)] = own.offset
            return offsets

        table = self.labels.offset
        return None if table is None else self.by_row(list(map(of_pack, self.packs)))


def shares_rows(pack: Pack) -> bool:
    return isinstance(pack.rows, BlockArray)


def with_rows_left_out(pack: Pack) -> Result:
    """For storing a pack that `shares_rows`. `without_copies` gives it its rows again."""
    data = tree_map(lambda own: own[:0], pack.fit.data._replace(extra=None))
    return replace(pack.fit, data=data._replace(extra=pack.fit.data.extra))
