"""A fit's results under their labels, as pandas objects."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from robust_xp._backends import Array, backend_of, to_host
from robust_xp._common.labels import Labels
from robust_xp._common.table_lock import TABLE_LOCK, locked
from robust_xp._report.spellings import with_spellings
from robust_xp._results.result import Result, batch_labels


def member_index(fit: Result) -> pd.Index | None:
    """A batch in flat order: by name where a frame gave names, else by position."""
    if not fit.batch:
        return None
    axes = [pd.RangeIndex(size) for size in fit.batch]
    if (own := fit.labels.dimensions) is not None and len(own.batch) == len(axes):
        axes = [
            pd.Index(own.coordinates[dim][1] if dim in own.coordinates else axis, name=dim)
            for dim, axis in zip(own.batch, axes, strict=True)
        ]
    if (named := batch_labels(fit)) is not None:
        axes[-1] = named.copy()
    return product(axes)


@locked
def product(axes: Sequence[pd.Index]) -> pd.Index:
    """As `MultiIndex.from_product`, for indexes that may have several levels themselves."""
    if len(axes) == 1:
        return axes[0]
    places = pd.MultiIndex.from_product([range(len(axis)) for axis in axes]).codes
    return pd.MultiIndex.from_arrays(
        [
            axis.get_level_values(level)[at]
            for axis, at in zip(axes, places, strict=True)
            for level in range(axis.nlevels)
        ]
    )


def _fetched(values: Array, wanted: str, instead: str) -> Any:
    if backend_of(values).is_traced(values):
        raise TypeError(f"{wanted} is of pandas, which a JAX trace cannot hold; use {instead}")
    return to_host(values)


def by_coefficient(
    values: Array, names: tuple[str, ...], members: pd.Index | None, wanted: str, instead: str
) -> pd.Series | pd.DataFrame:
    values = _fetched(values, wanted, instead)
    if members is None:
        return with_spellings(pd.Series(values, list(names), copy=True), names)
    frame = pd.DataFrame(values.reshape(-1, len(names)), members, list(names), copy=True)
    return with_spellings(frame, names)


def by_row(columns: dict[str, Array], labels: Labels, members: pd.Index | None) -> pd.DataFrame:
    """With `members`, each column is a group of columns, one for each of them."""
    found = {name: _fetched(own, "to_frame()", "residuals") for name, own in columns.items()}
    index = labels.rows if labels.lazy_rows is None else labels.lazy_rows.compute()
    index = None if index is None else index.copy()
    if members is None:
        return pd.DataFrame(found, index, copy=True)
    parts = {
        name: pd.DataFrame(own.reshape(-1, own.shape[-1]).T, index, members, copy=True)
        for name, own in found.items()
    }
    with TABLE_LOCK:
        return pd.concat(parts, axis=1)
