"""What the public functions accept."""

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias


class Shaped(Protocol):
    """An array of any supported library, or a data frame or series."""

    @property
    def shape(self) -> tuple[Any, ...]: ...


Values: TypeAlias = Shaped | Sequence[Any]
"""Numbers or labels: an array, a table, or nested lists."""

Seed: TypeAlias = int | Shaped
"""A whole number, or a JAX key."""
