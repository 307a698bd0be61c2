"""The concentration step of least trimmed squares: fit the h rows of least squared residuals."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._descent.m_scales import deviations
from robust_xp._descent.scale_rules import LeastScale, Move, Scale
from robust_xp._maths.linalg import choose, solve_normal_equations
from robust_xp._preparation.design import Design
from robust_xp._rows.source import RowSource

STRETCH = 1.9
"""Reweighting minimises a quadratic that lies above the objective, so any step short of twice its
length still descends. Near an optimum that almost doubles its pace."""
_STEPS_A_GRAM, _LANDED = 8, 0.1
"""On many rows the subset changes little, so a Gram matrix serves for so many steps, or until one
is this share of the last, which shows that the subset has stopped changing."""
_YET_TO_FALL = 3.0
"""A scale may have so many times its step's length left to fall."""


class _Sums(NamedTuple):
    below: Array  # (B, T): the rows that are nearer than the h-th
    tied: Array  # Those that are as near, but for rounding
    square: Array  # Of the subset: Σr²,
    gradient: Array  # Σrz
    gram: Array  # and Σzz′


@fused
def _sums(design: Design, now: Any, cut: Array, part: Array | None, fresh: Any) -> _Sums:
    """The tied rows count for that `part`, or in full."""
    bk = design.backend
    xp = bk.xp
    residuals = design.residuals(now.coef)
    size = xp.abs(residuals)
    slack = 8 * bk.eps(cut) * (cut + xp.sum(xp.abs(now.coef), axis=-1)[..., None])
    below, inside = (
        design.counted(xp.astype(flags, cut.dtype))
        for flags in (size < cut - slack, size <= cut + slack)
    )
    masses = xp.sum(below, axis=-1), xp.sum(inside, axis=-1) - xp.sum(below, axis=-1)
    weights = inside if part is None else below + part[..., None] * (inside - below)
    pull, gram = weights * residuals, bk.when(fresh, lambda: design.gram(weights), now.curvature)
    return _Sums(*masses, xp.vecdot(pull, residuals), design.project(pull), gram)


@fused
def _proposed(now: Any, size: Array, sums: _Sums) -> tuple[Array, Move, Array]:
    xp = namespace_of(size)
    gradient = sums.gradient
    gram = sums.gram
    scale = now.scale.value
    before = now.progress
    if (kept := now.kept) is not None:
        gram = choose(kept, now.curvature, gram)
    step = solve_normal_equations(gram, gradient, trusted=True)
    length = xp.sqrt(xp.maximum(xp.vecdot(step, gradient), 0.0) / size) / scale
    psi_u = sums.square / (scale * scale)
    move = Move(length, before.blend, before.n_iter + 1, 0.5 * psi_u, size, psi_u)
    if kept is not None:
        stale = (length < _LANDED * before.change) | (move.n_iter % _STEPS_A_GRAM == 0)
        gram = xp.where(stale[..., None, None], xp.nan, gram)
    # A step back shows an overshoot, and the plain one then lands on the subset's own fit.
    onward = xp.vecdot(gradient, now.coef - now.last_coef) > 0
    return now.coef + xp.where(onward[..., None], STRETCH * step, step), move, gram


@dataclass(frozen=True, eq=False)
class TrimmedScale(LeastScale):
    """The root mean square of the h least residuals, times a factor."""

    size: Array = None  # (B, 1 or T): h
    factor: Array = None
    creeps = True

    def step(self, rows: RowSource, now: Any, fresh: Any) -> tuple[Array, Move, Array]:
        """From a `Descent`. The subset is exact, whatever the ties and the counts."""
        bk = backend_of(now.coef)
        xp = bk.xp
        size = self.size + xp.zeros_like(now.scale.value)
        slack = xp.minimum(bk.eps(size) ** 0.75 * size, 0.25)  # For rounding in the counts
        kernel = functools.partial(deviations, coef=now.coef, centre=None, signed=False)
        cut = rows.select(kernel, (size - slack)[..., None])

        def summed(part: Array | None) -> _Sums:
            return rows.reduce(functools.partial(_sums, now=now, cut=cut, part=part, fresh=fresh))

        whole = summed(None)
        too_many = whole.below + whole.tied > size + slack

        def with_part_of_the_tied() -> _Sums:
            wanted = xp.maximum(size - whole.below, 0.0)
            return summed(xp.where(too_many, wanted / xp.maximum(whole.tied, 1e-30), 1.0))

        return _proposed(now, size, bk.when(too_many, with_part_of_the_tied, whole))

    def measure(self, rows: RowSource | None, before: Array, after: Array, scale: Array) -> tuple:
        return self.factor, self.rounding.floor(before)

    def update(self, scale: Scale, move: Move, measured: tuple) -> tuple[Scale, Array]:
        xp, (factor, floor) = namespace_of(move.size), measured
        root_mean_square = scale.value * xp.sqrt(move.psi_u / move.weight)
        exact, value = root_mean_square <= floor, xp.maximum(factor * root_mean_square, floor)
        doubt = _YET_TO_FALL * move.size * value
        return Scale(xp.where(exact, floor, value), exact, scale.flat, doubt, *scale[4:]), exact
