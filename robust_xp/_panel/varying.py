"""Varying slopes: each level of a factor has its own slope in a variable, as in `firm[t]`.

The solvers do not use the variables as given, but a *basis*: within each level, the constant and
the variables are made orthogonal, and of mean square one. So a level's effect and its slopes hardly
depend on one another, whatever the origin and the units of the variables.

A factor's *coefficients* are its effects, and then its slopes in each variable.
Shapes: B fits of a batch, J series, n rows, G levels.
"""

from collections.abc import Sequence
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._panel.factors import Factor, ratio

_VARIES = 0.6
"""A variable varies in a level if the constant and the earlier variables leave more of its size
than eps to this power: 4e-10, or 7e-5 in float32, which still tells one year from the next."""


class VaryingSlopes:
    """A factor's dummies times a (B or 1, 1, n) variable, as a term like a factor."""

    def __init__(self, factor: Factor, variable: Array) -> None:
        self.factor, self.variable = factor, variable
        self.codes, self.size = factor.codes, factor.size

    def spread(self, values: Array) -> Array:
        return self.factor.spread(values) * self.variable

    def collect(self, values: Array) -> Array:
        return self.factor.collect(values * self.variable)

    def part(self, rows: slice) -> "VaryingSlopes":
        return VaryingSlopes(self.factor.part(rows), self.variable[..., rows])


Absorbed = Factor | VaryingSlopes


def weight_of_levels(term: Absorbed, weights: Array) -> Array:
    """(B, 1, G): the weighted sum of squares of each of the term's columns."""
    return term.collect(weights if term.variable is None else weights * term.variable)


class _Column(NamedTuple):
    """One variable in the basis: it is `size` times `values`, plus what the earlier ones give."""

    values: Array  # (B, 1, n): zero in the levels where it does not vary
    varies: Array  # (B, 1, G)
    size: Array  # (B, 1, G)
    earlier: tuple[Array, ...]  # (B, 1, G) each: its coefficients on the constant and on those


class LevelBasis(NamedTuple):
    factor: Factor
    shares: Array
    """(B, 1, n): the weights, scaled to add up to one in each level."""
    columns: tuple[_Column, ...]

    @classmethod
    def of(cls, factor: Factor, variables: Sequence[Array], weights: Array) -> "LevelBasis":
        """By the method of Gram and Schmidt, in all levels at once."""
        bk = backend_of(weights)
        xp = bk.xp
        shares = weights * factor.spread(ratio(1.0, factor.collect(weights)))
        basis = cls(factor=factor, shares=shares, columns=())
        for variable in variables:
            earlier, rest = basis._projected(variable)
            size = xp.sqrt(factor.collect(shares * rest * rest))
            whole = xp.sqrt(factor.collect(shares * variable * variable))
            varies = size > bk.eps(weights) ** _VARIES * whole
            size = xp.where(varies, size, xp.where(whole > 0, whole, 1.0))
            values = rest * factor.spread(xp.where(varies, 1 / size, 0.0))
            column = _Column(values=values, varies=varies, size=size, earlier=earlier)
            basis = basis._replace(columns=(*basis.columns, column))
        return basis

    @property
    def terms(self) -> tuple[VaryingSlopes, ...]:
        return tuple(VaryingSlopes(self.factor, column.values) for column in self.columns)

    def _projected(self, series: Array) -> tuple[tuple[Array, ...], Array]:
        """The coefficients of each level's least-squares fit, and the residuals."""
        coef = []
        terms: tuple[Absorbed, ...] = (self.factor, *self.terms)
        for term in terms:
            coef.append(term.collect(self.shares * series))
            series = series - term.spread(coef[-1])
        return tuple(coef), series

    def as_given(self, coef: Sequence[Array]) -> tuple[Array, ...]:
        """From coefficients in the basis to those of the variables themselves."""
        coef = list(coef)
        for at, column in reversed(list(enumerate(self.columns, 1))):
            coef[at] = coef[at] / column.size
            for other, amount in enumerate(column.earlier):
                coef[other] = coef[other] - coef[at] * amount
        return tuple(coef)

    def fit(self, series: Array) -> tuple[Array, ...]:
        """Each level's least-squares coefficients of the variables; zero where one is constant."""
        return self.as_given(self._projected(series)[0])

    def leverage(self) -> Array:
        """(B, 1, n): of each row in the fit of its own level."""
        squares = namespace_of(self.shares).ones_like(self.shares)
        for column in self.columns:
            squares = squares + column.values * column.values
        return self.shares * squares


class FactorWithSlopes(NamedTuple):
    """A factor, and the (1, 1, n) variables of its varying slopes as given. Mostly it has none."""

    factor: Factor
    variables: tuple[Array, ...]

    @property
    def terms(self) -> tuple[Absorbed, ...]:
        return (self.factor, *(VaryingSlopes(self.factor, own) for own in self.variables))

    def basis(self, weights: Array) -> LevelBasis:
        return LevelBasis.of(self.factor, self.variables, weights)


def with_slopes(
    factors: Sequence[Factor], variables: Sequence[Array], owners: Sequence[int]
) -> tuple[FactorWithSlopes, ...]:
    """`owners` has the position of the factor of each of the (n,) `variables`."""
    xp = factors[0].backend.xp
    finite = (xp.where(xp.isfinite(own), own, 0.0)[None, None, :] for own in variables)
    pairs = list(zip(finite, owners, strict=True))
    return tuple(
        FactorWithSlopes(factor=factor, variables=tuple(v for v, owner in pairs if owner == at))
        for at, factor in enumerate(factors)
    )


def solver_terms(factors: Sequence[FactorWithSlopes], weights: Array) -> tuple[Absorbed, ...]:
    """Each factor, followed by its varying slopes in the basis that the weights give."""
    terms: list[Absorbed] = []
    for own in factors:
        terms += [own.factor, *(own.basis(weights).terms if own.variables else ())]
    return tuple(terms)
