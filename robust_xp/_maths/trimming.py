"""How many rows least trimmed squares keeps, and the factors that make its scales consistent."""

import math
import statistics
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._maths.losses import Talworth

FLAGGING = Talworth(statistics.NormalDist().inv_cdf(0.9875))
"""Reweighting keeps the rows within so many scales, as 97.5% of normal errors are."""


def trimming_loss(keep: float) -> Talworth:
    """The loss that trims as many normal errors as least trimmed squares does."""
    return Talworth(statistics.NormalDist().inv_cdf((1 + keep) / 2))


def subset_size(n: Array, p: Array, keep: float) -> Array:
    """h. With `keep` at a half it is the size that gives the highest breakdown value."""
    bk = backend_of(n)
    xp = bk.xp
    n = xp.floor(n + 0.25)  # A sum of case weights is whole only to rounding.
    half = xp.floor((n + p + 1) / 2)
    more = (n - half) * (2 * keep - 1)
    # A whole number may come out just below itself.
    return half + xp.floor(more + xp.minimum(8 * bk.eps(n) * n, 1e-3))


def consistency(share: Array) -> Array:
    """One over the standard deviation of that central share of normal errors."""
    bk = backend_of(share)
    xp = bk.xp
    whole = share >= 1
    q = bk.special.normal_quantile(xp.where(whole, 0.75, (1 + share) / 2))
    tails = math.sqrt(2 / math.pi) * q * xp.exp(-0.5 * q * q) / share
    return xp.where(whole, 1.0, (1 - tails) ** -0.5)


class _Shortfall(NamedTuple):
    """The share by which a scale is too small: Pison, Van Aelst and Willems's (2002) curves."""

    single: tuple[float, float]
    """A and B of e^A / n^B, for one column beside any constant."""
    at_three: tuple[float, float]
    """g and e of g / j^e, for j such columns and 3j² rows."""
    at_five: tuple[float, float]

    def at(self, n: Array, j: Array) -> Array:
        xp = namespace_of(n)
        log_n = xp.log(n)
        log_j = xp.log(xp.maximum(j, 1.0))
        three, five = (math.log(g) - e * log_j for g, e in (self.at_three, self.at_five))
        t = (log_n - 2 * log_j - math.log(3)) / math.log(5 / 3)
        single = self.single[0] - self.single[1] * log_n
        return xp.exp(xp.where(j < 1.5, single, three + t * (five - three)))


_SIMULATED_AT = 0.5, 0.875
_SHORTFALLS = {
    # By whether the fit is reweighted and has a constant; for each of those values of `keep`.
    (False, True): (
        _Shortfall(
            (0.630869217886906, 0.650789250442946),
            (0.746945886714663, 0.56264937192689),
            (0.535478048924724, 0.543323462033445),
        ),
        _Shortfall(
            (0.565065391014791, 1.03044199012509),
            (0.458580153984614, 1.12236071104403),
            (0.267178168108996, 1.1022478781154),
        ),
    ),
    (False, False): (
        _Shortfall(
            (-0.0181777452315321, 0.697629772271099),
            (0.487338281979106, 0.405511279418594),
            (0.340762058011, 0.37972360544988),
        ),
        _Shortfall(
            (-0.310122738776431, 1.06241615923172),
            (0.251778730491252, 0.883966931611758),
            (0.146660023184295, 0.86292940340761),
        ),
    ),
    (True, True): (
        _Shortfall(
            (1.58609654199605, 1.46340162526468),
            (0.773365715932083, 2.02013996406346),
            (0.337571678986723, 2.02037467454833),
        ),
        _Shortfall(
            (0.391653958727332, 1.03167487483316),
            (0.474174840843602, 1.39681715704956),
            (0.276640353112907, 1.42543242287677),
        ),
    ),
    (True, False): (
        _Shortfall(
            (0.6329852387657, 1.40361879788014),
            (0.417574780492848, 1.83958876341367),
            (0.175753709374146, 1.8313809497999),
        ),
        _Shortfall(
            (-0.642240988645469, 0.926325452943084),
            (0.267522855927958, 1.17559984533974),
            (0.161200683014406, 1.21675019853961),
        ),
    ),
}


def small_sample_factor(
    n: Array, p: Array, has_constant: Array, keep: float, *, reweighted: bool
) -> Array:
    """The shortfall is linear in `keep` between the simulated values, and none at one."""
    xp, (low, high) = namespace_of(n), _SIMULATED_AT
    upper = min((keep - low) / (high - low), (1 - keep) / (1 - high))
    lower = max((high - keep) / (high - low), 0.0)

    def shortfall(constant: bool) -> Array:
        curves, j = _SHORTFALLS[reweighted, constant], p - float(constant)
        return lower * curves[0].at(n, j) + upper * curves[1].at(n, j)

    # A constant alone is one column like any other.
    return 1 / (1 - xp.where(has_constant & (p > 1.5), shortfall(True), shortfall(False)))
