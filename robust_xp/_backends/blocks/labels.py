"""Labels that arrive a block at a time, as numbers."""

from dataclasses import replace
from typing import Any

import numpy as np

from robust_xp._backends import host
from robust_xp._backends.blocks.array import BlockArray
from robust_xp._backends.blocks.spool import spooled
from robust_xp._common.table_lock import locked


class Numbering:
    """Numbers the distinct labels from zero, in the order in which they first come."""

    def __init__(self) -> None:
        self._known: list[Any] = []
        """Pandas indexes, each under half as long as the one before. One alone would build its
        hash table anew for every block that has a new label."""

    def __len__(self) -> int:
        return sum(map(len, self._known))

    @property
    @locked
    def labels(self) -> Any:
        """As a pandas index, in the order of their numbers."""
        import pandas as pd

        if len(self._known) > 1:
            self._known = [self._known[0].append(self._known[1:])]
        return self._known[0] if self._known else pd.Index([])

    @locked
    def of_distinct(self, labels: Any) -> np.ndarray:
        """The numbers of those in an index; and then −1, so that a code of −1 stays so."""
        # A gap makes floats of one block's whole numbers, and intervals refuse to be searched.
        is_plain = labels.dtype.kind in "biufmM" or labels.inferred_type == "string"
        labels = host.whole_if_possible(labels if is_plain else labels.astype(object))
        numbers, count = np.full(len(labels) + 1, -1), 0
        for known in self._known:
            places = known.get_indexer(labels)
            numbers[:-1] = np.where(places >= 0, count + places, numbers[:-1])
            count += len(known)
        if len(new := np.flatnonzero(numbers[:-1] < 0)):
            numbers[new], added = count + np.arange(len(new)), labels[new]
            while self._known and len(self._known[-1]) <= 2 * len(added):
                added = self._known.pop().append(added)
            self._known.append(added)
        return numbers

    @locked
    def of(self, labels: Any) -> np.ndarray:
        """Each row's number, or −1 for a missing label."""
        import pandas as pd

        codes, distinct = pd.factorize(pd.Series(labels, copy=False))
        is_category = distinct.dtype == "category"
        return self.of_distinct(distinct.categories[distinct.codes] if is_category else distinct)[
            codes
        ]


def spooled_codes(labels: BlockArray) -> tuple[BlockArray, int]:
    """As `host.label_codes`."""
    numbering = Numbering()
    codes = replace(
        labels, read=lambda rows: numbering.of(labels.read(rows)), dtype=np.dtype(np.int64)
    )
    codes = spooled(codes)
    if labels.dtype.kind == "f":
        host.warn_of_rounded_labels(numbering.labels.to_numpy(labels.dtype))
    return codes, len(numbering)
