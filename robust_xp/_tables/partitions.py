"""Dask frames and series as lazy arrays, all taken from one evaluation of each partition.

Dask computes two selections from one frame apart, and after a shuffle their rows then differ.
"""

import functools
import math
import uuid
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd
from dask.highlevelgraph import HighLevelGraph

from robust_xp._backends.dask_backend import shuffles_in
from robust_xp._common.labels import SHUFFLED
from robust_xp._tables.table import different_indexes, different_lengths

Parts = dict[str, Any]
"""One partition of each table, by its argument's name."""


class _IndexChecksum(NamedTuple):
    """Of consecutive labels of an index, so that indexes with other partitions can be compared."""

    length: int
    hash_sum: int
    weighted_hash_sum: int
    """Each label's hash times its position, so that it depends on their order."""
    determines_order: bool
    """Whether the index is named, sorted and unique."""

    @classmethod
    def of(cls, index: pd.Index, hashed: bool = True) -> "_IndexChecksum":
        hashes = pd.util.hash_pandas_object(index if hashed else index[:0]).to_numpy()
        ordered = index.name is not None and index.is_monotonic_increasing and index.is_unique
        return cls(
            length=len(index),
            hash_sum=int(hashes.sum()),
            weighted_hash_sum=int(hashes @ np.arange(len(hashes), dtype=np.uint64)),
            determines_order=ordered,
        )

    def followed_by(self, other: "_IndexChecksum") -> "_IndexChecksum":
        weighted = self.weighted_hash_sum + other.weighted_hash_sum + self.length * other.hash_sum
        return _IndexChecksum(
            length=self.length + other.length,
            hash_sum=(self.hash_sum + other.hash_sum) % 2**64,
            weighted_hash_sum=weighted % 2**64,
            determines_order=self.determines_order and other.determines_order,
        )

    def has_labels_of(self, other: "_IndexChecksum") -> bool:
        return self.hash_sum == other.hash_sum and self.weighted_hash_sum == other.weighted_hash_sum


def _boxed(*parts: Any, names: tuple[str, ...]) -> pd.Series:
    return pd.Series([dict(zip(names, parts, strict=True))])


def _opened(box: pd.Series, by_content: bool) -> Parts:
    parts = box.iloc[0]
    if not by_content:
        return parts
    # An order by the values is the same in every pass. An index without a name may only count.
    hashes = [
        pd.util.hash_pandas_object(part, index=part.index.name is not None).to_numpy()
        for part in parts.values()
    ]
    order = np.lexsort(hashes)
    return {name: part.iloc[order] for name, part in parts.items()}


def _surveyed(look: Callable[[Parts], Any] | None, hashed: bool, box: pd.Series) -> tuple:
    parts = box.iloc[0]
    indexes = {name: _IndexChecksum.of(part.index, hashed) for name, part in parts.items()}
    return indexes, None if look is None else look(parts)


def _converted(name: str, convert: Callable[[Any], Any], parts: Parts) -> np.ndarray:
    return convert(parts[name])


def _together(tables: Mapping[str, Any]) -> list[Any]:
    first, *others = tables.values()
    boxes = first.map_partitions(
        _boxed,
        *others,
        names=tuple(tables),
        meta=pd.Series(dtype=object),
        align_dataframes=False,
        enforce_metadata=False,
    )
    parts = boxes.to_delayed()
    # Optimised, each selection may get a shuffle of its own.
    return boxes.to_delayed(optimize_graph=False) if others and shuffles_in(parts[0]) else parts


class Partitions:
    """Until `survey` has run, arrays have an unknown number of rows."""

    def __init__(self, tables: Mapping[str, Any]) -> None:
        alike: dict[int, dict[str, Any]] = {}
        for name, table in tables.items():
            alike.setdefault(table.npartitions, {})[name] = table
        self._groups = [(tuple(group), _together(group)) for group in alike.values()]
        # Dask may have joined small partitions.
        self._lengths = {
            n: (math.nan,) * len(boxes) for names, boxes in self._groups for n in names
        }
        self._tables = tables
        self._key = uuid.uuid4().hex
        self.shuffled = any(shuffles_in(boxes[0]) for _, boxes in self._groups)
        """Whether the order of rows is left to chance."""

    def count(self, name: str) -> int:
        return len(self._lengths[name])

    def empty(self, name: str) -> Any:
        """A partition without rows."""
        return self._tables[name]._meta

    def survey(
        self, others: Mapping[str, Any], look: Callable[[Parts], Any] | None = None
    ) -> list[Any]:
        """One pass. It counts the rows, and returns what `look` sees in the first table's parts.

        It checks that the rows belong together, and with those of the `others` that are not Dask's.
        """
        indexes = {
            name: _IndexChecksum.of(value.index)
            for name, value in others.items()
            if isinstance(value, pd.Series | pd.DataFrame)
        }
        hashed = len(indexes) + len(self._lengths) > 1
        tasks = [
            list(
                map(dask.delayed(functools.partial(_surveyed, None if j else look, hashed)), boxes)
            )
            for j, (_, boxes) in enumerate(self._groups)
        ]
        (found,) = dask.compute(tasks)
        ordered = True
        for (names, _), results in zip(self._groups, found, strict=True):
            for name in names:
                stretches = [result[0][name] for result in results]
                self._lengths[name] = tuple(stretch.length for stretch in stretches)
                indexes[name] = functools.reduce(_IndexChecksum.followed_by, stretches)
                ordered = ordered and indexes[name].determines_order
        self.shuffled = self.shuffled and not ordered
        if self.shuffled and (others or len(self._groups) > 1):
            raise ValueError(f"take all the arguments from one frame: {SHUFFLED}")
        (first, index), *rest = indexes.items()
        for name, other in rest:
            if other.length != index.length:
                raise different_lengths(first, index.length, name, other.length)
            if not other.has_labels_of(index):
                raise different_indexes(first, name, lazy=True)
        return [result[1] for result in found[0]]

    def array(
        self, name: str, convert: Callable[[Any], Any], dtype: Any, width: int | None = None
    ) -> da.Array:
        """`convert` of each partition of one table: a column, or `width` of them."""
        number, boxes = next((j, b) for j, (names, b) in enumerate(self._groups) if name in names)
        opened, key = f"rows-{self._key}{number}", f"columns-{uuid.uuid4().hex}"
        rest, chunks = ((), ()) if width is None else ((0,), ((width,),))
        unbox = functools.partial(_opened, by_content=self.shuffled)
        read = functools.partial(_converted, name, convert)
        layer: dict[Any, Any] = {(opened, j): (unbox, box.key) for j, box in enumerate(boxes)}
        layer |= {(key, j, *rest): (read, (opened, j)) for j in range(len(boxes))}
        graph = HighLevelGraph.from_collections(key, layer, dependencies=boxes[:1])
        meta = np.empty((0, *rest), dtype)
        return da.Array(graph, key, (self._lengths[name], *chunks), meta=meta)


def for_prediction(table: Any) -> Partitions:
    """New rows are not read before they are needed, unless to see whether they have an order."""
    partitions = Partitions({"X": table})
    if partitions.shuffled:
        partitions.survey({})
    return partitions
