"""How the scale follows each step: not at all (MM), by its own equation (S), or anew (M)."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._maths.scales import newton_factor
from robust_xp._preparation.basis import Rounding
from robust_xp._rows.source import RowSource

_MOST_RISE = 8.0
"""The scale rises by no more in a step, where it is so small that Newton's method has no answer."""
_NEWTON, _SLOWER = 0.35, 5.0
"""With less blend than the first, a scale has less than its step's length left to fall: near an
optimum it falls by the square. With more blend it may have the second times as much."""
UNKNOWN = 0.1
"""The share by which a refined finalist's scale may yet fall, where a failed step does not tell."""
_SWING = 0.7
"""A change of scale that undoes this share of the last one is part of a cycle. The longer a
fit takes the less is asked, since a slow cycle turns round in small steps."""


class Scale(NamedTuple):
    value: Array  # (B, T)
    exact: Array  # It has reached the floor of rounding.
    flat: Array  # S: its equation has gone flat, as that of an exact fit may.
    doubt: Array  # S: how far it may yet be from its end
    swing: Array  # M: its last change, as a logarithm
    brake: Array  # M: the share of each change that is held back


class Move(NamedTuple):
    """A step of the coefficients, and sums over the rows at the point that it is taken from."""

    size: Array  # In scales
    blend: Array
    n_iter: Array
    rho: Array
    weight: Array
    psi_u: Array  # The slope of Σρ in −log s
    coef_size: Array = None  # What sets the rounding of the residuals, if that is not Σ|coef|


@dataclass(frozen=True, eq=False)
class ScaleRule:
    """The scale is held fixed."""

    moves: ClassVar[bool] = False
    lags: ClassVar[bool] = False
    """Whether it follows a step behind the coefficients, so that both converge only steadily."""
    creeps: ClassVar[bool] = False
    """Whether its steps shrink slowly even with a fresh curvature, which it renews by itself."""

    def measure(self, rows: RowSource | None, before: Array, after: Array, scale: Array) -> tuple:
        """What `update` needs to know of the coefficients before and after a move."""
        return ()

    def update(self, scale: Scale, move: Move, measured: tuple) -> tuple[Scale, Array]:
        """The scale after a move, and which descents are to stop. This is element-wise work."""
        return scale, scale.exact

    def survivors(self, scale: Scale, running: Array) -> Array:
        """The descents that go on, in view of the others in their stack."""
        return running


@dataclass(frozen=True, eq=False)
class LeastScale(ScaleRule):
    """The scale is itself what is minimised."""

    rounding: Rounding
    tie: float = 0.0
    """Two scales are equal if they differ by a smaller share than this over n."""
    to_beat: Array = None
    """(B, 1). If given, only a member's least scale matters, and descents that cannot win stop."""
    moves = True

    def survivors(self, scale: Scale, running: Array) -> Array:
        if self.to_beat is None:
            return running
        xp = namespace_of(running)
        best = xp.minimum(xp.min(scale.value + scale.doubt, axis=-1, keepdims=True), self.to_beat)
        return running & ~(scale.value - scale.doubt > best)


@dataclass(frozen=True, eq=False)
class SolvedScale(LeastScale):
    """One Newton step on Σρ = target."""

    target: Array = None  # (B, 1 or T)

    def measure(self, rows: RowSource | None, before: Array, after: Array, scale: Array) -> tuple:
        return self.target, self.rounding.floor(before)

    def update(self, scale: Scale, move: Move, measured: tuple) -> tuple[Scale, Array]:
        bk = backend_of(move.size)
        xp = bk.xp
        target, floor = measured
        # The move has lowered Σρ by about this much.
        gain = xp.minimum(0.5 * move.size * move.size * move.weight, 0.25 * move.psi_u)
        excess = move.rho - gain - target
        wanted = scale.value * newton_factor(excess, move.psi_u, _MOST_RISE)
        exact = (wanted <= floor) & (scale.value <= 2 * floor)
        # With just the allowed number of rows off a plane, a whole range of scales solve their
        # equation but for rounding. No row then lies between the plane and rejection.
        flat = xp.maximum(move.psi_u, xp.abs(excess)) < bk.eps(excess) ** 0.4 * move.weight
        value, doubt = xp.maximum(wanted, floor), scale.doubt
        if self.to_beat is not None:
            doubt = xp.maximum(move.size * value, xp.abs(value - scale.value))
            doubt = xp.where(move.blend < _NEWTON, doubt, _SLOWER * doubt)
            doubt = xp.where(move.size > 0, doubt, UNKNOWN * value)
        return Scale(value, exact, flat, doubt, scale.swing, scale.brake), exact | flat


@dataclass(frozen=True, eq=False)
class EstimatedScale(ScaleRule):
    """The scale of an M fit, from the new residuals."""

    method: Any
    """An `MScale`, or another with its `estimate`."""
    rounding: Any
    """A `Rounding`, or another with its `floor`."""
    patience: int
    """Steps of plain alternation, after which a swinging scale moves only part of the way."""
    moves, lags = True, True

    def measure(self, rows: RowSource | None, before: Array, after: Array, scale: Array) -> tuple:
        coef, floor = self._reached(before, after)
        return self.method.estimate(rows, coef, scale, floor), floor

    @fused
    def _reached(self, before: Array, after: Array) -> tuple[Array, Array]:
        xp = namespace_of(after)
        coef = xp.where(xp.isnan(after), before, after)
        return coef, self.rounding.floor(coef)

    def update(self, scale: Scale, move: Move, measured: tuple) -> tuple[Scale, Array]:
        bk = backend_of(move.size)
        xp = bk.xp
        wanted, floor = measured
        last = scale.swing
        brake = scale.brake
        exact, value, swing = wanted <= floor, xp.maximum(wanted, floor), last
        if bk.maybe(late := move.n_iter > self.patience, wait=False):
            swing = xp.where(late, xp.log(value / scale.value), 0.0)
            age = xp.astype(move.n_iter, value.dtype) / self.patience
            cycling = late & (swing * last < 0) & (age * xp.abs(swing) > _SWING * xp.abs(last))
            pace = xp.where(cycling, 0.5 * (1 - brake), 1.05 * (1 - brake))
            brake = 1 - xp.clip(pace, 1 / 64, 1.0)
            value = value * xp.exp(-brake * swing)
        return Scale(value, exact, scale.flat, scale.doubt, swing, brake), exact
