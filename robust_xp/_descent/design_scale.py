"""The design-adaptive scale, which allows for how far a fit has shrunk each of its residuals."""

import functools
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._descent.descent import Solution
from robust_xp._maths.design_factors import DesignFactors, design_factors
from robust_xp._maths.linalg import diagonal_matrix, ridged
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import standardise
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._rows.source import RowSource

_NEWTON_WITHIN = 0.02
"""The equation may have several roots, and the scale is the one that reweighting reaches. Newton's
method takes over once it would move the scale by less than this share."""
_MOST_PACE = 10.0


class Adaptation(NamedTuple):
    """An M fit, with what gives each row's leverage under its weights."""

    loss: Loss
    factors: DesignFactors
    by_case: bool
    coef: Array  # (B, T, p)
    scale: Array  # (B, T)
    root: Array = None  # (B, T, p, p): whitens X′diag(w)X

    def weights(self, design: Design) -> Array:
        return self.loss.weight(standardise(design.residuals(self.coef), self.scale))

    def tau(self, design: Design) -> Array:
        xp = design.backend.xp
        members, stack, p = self.coef.shape
        weights = self.weights(design)
        # A case weight enlarges its row, where a count makes several rows of it.
        weights = design.counted(weights) if self.by_case else weights
        rows = xp.matmul(xp.reshape(self.root, (members, stack * p, p)), design.z)
        rows = xp.reshape(rows, (members, stack, p, rows.shape[-1]))
        leverage = xp.sum(rows * weights[:, :, None, :] * rows, axis=2)
        return self.factors.tau(xp.minimum(leverage, 1.0))


@fused
def _weighted_gram(design: Design, fit: Adaptation) -> Array:
    return design.gram(design.counted(fit.weights(design)))


def adaptation_of(problem: Problem, rows: RowSource, loss: Loss, fit: Solution) -> Adaptation:
    bk = problem.backend
    xp = bk.xp
    found = Adaptation(loss, design_factors(loss), problem.layout.case_weights, *fit[:2])
    gram = rows.reduce(functools.partial(_weighted_gram, fit=found))
    floor = xp.astype(problem.basis.aliased, gram.dtype) + bk.eps(gram) ** 2
    return found._replace(
        root=bk.linalg.inverse_root(ridged(gram, diagonal_matrix(floor, gram)[:, None, ...]))
    )


class _Rows(NamedTuple):
    residuals: Array  # (B, T, m), each over its τ
    mass: Array  # τ², times the row's count
    observed: Array  # The same, for sums that do not fade with a row's precision


@fused
def _adapted(design: Design, fit: Adaptation, coef: Array) -> _Rows:
    tau = fit.tau(design)
    mass = design.counted(tau * tau)
    return _Rows(design.residuals(coef) / tau, mass, design.observed(mass))


@fused
def _sums(rows: _Rows, loss: Loss, scale: Array) -> tuple[Array, ...]:
    """Στ²wv² and Στ²w, and the same with the fall of w as log v rises."""
    xp = namespace_of(scale)
    v = standardise(rows.residuals, scale)
    _, weight, slope = loss.terms(v)
    square, fall = rows.mass * v * v, weight - slope
    return tuple(xp.vecdot(w, values) for w in (weight, fall) for values in (square, rows.observed))


@fused
def _first_sums(design: Design, fit: Adaptation) -> tuple[Array, Array]:
    xp = design.backend.xp
    rows = _adapted(design, fit, fit.coef)
    weight = fit.weights(design)
    v = standardise(rows.residuals, fit.scale)
    return xp.vecdot(weight * v, rows.mass * v), xp.vecdot(weight, rows.observed)


class DesignScale(NamedTuple):
    value: Array  # (B, T)
    running: Array
    n_iter: Array


@fused
def _stepped(now: DesignScale, sums: tuple, kappa: float, floor: Array, tol: float) -> DesignScale:
    xp = namespace_of(floor)
    square, weight, square_rise, weight_rise = sums
    plain = 0.5 * xp.log(square / (kappa * weight))
    rate = 0.5 * (square_rise / square - weight_rise / weight)
    newton = plain / xp.maximum(1 - rate, 1 / _MOST_PACE)
    step = xp.where(xp.abs(newton) < _NEWTON_WITHIN, newton, plain)
    value = xp.where(square > 0, xp.maximum(now.value * xp.exp(step), floor), floor)
    running = now.running & (xp.abs(step) > tol + floor / now.value) & (value > floor)
    n_iter = now.n_iter + xp.astype(now.running, now.n_iter.dtype)
    return DesignScale(xp.where(now.running, value, now.value), running, n_iter)


def design_scale(
    rows: RowSource, fit: Adaptation, wanted: Array, floor: Array, tol: float, max_iter: int
) -> DesignScale:
    """The root of Στ²w(v)(v² − κ) = 0 with v = r/(τs), from the M fit's own weights."""
    bk = backend_of(floor)
    xp = bk.xp
    kappa = fit.factors.kappa
    adapted = rows.view(functools.partial(_adapted, fit=fit, coef=fit.coef))
    square, weight = rows.reduce(functools.partial(_first_sums, fit=fit))
    first = xp.maximum(fit.scale * xp.sqrt(square / (kappa * weight)), floor)

    def step(now: DesignScale) -> DesignScale:
        sums = adapted.reduce(functools.partial(_sums, loss=fit.loss, scale=now.value))
        return _stepped(now, sums, kappa, floor, tol)

    n_iter = bk.full(first.shape, 0, first, bk.index_dtype)
    start = DesignScale(xp.where(wanted, first, fit.scale), wanted & (first > floor), n_iter)
    return bk.loop(lambda now: now.running & (now.n_iter < max_iter), step, start, eagerly=True)


def scale_equation(rows: RowSource, fit: Adaptation, scale: Array) -> Array:
    square, weight, *_ = rows.reduce(
        lambda design: _sums(_adapted(design, fit, fit.coef), fit.loss, scale)
    )
    return square - fit.factors.kappa * weight


def variance_factor(rows: RowSource, fit: Adaptation, final: Solution, n: Array) -> Array:
    """(B, 1): mean(τ²ψ(v)²) / mean(τ²) / (mean ψ′(v))², at the final residuals."""
    kernel = functools.partial(_variance_sums, fit=fit, coef=final.coef, scale=final.scale)
    square, mass, slope = rows.reduce(kernel)
    return square / mass * (n / slope) ** 2


@fused
def _variance_sums(design: Design, fit: Adaptation, coef: Array, scale: Array) -> tuple:
    xp = design.backend.xp
    rows = _adapted(design, fit, coef)
    v = standardise(rows.residuals, scale)
    _, weight, slope = fit.loss.terms(v)
    psi = weight * v
    return (
        xp.vecdot(rows.mass * psi, psi),
        xp.sum(rows.observed, axis=-1),
        design.total(design.observed(slope)),
    )
