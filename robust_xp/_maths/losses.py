"""The loss functions ρ, with their weights ψ(u)/u and slopes ψ′(u), where ψ = ρ′.

Each formula clips its argument in place of branching on it, so it is finite for any u. The
`default` constants give 95% efficiency at the normal, except the median's and Hampel's. A new loss
needs a class with `terms`, and an entry in `LOSSES`.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from robust_xp._backends import NUMPY, Array, backend_of, fused, namespace_of


class LossTerms(NamedTuple):
    rho: Array
    weight: Array  # ψ(u)/u
    slope: Array  # ψ′(u)


@dataclass(frozen=True)
class Loss:
    """A loss at one tuning constant. Methods take standardised residuals u."""

    c: float
    name: ClassVar[str]
    default: ClassVar[float]
    convex: ClassVar[bool] = False
    rejects: ClassVar[bool] = False
    """Whether distant rows get no weight at all."""

    def terms(self, u: Array) -> LossTerms:
        """ρ, the weight and the slope, which share most of their arithmetic."""
        raise NotImplementedError

    def rho(self, u: Array) -> Array:
        return self.terms(u).rho

    def weight(self, u: Array) -> Array:
        return self.terms(u).weight

    @property
    def peak_weight(self) -> float:
        """The weight of a zero residual."""
        return 1.0

    @property
    def max_rho(self) -> float:
        """The greatest value of ρ, so that χ = ρ/max_rho; one for a loss without bound."""
        return self.rho_at(1e100) if self.rejects else 1.0

    def rho_at(self, u: float) -> float:
        return float(self.rho(NUMPY.xp.asarray([u]))[0])

    @property
    def needs_density(self) -> bool:
        """Whether so few residuals have ψ′ > 0 that Eψ′ must come from a density estimate."""
        return False

    @property
    def corners(self) -> tuple[float, ...]:
        """Where |u| enters another piece of the formula."""
        return (self.c,)

    @property
    def tuning(self) -> str:
        return f"{self.c:.7g}"


def _indicator(mask: Array, like: Array) -> Array:
    return namespace_of(like).astype(mask, like.dtype)


class Andrews(Loss):
    """ρ = c²(1 − cos(u/c)) up to πc, taken by the half angle, which keeps a small loss's digits."""

    rejects = True
    name, default = "andrews", 1.339

    def terms(self, u: Array) -> LossTerms:
        bk = backend_of(u)
        xp = bk.xp
        size = xp.abs(u) / self.c
        inside = _indicator(size < math.pi, u)
        z = xp.clip(size, bk.eps(u), math.pi)
        half = xp.sin(0.5 * xp.minimum(size, math.pi))
        return LossTerms(
            rho=2 * self.c**2 * half * half, weight=inside * xp.sin(z) / z, slope=inside * xp.cos(z)
        )

    @property
    def corners(self) -> tuple[float, ...]:
        return (math.pi * self.c,)


class Bisquare(Loss):
    """Tukey's: ρ = (c²/6)(1 − (1 − (u/c)²)³) up to c."""

    rejects = True
    name, default = "bisquare", 4.685

    @property
    def max_rho(self) -> float:
        return self.c**2 / 6

    def closeness(self, square: Array, scale: Array) -> Array:
        """a = 1 − (u/c)², or zero, from squared residuals: χ is 1 − a³, and the weight a².

        `square` has one more axis than `scale`, that of the rows. This takes the least arithmetic,
        and serves the search, which needs no small χ to many digits.
        """
        a = square * (-(self.c**-2) / (scale * scale))[..., None]
        a += 1
        return namespace_of(a).clip(a, 0.0, 1.0)

    def terms(self, u: Array) -> LossTerms:
        xp = namespace_of(u)
        # Scaled before clipping, so that a rejected row's weight is zero exactly.
        t = xp.clip(u * (1 / self.c), -1.0, 1.0)
        t = t * t
        a = 1 - t
        weight = a * a
        # t(1 + a + a²), since 1 − a³ would lose every digit of a small residual's loss
        rho = (a + weight) * t
        rho += t  # In place only where autograd does not need the old value
        rho *= self.max_rho
        slope = t * a
        slope *= -4
        slope += weight
        return LossTerms(rho=rho, weight=weight, slope=slope)

    def rho(self, u: Array) -> Array:
        z = namespace_of(u).clip(u, -self.c, self.c)
        square = z * z
        k = 1 / self.c**2
        return square * (0.5 + square * (square * (k * k / 6) - 0.5 * k))

    def weight(self, u: Array) -> Array:
        z = namespace_of(u).clip(u * (1 / self.c), -1.0, 1.0)
        a = 1 - z * z
        return a * a


class Cauchy(Loss):
    """ρ = (c²/2) log(1 + (u/c)²)."""

    name, default = "cauchy", 2.385

    def terms(self, u: Array) -> LossTerms:
        z = u / self.c
        t = z * z
        weight = 1 / (1 + t)
        rho = self.c**2 / 2 * namespace_of(u).log1p(t)
        return LossTerms(rho=rho, weight=weight, slope=weight * (2 * weight - 1))


class Fair(Loss):
    """ρ = c²(|u|/c − log(1 + |u|/c))."""

    convex = True
    name, default = "fair", 1.4

    def terms(self, u: Array) -> LossTerms:
        xp = namespace_of(u)
        z = xp.abs(u) / self.c
        weight = 1 / (1 + z)
        return LossTerms(rho=self.c**2 * (z - xp.log1p(z)), weight=weight, slope=weight * weight)


class Huber(Loss):
    """ρ = u²/2 up to c, and c|u| − c²/2 beyond."""

    convex = True
    name, default = "huber", 1.345

    def terms(self, u: Array) -> LossTerms:
        bk = backend_of(u)
        xp = bk.xp
        size = xp.abs(u)
        c = min(self.c, 1 / bk.eps(u) ** 4)  # An infinite c must stay finite in float32.
        core = xp.minimum(size, c)
        return LossTerms(
            rho=core * (size - 0.5 * core),
            weight=c / xp.maximum(size, c),
            slope=_indicator(size <= c, u),
        )

    @property
    def needs_density(self) -> bool:
        return self.c <= 0.25  # A fifth of normal errors lie within ±0.25.


class Logistic(Loss):
    """ρ = c² log cosh(u/c)."""

    convex = True
    name, default = "logistic", 1.205

    def terms(self, u: Array) -> LossTerms:
        bk = backend_of(u)
        xp = bk.xp
        size = xp.abs(u) / self.c
        # Past 20, cosh is an exponential to the last digit, and its log a straight line.
        core = xp.minimum(size, 20.0)
        half = xp.sinh(0.5 * core)
        z = xp.maximum(size, bk.eps(u))
        tanh = xp.tanh(z)
        rho = self.c**2 * (xp.log1p(2 * half * half) + (size - core))
        return LossTerms(rho=rho, weight=tanh / z, slope=1 - tanh * tanh)


class Lqq(Loss):
    """Koller and Stahel's "linear, quadratic, quadratic" ψ.

    With z = |u|/c, ψ/c is z up to 1, 1 + (z − 1) − (z − 1)²/2 up to 2.5, and (8 − z)²/22 up to 8.
    The three pieces add 1/2, 33/16 and 121/48 to ρ/c², which makes 61/12.
    """

    rejects = True
    name, default = "lqq", 0.9822707

    @property
    def max_rho(self) -> float:
        return 61 / 12 * self.c**2

    def terms(self, u: Array) -> LossTerms:
        xp = namespace_of(u)
        z = xp.abs(u) * (1 / self.c)
        core = xp.minimum(z, 1.0)
        at_least_one = xp.maximum(z, 1.0)
        into_second = xp.minimum(at_least_one, 2.5) - 1
        left_of_third = (8 - xp.clip(z, 2.5, 8.0)) / 5.5  # Falls from one to zero
        square = left_of_third * left_of_third
        rho = 0.5 * core * core + into_second * (1 + into_second * (0.5 - into_second * (1 / 6)))
        return LossTerms(
            rho=self.c**2 * (rho + 121 / 48 * (1 - square * left_of_third)),
            weight=(1 + into_second * (1 - 0.5 * into_second)) * square / at_least_one,
            slope=(1 - into_second) * left_of_third,
        )

    @property
    def corners(self) -> tuple[float, ...]:
        return self.c, 2.5 * self.c, 8 * self.c


class Median(Huber):
    """Least absolute deviations, rounded off within ±c."""

    name, default = "median", 0.01

    def terms(self, u: Array) -> LossTerms:
        huber = super().terms(u)
        return LossTerms(
            rho=huber.rho / self.c, weight=huber.weight / self.c, slope=huber.slope / self.c
        )

    @property
    def peak_weight(self) -> float:
        return 1 / self.c


class Optimal(Loss):
    """Yohai and Zamar's, in robustbase's form.

    With z = u/c, ψ/c is z up to 2, 0.016z(9 − z²)²(z² − 1.5) up to 3, and then zero.
    """

    rejects = True
    name, default = "optimal", 1.060158

    @property
    def max_rho(self) -> float:
        return 3.25 * self.c**2

    def terms(self, u: Array) -> LossTerms:
        xp = namespace_of(u)
        z = xp.clip(u * (1 / self.c), -3.0, 3.0)
        t = z * z
        # In powers of 9 − z², the weight is exactly one and zero at the two ends.
        left = 9 - xp.maximum(t, 4.0)
        square = left * left
        weight = square * (7.5 - left) / 62.5
        rho = 0.5 * xp.minimum(t, 4.0) + 0.002 * (625 - square * left * (10 - left))
        return LossTerms(
            rho=self.c**2 * rho, weight=weight, slope=weight - 0.096 * t * left * (5 - left)
        )

    @property
    def corners(self) -> tuple[float, ...]:
        return 2 * self.c, 3 * self.c


class Squares(Loss):
    """ρ = u²/2, of least squares. It has no constant, and is not among the choices of `loss`."""

    convex = True
    name, default = "squared", math.inf

    def terms(self, u: Array) -> LossTerms:
        ones = namespace_of(u).ones_like(u)
        return LossTerms(rho=0.5 * u * u, weight=ones, slope=ones)


SQUARES = Squares(Squares.default)


class Talworth(Loss):
    """ρ = u²/2 up to c, and constant beyond: least squares on the rows within c."""

    rejects = True
    name, default = "talworth", 2.796

    def terms(self, u: Array) -> LossTerms:
        xp = namespace_of(u)
        core = xp.clip(u, -self.c, self.c)
        inside = _indicator(xp.abs(u) <= self.c, u)
        return LossTerms(rho=0.5 * core * core, weight=inside, slope=inside)


class Welsch(Loss):
    """ρ = (c²/2)(1 − exp(−(u/c)²))."""

    rejects = True
    name, default = "welsch", 2.985

    def terms(self, u: Array) -> LossTerms:
        xp = namespace_of(u)
        z = xp.clip(u / self.c, -30.0, 30.0)  # exp(−30²) is zero in float64.
        t = z * z
        weight = xp.exp(-t)
        rho = -(self.c**2) / 2 * xp.expm1(-t)
        return LossTerms(rho=rho, weight=weight, slope=weight * (1 - 2 * t))


@dataclass(frozen=True)
class Hampel(Loss):
    """ψ rises to `a`, stays level to `b`, and falls to zero at `c`."""

    a: float
    b: float
    rejects = True
    name, default = "hampel", 8.0

    def terms(self, u: Array) -> LossTerms:
        xp = namespace_of(u)
        a, b, c = self.a, self.b, self.c
        size = xp.abs(u)
        core = xp.minimum(size, a)
        left = (c - xp.clip(size, b, c)) / (c - b)  # Falls from one at b to zero at c
        rho = core * (xp.minimum(size, b) - 0.5 * core) + a * (c - b) / 2 * (1 - left * left)
        falling = _indicator((size > b) & (size < c), u)
        slope = _indicator(size <= a, u) - a / (c - b) * falling
        return LossTerms(rho=rho, weight=a / xp.maximum(size, a) * left, slope=slope)

    @property
    def corners(self) -> tuple[float, ...]:
        return self.a, self.b, self.c

    @property
    def tuning(self) -> str:
        return ", ".join(f"{corner:.7g}" for corner in self.corners)


LOSSES: dict[str, type[Loss]] = {
    loss.name: loss
    for loss in (
        Andrews,
        Bisquare,
        Cauchy,
        Fair,
        Hampel,
        Huber,
        Logistic,
        Lqq,
        Median,
        Optimal,
        Talworth,
        Welsch,
    )
}


def stretched(kind: type[Loss], c: float) -> Loss:
    """The loss at one constant. Hampel's corners keep their usual ratios, 2 : 4 : 8."""
    return Hampel(a=c / 4, b=c / 2, c=c) if kind is Hampel else kind(c)


@fused
def row_terms(loss: Loss, u: Array, leverage_factor: Array | None) -> LossTerms:
    """The terms of each row's own loss, v²ρ(u/v), for a `leverage_factor` v = √(1 − leverage)."""
    if leverage_factor is None:
        return loss.terms(u)
    terms = loss.terms(u / leverage_factor)
    return terms._replace(rho=leverage_factor * leverage_factor * terms.rho)


def row_rho(loss: Loss, u: Array, leverage_factor: Array | None) -> Array:
    return loss.rho(u) if leverage_factor is None else row_terms(loss, u, leverage_factor).rho
