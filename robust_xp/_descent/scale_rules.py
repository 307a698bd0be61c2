"""How the scale follows each step: not at all (MM), by its own equation (S), or anew (M)."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._descent.m_scales import MScale
from robust_xp._maths.scales import newton_factor
from robust_xp._preparation.basis import Basis
from robust_xp._rows.source import RowSource

_MOST_RISE = 8.0
"""The scale rises by no more in a step, where it is so small that Newton's method has no answer."""
_NEWTON, _SLOWER = 0.35, 5.0
"""With less blend than the first, a scale has less than its step's length left to fall: near an
optimum it falls by the square. With more blend it may have the second times as much."""
_UNKNOWN = 0.1
"""The share by which a refined finalist's scale may yet fall, where a failed step does not tell."""
_SWING = 0.7
"""A change of scale that undoes this share of the last one is part of a cycle."""


class Scale(NamedTuple):
    value: Array  # (B, T)
    exact: Array  # It has reached the floor of rounding.
    memory: tuple[Array, Array]  # The rule's own


class Sums(NamedTuple):
    """Over the rows, at the point that a step is taken from."""

    rho: Array
    weight: Array
    psi_u: Array  # The slope of Σρ in −log s
    gradient: Array


class Move(NamedTuple):
    """A step of the coefficients."""

    coef: Array  # Where it ends
    size: Array  # In scales
    blend: Array
    n_iter: Array


class ScaleRule:
    """The scale is held fixed."""

    moves: ClassVar[bool] = False
    lags: ClassVar[bool] = False
    """Whether it follows a step behind the coefficients, so that both converge only steadily."""

    def update(
        self, rows: RowSource, basis: Basis, move: Move, sums: Sums, scale: Scale
    ) -> tuple[Scale, Array]:
        """The scale after a move, and which descents are to stop."""
        return scale, scale.exact


@dataclass(frozen=True, eq=False)
class SolvedScale(ScaleRule):
    """One Newton step on Σρ = target. It remembers whether that equation has gone flat."""

    target: Array  # (B, 1 or T)
    to_beat: Array = None
    """(B, 1). If given, only a member's least scale matters, and descents that cannot win stop."""
    moves = True

    def update(
        self, rows: RowSource, basis: Basis, move: Move, sums: Sums, scale: Scale
    ) -> tuple[Scale, Array]:
        bk, floor = backend_of(move.size), basis.noise_floor(move.coef)
        xp = bk.xp
        # The move has lowered Σρ by about this much.
        gain = xp.minimum(0.5 * move.size * move.size * sums.weight, 0.25 * sums.psi_u)
        excess = sums.rho - gain - self.target
        wanted = scale.value * newton_factor(excess, sums.psi_u, _MOST_RISE)
        exact = (wanted <= floor) & (scale.value <= 2 * floor)
        # With just the allowed number of rows off a plane, a whole range of scales solve their
        # equation but for rounding. No row then lies between the plane and rejection.
        flat = xp.maximum(sums.psi_u, xp.abs(excess)) < bk.eps(excess) ** 0.4 * sums.weight
        stop = exact | flat
        value = xp.maximum(wanted, floor)
        if self.to_beat is not None:
            doubt = xp.maximum(move.size * value, xp.abs(value - scale.value))
            doubt = xp.where(move.blend < _NEWTON, doubt, _SLOWER * doubt)
            doubt = xp.where(move.size > 0, doubt, _UNKNOWN * value)
            best = xp.minimum(xp.min(value + doubt, axis=-1, keepdims=True), self.to_beat)
            stop = stop | (value - doubt > best)
        return Scale(value, exact, (xp.astype(flat, value.dtype), scale.memory[1])), stop


@dataclass(frozen=True, eq=False)
class EstimatedScale(ScaleRule):
    """The scale of an M fit, from the new residuals. Its memory serves to damp a cycle."""

    method: MScale
    patience: int
    """Steps of plain alternation, after which a swinging scale moves only part of the way."""
    moves, lags = True, True

    def update(
        self, rows: RowSource, basis: Basis, move: Move, sums: Sums, scale: Scale
    ) -> tuple[Scale, Array]:
        bk, floor = backend_of(move.size), basis.noise_floor(move.coef)
        xp, (last_gap, brake) = bk.xp, scale.memory
        wanted = self.method.estimate(rows, move.coef, scale.value, floor)
        exact, value = wanted <= floor, xp.maximum(wanted, floor)
        gap = last_gap
        if bk.maybe(late := move.n_iter > self.patience):
            gap = xp.where(late, xp.log(value / scale.value), 0.0)
            swinging = late & (gap * last_gap < 0) & (xp.abs(gap) > _SWING * xp.abs(last_gap))
            pace = xp.where(swinging, 0.5 * (1 - brake), 1.05 * (1 - brake))
            brake = 1 - bk.clip(pace, 1 / 64, 1.0)
            value = value * xp.exp(-brake * gap)
        return Scale(value, exact, (gap, brake)), exact
