"""Special paths that change the rest of a fit, which a direct call on JAX at first leaves out."""

import enum


class Rare(enum.Flag):
    NONE = 0
    ALIASED = enum.auto()
    OFF_CENTRE = enum.auto()
    """Sums over the raw X would lose digits."""
    RARE_ROWS = enum.auto()
    """The sample misses some direction."""
    DISTANT = enum.auto()
    EXACT_FIT = enum.auto()
