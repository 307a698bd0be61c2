"""A result as the leaves of a JAX pytree, and back."""

import math
from typing import Any

from robust_xp._backends import Array, namespace_of
from robust_xp._backends.trees import leaves, tree_map
from robust_xp._results.result import Record, Result

_MOST_REPEATED = 2**25
"""Elements of the largest X that is repeated for the members that share it: 256 MB in float64."""


def _arrays(fit: Result) -> tuple[Any, ...]:
    return fit.outcome, fit.data, fit.key, fit.given, fit.absorb


def _for_each_member(fit: Result) -> tuple[Any, ...]:
    """With what the members share repeated, so that `vmap` finds the batch's axes on every leaf."""
    batch, core = fit.batch, fit.data.X.shape[-2:]
    # The checksum of a large X is of the X as it was given.
    if not batch or math.prod((*batch, *core)) > _MOST_REPEATED or fit.record.fingerprint:
        return _arrays(fit)

    def repeated(array: Array, core: tuple[int, ...]) -> Array:
        shape = (*batch, *core)
        return array if array.shape == shape else namespace_of(array).broadcast_to(array, shape)

    data, given = tree_map(lambda a: repeated(a, a.shape[len(batch) :]), (fit.data, fit.given))
    key, absorb = tree_map(lambda a: repeated(a, a.shape[-1:]), (fit.key, fit.absorb))
    return fit.outcome, data, key, given, absorb


def to_leaves(fit: Result) -> tuple[tuple[Any, ...], Record]:
    if (found := fit.cache.get("leaves")) is None:
        found = _for_each_member(fit)
        if not fit.backend.is_traced(*leaves(found)):
            fit.cache["leaves"] = found
    return found, fit.record


def from_leaves(record: Record, arrays: tuple[Any, ...]) -> Result:
    """JAX may put anything in place of the arrays, so they are handed back as they came."""
    outcome, data, key, given, absorb = arrays
    fit = Result(record=record, outcome=outcome, data=data, key=key, given=given, absorb=absorb)
    fit.cache["leaves"] = tuple(arrays)
    return fit
