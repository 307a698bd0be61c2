"""The concentration step of least trimmed squares: fit the h rows of least squared residuals."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

from robust_xp._backends import Array, backend_of, fused
from robust_xp._descent.m_scales import deviations
from robust_xp._descent.scale_rules import UNKNOWN, LeastScale, Move, Scale
from robust_xp._maths.linalg import solve_normal_equations
from robust_xp._preparation.design import Design
from robust_xp._rows.source import RowSource

STRETCH = 1.9
"""Reweighting minimises a quadratic that lies above the objective, so any step short of twice its
length still descends. Near an optimum that almost doubles its pace."""
_YET_TO_FALL = 5.0
"""A scale may have so many times its step's length left to fall."""


class _Cut(NamedTuple):
    """Rows between the two bounds are tied with the h-th, but for rounding. Each is (B, T, 1)."""

    low: Array
    high: Array

    @classmethod
    def at(cls, size: Array, coef: Array) -> "_Cut":
        bk = backend_of(coef)
        slack = 8 * bk.eps(coef) * (size + bk.total(bk.xp.abs(coef))[..., None])
        return cls(size - slack, size + slack)

    def sides(self, residuals: Array) -> tuple[Array, Array]:
        xp = backend_of(residuals).xp
        size = xp.abs(residuals)
        below = xp.astype(size < self.low, size.dtype)
        return below, xp.astype(size <= self.high, size.dtype) - below


@fused
def _masses(design: Design, coef: Array, cut: _Cut) -> tuple[Array, Array]:
    below, tied = cut.sides(design.residuals(coef))
    return design.total(below), design.total(tied)


@fused
def _sums(design: Design, coef: Array, cut: _Cut, part: Array) -> tuple[Array, Array, Array]:
    """Of the subset, in which tied rows count for that `part`: Σr², Σrz and Σzz′."""
    residuals = design.residuals(coef)
    below, tied = cut.sides(residuals)
    weights = design.counted(below + part[..., None] * tied)
    pull = weights * residuals
    return design.backend.dot(pull, residuals), design.project(pull), design.gram(weights)


@fused
def _proposed(now: Any, size: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Move, Array]:
    bk, (square, gradient, gram), scale = backend_of(size), sums, now.scale.value
    xp, step = bk.xp, solve_normal_equations(gram, gradient, trusted=True)
    # A step back shows an overshoot, and the plain one then lands on the subset's own fit.
    onward = bk.dot(gradient, now.coef - now.last_coef) > 0
    length = xp.sqrt(bk.at_least(bk.dot(step, gradient), 0.0) / size) / scale
    psi_u = square / (scale * scale)
    move = Move(length, xp.ones_like(length), now.progress.n_iter + 1, 0.5 * psi_u, size, psi_u)
    return now.coef + xp.where(onward[..., None], STRETCH * step, step), move, gram


@dataclass(frozen=True, eq=False)
class TrimmedScale(LeastScale):
    """The root mean square of the h least residuals, times a factor."""

    size: Array = None  # (B, 1 or T): h
    factor: Array = None

    def step(self, rows: RowSource, now: Any) -> tuple[Array, Move, Array]:
        """From a `Descent`. The subset is exact, whatever the ties and the counts."""
        bk, coef = backend_of(now.coef), now.coef
        size = self.size + bk.xp.zeros_like(now.scale.value)
        kernel = functools.partial(deviations, coef=coef, centre=None, signed=False)
        rank = size - bk.at_most(bk.eps(size) ** 0.75 * size, 0.25)  # For rounding in the counts
        cut = _Cut.at(rows.select(kernel, rank[..., None]), coef)
        below, tied = rows.reduce(functools.partial(_masses, coef=coef, cut=cut))
        part = bk.clip((size - below) / bk.at_least(tied, bk.eps(size)), 0.0, 1.0)
        sums = rows.reduce(functools.partial(_sums, coef=coef, cut=cut, part=part))
        return _proposed(now, size, sums)

    def measure(self, rows: RowSource | None, before: Array, after: Array, scale: Array) -> tuple:
        return self.factor, self.rounding.floor(before)

    def update(self, scale: Scale, move: Move, measured: tuple) -> tuple[Scale, Array]:
        xp, (factor, floor) = backend_of(move.size).xp, measured
        root_mean_square = scale.value * xp.sqrt(move.psi_u / move.weight)
        exact, value = root_mean_square <= floor, xp.maximum(factor * root_mean_square, floor)
        doubt = (UNKNOWN + _YET_TO_FALL * move.size) * value
        return Scale(xp.where(exact, floor, value), exact, scale.flat, doubt, *scale[4:]), exact
