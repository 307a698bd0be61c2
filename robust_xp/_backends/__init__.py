"""The array libraries. Only this layer and `_rows` name one."""

from robust_xp._backends.array import Array, LibraryArray
from robust_xp._backends.base import Backend
from robust_xp._backends.blocks.array import BlockArray, block_results, by_block
from robust_xp._backends.fusion import fused
from robust_xp._backends.registry import (
    NUMPY,
    any_seen,
    backend_of,
    double_precision,
    from_host,
    is_array,
    namespace_of,
    register_tree,
    register_trees,
    to_host,
)

__all__ = [
    "NUMPY",
    "Array",
    "Backend",
    "BlockArray",
    "LibraryArray",
    "any_seen",
    "backend_of",
    "block_results",
    "by_block",
    "double_precision",
    "from_host",
    "fused",
    "is_array",
    "namespace_of",
    "register_tree",
    "register_trees",
    "to_host",
]
