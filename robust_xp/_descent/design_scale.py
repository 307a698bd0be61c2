"""Koller and Stahel's design-adaptive scale, the D of SMDM.

A fit draws each row's residual towards zero, the more so the higher the row's leverage h.

1. Take the leverages under the weights w of an M fit. τ(h) is how far they shrink a residual.
2. With v = r/(τs), solve Στ²w(v)(v² − κ) = 0 for s; κ is the weighted mean of v² at the normal.
   Iterate s² ← Σw·r²/(κ·Σw·τ²), at first with the M fit's own weights.
3. Close to the root, go over to Newton's method in log s.

Shapes: B fits of a batch, T replicates of each, p coefficients, m rows of a block.
"""

import functools
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._descent.state import Limits, Solution
from robust_xp._maths.design_factors import DesignFactors, design_factors
from robust_xp._maths.linalg import diagonal_matrix, ridged
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import standardise
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._rows.source import RowSource

_NEWTON_WITHIN = 0.02
"""The equation may have several roots, and the scale is the one that the plain iteration reaches.
Newton's method takes over once it would move the scale by less than this share."""


@fused
def _weights(design: Design, loss: Loss, fit: Solution) -> Array:
    return loss.weight(standardise(design.residuals(fit.coef), fit.scale))


class Leverages(NamedTuple):
    """An M fit, with what gives each row's leverage under its weights."""

    loss: Loss
    factors: DesignFactors
    case_weights: bool
    fit: Solution
    whitening: Array  # (B, T, p, p): the inverse of the Cholesky factor of Σw·zz′

    def tau(self, design: Design) -> Array:
        xp = design.backend.xp
        members, stack, p = self.fit.coef.shape
        weights = _weights(design, self.loss, self.fit)
        # A case weight raises its row's leverage, whereas a count stands for several equal rows.
        weights = design.counted(weights) if self.case_weights else weights
        rows = xp.matmul(xp.reshape(self.whitening, (members, stack * p, p)), design.z)
        rows = xp.reshape(rows, (members, stack, p, rows.shape[-1]))
        leverage = xp.sum(rows * weights[:, :, None, :] * rows, axis=2)
        return self.factors.tau(xp.minimum(leverage, 1.0))


@fused
def _weighted_gram(design: Design, loss: Loss, fit: Solution) -> Array:
    return design.gram(design.counted(_weights(design, loss, fit)))


def leverages_of(problem: Problem, rows: RowSource, loss: Loss, fit: Solution) -> Leverages:
    bk = problem.backend
    gram = rows.reduce(functools.partial(_weighted_gram, loss=loss, fit=fit))
    floor = bk.xp.astype(problem.basis.aliased, gram.dtype) + bk.eps(gram) ** 2
    return Leverages(
        loss=loss,
        factors=design_factors(loss),
        case_weights=problem.layout.case_weights,
        fit=fit,
        whitening=bk.linalg.inverse_root(ridged(gram, diagonal_matrix(floor, gram)[:, None, ...])),
    )


class _AdjustedRows(NamedTuple):
    residuals: Array  # (B, T, m): r/τ
    tau_squared: Array  # Times the row's count
    observed_tau_squared: Array  # The same, but zero for a row of precision zero


@fused
def _adjusted(design: Design, leverages: Leverages, coef: Array) -> _AdjustedRows:
    tau = leverages.tau(design)
    tau_squared = design.counted(tau * tau)
    return _AdjustedRows(
        residuals=design.residuals(coef) / tau,
        tau_squared=tau_squared,
        observed_tau_squared=design.observed(tau_squared),
    )


class _Sums(NamedTuple):
    square: Array  # (B, T): Στ²·w·v²
    weight: Array  # Στ²·w
    square_rise: Array  # How fast each rises with log s, through w alone
    weight_rise: Array


@fused
def _sums(rows: _AdjustedRows, loss: Loss, scale: Array) -> _Sums:
    xp = namespace_of(scale)
    v = standardise(rows.residuals, scale)
    _, weight, slope = loss.terms(v)
    square, rise = rows.tau_squared * v * v, weight - slope
    return _Sums(
        square=xp.vecdot(weight, square),
        weight=xp.vecdot(weight, rows.observed_tau_squared),
        square_rise=xp.vecdot(rise, square),
        weight_rise=xp.vecdot(rise, rows.observed_tau_squared),
    )


@fused
def _first_sums(design: Design, leverages: Leverages) -> tuple[Array, Array]:
    """`square` and `weight`, with the M fit's own weights."""
    xp, fit = design.backend.xp, leverages.fit
    rows = _adjusted(design, leverages, fit.coef)
    weight = _weights(design, leverages.loss, fit)
    v = standardise(rows.residuals, fit.scale)
    return xp.vecdot(weight * v, rows.tau_squared * v), xp.vecdot(weight, rows.observed_tau_squared)


class DesignScale(NamedTuple):
    value: Array  # (B, T)
    running: Array
    n_iter: Array


@fused
def _stepped(now: DesignScale, sums: _Sums, kappa: float, floor: Array, tol: float) -> DesignScale:
    xp = namespace_of(floor)
    plain = 0.5 * xp.log(sums.square / (kappa * sums.weight))
    rate = 0.5 * (sums.square_rise / sums.square - sums.weight_rise / sums.weight)
    is_close = xp.abs(plain) < _NEWTON_WITHIN * (1 - rate)
    step = plain / xp.where(is_close, 1 - rate, 1.0)
    value = xp.where(sums.square > 0, xp.maximum(now.value * xp.exp(step), floor), floor)
    return DesignScale(
        value=xp.where(now.running, value, now.value),
        running=now.running & (xp.abs(step) > tol + floor / now.value) & (value > floor),
        n_iter=now.n_iter + xp.astype(now.running, now.n_iter.dtype),
    )


def design_scale(
    rows: RowSource, leverages: Leverages, wanted: Array, floor: Array, limits: Limits
) -> DesignScale:
    """The `floor` is the size of a residual's rounding error. No scale goes below it."""
    bk = backend_of(floor)
    xp = bk.xp
    kappa, fit = leverages.factors.kappa, leverages.fit
    adjusted = rows.view(functools.partial(_adjusted, leverages=leverages, coef=fit.coef))
    square, weight = rows.reduce(functools.partial(_first_sums, leverages=leverages))
    first = xp.maximum(fit.scale * xp.sqrt(square / (kappa * weight)), floor)

    def step(now: DesignScale) -> DesignScale:
        sums = adjusted.reduce(functools.partial(_sums, loss=leverages.loss, scale=now.value))
        return _stepped(now, sums, kappa, floor, limits.tol)

    def unfinished(now: DesignScale) -> Array:
        return now.running & (now.n_iter < limits.max_iter)

    start = DesignScale(
        value=xp.where(wanted, first, fit.scale),
        running=wanted & (first > floor),
        n_iter=bk.full(first.shape, 0, first, bk.index_dtype),
    )
    return bk.loop(unfinished, step, start, eagerly=True)


def design_scale_equation(rows: RowSource, leverages: Leverages, scale: Array) -> Array:
    """The left side of step 2's equation."""
    sums = rows.reduce(
        lambda design: _sums(
            _adjusted(design, leverages, leverages.fit.coef), leverages.loss, scale
        )
    )
    return sums.square - leverages.factors.kappa * sums.weight


def adaptive_variance(rows: RowSource, leverages: Leverages, final: Solution, n: Array) -> Array:
    """(B, 1): mean(τ²ψ(v)²) / mean(τ²) / (mean ψ′(v))², at the `final` residuals."""
    kernel = functools.partial(_variance_sums, leverages=leverages, final=final)
    psi_squared, tau_squared, slope = rows.reduce(kernel)
    return psi_squared / tau_squared * (n / slope) ** 2


@fused
def _variance_sums(
    design: Design, leverages: Leverages, final: Solution
) -> tuple[Array, Array, Array]:
    xp = design.backend.xp
    rows = _adjusted(design, leverages, final.coef)
    v = standardise(rows.residuals, final.scale)
    _, weight, slope = leverages.loss.terms(v)
    psi = weight * v
    return (
        xp.vecdot(rows.tau_squared * psi, psi),
        xp.sum(rows.observed_tau_squared, axis=-1),
        design.total(design.observed(slope)),
    )
