"""Some members of a batch, taken out to be worked on, and put back."""

from typing import Any

import numpy as np

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.trees import map_members, tree_map


def _is_shared(array: LibraryArray) -> bool:
    return not array.ndim or len(array) == 1


def of_members(value: Any, index: LibraryArray) -> Any:
    return map_members(lambda array: array if _is_shared(array) else array[index], value)


def with_members(tree: Any, index: LibraryArray, members: Any) -> Any:
    """A copy of the tree of arrays, in which `members` take the places at `index`."""

    def leaf(old: LibraryArray, new: LibraryArray) -> LibraryArray:
        whole = np.array(old)
        whole[index] = new
        return whole

    return tree_map(leaf, tree, members)
