"""The scale of an M fit with absorbed effects, which is estimated anew after each step.

The fit's scale method is applied to the deletion residuals (`deletion.py`), and the result is
raised for the degrees of freedom that the slopes and the other factors take. Least squares needs
neither: its degrees of freedom allow exactly for the effects.

Shapes: B fits of a batch, n rows.
"""

from dataclasses import dataclass

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._descent.scale_methods import Residuals
from robust_xp._descent.scale_rules import AlternatingScale, Reestimate, ScaleUpdate
from robust_xp._descent.state import Iterate, Proposal
from robust_xp._estimators.estimator import Estimator
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import standardise
from robust_xp._panel.deletion import deletion_residuals, not_outlying
from robust_xp._panel.panel import Panel
from robust_xp._preparation.design import Design
from robust_xp._rows.source import HeldBlocks

_RELAX_AFTER, _HELD_AFTER = 15, 50
"""Iterations after which an oscillating scale is relaxed, and after which it is held. A level with
two roots may jump from one to the other and back as the scale follows it."""
_FALLING = 0.9
"""A scale that falls to this share of itself in a step is on its way to zero, and is not held."""


class _GivenResiduals(Design):
    """Rows whose y are residuals already."""

    def residuals(self, coef: Array) -> Array:
        return self.y


@dataclass(frozen=True, eq=False, kw_only=True)
class DeletionScale(AlternatingScale):
    def of_values(self, panel: Panel, values: Array, last: Array | None, floor: Array) -> Array:
        """The scale method's value for these (B, 1, n) residuals."""
        bk, counts = backend_of(values), panel.counts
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
        xp = namespace_of(coef)

        def of_block(part: Panel, coef: Array) -> tuple[Array, Array]:
            u = standardise(part.residuals(coef), last)
            deletion = deletion_residuals(part, u, not_outlying(u))
            return deletion.residuals, xp.vecdot(deletion.outlying, part.copies)

        residuals, n_outliers = rows.over_blocks(of_block, coef)
        unit = last * rows.shrinkage(n_outliers)
        found = self.of_values(rows, residuals, last / unit, floor / unit)
        return xp.where(found > floor / unit, found * unit, floor)

    def update(self, now: Iterate, proposal: Proposal, measured: Reestimate) -> ScaleUpdate:
        found = super().update(now, proposal, measured)
        held = (now.progress.n_iter >= _HELD_AFTER) & (
            found.scale.value > _FALLING * now.scale.value
        )
        return found._replace(scale=backend_of(held).choose(held, now.scale, found.scale))


@dataclass(frozen=True, eq=False, kw_only=True)
class LeastSquaresScale(DeletionScale):
    def of_values(self, panel: Panel, values: Array, last: Array | None, floor: Array) -> Array:
        xp = namespace_of(values)
        return xp.sqrt(
            xp.vecdot(values * values, panel.counts) / xp.maximum(panel.residual_df, 1.0)
        )

    def estimate(self, rows: Panel, coef: Array, last: Array, floor: Array) -> Array:
        found = self.of_values(rows, rows.residuals(coef), last, floor)
        return namespace_of(coef).maximum(found, floor)


def scale_rule_of(estimator: Estimator, panel: Panel, loss: Loss) -> DeletionScale | None:
    """For a descent with that loss; None if the scale is fixed."""
    if estimator.scale_method is None:
        return None
    return (DeletionScale if estimator.is_robust else LeastSquaresScale)(
        method=estimator.scale_method, loss=loss, rounding=panel.rounding, relax_after=_RELAX_AFTER
    )
