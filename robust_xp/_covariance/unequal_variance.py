"""By how much unequal variance makes those standard errors too small that assume it equal.

1. Test each coefficient for unequal variance (`variance_test.py`).
2. Where some test is significant, compute the sandwich, and compare its errors with the fit's.

On many rows a random sample takes their place, if it shows enough of every coefficient.

Shapes: B fits of a batch, p coefficients.
"""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

from robust_xp._backends import Array, fused, namespace_of
from robust_xp._backends.placement import Placement
from robust_xp._covariance.final_fit import FinalFit, FittedBlock
from robust_xp._covariance.flat_directions import MOST_FLAT_SHARE, find_flatness
from robust_xp._covariance.sandwich import Sandwich, SandwichSums, bread
from robust_xp._covariance.variance_test import variance_test
from robust_xp._maths.linalg import congruence
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.design import Design
from robust_xp._preparation.precondition import SurveyedRows
from robust_xp._preparation.problem import Problem
from robust_xp._preparation.sampling import even_sample
from robust_xp._rows.opening import open_rows

_WHOLE_UP_TO_SAMPLES = 4
"""So many times the rows of the search's sample cost little beside the search, and are all read."""
_ROWS_FOR_EACH_DRAWN, _LARGEST_SAMPLE = 20, 2**17
"""A row costs about a third of what it does in an MM fit, so the check then takes about 3%."""
_FEWEST_FOR_FACTOR = 4096
"""A smaller sample serves for the test, but its factor can be a third off."""
_MOST_NOISE = 0.1
"""The relative standard deviation of a sample's sandwich variance, were the variance equal. An
error that is 1.5 times too small then has a z of 6 or more."""
_MOST_IMBALANCE = 0.25
"""By how much a sample's variance of a column, given the others, may differ from that of all."""


class _Sums(NamedTuple):
    sandwich: SandwichSums
    weighted_gram: Array  # (B, p, p): Σw·zz′
    slope: Array  # (B, 1): Σψ′(u)
    weight: Array  # (B, 1): Σw


@fused
def _block_sums(design: Design, fit: FinalFit) -> _Sums:
    block = FittedBlock(design, fit)
    terms = block.terms[-1]
    return _Sums(
        sandwich=Sandwich().sums(block, -1),
        weighted_gram=block.gram(terms.gram_weight),
        slope=design.total(terms.slope),
        weight=design.total(terms.gram_weight),
    )


@fused
def _error_ratios(fit: FinalFit, sums: SandwichSums, unit_cov: Array, wanted: Array) -> Array:
    xp = namespace_of(unit_cov)
    sandwich = congruence(xp.matrix_transpose(fit.basis.whiten) @ bread(fit, sums), sums.meat)
    # Centring the columns does not change the variance of a slope.
    ratio = xp.sqrt(xp.linalg.diagonal(sandwich) / xp.linalg.diagonal(unit_cov))
    return xp.where(wanted & (ratio > 0), ratio, 1.0)


def _factors(problem: Problem, fit: FinalFit, unit_cov: Array, significant: Array) -> Array:
    """Step 2, on the rows of the `problem`. The factor is one where nothing is `significant`."""
    bk = problem.backend

    def ratios() -> Array:
        on_these_rows = fit._replace(n=problem.total_count[:, None])
        sums = problem.rows.reduce(functools.partial(_block_sums, fit=on_these_rows))
        curvature, mean_slope = sums.sandwich.curvature, (sums.slope / sums.weight)[:, 0]
        wanted = bk.xp.any(significant, axis=-1)
        flatness = find_flatness(problem.basis, curvature, sums.weighted_gram, mean_slope, wanted)
        # Where the loss is flat the sandwich has no error to compare.
        compared = significant & (flatness.lost.share <= MOST_FLAT_SHARE)
        filled = sums.sandwich._replace(curvature=curvature + flatness.filling)
        return _error_ratios(on_these_rows, filled, unit_cov, compared)

    return bk.when(significant, ratios, bk.xp.ones_like(problem.basis.raw_size), rare=True)


def _sample_of(problem: Problem, data: SurveyedRows) -> Problem:
    """A sample that grows with the rows; where they stream, the search's, which is at hand."""
    xp, source, rows = problem.backend.xp, problem.source, data.sample
    # A power of two, so that padding the rows seldom changes it.
    size = min(2 ** int(math.log2(source.n / _ROWS_FOR_EACH_DRAWN)), _LARGEST_SAMPLE)
    if size > 2 * rows.y.shape[-1] and not source.streams:
        rows = even_sample(source, problem.layout, rows.y.shape[0], size, data.key)
    n = xp.sum(xp.ones_like(rows.y) if rows.counts is None else rows.counts, axis=-1)
    layout = replace(problem.layout, has_missing_rows=rows.counts is not None)
    return Problem(open_rows(rows._replace(extra=None), Placement()), layout, problem.basis, n)


@fused
def _is_balanced_and_precise(basis: Basis, mean_gram: Array, noise: Array) -> Array:
    """(B,). Over all the rows, the whitened `mean_gram` is the identity."""
    xp = namespace_of(noise)
    columns = xp.matrix_transpose(basis.whiten)
    ratio = xp.vecdot(columns @ mean_gram, columns) / xp.vecdot(columns, columns)
    balanced = basis.aliased | (xp.abs(ratio - 1) < _MOST_IMBALANCE)
    return xp.all(balanced & (noise < _MOST_NOISE), axis=-1)


def _stands_for_all_rows(sample: Problem, problem: Problem, noise: Array) -> Array:
    source = problem.source
    n_rows = float(source.n)
    if source.length is not None:
        n_rows = problem.backend.xp.astype(source.length, noise.dtype)
    # Over the total count that the sample should have, so that it fails if it missed large counts.
    found_over_expected = sample.total_count / problem.total_count * (n_rows / sample.source.n)
    mean_gram = sample.mean_gram() * found_over_expected[:, None, None]
    return _is_balanced_and_precise(problem.basis, mean_gram, noise)


def variance_factors(
    problem: Problem,
    fit: FinalFit,
    unit_cov: Array,
    wanted: Array,
    data: SurveyedRows | None = None,
) -> Array:
    """(B, p): the sandwich's error over that of `unit_cov`; one where the test finds nothing.

    Only the (B,) fits that are `wanted` are tested. Without `data` to sample, all rows are read.
    """
    bk, source, fit = problem.backend, problem.source, fit._replace(plane_tolerance=None)

    def test_all_rows() -> Array:
        return variance_test(problem, fit).significant & wanted[:, None]

    if data is None or source.n <= _WHOLE_UP_TO_SAMPLES * data.sample.y.shape[-1]:
        return _factors(problem, fit, unit_cov, test_all_rows())
    sample = _sample_of(problem, data)
    test = variance_test(sample, fit)
    serves = _stands_for_all_rows(sample, problem, test.noise)[:, None]
    in_sample = test.significant & serves & wanted[:, None]
    in_all = bk.when(wanted & ~serves[:, 0], test_all_rows, in_sample, rare=True) & ~serves
    if sample.source.n < _FEWEST_FOR_FACTOR and not source.streams:
        return _factors(problem, fit, unit_cov, in_sample | in_all)
    for_sample = unit_cov * (problem.total_count / sample.total_count)[:, None, None]
    return _factors(sample, fit, for_sample, in_sample) * _factors(problem, fit, unit_cov, in_all)
