"""Expectations of a loss at the normal, and the tuning constants that they define."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from robust_xp._backends import NUMPY, Array
from robust_xp._maths.losses import LOSSES, Bisquare, Loss, stretched

NORMAL_MAD = 0.6744897501960817
"""The median of |Z|."""
_UPPER_LIMIT = 12.0
"""Where the integrals end. The normal density is below 1e-31 there."""
_NODES_PER_PIECE = 24


class AtNormal(NamedTuple):
    """Eρ(Z), E[ψ(Z)/Z], Eψ′(Z) and Eψ²(Z), for a standard normal Z."""

    rho: float
    weight: float
    slope: float
    psi_squared: float

    @property
    def efficiency(self) -> float:
        return self.slope**2 / self.psi_squared


@functools.lru_cache(maxsize=256)
def at_normal(loss: Loss) -> AtNormal:
    """Gauss-Legendre quadrature, piece by piece between the loss's corners."""
    xp = NUMPY.xp
    # Further cuts follow the loss on its own scale, however small, and the density on its.
    doubling = [loss.corners[0] * 2.0**k for k in range(-2, 12)]
    inner = {edge for edge in (*loss.corners, *doubling, 1, 2, 4, 7) if edge < _UPPER_LIMIT}
    edges = xp.asarray([0.0, *sorted(inner), _UPPER_LIMIT])
    nodes, node_weights = NUMPY.gauss_legendre(_NODES_PER_PIECE)
    half_width = (edges[1:] - edges[:-1])[:, None] / 2
    u = edges[:-1, None] + half_width * (1 + nodes)
    density = 2 * half_width * node_weights * xp.exp(-u * u / 2) / math.sqrt(2 * math.pi)
    terms = loss.terms(u)
    psi = terms.weight * u

    def mean(values: Array) -> float:
        return float(xp.sum(density * values))

    # Eψ′ is taken as E Zψ(Z), which also counts the jump in Talworth's ψ.
    return AtNormal(
        rho=mean(terms.rho),
        weight=mean(terms.weight),
        slope=mean(u * psi),
        psi_squared=mean(psi * psi),
    )


def breakdown_of(loss: Loss) -> float:
    return at_normal(loss).rho / loss.max_rho


def _rising_root(excess: Callable[[float], float]) -> float:
    """The tuning constant at which an increasing function is zero, by bisection of its log."""
    low, high = 1e-3, 1e6
    for _ in range(60):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if excess(middle) < 0 else (low, middle)
    return high


@functools.lru_cache(maxsize=256)
def with_breakdown(breakdown: float, name: str = Bisquare.name) -> Loss:
    kind = LOSSES[name]
    return stretched(kind, _rising_root(lambda c: breakdown - breakdown_of(stretched(kind, c))))


@functools.lru_cache(maxsize=256)
def with_efficiency(name: str, efficiency: float) -> Loss:
    kind = LOSSES[name]
    return stretched(
        kind, _rising_root(lambda c: at_normal(stretched(kind, c)).efficiency - efficiency)
    )
