"""Values that arrive on the host: lists, masked arrays, memory maps and labels."""

import mmap
from typing import Any

import numpy as np

from robust_xp._backends.array import LibraryArray
from robust_xp._common.cautions import warn
from robust_xp._common.table_lock import locked


def is_masked(value: Any) -> bool:
    return isinstance(value, np.ma.MaskedArray)


def settled_seed(seed: Any) -> Any:
    """NumPy's seeds as whole numbers, and others as they are. A generator moves on each time."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**64, dtype=np.uint64))
    if isinstance(seed, np.random.SeedSequence):
        return int(seed.generate_state(1, np.uint64)[0])
    return seed


def plain_array(value: Any) -> LibraryArray:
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


def unmasked(value: Any) -> Any:
    """A masked array with NaN for its masked entries. Anything else stays as and where it is."""
    return plain_array(value) if is_masked(value) else value


def is_on_disk(array: Any) -> bool:
    """Whether `array` is, or is a view of, a memory map."""
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


@locked
def label_codes(labels: Any) -> tuple[LibraryArray, int]:
    """Number the distinct labels from zero; a missing one gets −1."""
    import pandas as pd

    labels = _label_array(labels)
    codes, distinct = pd.factorize(labels if labels.ndim == 1 else labels.ravel())
    warn_of_rounded_labels(distinct)
    return codes.reshape(labels.shape), len(distinct)


def warn_of_rounded_labels(labels: Any) -> None:
    """Floats too large to hold each whole number were probably codes, merged by their reader."""
    if labels.dtype.kind != "f":
        return
    sizes = np.abs(np.asarray(labels))
    sizes = sizes[np.isfinite(sizes)]
    if sizes.size and np.spacing(sizes.max()) > 1:
        warn(
            f"some labels have more digits than the {sizes.dtype} that holds them, so different "
            'ones may have merged. Read them with dtype="Int64", or as text.'
        )


def _label_array(labels: Any) -> LibraryArray:
    """Never by way of floats, which is how NumPy takes whole numbers with gaps."""
    import pandas as pd

    if isinstance(labels, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(labels)
    if is_masked(labels):
        labels = labels.astype(object).filled(np.nan)
    return np.asarray(labels, dtype=object if isinstance(labels, list | tuple) else None)


@locked
def sorted_codes(labels: Any) -> tuple[LibraryArray, Any]:
    """Each label's position, or −1, among the distinct ones; and those as a sorted pandas index."""
    import pandas as pd

    labels = _label_array(labels)
    flat = labels if labels.ndim == 1 else labels.ravel()
    try:
        codes, levels = pd.factorize(flat, sort=True)
    except TypeError:  # Labels of kinds that have no order stay as they came.
        codes, levels = pd.factorize(flat)
    levels = pd.Index(
        np.asarray(levels) if levels.dtype == "category" else levels, tupleize_cols=False
    )
    levels = levels.infer_objects()
    warn_of_rounded_labels(levels)
    return codes.reshape(labels.shape), whole_if_possible(levels)


def whole_if_possible(levels: Any) -> Any:
    """A gap turns years into floats; as levels they stay whole, in a dtype of NumPy."""
    if levels.dtype.kind in "iu" and not isinstance(levels.dtype, np.dtype):
        return levels.astype(levels.dtype.numpy_dtype)
    if levels.dtype.kind == "f" and ((levels == np.floor(levels)) & (abs(levels) <= 2**53)).all():
        return levels.astype(np.int64)
    return levels


@locked
def matching(levels: Any, labels: Any) -> LibraryArray:
    """The position of each of some distinct labels among the `levels`, or −1."""
    if levels.dtype == labels.dtype:
        return levels.get_indexer(labels)
    # A dict finds the level 1 from 1.0 or True, where an index of another dtype would not.
    position = {level: at for at, level in enumerate(levels)}
    return np.array([position.get(label, -1) for label in labels], dtype=np.int64)


def distinct_labels(labels: Any) -> tuple[LibraryArray, bool]:
    """In sorted order, and whether any label is missing."""
    import pandas as pd

    codes, distinct = pd.factorize(labels, sort=True)
    return distinct, bool((codes < 0).any())


def positions_among(distinct: LibraryArray, labels: Any) -> LibraryArray:
    """−1 for a missing label."""
    import pandas as pd

    return pd.Index(distinct).get_indexer(labels)
