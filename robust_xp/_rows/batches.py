"""From any number of leading batch axes to the one axis that the solvers take, and back.

Each fit of a batch is a *member*.
"""

import functools
import math
from typing import Any

from robust_xp._backends import Array, BlockArray, backend_of, namespace_of, to_host
from robust_xp._backends.trees import leaves, tree_map
from robust_xp._rows.source import Rows


def flattened(array: Array, batch: tuple[int, ...], *, shared: bool = True) -> Array:
    """`array` with its batch axes as one.

    If it is the same for all members, that axis has length one, unless `shared` is false.
    """
    xp = namespace_of(array)
    core = array.shape[len(batch) :]
    if not batch:
        return array[None, ...]
    if isinstance(array, BlockArray):  # The rows of windows are gathered only now.
        array = to_host(array)
    if shared and math.prod(array.shape[: len(batch)]) == 1:
        return xp.reshape(array, (1, *core))
    return xp.reshape(xp.broadcast_to(array, (*batch, *core)), (math.prod(batch), *core))


def flat_rows(data: Rows, batch: tuple[int, ...]) -> Rows:
    """Members may share X and `extra`. Each gets its own y, weights and counts."""
    own = functools.partial(flattened, batch=batch, shared=False)
    shared = functools.partial(flattened, batch=batch)
    return Rows(
        X=shared(data.X),
        y=own(data.y),
        weights=tree_map(own, data.weights),
        counts=tree_map(own, data.counts),
        extra=tree_map(shared, data.extra),
    )


def unflattened(tree: Any, batch: tuple[int, ...]) -> Any:
    def leaf(array: Array) -> Array:
        if not batch:
            return array[0, ...]
        xp = namespace_of(array)
        core = array.shape[1:]
        return xp.reshape(xp.broadcast_to(array, (math.prod(batch), *core)), (*batch, *core))

    return tree_map(leaf, tree)


def batch_shape(*arrays: Any, rank: int) -> tuple[int, ...]:
    """The broadcast of the first `rank` axes, which every array has."""
    shapes = [leaf.shape[:rank] for leaf in leaves(arrays)]
    return tuple(max(sizes) for sizes in zip(*shapes, strict=True))


def is_lazy_batch(rows: Rows) -> bool:
    """Whether its members are fitted on Dask's workers, a chunk at a time."""
    return backend_of(rows.y).name == "dask" and rows.y.ndim > 1


def members_at_once(rows: Rows, elements: int) -> int:
    """How many members' rows have about so many elements."""
    n, k = rows.X.shape[-2:]
    return max(elements // (n * (k + 2)), 1)
