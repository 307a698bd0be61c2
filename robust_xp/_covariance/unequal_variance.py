"""Whether unequal variance makes errors too small that take the rows to be alike.

1. Test, for each coefficient, whether the rows that count most in it have the larger ψ(u)².
   With the c of `influence.py` and e = ψ² − w·Σψ²/Σw, z is Σe·c² over its standard deviation.
2. Where some z is large, compute the sandwich, and compare its errors with the fit's.

On many rows a random sample takes their place, if it shows enough of every coefficient.
"""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._backends.placement import Placement
from robust_xp._covariance.covariances import sandwich_bread
from robust_xp._covariance.flat_directions import MOST_FLAT_SHARE, find_flatness
from robust_xp._covariance.influence import enlarged, influence_map, weighted_root
from robust_xp._covariance.last_pass import (
    FinalFit,
    final_fit,
    mean_s_loss,
    sandwich_meat,
    scale_scores,
)
from robust_xp._descent.descent import Solution
from robust_xp._estimators.settings import Plan
from robust_xp._maths.linalg import congruence, product
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.design import Design
from robust_xp._preparation.precondition import SurveyedRows
from robust_xp._preparation.problem import Problem, Size
from robust_xp._preparation.sampling import even_sample
from robust_xp._rows.opening import open_rows

_LEAST_Z = 3.0
"""With independent t₅ errors, under 0.5% of fits then get the caution by chance."""
_FEW_ROWS, _LEAST_Z_ON_FEW_ROWS = 8.0, 4.0
"""Where a coefficient rests on so few rows, z has a long tail. With a limit of 3, dummies on two
rows each would bring the caution to 3% of fits to normal data."""
_WHOLE_UP_TO_SAMPLES = 4
"""So many times the rows of the sample cost little beside the search, and are all taken."""
_ROWS_FOR_EACH_DRAWN, _LARGEST_SAMPLE = 20, 2**17
"""A row costs about a third of what it does in an MM fit, so the check then takes about 3%."""
_FEWEST_FOR_FACTOR = 4096
"""A smaller sample gives z, but its factor can be a third off, so that comes from all the rows."""
_MOST_NOISE = 0.1
"""The relative standard deviation of a sample's sandwich variance, were the rows alike. An error
that is 1.5 times too small then has a z of 6 or more."""
_MOST_IMBALANCE = 0.25
"""Likewise, by how much a sample's variance of a column's own part may differ from that of all."""


class _Rows(NamedTuple):
    """A block, and what the test takes from each of its rows."""

    design: Design
    terms: Array  # (B, 2, m): w, and the score that rises with the variance


@fused
def _with_terms(design: Design, fit: FinalFit) -> _Rows:
    _, u, terms = fit.terms(design, -1)
    psi = terms.weight * u
    # The median's ψ² is the same on all rows. Its variance shows in the density of the errors.
    score = -terms.slope if fit.losses[-1].needs_density else psi * psi
    return _Rows(design, design.backend.xp.concat([terms.gram_weight, score], axis=1))


@fused
def _moments(rows: _Rows) -> tuple[Array, Array, Array]:
    """M; and of w and the score, the sums and the sums of products."""
    xp = rows.design.backend.xp
    counted = rows.design.counted(rows.terms)
    products = xp.matmul(counted, xp.matrix_transpose(rows.terms))
    return rows.design.gram(counted[:, :1, :])[:, 0, ...], xp.sum(counted, axis=-1), products


@fused
def _influence_sums(rows: _Rows, plan: Plan, influence: Array) -> tuple[Array, Array]:
    """(B, p, 2): Σw·c² and Σscore·c². (B, p): Σw·c⁴."""
    xp = rows.design.backend.xp
    design = rows.design
    c = design.fitted(influence)
    square, counted = c * c, enlarged(plan, design, design.counted(rows.terms))
    weights = enlarged(plan, design, enlarged(plan, design, counted[:, :1, :]))
    return product(square, xp.matrix_transpose(counted)), xp.vecdot(weights * square, square)


class _Test(NamedTuple):
    significant: Array  # (B, p)
    noise: Array  # (B, p): the standard deviation of Σe·c², over the variance that it adds to


@fused
def _z_test(basis: Basis, totals: Array, products: Array, squares: Array, fourths: Array) -> _Test:
    bk = backend_of(totals)
    xp = bk.xp
    weight = totals[:, :1]
    mean = totals[:, 1:] / weight
    e_squared = products[:, 1, 1:] - mean * (2 * products[:, 0, 1:] - mean * products[:, 0, :1])
    expected = mean * squares[..., 0]
    scatter = fourths - squares[..., 0] * squares[..., 0] / weight
    deviation = xp.sqrt(xp.maximum(e_squared / weight * scatter, 0.0))
    constant = basis.starts_with_constant[:, None] & (bk.arange(fourths.shape[-1], fourths) == 0)
    slope = ~(constant | basis.aliased)
    few_rows = squares[..., 0] * squares[..., 0] < _FEW_ROWS * fourths
    limit = xp.where(few_rows, _LEAST_Z_ON_FEW_ROWS * deviation, _LEAST_Z * deviation)
    return _Test(
        significant=slope & (squares[..., 1] - expected > limit),
        noise=xp.where(slope, deviation / xp.abs(expected), 0.0),
    )


def _test(plan: Plan, problem: Problem, fit: FinalFit) -> _Test:
    rows, basis = problem.rows.view(functools.partial(_with_terms, fit=fit)), problem.basis
    gram, totals, products = rows.reduce(_moments)
    influence = influence_map(basis, weighted_root(gram, basis.aliased))
    sums = rows.reduce(functools.partial(_influence_sums, plan=plan, influence=influence))
    return _z_test(basis, totals, products, *sums)


@fused
def _sandwich_sums(design: Design, plan: Plan, fit: FinalFit, mean_rho: Array) -> tuple:
    """W, the meat, and for an S scale the two sums that carry its error; then M, Σψ′ and Σw."""
    _, u, terms = fit.terms(design, -1)
    scores, slope = terms.weight * u * design.z, design.counted(terms.slope)
    effect = chi_slope = None
    if plan.estimator.has_s_scale:
        chi, chi_slope = scale_scores(design, *fit.terms(design, 0)[1:], mean_rho)
        scores, effect = design.backend.xp.concat([scores, chi], axis=1), design.project(slope * u)
    bk, gram_weight = design.backend, design.counted(terms.gram_weight)
    sums = design.gram(slope), sandwich_meat(plan, design, scores), effect, chi_slope
    return sums, (
        design.gram(gram_weight),
        bk.xp.sum(slope, axis=-1),
        bk.xp.sum(gram_weight, axis=-1),
    )


@fused
def _error_ratios(basis: Basis, size: Size, sums: tuple, shape: Array, significant: Array) -> Array:
    xp = namespace_of(shape)
    curvature, meat, effect, chi_slope = sums
    bread = xp.matrix_transpose(basis.whiten) @ sandwich_bread(
        basis, size, curvature, effect, chi_slope
    )
    # A slope's variance is the same for centred columns.
    ratio = xp.sqrt(xp.linalg.diagonal(congruence(bread, meat)) / xp.linalg.diagonal(shape))
    return xp.where(significant & (ratio > 0), ratio, 1.0)


def _factors(
    plan: Plan, problem: Problem, fit: FinalFit, shape: Array, significant: Array
) -> Array:
    def ratios() -> Array:
        mean_rho = mean_s_loss(plan, problem)
        kernel = functools.partial(_sandwich_sums, plan=plan, fit=fit, mean_rho=mean_rho)
        (curvature, *others), (gram, slope, weight) = problem.rows.reduce(kernel)
        wanted = bk.xp.any(significant, axis=-1)
        flatness = find_flatness(
            problem.basis, curvature[:, 0, ...], gram[:, 0, ...], (slope / weight)[:, 0], wanted
        )
        # Where the loss is flat the sandwich has no error to compare.
        compared = significant & (flatness.lost.share <= MOST_FLAT_SHARE)
        sums = (curvature + flatness.filling[:, None, ...], *others)
        return _error_ratios(problem.basis, problem.size, sums, shape, compared)

    bk = problem.backend
    return bk.when(significant, ratios, bk.xp.ones_like(problem.basis.size), rare=True)


def _sample_problem(problem: Problem, data: SurveyedRows) -> Problem:
    """A sample that grows with the rows; where they stream, the search's, which is at hand."""
    xp = problem.backend.xp
    source = problem.source
    rows = data.sample
    # A power of two, so that padding the rows seldom changes it.
    size = min(2 ** int(math.log2(source.n / _ROWS_FOR_EACH_DRAWN)), _LARGEST_SAMPLE)
    if size > 2 * rows.y.shape[-1] and not source.streams:
        rows = even_sample(source, problem.layout, rows.y.shape[0], size, data.key)
    mass = xp.sum(xp.ones_like(rows.y) if rows.counts is None else rows.counts, axis=-1)
    layout = replace(problem.layout, has_missing_rows=rows.counts is not None)
    return Problem(open_rows(rows._replace(extra=None), Placement()), layout, problem.basis, mass)


@fused
def _serves(basis: Basis, sample_gram: Array, noise: Array) -> Array:
    """(B,). A sample's X′X over its share of n should be that of all the rows: the identity."""
    xp = namespace_of(noise)
    columns = xp.matrix_transpose(basis.whiten)
    ratio = xp.vecdot(columns @ sample_gram, columns) / xp.vecdot(columns, columns)
    balanced = basis.aliased | (xp.abs(ratio - 1) < _MOST_IMBALANCE)
    return xp.all(balanced & (noise < _MOST_NOISE), axis=-1)


def variance_factors(
    plan: Plan,
    problem: Problem,
    solutions: tuple[Solution, ...],
    shape: Array,
    wanted: Array,
    data: SurveyedRows | None = None,
) -> Array:
    """(B, p): the sandwich's error over that of the covariance `shape`; one where z is small.

    Without the `data` to sample from, it takes all the rows.
    """
    bk = problem.backend
    xp = bk.xp
    plan = replace(plan, cov="sandwich")
    fit, wanted = (
        final_fit(plan, problem, solutions, exact=False),
        wanted & ~solutions[-1].exact[:, 0],
    )

    def on_all_rows() -> Array:
        return _test(plan, problem, fit).significant & wanted[:, None]

    source = problem.source
    if data is None or source.n <= _WHOLE_UP_TO_SAMPLES * data.sample.y.shape[-1]:
        return _factors(plan, problem, fit, shape, on_all_rows())
    part = _sample_problem(problem, data)
    test, n = _test(plan, part, fit), float(source.n)
    if source.length is not None:
        n = xp.astype(source.length, shape.dtype)
    # By the mass that it should have, so that it fails if it has missed rows with large counts.
    gram = (
        part.mean_gram()
        * (part.total_count / problem.total_count * (n / part.source.n))[:, None, None]
    )
    serves = _serves(problem.basis, gram, test.noise)[:, None]
    in_sample = test.significant & serves & wanted[:, None]
    in_all = bk.when(wanted & ~serves[:, 0], on_all_rows, in_sample, rare=True) & ~serves
    if part.source.n < _FEWEST_FOR_FACTOR and not source.streams:
        return _factors(plan, problem, fit, shape, in_sample | in_all)
    for_part = shape * (problem.total_count / part.total_count)[:, None, None]
    # Each is one where its flags are false.
    return _factors(plan, part, fit, for_part, in_sample) * _factors(
        plan, problem, fit, shape, in_all
    )
