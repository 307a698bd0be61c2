"""A scale that does not shrink where levels have few rows.

A row draws its level's effect towards itself, and so its residual is too small: by half its
variance in a level of two. Each row is therefore compared with the mean of the *other* rows of its
main level, without the outliers among them, and the gap is divided by its own standard deviation.
For normal errors these *deletion residuals* have the errors' scale in levels of any size.
"""

import functools
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._descent.m_scales import MScale, solved_scale
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import standardise
from robust_xp._panel.factors import cut
from robust_xp._panel.panel import Panel
from robust_xp._preparation.basis import Rounding
from robust_xp._preparation.design import Design
from robust_xp._rows.source import HeldBlocks, RowSource

_KEPT, _LEFT_OUT = 3.0, 6.0
"""A row counts in full up to the first of these many scales, which leaves normal errors alone, and
hardly at all from the second."""
_MORE_ROUNDING = 4.0
"""Than in a plain fit: the effects and the sweeping add theirs."""


class _Residuals(Design):
    """Rows that are residuals already."""

    def residuals(self, coef: Array) -> Array:
        return self.y


def _kept(u: Array) -> Array:
    """Never zero, so that a row with only outliers beside it in its level is an outlier too."""
    bk = backend_of(u)
    xp = bk.xp
    return xp.clip((_LEFT_OUT - xp.abs(u)) * (1 / (_LEFT_OUT - _KEPT)), bk.eps(u) ** 0.25, 1.0)


def _gaps(panel: Panel, coef: Array, scale: Array) -> tuple[tuple[Array, Array], Array]:
    """The deletion residuals in scales, and their counts for MM; and the number of outliers."""
    bk = backend_of(coef)
    xp = bk.xp
    main = panel.main
    eps, u = bk.eps(coef), standardise(panel.residuals(coef), scale)
    kept = _kept(u)

    def of_others(values: Array) -> Array:
        return main.spread(main.collect(panel.copies * values)) - values

    weight = panel.precise(kept)
    share = 1 / xp.maximum(of_others(weight), eps**0.5 * weight)
    mean = of_others(panel.rooted(kept * xp.clip(u, -_LEFT_OUT, _LEFT_OUT))) * share
    variance = xp.maximum(of_others(weight * kept), 0.0) * share * share
    gaps = (u - panel.rooted(mean)) / xp.sqrt(1 + panel.precise(variance))
    outlying = 1 - _kept(gaps)
    # In a level of two, one bad row makes both outliers.
    halves = main.spread(0.5 * xp.astype(main.collect(panel.copies) < 2.5, u.dtype))
    return (gaps, panel.counts * (1 - halves * outlying)), xp.vecdot(outlying, panel.copies)


def _rows(panel: Panel, values: Array, counts: Array) -> tuple[RowSource, Array]:
    bk = backend_of(values)
    xp = bk.xp
    parts = [block.rows for block in panel.main.blocks] or [slice(None)]
    blocks = [_Residuals(*cut((values, values, counts), part)) for part in parts]
    return HeldBlocks(blocks, values.shape[-1], bk), xp.sum(counts, axis=-1)


class PanelScale(NamedTuple):
    """One of an M fit's scales of the deletion residuals, or the M-scale by an S fit's `loss`."""

    panel: Panel
    name: str | None
    loss: Loss

    def of(self, values: Array, last: Array | None, floor: Array) -> Array:
        """An M fit's."""
        rows, mass = _rows(self.panel, values, self.panel.counts)
        return MScale(str(self.name), self.loss, mass, mass).estimate(
            rows, floor[..., None], last, floor
        )

    def estimate(self, rows: RowSource | None, coef: Array, last: Array, floor: Array) -> Array:
        (gaps, counts), outliers = self.panel.over_blocks(
            functools.partial(_gaps, scale=last), coef
        )
        unit = last * self.panel.shrinkage(outliers)
        if self.name is not None:
            found = self.of(gaps, last / unit, floor / unit)
        else:
            rows, mass = _rows(self.panel, gaps, counts)
            found = solved_scale(self.loss, rows, coef, last / unit, mass, floor / unit)
        return namespace_of(coef).where(found > floor / unit, found * unit, floor)


class PanelRounding(NamedTuple):
    """For coefficients that end with the slopes."""

    slopes: Rounding

    def floor(self, coef: Array) -> Array:
        return _MORE_ROUNDING * self.slopes.floor(coef[..., -self.slopes.raw.shape[-1] :])
