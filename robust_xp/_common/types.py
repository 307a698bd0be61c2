"""What the public functions accept."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

if TYPE_CHECKING:
    from numpy.random import Generator, SeedSequence


class Shaped(Protocol):
    """An array of any supported library, or a data frame or series."""

    @property
    def shape(self) -> tuple[Any, ...]: ...


Values: TypeAlias = Shaped | Sequence[Any]
"""Numbers or labels: an array, a table, or nested lists."""

Seed: TypeAlias = "int | Shaped | Generator | SeedSequence"
"""A whole number, a JAX key, or NumPy's generator or seed sequence."""
