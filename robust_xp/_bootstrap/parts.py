"""A bootstrap that is run in parts: whether they belong together, and the whole that they make."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from robust_xp._backends import NUMPY, Array, any_seen, backend_of, namespace_of, to_host
from robust_xp._backends.trees import tree_map
from robust_xp._bootstrap.draws import Draws


@dataclass(frozen=True, kw_only=True)
class Run:
    """How a bootstrap was made. All but the `numbers` are the same in all its parts."""

    fit: str
    """The estimator and its covariance, in words."""
    method: str
    drawing: str
    """What the scheme's name and unit leave open, in words."""
    shared: bool
    numbers: tuple[range, ...]
    """Those of the replicates, which are in rising order, whatever that of these ranges."""


def numbers_of(ranges: Sequence[range]) -> Any:
    """On the host, in rising order."""
    xp = NUMPY.xp
    return xp.sort(xp.concat([xp.arange(own.start, own.stop, own.step) for own in ranges]))


def _refuse(what: str) -> None:
    raise ValueError(f"these are not parts of one bootstrap: {what}")


def refuse_other_options(first: dict[str, Any], second: dict[str, Any]) -> None:
    for name, value in first.items():
        if second[name] != value:
            _refuse(f"they differ in {name}, which is {value} in one and {second[name]} in another")


def beside(values: Array, like: Array) -> Array:
    """In the library of `like` and on its device, since a part may be from another machine."""
    bk, own = backend_of(like), backend_of(values)
    if own.is_traced(values) or (own is bk and bk.device(values) == bk.device(like)):
        return values
    return bk.asarray(to_host(values), like)


def _differ(first: Array, second: Array, unit: Array | float) -> Array:
    """Beyond what rounding, or where a descent stops, can do on another machine."""
    bk = backend_of(first)
    xp, eps = bk.xp, bk.eps(first)
    far = xp.abs(first - second) > eps**0.25 * unit + eps**0.75 * xp.abs(first)
    return far | (xp.isnan(first) != xp.isnan(second))


def refuse_other_values(first: Draws, second: Draws) -> None:
    """Inside a JAX trace the values cannot be seen, and pass."""
    assert first.origin is not None and second.origin is not None
    xp = namespace_of(first.estimate)
    error = xp.abs(first.estimate) if first.moments is None else first.moments.spread.size
    if any_seen(_differ(first.estimate, second.estimate, xp.where(error > 0, error, 0.0))):
        _refuse("they are of different fits, whose estimates differ")
    if any_seen(_differ(first.origin.signature, second.origin.signature, 1.0)):
        _refuse("their fits differ in the data, in the order of the rows, or in the groups")
    if any_seen(first.origin.strata != second.origin.strata):
        _refuse("they have different strata")
    if any_seen(first.origin.seed != second.origin.seed):
        _refuse("they have different seeds. Give all parts one seed, and other replicates=range()")


def joined_run(runs: Sequence[Run]) -> tuple[Run, Any]:
    """With the order, on the host, that sorts the replicates of all the parts by their numbers."""
    xp = NUMPY.xp
    numbers = xp.concat([numbers_of(run.numbers) for run in runs])
    order = xp.argsort(numbers)
    numbers = numbers[order]
    if len(twice := numbers[1:][numbers[1:] == numbers[:-1]]):
        raise ValueError(
            f"the parts overlap: more than one has replicate {twice[0]}. Give each its own "
            "numbers, as with replicates=range(500, 1000)"
        )
    ranges = sorted((own for run in runs for own in run.numbers), key=lambda own: own.start)
    if numbers[-1] - numbers[0] == len(numbers) - 1:
        ranges = [range(int(numbers[0]), int(numbers[-1]) + 1)]
    return replace(runs[0], numbers=tuple(ranges)), order


def in_order(parts: Sequence[Array], order: Any, axis: int) -> Array:
    """The arrays of the parts as one, along the axis of their replicates."""
    bk = backend_of(parts[0])
    whole = bk.xp.concat([beside(part, parts[0]) for part in parts], axis=axis)
    return bk.xp.take(whole, bk.asarray(order, whole, bk.index_dtype), axis=axis)


def joined_draws(parts: Sequence[Draws], order: Any) -> Draws:
    first, axis = parts[0], parts[0].estimate.ndim - 1
    replicates, errors = tree_map(
        lambda *arrays: in_order(arrays, order, axis),
        *((own.replicates, own.errors and own.errors.of_replicates) for own in parts),
    )
    errors = first.errors and first.errors._replace(of_replicates=errors)
    return first._replace(replicates=replicates, errors=errors)
