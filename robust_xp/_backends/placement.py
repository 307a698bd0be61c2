"""Where the rows of a fit live."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Placement:
    streams: bool = False
    """On disk or on a cluster, so that no result may hold a number for each row."""
    mesh: Any = None
    """The JAX mesh that the work is spread over."""
    row_axes: Any = None
    """The axes of the mesh that divide the rows."""
    member_axes: Any = None
