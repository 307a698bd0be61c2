"""Which member of a batch a key means: by its label, or by its position."""

import numbers
from typing import Any

from robust_xp._backends import backend_of, is_array
from robust_xp._common.labels import named
from robust_xp._rows.arguments import number_kind


def _is_whole(key: Any) -> bool:
    return isinstance(key, numbers.Integral) and not isinstance(key, bool)


def _plain(key: Any) -> Any:
    if not (is_array(key) and key.ndim == 0 and number_kind(key) == "whole"):
        return key
    if backend_of(key).is_traced(key):
        raise TypeError("member needs a key that is known; inside a JAX trace, index the results")
    return int(key)


def _position(key: Any, size: int) -> int:
    if not _is_whole(key):
        raise TypeError(f"the members have no labels, so give a position; got {key!r}")
    if not -size <= key < size:
        raise IndexError(f"there is no member at position {key}, since there are {size:,}")
    return int(key) % size


def _by_label(key: Any, labels: Any) -> int:
    """`labels` is a pandas index. A number is a position only if no label looks like one."""
    try:
        found = labels.get_indexer_for([key])
    except (TypeError, ValueError, AssertionError):
        found = []
    if len(found) > 1:
        raise ValueError(f"{len(found)} members have the label {key!r}; give a position")
    if len(found) and found[0] >= 0:
        return int(found[0])
    size = len(labels)
    like_positions = labels.dtype.kind in "iuf" and labels.isin(range(size)).any()
    if _is_whole(key) and -size <= key < size and not (like_positions and key >= 0):
        return int(key) % size
    hint = "; for the member at position i, give fit.members[i]" * bool(like_positions)
    raise KeyError(f"no member is labelled {key!r}; the labels are {named(map(str, labels))}{hint}")


def place_of(key: Any, batch: tuple[int, ...], labels: Any) -> tuple[int, ...]:
    """`labels` are those of the last axis, or None."""
    if not batch:
        raise ValueError("this is a single fit, and no batch, so it has no members")
    keys = key if isinstance(key, tuple) and (len(batch) > 1 or labels is None) else (key,)
    if len(keys) != len(batch):
        raise ValueError(
            f"the batch has the shape {batch}, so give a tuple of {len(batch)}; got {key!r}"
        )
    *first, last = map(_plain, keys)
    own = _position(last, batch[-1]) if labels is None else _by_label(last, labels)
    return (*map(_position, first, batch), own)
