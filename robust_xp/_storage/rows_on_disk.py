"""What is stored of arrays that a fit reads by blocks, which may be far larger than memory.

A sparse matrix is stored as it is. Of an array in a file, only the shape and the dtype are. What a
summary needs of such rows is computed first, and stored in their place.
"""

import contextlib
from dataclasses import replace
from typing import Any

from robust_xp._backends import BlockArray, to_host
from robust_xp._backends.blocks.array import unreadable
from robust_xp._backends.blocks.stores import as_block_array
from robust_xp._backends.trees import leaves
from robust_xp._common.labels import Labels
from robust_xp._common.stored import State
from robust_xp._inference.goodness import Statistics
from robust_xp._report.outliers import Outliers, find_outliers
from robust_xp._results.result import Result

_NOT_STORED = (
    "this needs the fit's rows, which were read from disk and are not in a pickle or a copy of it; "
    "ask for it before storing the fit, or fit again"
)


def array_state(array: Any) -> Any:
    if not isinstance(array, BlockArray):
        return array
    if array.in_memory is not None:
        return array.in_memory
    return {"shape": array.shape, "dtype": array.dtype.name}


def array_from(state: Any) -> Any:
    if isinstance(state, dict):
        return unreadable(state["shape"], state["dtype"], _NOT_STORED)
    return as_block_array("X", state) if hasattr(state, "tocsr") else state


def leaves_rows_out(fit: Result) -> bool:
    return any(isinstance(own, BlockArray) and own.in_memory is None for own in leaves(fit.data))


def summary_state(fit: Result) -> State:
    """A value is None if the rows are gone already, as after their file was closed."""
    found: State = {"r2": None, "n_outliers": None, "worst_rows": None}
    with contextlib.suppress(ValueError):
        found["r2"] = Statistics(fit).r2
        found["n_outliers"], found["worst_rows"] = find_outliers(fit)
    return found


def remember_summary(fit: Result, state: State) -> None:
    fit.cache["r2"] = state["r2"]
    if state["n_outliers"] is not None:
        fit.cache["outliers"] = Outliers(total=state["n_outliers"], worst=state["worst_rows"])


def with_named_rows_alone(fit: Result) -> Labels:
    """Each category keeps the codes of the few rows that a caution may name, as a dict."""
    broken = fit.outcome.broken_levels
    rows = [] if broken is None else to_host(broken.row)[broken.size > 0].tolist()
    factors = tuple(
        own._replace(codes={row: int(own.codes[row]) for row in rows})
        if isinstance(own.codes, BlockArray)
        else own
        for own in fit.labels.factors
    )
    return replace(fit.labels, factors=factors)
