"""The sums over the rows that every fit gets, whatever its covariance.

Shapes: B fits of a batch, p coefficients, m rows of a block. u = r/s, and w = ψ(u)/u.
"""

from typing import Any, NamedTuple

from robust_xp._backends import Array, namespace_of
from robust_xp._covariance.final_fit import FittedBlock
from robust_xp._maths.scales import OUTLIER_CUTOFF
from robust_xp._preparation.design import Design


class Moments(NamedTuple):
    """For R²: sums under w of products of the constant c, the fitted value f in scales, and u."""

    cc: Array
    cf: Array
    cu: Array
    ff: Array
    fu: Array
    uu: Array


class Totals(NamedTuple):
    """Of one stage. Each is (B, 1)."""

    rho: Array  # Σρ(u)
    psi_squared: Array  # Σψ(u)²
    slope: Array  # Σψ′(u)
    slope_squared: Array  # Σψ′(u)²
    weight: Array  # Σw
    moments: Moments | None  # None for an S stage, which has no R² of this kind
    above: Array | None = None  # For the last stage: the outliers above the fit
    below: Array | None = None


class LastPass(NamedTuple):
    """All that the last pass over the rows adds up."""

    totals: tuple[Totals, ...]  # For each stage
    scores: Array  # (B, stages, p): Σψ(u)x over the user's own columns x, centred and scaled
    sums: tuple[Any, ...]  # For each stage, the covariance's own
    check_sums: Any  # What the covariance needs for its checks


def moments(design: Design, weight: Array, fitted: Array, u: Array) -> Moments:
    """`weight` includes the counts. Under precision weights, the constant is their square root."""
    xp, constant = namespace_of(u), design.sqrt_weights
    weighted_fitted, weighted_u = weight * fitted, weight * u

    def with_constant(values: Array) -> Array:
        return xp.sum(values, axis=-1) if constant is None else xp.vecdot(values, constant)

    return Moments(
        cc=with_constant(weight if constant is None else weight * constant),
        cf=with_constant(weighted_fitted),
        cu=with_constant(weighted_u),
        ff=xp.vecdot(weighted_fitted, fitted),
        fu=xp.vecdot(weighted_fitted, u),
        uu=xp.vecdot(weighted_u, u),
    )


def loss_totals(block: FittedBlock, stage: int) -> Totals:
    """Those that a covariance may use."""
    design, terms, xp = block.design, block.terms[stage], block.xp
    slope = design.observed(design.counted(terms.slope))
    return Totals(
        rho=design.total(terms.rho),
        psi_squared=xp.vecdot(design.counted(terms.psi), terms.psi),
        slope=xp.sum(slope, axis=-1),
        slope_squared=xp.vecdot(slope, terms.slope),
        weight=design.total(design.observed(terms.gram_weight)),
        moments=None,
    )


def block_totals(block: FittedBlock, stage: int) -> Totals:
    design, terms, xp = block.design, block.terms[stage], block.xp
    totals = loss_totals(block, stage)
    if not block.fit.equations[stage].solves_scale:
        found = moments(design, design.counted(terms.weight), terms.fitted, terms.u)
        totals = totals._replace(moments=found)
    if stage < len(block.terms) - 1:
        return totals
    return totals._replace(
        above=design.total(xp.astype(terms.u > OUTLIER_CUTOFF, terms.u.dtype)),
        below=design.total(xp.astype(terms.u < -OUTLIER_CUTOFF, terms.u.dtype)),
    )
