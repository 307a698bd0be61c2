"""Leading axes of any number, as the one axis of members that the kernels take."""

import math
from typing import Any

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._backends.trees import leaves, tree_map
from robust_xp._rows.source import Rows


def flattened(array: Array, batch: tuple[int, ...], *, shared: bool = True) -> Array:
    """`array` with its leading axes as one; of length one if all members share it, and may."""
    xp = namespace_of(array)
    core = array.shape[len(batch) :]
    if not batch:
        return array[None, ...]
    if shared and math.prod(array.shape[: len(batch)]) == 1:
        return xp.reshape(array, (1, *core))
    return xp.reshape(xp.broadcast_to(array, (*batch, *core)), (math.prod(batch), *core))


def flat_rows(data: Rows, batch: tuple[int, ...]) -> Rows:
    y, weights, counts = tree_map(lambda a: flattened(a, batch, shared=False), data[1:4])
    X, extra = tree_map(lambda a: flattened(a, batch), (data.X, data.extra))
    return Rows(X, y, weights, counts, extra)


def unflattened(tree: Any, batch: tuple[int, ...]) -> Any:
    def leaf(array: Array) -> Array:
        if not batch:
            return array[0, ...]
        xp, core = namespace_of(array), array.shape[1:]
        return xp.reshape(xp.broadcast_to(array, (math.prod(batch), *core)), (*batch, *core))

    return tree_map(leaf, tree)


def batch_shape(*arrays: Any, rank: int) -> tuple[int, ...]:
    """The broadcast of the first `rank` axes, which every array has."""
    shapes = [leaf.shape[:rank] for leaf in leaves(arrays)]
    return tuple(max(sizes) for sizes in zip(*shapes, strict=True))


def members_at_once(rows: Rows, like: Array) -> int:
    n, k = rows.X.shape[-2:]
    return max(backend_of(like).chunk_elements(like) // (2 * n * (k + 2)), 1)
