"""Huber's covariances of Types II and III, and those that invert X′X under the robust weights.

All take the errors to have one variance. With u = r/s and w = ψ(u)/u:

    m = mean ψ′(u),  K = 1 + (p/n)·var(ψ′)/m²,  A = Σψ(u)²/(n − p),  W = Σψ′(u)·zz′,  M = Σw·zz′.

Under case weights k, an inverse such as M⁻¹ becomes M⁻¹(Σk²w·zz′)M⁻¹.

Shapes: B fits of a batch, p coefficients.
"""

from dataclasses import dataclass
from typing import NamedTuple

from robust_xp._backends import Array
from robust_xp._covariance.covariance import Covariance, Inverted, inverse_of_sum
from robust_xp._covariance.curvature import CurvatureCovariance
from robust_xp._covariance.final_fit import FinalFit, FittedBlock
from robust_xp._covariance.totals import Totals
from robust_xp._maths.linalg import congruence


class HuberTerms(NamedTuple):
    """Each (B, 1)."""

    m: Array
    K: Array | float
    A: Array

    @classmethod
    def of(cls, fit: FinalFit, stage: int, totals: Totals) -> "HuberTerms":
        n, p = fit.n, fit.p
        m = totals.slope / n
        K: Array | float = 1 + (p / n) * (totals.slope_squared / (n * m * m) - 1)
        if fit.equations[stage].loss.needs_density:
            K = 1.0  # It allows for a ψ′ that is the loss's own, and not an estimate of a density.
        return cls(m=m, K=K, A=totals.psi_squared / (n - p))

    @property
    def type1_factor(self) -> Array:
        return (self.K / self.m) ** 2 * self.A


class Grams(NamedTuple):
    """Each (B, p, p)."""

    curvature: Array  # The matrix to invert: W, or M
    middle: Array | None  # What goes between two such inverses, if anything

    @classmethod
    def under(cls, block: FittedBlock, weights: Array) -> "Grams":
        middle = block.meat(weights) if block.fit.case_weights else None
        return cls(curvature=block.gram(weights), middle=middle)

    def inverted(self, fit: FinalFit) -> Array:
        inverse = inverse_of_sum(fit, self.curvature)
        return inverse if self.middle is None else congruence(inverse, self.middle)


@dataclass(frozen=True, kw_only=True)
class Weighted(Covariance):
    """K²A/m² · mean(w) · M⁻¹: Type I without the rows that the fit rejects."""

    name = "weighted"
    title = "Huber type I, weighted"
    inverts = Inverted.WEIGHTED_GRAM

    def sums(self, block: FittedBlock, stage: int) -> Grams:
        return Grams.under(block, block.terms[stage].gram_weight)

    def matrix(self, fit: FinalFit, stage: int, totals: Totals, sums: Grams) -> Array:
        factor = HuberTerms.of(fit, stage, totals).type1_factor * totals.weight / fit.n
        return factor[..., None] * sums.inverted(fit)


@dataclass(frozen=True, kw_only=True)
class KeptRows(Weighted):
    """That of least squares on the rows that LTS keeps, whose weights are one."""

    name = "lts"
    title = "least squares on the rows kept"
    only_for = "lts"

    def matrix(self, fit: FinalFit, stage: int, totals: Totals, sums: Grams) -> Array:
        return (totals.psi_squared / (totals.weight - fit.p))[..., None] * sums.inverted(fit)


@dataclass(frozen=True, kw_only=True)
class Type2(CurvatureCovariance):
    """KA/m · W⁻¹."""

    name = "type2"
    title = "Huber type II"

    def sums(self, block: FittedBlock, stage: int) -> Grams:
        return Grams.under(block, block.terms[stage].slope)

    def matrix(self, fit: FinalFit, stage: int, totals: Totals, sums: Grams) -> Array:
        m, K, A = HuberTerms.of(fit, stage, totals)
        return (K * A / m)[..., None] * sums.inverted(fit)


@dataclass(frozen=True, kw_only=True)
class Type3(CurvatureCovariance):
    """(A/K) · W⁻¹(X′X)W⁻¹."""

    name = "type3"
    title = "Huber type III"

    def sums(self, block: FittedBlock, stage: int) -> Grams:
        return Grams(curvature=block.gram(block.terms[stage].slope), middle=block.squared_gram())

    def matrix(self, fit: FinalFit, stage: int, totals: Totals, sums: Grams) -> Array:
        _, K, A = HuberTerms.of(fit, stage, totals)
        return (A / K)[..., None] * sums.inverted(fit)
