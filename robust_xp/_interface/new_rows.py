"""The rows of a prediction, as the user gives them."""

from collections.abc import Callable
from typing import Any

from robust_xp._backends import Array, backend_of, is_array
from robust_xp._common.cautions import warn
from robust_xp._common.labels import NO_LABELS, SHUFFLED, Labelled, Labels
from robust_xp._options.inputs import from_tables


def encoded_rows(
    X: Any, encode: Callable[..., Any] | None, strict: bool = True
) -> tuple[Any, Labels]:
    """New rows as an array, encoded as the fit's own were, with their offset and levels."""
    if encode is not None:
        X = encode(X, strict=strict)
    elif not is_array(X):
        X = from_tables(X=X)["X"]
    X, labels = X if isinstance(X, Labelled) else (X, NO_LABELS)
    if labels.shuffled:
        raise ValueError(f"predictions could not be matched to their rows: {SHUFFLED}")
    for caution in labels.cautions:
        warn(caution)
    return X, labels


def with_offset(values: Array, offset: Any) -> Array:
    if offset is None:
        return values
    bk = backend_of(values)
    return values + (offset if backend_of(offset) is bk else bk.asarray(offset, values))
