"""The constants of Koller and Stahel's design-adaptive scale."""

import functools
import math
from typing import NamedTuple

from robust_xp._backends import NUMPY, Array
from robust_xp._maths.losses import Bisquare, Loss, Lqq
from robust_xp._maths.tuning import at_normal

SMDM_BISQUARE = Bisquare(4.685061)
"""robustbase's constant for 95% efficiency."""
_NODES, _REACH = 80, 7.0
_LEVERAGES = [0.1 * step for step in range(1, 9)]
_ITERATIONS = 40


class DesignFactors(NamedTuple):
    kappa: float
    """The mean of Z² under the loss's weights."""
    f: float
    g: float

    def tau(self, leverage: Array) -> Array:
        """The scale of a residual of that leverage, over the scale of the errors."""
        return (1 - self.f * leverage) ** 0.5 * (1 + self.g * leverage)


_PUBLISHED = {
    Lqq(Lqq.default): DesignFactors(0.8618074039, 0.94736359, -0.08594805),
    SMDM_BISQUARE: DesignFactors(0.8280907302, 0.9473684, -0.0900833),
}
"""robustbase's, so that users of R get their own digits. Its κ is within 1e-3 of the integral."""


def _taus(loss: Loss, kappa: float, leverage: Array) -> Array:
    """By their definition: the design-adaptive scale of each residual's approximate law."""
    xp, normal = NUMPY.xp, at_normal(loss)
    nodes, masses = NUMPY.gauss_legendre(_NODES)
    z = _REACH * nodes
    density = masses * xp.exp(-z * z / 2)
    h, own = leverage[:, None, None], z[:, None]
    others = z * xp.sqrt((h - h * h) / normal.efficiency)
    residual = own - h * loss.weight(own) * own / normal.slope + others
    tau = xp.sqrt(1 - h)
    for _ in range(_ITERATIONS):
        weight = loss.weight(residual / tau) * density[:, None] * density
        square, total = (xp.sum(a, axis=(1, 2)) for a in (weight * residual**2, weight))
        tau = xp.sqrt(square / (kappa * total))[:, None, None]
    return tau[:, 0, 0]


def integrated_factors(loss: Loss) -> DesignFactors:
    xp, normal = NUMPY.xp, at_normal(loss)
    kappa, f = normal.slope / normal.weight, 2 - 1 / normal.efficiency
    h = xp.asarray(_LEVERAGES)
    excess = _taus(loss, kappa, h) / xp.sqrt(1 - f * h) - 1
    return DesignFactors(kappa, f, math.fsum(excess * h) / math.fsum(h * h))


@functools.lru_cache(maxsize=256)
def design_factors(loss: Loss) -> DesignFactors:
    return _PUBLISHED.get(loss) or integrated_factors(loss)
