"""Parts of a fit that may be absent."""

from collections.abc import Callable
from typing import TypeVar

Part = TypeVar("Part")
Converted = TypeVar("Converted")


def optional(convert: Callable[[Part], Converted], part: Part | None) -> Converted | None:
    return None if part is None else convert(part)
