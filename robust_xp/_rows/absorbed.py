"""What each row has of the absorbed part of a model."""

from typing import NamedTuple

from robust_xp._backends import Array


class AbsorbedColumns(NamedTuple):
    """Each is (n,), and the same for all fits of a batch."""

    codes: tuple[Array, ...] = ()
    """For each factor, the row's level, or −1 for a missing label."""
    variables: tuple[Array, ...] = ()
    """Those in which each level of some factor has its own slope, as `Plan.varying` says."""
