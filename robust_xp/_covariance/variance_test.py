"""The test of whether the rows that count most in a coefficient have the larger variance.

Let c be what a row's error adds to the coefficient, and e = ψ(u)² − w·Σψ²/Σw the excess of its
squared score. The statistic z is Σe·c² over its standard deviation.

Shapes: B fits of a batch, p coefficients, m rows of a block.
"""

import functools
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused
from robust_xp._covariance.final_fit import FinalFit
from robust_xp._covariance.influence import Units, influence_map, weighted_root
from robust_xp._maths.linalg import product
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem

_LEAST_Z = 3.0
FLAGGED_BY_CHANCE = 0.005
"""With that limit and independent t₅ errors, under this share of fits get the caution."""
_FEW_ROWS, _LEAST_Z_ON_FEW_ROWS = 8.0, 4.0
"""Where a coefficient rests on so few rows, z has a long tail. With a limit of 3, dummies on two
rows each would bring the caution to 3% of fits to normal data."""


class VarianceTest(NamedTuple):
    significant: Array  # (B, p)
    noise: Array  # (B, p): the standard deviation of Σe·c², over the variance that it adds to


class _Rows(NamedTuple):
    design: Design
    terms: Array  # (B, 2, m): w and ψ²


@fused
def _with_terms(design: Design, fit: FinalFit) -> _Rows:
    terms = fit.terms(design, -1)
    # The median's ψ² is the same on all rows. Its variance shows in the density of the errors.
    square = -terms.slope if fit.equations[-1].loss.needs_density else terms.psi * terms.psi
    return _Rows(design=design, terms=design.backend.xp.concat([terms.gram_weight, square], axis=1))


class _Moments(NamedTuple):
    weighted_gram: Array  # (B, p, p): Σw·zz′
    totals: Array  # (B, 2): Σw and Σψ²
    products: Array  # (B, 2, 2): the sums of the products of those two terms


@fused
def _moments(rows: _Rows) -> _Moments:
    xp, counted = rows.design.backend.xp, rows.design.counted(rows.terms)
    return _Moments(
        weighted_gram=rows.design.gram(counted[:, :1, :])[:, 0, ...],
        totals=xp.sum(counted, axis=-1),
        products=xp.matmul(counted, xp.matrix_transpose(rows.terms)),
    )


class _InfluenceSums(NamedTuple):
    squares: Array  # (B, p, 2): Σw·c² and Σψ²·c²
    fourths: Array  # (B, p): Σw·c⁴


@fused
def _influence_sums(rows: _Rows, units: Units, to_c: Array) -> _InfluenceSums:
    design, xp = rows.design, rows.design.backend.xp
    c = design.fitted(to_c)
    # A case weight enlarges its row's c.
    square, counted = c * c, units.of_one(design, design.counted(rows.terms))
    weights = units.of_one(design, units.of_one(design, counted[:, :1, :]))
    return _InfluenceSums(
        squares=product(square, xp.matrix_transpose(counted)),
        fourths=xp.vecdot(weights * square, square),
    )


@fused
def _z_test(basis: Basis, moments: _Moments, sums: _InfluenceSums) -> VarianceTest:
    bk = backend_of(moments.totals)
    xp = bk.xp
    weight, products = moments.totals[:, :1], moments.products
    mean = moments.totals[:, 1:] / weight
    e_squared = products[:, 1, 1:] - mean * (2 * products[:, 0, 1:] - mean * products[:, 0, :1])
    c_squared, observed = sums.squares[..., 0], sums.squares[..., 1]
    expected = mean * c_squared
    scatter = sums.fourths - c_squared * c_squared / weight
    deviation = xp.sqrt(xp.maximum(e_squared / weight * scatter, 0.0))

    is_first = bk.arange(c_squared.shape[-1], c_squared) == 0
    is_slope = ~((basis.starts_with_constant[:, None] & is_first) | basis.aliased)
    on_few_rows = c_squared * c_squared < _FEW_ROWS * sums.fourths
    limit = xp.where(on_few_rows, _LEAST_Z_ON_FEW_ROWS * deviation, _LEAST_Z * deviation)
    return VarianceTest(
        significant=is_slope & (observed - expected > limit),
        noise=xp.where(is_slope, deviation / xp.abs(expected), 0.0),
    )


def variance_test(problem: Problem, fit: FinalFit) -> VarianceTest:
    rows, basis = problem.rows.view(functools.partial(_with_terms, fit=fit)), problem.basis
    moments = rows.reduce(_moments)
    to_c = influence_map(basis, weighted_root(moments.weighted_gram, basis.aliased))
    units = Units(groupings=(), case_weights=fit.case_weights)
    sums = rows.reduce(functools.partial(_influence_sums, units=units, to_c=to_c))
    return _z_test(basis, moments, sums)
