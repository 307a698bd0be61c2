"""Dask frames and series as lazy arrays, all taken from one evaluation of each partition.

Dask would compute X and y separately, even from one frame, and after a shuffle their rows would
then be in different orders. So the matching partitions of all tables are bundled into one task,
from which every array is taken.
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

from robust_xp._backends.dask.backend import shuffles_in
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


def _bundle(*parts: Any, names: tuple[str, ...]) -> pd.Series:
    """A series of one element, since `map_partitions` must return something of pandas."""
    return pd.Series([dict(zip(names, parts, strict=True))])


def _unbundle(bundle: pd.Series, by_content: bool) -> Parts:
    parts = bundle.iloc[0]
    if not by_content:
        return parts
    # Sorted by a hash of their values, shuffled rows are in the same order in every pass. An index
    # without a name is left out, since it may only number the rows as they arrive.
    hashes = [
        pd.util.hash_pandas_object(part, index=part.index.name is not None).to_numpy()
        for part in parts.values()
    ]
    order = np.lexsort(hashes)
    return {name: part.iloc[order] for name, part in parts.items()}


def _surveyed(inspect: Callable[[Parts], Any] | None, hashed: bool, bundle: pd.Series) -> tuple:
    parts = bundle.iloc[0]
    indexes = {name: _IndexChecksum.of(part.index, hashed) for name, part in parts.items()}
    return indexes, None if inspect is None else inspect(parts)


def _converted(name: str, convert: Callable[[Any], Any], parts: Parts) -> np.ndarray:
    return convert(parts[name])


def _bundled_partitions(tables: Mapping[str, Any]) -> list[Any]:
    first, *others = tables.values()
    bundles = first.map_partitions(
        _bundle,
        *others,
        names=tuple(tables),
        meta=pd.Series(dtype=object),
        align_dataframes=False,
        enforce_metadata=False,
    )
    parts = bundles.to_delayed()
    # Dask's optimiser may give each table a shuffle of its own, and so another order of rows.
    return bundles.to_delayed(optimize_graph=False) if others and shuffles_in(parts[0]) else parts


class Partitions:
    """The partitions of some Dask tables. Their lengths are unknown until `survey` has run."""

    def __init__(self, tables: Mapping[str, Any]) -> None:
        by_partition_count: dict[int, dict[str, Any]] = {}
        for name, table in tables.items():
            by_partition_count.setdefault(table.npartitions, {})[name] = table
        self._groups = [
            (tuple(group), _bundled_partitions(group)) for group in by_partition_count.values()
        ]
        # Dask may have joined small partitions.
        self._lengths = {
            n: (math.nan,) * len(bundles) for names, bundles in self._groups for n in names
        }
        self._tables = tables
        self._key = uuid.uuid4().hex
        self.shuffled = any(shuffles_in(bundles[0]) for _, bundles in self._groups)
        """Whether the rows may come in another order each time that they are computed."""

    def count(self, name: str) -> int:
        return len(self._lengths[name])

    def empty(self, name: str) -> Any:
        """A partition without rows."""
        return self._tables[name]._meta

    def survey(
        self, others: Mapping[str, Any], inspect: Callable[[Parts], Any] | None = None
    ) -> list[Any]:
        """Count the rows in one pass, and return `inspect` of each partition of the first table.

        Raises unless all tables, and the `others` that are in memory, have the same index.
        """
        indexes = {
            name: _IndexChecksum.of(value.index)
            for name, value in others.items()
            if isinstance(value, pd.Series | pd.DataFrame)
        }
        hashed = len(indexes) + len(self._lengths) > 1
        tasks = [
            list(
                map(
                    dask.delayed(functools.partial(_surveyed, None if j else inspect, hashed)),
                    bundles,
                )
            )
            for j, (_, bundles) in enumerate(self._groups)
        ]
        (found,) = dask.compute(tasks)
        ordered = True
        for (names, _), results in zip(self._groups, found, strict=True):
            for name in names:
                checksums = [result[0][name] for result in results]
                self._lengths[name] = tuple(checksum.length for checksum in checksums)
                indexes[name] = functools.reduce(_IndexChecksum.followed_by, checksums)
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
        number, bundles = next((j, b) for j, (names, b) in enumerate(self._groups) if name in names)
        unbundled, key = f"rows-{self._key}{number}", f"columns-{uuid.uuid4().hex}"
        rest, chunks = ((), ()) if width is None else ((0,), ((width,),))
        unbundle = functools.partial(_unbundle, by_content=self.shuffled)
        read = functools.partial(_converted, name, convert)
        layer: dict[Any, Any] = {
            (unbundled, j): (unbundle, bundle.key) for j, bundle in enumerate(bundles)
        }
        layer |= {(key, j, *rest): (read, (unbundled, j)) for j in range(len(bundles))}
        graph = HighLevelGraph.from_collections(key, layer, dependencies=bundles[:1])
        meta = np.empty((0, *rest), dtype)
        return da.Array(graph, key, (self._lengths[name], *chunks), meta=meta)


def for_prediction(table: Any) -> Partitions:
    """New rows are read now only if they are shuffled, to see whether their index sorts them."""
    partitions = Partitions({"X": table})
    if partitions.shuffled:
        partitions.survey({})
    return partitions
