"""The fast and robust bootstrap (Salibian-Barrera and Zamar 2002), in one pass for all replicates.

1. Hold each row's robust weight at its value in the fit. A replicate's estimating equations are
   then sums of products with its counts, or with its signs.
2. Take one step of weighted least squares from the fit.
3. Correct that step linearly, for the weights and the scale that were held (`linearisation.py`).

Shapes: B fits of a batch, T replicates of each, p coefficients.
"""

import functools
from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._bootstrap.linearisation import FitPoint, Linearisation
from robust_xp._bootstrap.replicates import Draw, Replicates, Resampler, inverse_if_regular
from robust_xp._bootstrap.residuals import of_block
from robust_xp._maths.linalg import apply, swap_leading
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem


class _Sums(NamedTuple):
    score: Array  # (B, T, p): Σψ(u)z
    chi: Array  # (B, T): Σχ, less its expectation
    gram: Array | None = None  # (B, T, p, p): Σw·zz′, if the replicates differ in their counts


def _with_residuals(design: Design, point: FitPoint, draw: Draw) -> _Sums:
    """The drawn residuals stand for those of the S stage too."""
    terms = point._replace(s_coef=None).terms(draw.applied(design, point.coef))
    return _Sums(score=design.project(design.counted(terms.psi)), chi=design.total(terms.chi))


def _block_sums(
    design: Design, linear: Linearisation, resampler: Resampler, replicates: Array
) -> _Sums:
    bk, point = backend_of(replicates), linear.point
    xp = bk.xp
    terms = point.terms(design)
    chi = terms.chi - linear.mean_chi[..., None]
    scores = Design(columns=xp.concat([terms.psi * design.z, chi], axis=1), y=design.y)
    weighted = Design(columns=xp.sqrt(terms.weight) * design.z, y=design.y)
    weighted = weighted if resampler.scheme.keeps_rows else weighted.with_pair_products()
    if resampler.donors is not None:
        undrawn = Draw(residuals=of_block(resampler.donors.own, resampler.places(design)))
        expected_chi = _with_residuals(design, point, undrawn).chi

    def of_draw(draw: Draw) -> _Sums:
        if draw.counts is not None:
            totals = scores.project(draw.counts)
            return _Sums(
                score=totals[..., :-1], chi=totals[..., -1], gram=weighted.gram(draw.counts)
            )
        if draw.signs is not None:  # They leave χ as it is.
            score = scores.project(design.counted(draw.signs))[..., :-1]
            return _Sums(score=score, chi=xp.zeros_like(score[..., 0]))
        sums = _with_residuals(design, point, draw)
        return sums._replace(chi=sums.chi - expected_chi)

    def of_chunk(numbers: Array) -> _Sums:
        return swap_leading(of_draw(resampler.draw(design, numbers)))

    members, _, m = design.y.shape
    draws_each = 1 if resampler.is_common else members
    size = max(bk.chunk_elements(replicates) // (draws_each * max(m, resampler.width)), 4)
    return swap_leading(bk.map_chunks(of_chunk, replicates, size))


def fast_replicates(
    problem: Problem, linear: Linearisation, resampler: Resampler, replicates: Array
) -> Replicates:
    xp, point = problem.backend.xp, linear.point
    kernel = functools.partial(
        _block_sums, linear=linear, resampler=resampler, replicates=replicates
    )
    sums = problem.rows.reduce(kernel)
    score, determined = sums.score, xp.isfinite(sums.chi)
    if sums.gram is not None:
        inverted, determined = inverse_if_regular(sums.gram, problem)
        score = apply(inverted, score) @ linear.weighted_gram
    coef_change, scale_change = linear.response(score, sums.chi)
    return Replicates(
        coef=point.coef + point.scale[..., None] * coef_change,
        scale=point.scale * xp.maximum(1 + scale_change, 0.0),
        converged=determined,
    )
