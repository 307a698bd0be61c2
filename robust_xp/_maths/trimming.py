"""How many rows least trimmed squares keeps, and the factors that make its scales consistent.

A scale is the root mean square of the residuals that are kept, times `consistency` for the tails
that were trimmed, times `small_sample_factor` for its bias on few rows. Of n rows and p
coefficients, about the share `keep` is kept.
"""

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
    """The number h of rows kept. With `keep` at a half it gives the highest breakdown value."""
    bk = backend_of(n)
    xp = bk.xp
    n = xp.floor(n + 0.25)  # A sum of case weights is whole only to rounding.
    half = xp.floor((n + p + 1) / 2)
    more = (n - half) * (2 * keep - 1)
    # Rounding may leave a whole number just below itself, and the floor must not lose one.
    return half + xp.floor(more + xp.minimum(8 * bk.eps(n) * n, 1e-3))


def consistency(share: Array) -> Array:
    """One over the standard deviation of that central share of normal errors."""
    bk = backend_of(share)
    xp = bk.xp
    whole = share >= 1
    # Where nothing is trimmed, any finite quantile will do.
    q = bk.special.normal_quantile(xp.where(whole, 0.75, (1 + share) / 2))
    tails = math.sqrt(2 / math.pi) * q * xp.exp(-0.5 * q * q) / share
    return xp.where(whole, 1.0, (1 - tails) ** -0.5)


class _Shortfall(NamedTuple):
    """The share by which a scale is too small: Pison, Van Aelst and Willems's (2002) curves."""

    one_column: tuple[float, float]
    """A and B of the shortfall e^A / n^B, for one column beside any constant."""
    at_three: tuple[float, float]
    """g and e of the shortfall g / j^e, for j such columns and n = 3j² rows."""
    at_five: tuple[float, float]
    """The same for n = 5j² rows."""

    def at(self, n: Array, j: Array) -> Array:
        """For several columns, its log is linear in log n through those two points."""
        xp = namespace_of(n)
        log_n = xp.log(n)
        log_j = xp.log(xp.maximum(j, 1.0))
        three, five = (math.log(g) - e * log_j for g, e in (self.at_three, self.at_five))
        t = (log_n - 2 * log_j - math.log(3)) / math.log(5 / 3)
        log_factor, power = self.one_column
        one_column = log_factor - power * log_n
        return xp.exp(xp.where(j < 1.5, one_column, three + t * (five - three)))


_SIMULATED_AT = 0.5, 0.875
"""The values of `keep` for which there are curves."""
_SHORTFALLS = {
    # (reweighted, has a constant): the curve for each of those values, as robustbase has them.
    (False, True): (
        _Shortfall(
            one_column=(0.630869217886906, 0.650789250442946),
            at_three=(0.746945886714663, 0.56264937192689),
            at_five=(0.535478048924724, 0.543323462033445),
        ),
        _Shortfall(
            one_column=(0.565065391014791, 1.03044199012509),
            at_three=(0.458580153984614, 1.12236071104403),
            at_five=(0.267178168108996, 1.1022478781154),
        ),
    ),
    (False, False): (
        _Shortfall(
            one_column=(-0.0181777452315321, 0.697629772271099),
            at_three=(0.487338281979106, 0.405511279418594),
            at_five=(0.340762058011, 0.37972360544988),
        ),
        _Shortfall(
            one_column=(-0.310122738776431, 1.06241615923172),
            at_three=(0.251778730491252, 0.883966931611758),
            at_five=(0.146660023184295, 0.86292940340761),
        ),
    ),
    (True, True): (
        _Shortfall(
            one_column=(1.58609654199605, 1.46340162526468),
            at_three=(0.773365715932083, 2.02013996406346),
            at_five=(0.337571678986723, 2.02037467454833),
        ),
        _Shortfall(
            one_column=(0.391653958727332, 1.03167487483316),
            at_three=(0.474174840843602, 1.39681715704956),
            at_five=(0.276640353112907, 1.42543242287677),
        ),
    ),
    (True, False): (
        _Shortfall(
            one_column=(0.6329852387657, 1.40361879788014),
            at_three=(0.417574780492848, 1.83958876341367),
            at_five=(0.175753709374146, 1.8313809497999),
        ),
        _Shortfall(
            one_column=(-0.642240988645469, 0.926325452943084),
            at_three=(0.267522855927958, 1.17559984533974),
            at_five=(0.161200683014406, 1.21675019853961),
        ),
    ),
}


def small_sample_factor(
    n: Array, p: Array, has_constant: Array, keep: float, *, reweighted: bool
) -> Array:
    """1/(1 − shortfall), which is interpolated linearly in `keep`, to no shortfall at one."""
    xp = namespace_of(n)
    low, high = _SIMULATED_AT
    weight_of_high = min((keep - low) / (high - low), (1 - keep) / (1 - high))
    weight_of_low = max((high - keep) / (high - low), 0.0)

    def shortfall(constant: bool) -> Array:
        at_low, at_high = _SHORTFALLS[reweighted, constant]
        j = p - float(constant)
        return weight_of_low * at_low.at(n, j) + weight_of_high * at_high.at(n, j)

    # A constant alone is one column like any other.
    return 1 / (1 - xp.where(has_constant & (p > 1.5), shortfall(True), shortfall(False)))
