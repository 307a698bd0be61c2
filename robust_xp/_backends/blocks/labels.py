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
        self.numbers: dict[Any, int] = {}

    def __len__(self) -> int:
        return len(self.numbers)

    def of_distinct(self, labels: list[Any]) -> np.ndarray:
        """Their numbers, and then −1, so that a code of −1 for a missing label stays so."""
        known = self.numbers
        return np.array([*(known.setdefault(label, len(known)) for label in labels), -1])

    @locked
    def of(self, labels: Any) -> np.ndarray:
        """Each row's number, or −1 for a missing label."""
        import pandas as pd

        codes, distinct = pd.factorize(labels)
        return self.of_distinct(distinct.tolist())[codes]


def spooled_codes(labels: BlockArray) -> tuple[BlockArray, int]:
    """As `host.label_codes`."""
    numbering = Numbering()
    codes = replace(
        labels, read=lambda rows: numbering.of(labels.read(rows)), dtype=np.dtype(np.int64)
    )
    codes = spooled(codes)
    if labels.dtype.kind == "f":
        host.warn_of_rounded_labels(np.fromiter(numbering.numbers, labels.dtype))
    return codes, len(numbering)
