"""The rows of a prediction, as the user gives them."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from robust_xp._backends import Array, backend_of, is_array
from robust_xp._backends.blocks.array import blocks_of
from robust_xp._backends.blocks.stores import as_block_array
from robust_xp._common.cautions import warn
from robust_xp._common.labels import NO_LABELS, SHUFFLED, Labelled, Labels
from robust_xp._options.dimensions import is_xarray
from robust_xp._options.inputs import from_tables


def plain_rows(X: Any, labels: Labels, others: Iterable[Any] = ()) -> Any:
    """xarray's arrays as plain ones, and a source as a table with any of the `others` columns."""
    if is_array(X) or isinstance(X, Labelled):
        return X
    is_formula = hasattr(labels.encode, "model")
    if is_xarray(X) and not is_formula:
        from robust_xp._tables.cubes import new_regressors  # It loads xarray.

        return new_regressors(X, labels.dimensions, labels.columns)
    if is_xarray(X) and hasattr(X, "data_vars"):
        batch = () if labels.dimensions is None else labels.dimensions.batch
        columns = {name: own for name, own in X.variables.items() if own.ndim == 1}
        return {name: own.to_numpy() for name, own in columns.items() if own.dims[0] not in batch}
    if not is_formula:
        return X
    from robust_xp._interface.sources import new_table  # It loads formulaic.

    return new_table(X, labels, others)


def blocks_of_rows(X: Any) -> Iterator[Any] | None:
    """None unless X is in a file or sparse, and so is to be predicted a block at a time."""
    if (lazy := as_block_array("X", X)) is None or not len(lazy):
        return None
    return map(lazy.read, blocks_of(lazy))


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
