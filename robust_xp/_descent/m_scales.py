"""The scale of an M fit, estimated anew from the residuals before each step."""

import functools
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import HUBER_SCALE_LOSS, newton_factor, scale_target, standardise
from robust_xp._maths.tuning import NORMAL_MAD
from robust_xp._preparation.design import Design
from robust_xp._rows.source import RowSource

SCALE_METHODS = ("madzero", "madmed", "huber")
_MOST_SCALE_STEPS, _MOST_RISE = 100, 100.0


@fused
def deviations(design: Design, coef: Array, centre: Array | None, signed: bool) -> tuple:
    residuals = design.residuals(coef)
    if centre is not None:
        residuals = residuals - centre[..., None]
    return residuals if signed else namespace_of(coef).abs(residuals), design.counts


@fused
def middle_ranks(mass: Array) -> Array:
    """Just below and just above half the mass, which a sum reaches only to rounding."""
    bk = backend_of(mass)
    xp = bk.xp
    slack = xp.minimum(bk.eps(mass) ** 0.75 * mass, 0.25)
    return xp.stack([mass / 2 - slack, mass / 2 + slack], axis=-1)


def middle_values(
    rows: RowSource, coef: Array, mass: Array, centre: Array | None = None, *, signed: bool = False
) -> Array:
    """(B, T, 2): the two middle residuals, or absolute residuals, whose mean is the median."""
    kernel = functools.partial(deviations, coef=coef, centre=centre, signed=signed)
    return rows.select(kernel, middle_ranks(mass))


def moving_values(
    rows: RowSource, coef: Array, ranks: Array, centre: Array | None = None, *, signed: bool = False
) -> Array:
    """(B, 1, R): the absolute residuals of these ranks, with the derivatives of their rows."""
    bk = backend_of(coef)
    xp = bk.xp
    still, offset, ranks = bk.autodiff.stop_gradient((coef, centre, ranks))
    kernel = functools.partial(deviations, coef=still, centre=offset, signed=signed)
    found = bk.autodiff.stop_gradient(rows.select(kernel, ranks))
    if not bk.autodiff.available:
        return found
    slack = 8 * bk.eps(coef) * (xp.abs(found) + xp.sum(xp.abs(still), axis=-1)[..., None])

    def sums(design: Design) -> tuple[Array, Array]:
        values, _ = deviations(design, coef, centre, signed)
        there = xp.abs(values - found[:, 0, :, None]) <= slack[:, 0, :, None]
        there = design.counted(xp.astype(there, values.dtype))
        return xp.vecdot(there, values), xp.sum(there, axis=-1)

    total, count = rows.reduce(sums)
    return xp.where(count > 0, total / xp.where(count > 0, count, 1.0), found[:, 0])[:, None]


@fused
def _median(middle: Array) -> Array:
    return 0.5 * (middle[..., 0] + middle[..., 1])


def mad_zero(rows: RowSource, coef: Array, mass: Array) -> Array:
    return _median(middle_values(rows, coef, mass)) / NORMAL_MAD


def _mad_median(rows: RowSource, coef: Array, mass: Array, floor: Array, loss: Loss) -> Array:
    bk = backend_of(coef)
    xp = bk.xp
    centre = _median(middle_values(rows, coef, mass, signed=True))
    scale = _median(middle_values(rows, coef, mass, centre)) / NORMAL_MAD
    # A start can put the residuals in a tight bunch far from zero. Their spread would then reject
    # every row, or pass for an exact fit, so their distance from zero serves for that step.
    bunched = (scale <= floor) | ~(loss.weight(centre / scale) > 1e-8)
    fallback = bk.when(bunched, lambda: mad_zero(rows, coef, mass), scale)
    return xp.where(bunched, fallback, scale)


class _Solving(NamedTuple):
    scale: Array
    change: Array
    left: Array


def solved_scale(
    loss: Loss, rows: RowSource, coef: Array, start: Array, freedom: Array, floor: Array
) -> Array:
    """The root of Σρ(r/s) = freedom · Eρ(Z)."""
    bk = backend_of(coef)
    xp = bk.xp
    target = scale_target(loss, freedom)

    def step(now: _Solving) -> _Solving:
        def sums(design: Design) -> tuple[Array, Array]:
            u = standardise(design.residuals(coef), now.scale)
            rho, weight, _ = loss.terms(u)
            return design.total(rho), design.total(weight * u * u)

        rho, slope = rows.reduce(sums)
        scale = xp.maximum(now.scale * newton_factor(rho - target, slope, _MOST_RISE), floor)
        return _Solving(scale, xp.abs(scale / now.scale - 1), now.left - 1)

    def unfinished(now: _Solving) -> Array:
        # Newton's last step squares the error; between the corners of Huber's, it is exact.
        return (now.change > bk.eps(coef) ** 0.5) & (now.left > 0)

    left = bk.full((), _MOST_SCALE_STEPS, coef, bk.index_dtype)
    first = _Solving(xp.maximum(start, floor), xp.ones_like(start), left)
    return bk.loop(unfinished, step, first).scale


class MScale(NamedTuple):
    name: str
    loss: Loss
    total_count: Array  # (B, 1 or T): n
    residual_df: Array  # n − p

    def estimate(self, rows: RowSource, coef: Array, last: Array | None, floor: Array) -> Array:
        if self.name == "madmed":
            return _mad_median(rows, coef, self.total_count, floor, self.loss)
        if self.name == "madzero" or last is None:
            last = mad_zero(rows, coef, self.total_count)
        if self.name != "huber":
            return last
        return solved_scale(HUBER_SCALE_LOSS, rows, coef, last, self.residual_df, floor)

    @property
    def exact_allowance(self) -> Array:
        """How many rows may lie off a plane while this scale is zero."""
        if self.name == "huber":
            return scale_target(HUBER_SCALE_LOSS, self.residual_df) / (HUBER_SCALE_LOSS.c**2 / 2)
        return (self.total_count - 0.5) / 2
