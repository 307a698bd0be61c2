"""A scale that does not shrink where levels have few rows.

A row draws its level's effect towards itself, and so its residual is too small: by half its
variance in a level of two. Each row is therefore compared with the mean of the *other* rows of its
main level, without the outliers among them, and the gap is divided by its own standard deviation.
For normal errors these *deletion residuals* have the errors' scale in levels of any size.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._descent.m_scales import MScale, solved_scale
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import scale_target, standardise
from robust_xp._panel.preparation import Panel
from robust_xp._preparation.basis import Rounding
from robust_xp._preparation.design import Design
from robust_xp._rows.source import HeldBlocks, RowSource

_KEPT, _LEFT_OUT = 3.0, 6.0
"""A row counts in full up to the first of these many scales, which leaves normal errors alone, and
hardly at all from the second."""
_MOST_RELIEF = 1.5
"""Leaving the outliers out lowers an MM fit's scale by no more than this factor, so that it is
zero only if half the residuals are."""
_MORE_ROUNDING = 4.0
"""Than in a plain fit: the effects and the sweeping add theirs."""


class _Residuals(Design):
    """Rows that are residuals already."""

    def residuals(self, coef: Array) -> Array:
        return self.y


def _kept(u: Array) -> Array:
    """Never zero, so that a row with only outliers beside it in its level is an outlier too."""
    bk = backend_of(u)
    return bk.clip((_LEFT_OUT - bk.xp.abs(u)) * (1 / (_LEFT_OUT - _KEPT)), bk.eps(u) ** 0.25, 1.0)


def deletion_residuals(panel: Panel, residuals: Array, scale: Array) -> Array:
    bk, main = backend_of(residuals), panel.main
    eps, u = bk.eps(residuals), standardise(residuals, scale)
    kept = _kept(u)

    def of_others(values: Array) -> Array:
        return main.spread(main.collect(panel.copies * values)) - values

    weight = panel.precise(kept)
    share = 1 / bk.xp.maximum(of_others(weight), eps**0.5 * weight)
    mean = of_others(panel.rooted(kept * bk.clip(u, -_LEFT_OUT, _LEFT_OUT))) * share
    variance = bk.at_least(of_others(weight * kept), 0.0) * share * share
    gaps = (u - panel.rooted(mean)) / bk.xp.sqrt(1 + panel.precise(variance))
    return gaps * (scale * panel.shrinkage(bk.dot(1 - _kept(gaps), panel.copies)))[..., None]


def _rows(values: Array, counts: Array) -> tuple[RowSource, Array]:
    bk = backend_of(values)
    return HeldBlocks([_Residuals(values, values, counts)], values.shape[-1], bk), bk.total(counts)


def _m_scale(loss: Loss, values: Array, counts: Array, start: Array, floor: Array) -> Array:
    rows, mass = _rows(values, counts)
    return solved_scale(loss, rows, floor[..., None], start, mass, floor)


def _without_outliers(loss: Loss, values: Array, counts: Array, last: Array, floor: Array) -> Array:
    """In levels of two rows an outlier spoils both, and 10% of them would add a third."""
    bk = backend_of(values)
    found = _m_scale(loss, values, counts * _kept(standardise(values, last)), last, floor)
    rho = loss.rho(standardise(values, _MOST_RELIEF * found))
    low = bk.dot(rho, counts) > scale_target(loss, bk.total(counts))
    whole = bk.when(low, lambda: _m_scale(loss, values, counts, last, floor), found, rare=True)
    return bk.xp.where(low, whole / _MOST_RELIEF, found)


class PanelScale(NamedTuple):
    """One of an M fit's scales of the deletion residuals, or the M-scale by an S fit's `loss`."""

    panel: Panel
    name: str | None
    loss: Loss

    def of(self, values: Array, last: Array | None, floor: Array) -> Array:
        if self.name is None:
            return _without_outliers(self.loss, values, self.panel.counts, last, floor)
        rows, mass = _rows(values, self.panel.counts)
        return MScale(self.name, self.loss, mass, mass).estimate(
            rows, floor[..., None], last, floor
        )

    def estimate(self, rows: None, coef: Array, last: Array, floor: Array) -> Array:
        values = deletion_residuals(self.panel, self.panel.residuals(coef), last)
        return self.of(values, last, floor)


class PanelRounding(NamedTuple):
    """For coefficients that end with the slopes."""

    slopes: Rounding

    def floor(self, coef: Array) -> Array:
        return _MORE_ROUNDING * self.slopes.floor(coef[..., -self.slopes.raw.shape[-1] :])
