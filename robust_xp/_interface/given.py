"""The options `start` and a fixed `scale`, as arrays beside the data."""

import math
from typing import Any

from robust_xp._backends import Array, backend_of, namespace_of, to_host
from robust_xp._common.labels import named
from robust_xp._descent.task import Given
from robust_xp._estimators.estimator import Estimator
from robust_xp._interface.fit import Fit
from robust_xp._rows.arguments import common_rank, numeric, with_rank


def start_coefficients(start: Any, estimator: Estimator) -> Any:
    """From an earlier fit, those of the stage that is to start there: for a search, its first."""
    if not isinstance(start, Fit):
        return start
    return start._result.outcome.stages[0 if estimator.high_breakdown else -1].coef


def _places(start: Any, names: tuple[str, ...], labelled: bool) -> list[int] | None:
    """Where a start with names keeps each coefficient; None if it is to be read by position.

    It may have more, as that of a whole table has for a group that lacks a level.
    """
    if isinstance(start, Fit):
        own = start.names if labelled and start._result.labels.columns else names
        by_position = own == names
    else:
        own = tuple(start.axes[-1]) if hasattr(start, "axes") else names  # As `Fit.params` has
        # Another package may have other names for the same coefficients.
        by_position = all(own.index(name) == names.index(name) for name in set(own) & set(names))
    if set(names) <= set(own):
        return None if own == names else list(map(own.index, names))
    if not by_position:
        raise ValueError(f"start has {named(map(str, own))}, but this model has {named(names)}")
    return None


def _matched_to_data(
    name: str, array: Array, like: Array, core: int, batch: tuple[int, ...]
) -> Array:
    bk, own = backend_of(like), backend_of(array)
    leading = tuple(array.shape[: array.ndim - core])
    if common_rank({"the data": batch, name: leading}) > len(batch):
        raise ValueError(
            f"{name} has shape {tuple(array.shape)}, with more axes than the data call for"
        )
    array = array if own is bk else to_host(array)
    return with_rank(bk.memory.owned(bk.asarray(array, like, like.dtype)), len(batch), core)


def _lone_values(array: Array, core: int) -> list[float]:
    """Those for a single fit, if they can be seen. In a batch, a bad one affects its fit alone."""
    unseen = array.ndim > core or backend_of(array).is_traced(array)
    return [] if unseen else to_host(array).reshape(-1).tolist()


def start_array(
    start: Any, estimator: Estimator, names: tuple[str, ...], labelled: bool
) -> Array | None:
    """`labelled` is whether the coefficients' `names` are the user's own."""
    if start is None:
        return None
    places = _places(start, names, labelled)
    array = numeric("start", start_coefficients(start, estimator))
    if places is not None:
        array = namespace_of(array).stack([array[..., place] for place in places], axis=-1)
    if tuple(array.shape[-1:]) != (len(names),):
        raise ValueError(
            f"start must have {len(names)} coefficients, any added constant first; "
            f"got shape {tuple(array.shape)}"
        )
    if not estimator.high_breakdown and not all(map(math.isfinite, _lone_values(array, 1))):
        raise ValueError(f"start must be finite; got {start!r}")
    return array


def given_arrays(start: Array | None, scale: Any, like: Array, batch: tuple[int, ...]) -> Given:
    """`start` is a `start_array`."""
    if start is not None:
        # An estimate does not move with its start.
        start = backend_of(like).autodiff.stop_gradient(
            _matched_to_data("start", start, like, 1, batch)
        )
    if scale is not None:
        array = numeric("scale", scale)
        if not all(0 < value < math.inf for value in _lone_values(array, 0)):
            raise ValueError(f"scale must be finite and positive; got {scale!r}")
        scale = _matched_to_data("scale", array, like, 0, batch)
    return Given(start=start, scale=scale)
