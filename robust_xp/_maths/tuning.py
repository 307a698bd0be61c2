"""Expectations of a loss at the normal, and the tuning constants that they define."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from robust_xp._backends import NUMPY
from robust_xp._maths.losses import LOSSES, Bisquare, Loss, stretched

NORMAL_MAD = 0.6744897501960817
"""The median of |Z|."""


class AtNormal(NamedTuple):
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
    doubling = [loss.corners[0] * 2.0**k for k in range(-2, 12)]
    inner = {edge for edge in (*loss.corners, *doubling, 1, 2, 4, 7) if edge < 12}
    edges = xp.asarray([0.0, *sorted(inner), 12.0])
    nodes, masses = NUMPY.gauss_legendre(24)
    half = (edges[1:] - edges[:-1])[:, None] / 2
    u = edges[:-1, None] + half * (1 + nodes)
    density = 2 * half * masses * xp.exp(-u * u / 2) / math.sqrt(2 * math.pi)
    rho, weight, _ = loss.terms(u)
    psi = weight * u
    # Eψ′ is taken as E Zψ(Z), which also counts the jump in Talworth's ψ.
    return AtNormal(*(float(xp.sum(density * f)) for f in (rho, weight, u * psi, psi * psi)))


def breakdown_of(loss: Loss) -> float:
    return at_normal(loss).rho / loss.max_rho


def _rising_root(excess: Callable[[float], float]) -> float:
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
