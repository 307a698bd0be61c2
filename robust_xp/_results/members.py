"""One member of a batch, as a single fit."""

from dataclasses import replace
from typing import Any

from robust_xp._backends import Array, backend_of
from robust_xp._backends.placement import Placement
from robust_xp._backends.trees import tree_map
from robust_xp._common.labels import Dimensions, Labels
from robust_xp._results.result import Record, Result, batch_labels, fingerprint, unchanged_rows


def at_place(tree: Any, place: tuple[int, ...]) -> Any:
    """Of arrays that have the axes of the batch first. An axis of length one is shared."""

    def own(array: Array) -> Array:
        return array[
            (*(min(at, size - 1) for at, size in zip(place, array.shape, strict=False)), ...)
        ]

    return tree_map(own, tree)


def as_single_fit(fit: Result, labels: Labels) -> Result:
    """For a result whose arrays are parts of another's. They are copied, to let the whole go."""
    bk, placement = fit.backend, fit.plan.placement
    data = backend_of(fit.data.y).memory.in_memory(fit.data)
    outcome, given, data = tree_map(bk.memory.owned, (fit.outcome, fit.given, data))
    plan = replace(fit.plan, placement=Placement() if placement.member_axes else placement)
    record = Record(plan=plan, labels=labels, fingerprint=fingerprint(data, plan.placement))
    return replace(fit, record=record, outcome=outcome, given=given, data=data)


def _of_member(dimensions: Dimensions | None, place: tuple[int, ...]) -> Dimensions | None:
    """The coordinates of the batch become single values."""
    if dimensions is None or len(dimensions.batch) != len(place):
        return None
    at = dict(zip(dimensions.batch, place, strict=True))
    coordinates = {
        name: (
            tuple(dim for dim in dims if dim not in at),
            values[(*(at.get(dim, slice(None)) for dim in dims), ...)],
            attributes,
        )
        for name, (dims, values, attributes) in dimensions.coordinates.items()
    }
    stacked = {dim: levels for dim, levels in dimensions.stacked.items() if dim not in at}
    return dimensions._replace(
        batch=(), order=(dimensions.rows,), coordinates=coordinates, stacked=stacked
    )


def member_of(fit: Result, place: tuple[int, ...]) -> Result:
    outcome, data, given = at_place((fit.outcome, unchanged_rows(fit), fit.given), place)
    # Only `vmap` gives these the axes of the batch.
    key, absorb = tree_map(
        lambda array: at_place(array, place[: array.ndim - 1]), (fit.key, fit.absorb)
    )
    labels = replace(fit.labels, members=None, dimensions=_of_member(fit.labels.dimensions, place))
    if (named := batch_labels(fit)) is not None and fit.labels.response is None:
        labels = replace(labels, response=str(named[place[-1]]))
    own = replace(fit, outcome=outcome, data=data, given=given, key=key, absorb=absorb)
    with backend_of(key).memory.working_on(key):
        return as_single_fit(own, labels)
