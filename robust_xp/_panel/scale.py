"""A scale that does not shrink where levels have few rows.

A row draws its level's effect towards itself, and so its residual is too small: by half its
variance in a level of two. For normal errors, these *deletion residuals* have the errors' scale in
levels of any size:

1. Compare each row with the mean of the *other* rows of its main level, without their outliers.
2. Divide that difference by its own standard deviation.

The fit's scale method is applied to them, and the result is raised for the degrees of freedom
that the slopes and the other factors take. Shapes: B fits of a batch, n rows.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._descent.scale_methods import Residuals
from robust_xp._descent.scale_rules import AlternatingScale, Reestimate, ScaleUpdate
from robust_xp._descent.state import Iterate, Proposal
from robust_xp._estimators.estimator import Estimator
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import standardise
from robust_xp._panel.panel import Panel
from robust_xp._preparation.basis import Rounding
from robust_xp._preparation.design import Design
from robust_xp._rows.source import HeldBlocks

_KEPT, _LEFT_OUT = 3.0, 6.0
"""In step 1, a row counts in full up to the first of these many scales, which leaves normal errors
alone, and hardly at all from the second."""
_MORE_ROUNDING = 4.0
"""Than in a plain fit: the effects, and their removal from X, add rounding errors of their own."""
_RELAX_AFTER, _HELD_AFTER = 15, 50
"""Iterations after which an oscillating scale is relaxed, and after which it is held. A level with
two roots may jump from one to the other and back as the scale follows it."""
_FALLING = 0.9
"""A scale that falls to this share of itself in a step is on its way to zero, and is not held."""


class PanelRounding(NamedTuple):
    """For coefficients that end with the slopes."""

    slopes: Rounding

    def floor(self, coef: Array) -> Array:
        return _MORE_ROUNDING * self.slopes.floor(coef[..., -self.slopes.raw.shape[-1] :])


class _GivenResiduals(Design):
    """Rows whose y are residuals already."""

    def residuals(self, coef: Array) -> Array:
        return self.y


def _weight_in_mean(u: Array) -> Array:
    """Never zero, so that a row with only outliers beside it in its level is an outlier too."""
    bk = backend_of(u)
    falling = (_LEFT_OUT - bk.xp.abs(u)) * (1 / (_LEFT_OUT - _KEPT))
    return bk.xp.clip(falling, bk.eps(u) ** 0.25, 1.0)


class _Deletion(NamedTuple):
    residuals: Array  # (B, 1, n), in scales
    counts_for_mm: Array


def _deletion_residuals(panel: Panel, coef: Array, scale: Array) -> tuple[_Deletion, Array]:
    """With the (B, 1) number of outliers among them."""
    bk, main = backend_of(coef), panel.main
    xp = bk.xp
    u = standardise(panel.residuals(coef), scale)
    kept = _weight_in_mean(u)

    def sum_of_others(values: Array) -> Array:
        return main.spread(main.collect(panel.copies * values)) - values

    weight = panel.times_weights(kept)
    to_mean = 1 / xp.maximum(sum_of_others(weight), bk.eps(coef) ** 0.5 * weight)
    mean = (
        sum_of_others(panel.times_sqrt_weights(kept * xp.clip(u, -_LEFT_OUT, _LEFT_OUT))) * to_mean
    )
    variance = xp.maximum(sum_of_others(weight * kept), 0.0) * to_mean * to_mean
    residuals = (u - panel.times_sqrt_weights(mean)) / xp.sqrt(1 + panel.times_weights(variance))
    outlying = 1 - _weight_in_mean(residuals)
    # In a level of two, one bad row makes both outliers. They count half, to keep the breakdown.
    half_in_pairs = main.spread(0.5 * xp.astype(main.collect(panel.copies) < 2.5, u.dtype))
    counts = panel.counts * (1 - half_in_pairs * outlying)
    return _Deletion(residuals=residuals, counts_for_mm=counts), xp.vecdot(outlying, panel.copies)


@dataclass(frozen=True, eq=False, kw_only=True)
class DeletionScale(AlternatingScale):
    high_breakdown: bool

    def of_values(
        self, panel: Panel, values: Array, counts: Array, last: Array | None, floor: Array
    ) -> Array:
        """The scale method's value for these (B, 1, n) residuals."""
        bk = backend_of(values)
        blocks = [
            _GivenResiduals(
                columns=values[..., rows], y=values[..., rows], counts=counts[..., rows]
            )
            for rows in [block.rows for block in panel.main.blocks] or [slice(None)]
        ]
        n = bk.xp.sum(counts, axis=-1)
        rows = HeldBlocks(blocks, values.shape[-1], bk)
        # These rows ignore the coefficients, which only give the shape.
        residuals = Residuals(rows=rows, coef=floor[..., None], n=n, residual_df=n)
        return self.method.estimate(residuals, self.loss, last, floor)

    def estimate(self, rows: Panel, coef: Array, last: Array, floor: Array) -> Array:
        panel = rows
        deletion, n_outliers = panel.over_blocks(
            functools.partial(_deletion_residuals, scale=last), coef
        )
        counts = deletion.counts_for_mm if self.high_breakdown else panel.counts
        unit = last * panel.shrinkage(n_outliers)
        found = self.of_values(panel, deletion.residuals, counts, last / unit, floor / unit)
        return namespace_of(coef).where(found > floor / unit, found * unit, floor)

    def update(self, now: Iterate, proposal: Proposal, measured: Reestimate) -> ScaleUpdate:
        found = super().update(now, proposal, measured)
        held = (now.progress.n_iter >= _HELD_AFTER) & (
            found.scale.value > _FALLING * now.scale.value
        )
        return found._replace(scale=backend_of(held).choose(held, now.scale, found.scale))


def scale_rule_of(estimator: Estimator, panel: Panel, loss: Loss) -> DeletionScale | None:
    """For a descent with that loss; None if the scale is fixed."""
    if estimator.scale_method is None:
        return None
    return DeletionScale(
        method=estimator.scale_method,
        loss=loss,
        rounding=PanelRounding(panel.basis.rounding),
        relax_after=_RELAX_AFTER,
        high_breakdown=estimator.high_breakdown,
    )
