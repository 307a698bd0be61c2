"""The constants of Koller and Stahel's (2011) design-adaptive scale.

A residual of leverage h has the scale τ(h)·σ, which is approximated as √(1 − fh)·(1 + gh)·σ. For a
loss whose constants are not published, with Z standard normal and w = ψ(u)/u:

1. κ = E[w(Z)Z²]/Ew(Z), and f = 2 − 1/efficiency.
2. For each h of a grid, solve E[w(R/τ)((R/τ)² − κ)] = 0 for τ, where the residual is approximately
   R = Z₁ − hψ(Z₁)/Eψ′ + Z₂√((h − h²)/efficiency).
3. g is the slope, through the origin, of τ(h)/√(1 − fh) − 1 on h.
"""

import functools
import math
from typing import NamedTuple

from robust_xp._backends import NUMPY, Array
from robust_xp._maths.losses import Bisquare, Loss, Lqq
from robust_xp._maths.tuning import at_normal

SMDM_BISQUARE = Bisquare(4.685061)
"""robustbase's constant for 95% efficiency."""
_NODES, _REACH = 80, 7.0
"""The quadrature over each of Z₁ and Z₂ has so many nodes, within ± so many deviations."""
_LEVERAGES = [0.1 * step for step in range(1, 9)]
_ITERATIONS = 40
"""Of the fixed-point iteration τ² ← E[wR²]/(κ·Ew) in step 2."""


class DesignFactors(NamedTuple):
    kappa: float
    """The mean of Z² under the loss's weights."""
    f: float
    g: float

    def tau(self, leverage: Array) -> Array:
        """The scale of a residual of that leverage, over the scale of the errors."""
        return (1 - self.f * leverage) ** 0.5 * (1 + self.g * leverage)


_PUBLISHED = {
    Lqq(Lqq.default): DesignFactors(kappa=0.8618074039, f=0.94736359, g=-0.08594805),
    SMDM_BISQUARE: DesignFactors(kappa=0.8280907302, f=0.9473684, g=-0.0900833),
}
"""robustbase's, so that users of R get their own digits. Its κ is within 1e-3 of the integral."""


def _taus(loss: Loss, kappa: float, leverage: Array) -> Array:
    """Step 2. The axes are those of h, Z₁ and Z₂."""
    xp = NUMPY.xp
    normal = at_normal(loss)
    nodes, node_weights = NUMPY.gauss_legendre(_NODES)
    z = _REACH * nodes
    density = node_weights * xp.exp(-z * z / 2)
    h = leverage[:, None, None]
    own_error = z[:, None]
    from_other_rows = z * xp.sqrt((h - h * h) / normal.efficiency)
    residual = own_error - h * loss.weight(own_error) * own_error / normal.slope + from_other_rows
    tau = xp.sqrt(1 - h)
    for _ in range(_ITERATIONS):
        weight = loss.weight(residual / tau) * density[:, None] * density
        square = xp.sum(weight * residual**2, axis=(1, 2))
        total = xp.sum(weight, axis=(1, 2))
        tau = xp.sqrt(square / (kappa * total))[:, None, None]
    return tau[:, 0, 0]


def integrated_factors(loss: Loss) -> DesignFactors:
    xp = NUMPY.xp
    normal = at_normal(loss)
    kappa = normal.slope / normal.weight  # E[w(Z)Z²] = E[ψ(Z)Z] = Eψ′(Z)
    f = 2 - 1 / normal.efficiency
    h = xp.asarray(_LEVERAGES)
    excess = _taus(loss, kappa, h) / xp.sqrt(1 - f * h) - 1
    return DesignFactors(kappa=kappa, f=f, g=math.fsum(excess * h) / math.fsum(h * h))


@functools.lru_cache(maxsize=256)
def design_factors(loss: Loss) -> DesignFactors:
    return _PUBLISHED.get(loss) or integrated_factors(loss)
