"""The definitions of a scale of the residuals r: a median absolute deviation (MAD), or an M-scale.

Shapes: B fits of a batch, T sets of coefficients for each.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._descent.quantiles import differentiable_quantiles, median_residual, middle_ranks
from robust_xp._maths.losses import SQUARES, Loss
from robust_xp._maths.scales import HUBER_SCALE_LOSS, newton_factor, scale_target, standardise
from robust_xp._maths.tuning import NORMAL_MAD
from robust_xp._preparation.design import Design
from robust_xp._rows.source import RowSource

_MOST_NEWTON_STEPS = 100
_NO_WEIGHT = 1e-8
"""A row with less weight counts as rejected. Some losses' weights only tend to zero."""


class Residuals(NamedTuple):
    """Those that a scale is to be taken of."""

    rows: RowSource
    coef: Array  # (B, T, p)
    n: Array  # (B, 1 or T)
    residual_df: Array  # n − p


@dataclass(frozen=True, kw_only=True)
class ScaleMethod:
    name: ClassVar[str]
    """As the option `scale` has it."""
    label: ClassVar[str]

    def estimate(self, of: Residuals, loss: Loss, last: Array | None, floor: Array) -> Array:
        """(B, T), for a fit with that `loss`. Scales below the `floor` are rounding errors."""
        raise NotImplementedError

    def equation(self, of: Residuals, scale: Array) -> Array:
        """(B, 1): a differentiable function that is zero where the `scale` is the estimate."""
        raise NotImplementedError

    def most_off_plane(self, n: Array, residual_df: Array) -> Array:
        """How many rows may lie off a plane while this scale is zero."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class MadAboutZero(ScaleMethod):
    name = "madzero"
    label = "MAD about zero"

    def estimate(self, of: Residuals, loss: Loss, last: Array | None, floor: Array) -> Array:
        return mad_about_zero(of)

    def _centre(self, of: Residuals) -> Array | None:
        return None

    def equation(self, of: Residuals, scale: Array) -> Array:
        return scale - _differentiable_median(of, self._centre(of), signed=False) / NORMAL_MAD

    def most_off_plane(self, n: Array, residual_df: Array) -> Array:
        return (n - 0.5) / 2


@dataclass(frozen=True, kw_only=True)
class MadAboutMedian(MadAboutZero):
    name = "madmed"
    label = "MAD about the median"

    def estimate(self, of: Residuals, loss: Loss, last: Array | None, floor: Array) -> Array:
        bk = backend_of(of.coef)
        centre = median_residual(of.rows, of.coef, of.n, signed=True)
        scale = median_residual(of.rows, of.coef, of.n, centre) / NORMAL_MAD
        # A poor start can put all residuals close together, far from zero. Their spread would then
        # reject every row, so the MAD about zero serves for that step.
        far_from_zero = ~(loss.weight(centre / bk.xp.maximum(scale, floor)) > _NO_WEIGHT)
        about_zero = bk.when(far_from_zero, lambda: mad_about_zero(of), scale)
        return bk.xp.where(far_from_zero, about_zero, scale)

    def _centre(self, of: Residuals) -> Array:
        return _differentiable_median(of, None, signed=True)


def mad_about_zero(of: Residuals) -> Array:
    return median_residual(of.rows, of.coef, of.n) / NORMAL_MAD


def _differentiable_median(of: Residuals, centre: Array | None, *, signed: bool) -> Array:
    middle = differentiable_quantiles(of.rows, of.coef, middle_ranks(of.n), centre, signed=signed)
    return namespace_of(middle).mean(middle, axis=-1)


class _NewtonState(NamedTuple):
    scale: Array
    relative_change: Array
    steps_left: Array


@dataclass(frozen=True, kw_only=True)
class MScale(ScaleMethod):
    """The root of Σρ(r/s) = (n − p)·Eρ(Z): Huber's scale, or with a bounded ρ that of an S fit."""

    name = "huber"
    label = "Huber"
    loss: Loss = HUBER_SCALE_LOSS

    def estimate(self, of: Residuals, loss: Loss, last: Array | None, floor: Array) -> Array:
        """By Newton's method, from the `last` scale or else from the MAD."""
        bk, coef = backend_of(of.coef), of.coef
        xp = bk.xp
        start = mad_about_zero(of) if last is None else last
        target = scale_target(self.loss, of.residual_df)

        def step(now: _NewtonState) -> _NewtonState:
            def sums(design: Design) -> tuple[Array, Array]:
                u = standardise(design.residuals(coef), now.scale)
                rho, weight, _ = self.loss.terms(u)
                return design.total(rho), design.total(weight * u * u)

            sum_rho, sum_psi_u = of.rows.reduce(sums)
            factor = newton_factor(sum_rho - target, sum_psi_u)
            scale = xp.maximum(now.scale * factor, floor)
            change = xp.abs(scale / now.scale - 1)
            return _NewtonState(scale=scale, relative_change=change, steps_left=now.steps_left - 1)

        def unfinished(now: _NewtonState) -> Array:
            # Each Newton step squares the error, so a change of √eps leaves only rounding.
            return (now.relative_change > bk.eps(coef) ** 0.5) & (now.steps_left > 0)

        first = _NewtonState(
            scale=xp.maximum(start, floor),
            relative_change=xp.ones_like(start),
            steps_left=bk.full((), _MOST_NEWTON_STEPS, coef, bk.index_dtype),
        )
        return bk.loop(unfinished, step, first).scale

    def equation(self, of: Residuals, scale: Array) -> Array:
        coef, loss = of.coef, self.loss
        total = of.rows.reduce(
            lambda design: design.total(loss.rho(standardise(design.residuals(coef), scale)))
        )
        return total - scale_target(loss, of.residual_df)

    def most_off_plane(self, n: Array, residual_df: Array) -> Array:
        return scale_target(self.loss, residual_df) / self.loss.max_rho


@dataclass(frozen=True, kw_only=True)
class StandardDeviation(MScale):
    """That of least squares, √(Σr²/(n − p)). It is the M-scale of the square."""

    name = label = "standard deviation"
    loss: Loss = SQUARES

    def estimate(self, of: Residuals, loss: Loss, last: Array | None, floor: Array) -> Array:
        coef, xp = of.coef, namespace_of(of.coef)
        total = of.rows.reduce(lambda design: design.total(design.residuals(coef) ** 2))
        return xp.sqrt(total / xp.maximum(of.residual_df, 1.0))

    def most_off_plane(self, n: Array, residual_df: Array) -> Array:
        return namespace_of(n).zeros_like(n)


SCALE_METHODS = {method.name: method for method in (MadAboutZero(), MadAboutMedian(), MScale())}
