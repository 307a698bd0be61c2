"""The way from any layer to `_storage`, which says what a pickle holds."""

import importlib
from typing import Any, TypeAlias

State: TypeAlias = dict[str, Any]
"""Plain values by name: numbers, text, arrays, pandas objects, and tuples and dicts of them."""


def reduced(kind: str, value: object) -> tuple[Any, ...]:
    """The `__reduce__` of everything that users store. `_storage/kinds.py` lists the kinds."""
    # `_storage` imports the classes that call this, so it cannot be imported before them.
    return importlib.import_module("robust_xp._storage").reduced(kind, value)
