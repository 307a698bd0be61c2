"""The last pass over the rows: the fit's totals and scores, and the sums of its covariance.

Shapes: B fits of a batch, p coefficients, m rows of a block.
"""

import functools

from robust_xp._backends import Array, fused
from robust_xp._backends.trees import add
from robust_xp._covariance.covariance import Covariance
from robust_xp._covariance.final_fit import FinalFit, FittedBlock
from robust_xp._covariance.totals import LastPass, block_totals
from robust_xp._maths.linalg import product
from robust_xp._preparation.design import Design, RawDesign
from robust_xp._preparation.layout import Layout, centred, usable_rows
from robust_xp._preparation.problem import Problem

_HEADROOM = 2.0**24
"""Sums over a column that reaches the end of float32's range are taken so many times too small."""


def _psi_of_each_stage(block: FittedBlock) -> Array:
    """(B, stages, m): what multiplies a row's x in the estimating equations."""
    design, found = block.design, []
    for stage, (equations, terms) in enumerate(zip(block.fit.equations, block.terms, strict=True)):
        psi = (
            block.terms[stage - 1].weight * terms.u if equations.has_earlier_weights else terms.psi
        )
        psi = design.counted(psi)
        found.append(psi if design.sqrt_weights is None else psi * design.sqrt_weights)
    return block.xp.concat(found, axis=1)


def _scores(block: FittedBlock, layout: Layout) -> Array:
    """(B, stages, p), from the rows as the user gave them, and not from the whitened ones."""
    design, basis, xp = block.design, block.fit.basis, block.xp
    rows, psi = design.backend.autodiff.stop_gradient(
        (usable_rows(design.block, layout), _psi_of_each_stage(block))
    )
    if not isinstance(design, RawDesign):
        scores = product(psi / _HEADROOM, xp.matrix_transpose(centred(rows, basis, layout)[0]))
        return scores / basis.spread[:, None, :] * _HEADROOM
    # This X is well enough conditioned to be centred after the sum.
    total, scores = xp.sum(psi, axis=-1)[..., None], product(psi, rows.X)
    scores = xp.concat([total, scores], axis=-1) if layout.intercept else scores
    return (scores - total * basis.centre[:, None, :]) / basis.spread[:, None, :]


@fused
def _of_block(design: Design, covariance: Covariance, fit: FinalFit, layout: Layout) -> LastPass:
    block, stages = FittedBlock(design, fit), range(len(fit.stages))
    return LastPass(
        totals=tuple(block_totals(block, stage) for stage in stages),
        scores=_scores(block, layout),
        sums=tuple(covariance.sums(block, stage) for stage in stages),
        check_sums=covariance.check_sums(block),
    )


def last_pass(covariance: Covariance, problem: Problem, fit: FinalFit) -> LastPass:
    kernel = functools.partial(_of_block, covariance=covariance, fit=fit, layout=problem.layout)
    min_rows = covariance.least_block_rows(fit)
    if (join := covariance.joiner(fit)) is None:
        return problem.rows.reduce(kernel, min_rows=min_rows)

    def joined(earlier: LastPass, later: LastPass) -> LastPass:
        others = add(earlier._replace(sums=()), later._replace(sums=()))
        return others._replace(sums=tuple(map(join, earlier.sums, later.sums)))

    return problem.rows.reduce(kernel, joined, min_rows=min_rows)
