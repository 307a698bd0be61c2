"""Values that arrive on the host: lists, masked arrays, memory maps and labels."""

import mmap
from typing import Any

import numpy as np

from robust_xp._backends.trees import Array


def is_masked(value: Any) -> bool:
    return isinstance(value, np.ma.MaskedArray)


def plain_array(value: Any) -> Array:
    """A base-class NumPy array; masked entries and None become NaN.

    Raises ValueError for ragged lists. Text and other objects are left for the caller to refuse.
    """
    if isinstance(value, list | tuple) and any(map(is_masked, value)):
        value = np.ma.asarray(value)
    if is_masked(value):
        if value.dtype.kind not in "biufO" or not np.ma.is_masked(value):
            return plain_array(np.ma.getdata(value))
        kind = value.dtype if value.dtype.kind in "fO" else np.float64
        value = value.astype(kind).filled(np.nan)
    array = np.asarray(value)
    if array.dtype == object and not any(isinstance(v, str | bytes | complex) for v in array.flat):
        try:
            return array.astype(np.float64)
        except (TypeError, ValueError):
            return array
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def is_on_disk(array: Any) -> bool:
    """Whether `array` is, or is a view of, a memory map."""
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def label_codes(labels: Any) -> tuple[Array, int]:
    """Number the distinct labels from zero; a missing one gets −1."""
    import pandas as pd

    if is_masked(labels):
        labels = labels.astype(object).filled(np.nan)
    labels = np.asarray(labels, dtype=object if isinstance(labels, list | tuple) else None)
    codes, distinct = pd.factorize(labels.ravel())
    return codes.reshape(labels.shape), len(distinct)


def distinct_labels(labels: Any) -> tuple[Array, bool]:
    """In sorted order, and whether any label is missing."""
    import pandas as pd

    codes, distinct = pd.factorize(labels, sort=True)
    return distinct, bool((codes < 0).any())


def positions_among(distinct: Array, labels: Any) -> Array:
    """−1 for a missing label."""
    import pandas as pd

    return pd.Index(distinct).get_indexer(labels)
