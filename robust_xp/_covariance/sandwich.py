"""The sandwich covariance, bread · meat · bread′, which allows for unequal variance.

1. A row's *score* is ψ(u)·z. The meat is the sum of the scores' outer products.
2. The bread is W⁻¹, with W = Σψ′(u)·zz′.
3. If the scale is that of an S fit, its error moves the coefficients too. The score then has one
   more entry, ρ₀(u₀) less its mean, and the bread one more column, −W⁻¹·Σψ′(u)u·z / Σψ₀(u₀)u₀.
4. The result is checked for variance that rows of high leverage hide (`hidden_variance.py`).

The clustered and the HAC covariance differ only in their meat.

Shapes: B fits of a batch, p coefficients, q = p or p + 1 entries of a score, m rows of a block.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

from robust_xp._backends import Array, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._covariance.covariance import (
    CovarianceEstimate,
    CovarianceTask,
    ErrorChecks,
    inverse_of_sum,
)
from robust_xp._covariance.curvature import CheckSums, CurvatureCovariance
from robust_xp._covariance.effective_clusters import effective_clusters
from robust_xp._covariance.final_fit import Equations, FinalFit, FittedBlock
from robust_xp._covariance.hidden_variance import (
    NEGLIGIBLE_HIDDEN,
    find_hidden_variance,
    leverage_bound,
    unit_lengths,
)
from robust_xp._covariance.influence import Influence, Units
from robust_xp._covariance.totals import LastPass, Totals
from robust_xp._maths.linalg import congruence
from robust_xp._preparation.design import Design


class Scores(NamedTuple):
    """Those of a block's rows, each of which stands for as many as its count."""

    psi: Array  # (B, 1, m): what multiplies z
    of_scale: Array | None  # (B, 1, m): the entry of step 3

    def of_rows(self, design: Design) -> Array:
        """(B, q, m)."""
        scores = self.psi * design.z
        return (
            scores
            if self.of_scale is None
            else design.backend.xp.concat([scores, self.of_scale], axis=1)
        )

    def outer_products(self, design: Design) -> Array:
        """(B, q, q): their sum over the rows."""
        xp, counted = design.backend.xp, design.counted(self.psi)
        gram = design.gram(counted * self.psi)[:, 0, ...]
        if self.of_scale is None:
            return gram
        cross = design.project(counted * self.of_scale)
        last = xp.concat([cross, design.total(self.of_scale * self.of_scale)[..., None]], axis=-1)
        return xp.concat([xp.concat([gram, xp.matrix_transpose(cross)], axis=-1), last], axis=1)


class SandwichSums(NamedTuple):
    curvature: Array  # (B, p, p): W
    meat: Any  # As `meat_sums` gives it
    scale_effect: Array | None = None  # (B, 1, p): Σψ′(u)u·z
    scale_slope: Array | None = None  # (B, 1): Σψ₀(u₀)u₀


@dataclass(frozen=True, kw_only=True)
class Sandwich(CurvatureCovariance):
    name = "sandwich"
    title = "sandwich"
    is_sandwich = True
    offers_effective_df: ClassVar[bool] = True

    def allows_for_scale_error(self, equations: Equations) -> bool:
        return equations.has_s_scale

    def units(self, fit: FinalFit) -> Units:
        return Units(groupings=self.groupings, case_weights=fit.case_weights)

    def meat_sums(self, design: Design, scores: Scores, fit: FinalFit) -> Any:
        return scores.outer_products(design)

    def meat(self, fit: FinalFit, sums: Any) -> Array:
        """(B, q, q), from the `meat_sums` of all the rows."""
        return sums

    def sums(self, block: FittedBlock, stage: int) -> SandwichSums:
        design, fit, terms, xp = block.whitened, block.fit, block.terms[stage], block.xp
        scores, scale_effect, scale_slope = Scores(psi=terms.psi, of_scale=None), None, None
        if self.allows_for_scale_error(fit.equations[stage]):
            scores = scores._replace(of_scale=block.s_scale_scores())
            scale_effect = design.project(design.counted(terms.slope) * terms.u)
            scale_slope = design.total(block.terms[0].psi * block.terms[0].u)
        if fit.case_weights:
            # A row is then one observation with a larger score, and not several with the same.
            in_use = xp.astype(design.counted(design.ones()) > 0, terms.psi.dtype)
            observations = in_use if design.copies is None else design.copies
            scores = tree_map(design.case_weighted, scores)
            design = replace(design, counts=observations)
        return SandwichSums(
            curvature=block.gram(terms.slope),
            meat=self.meat_sums(design, scores, fit),
            scale_effect=scale_effect,
            scale_slope=scale_slope,
        )

    def matrix(self, fit: FinalFit, stage: int, totals: Totals, sums: SandwichSums) -> Array:
        return congruence(bread(fit, sums), self.meat(fit, sums.meat))

    def check_sums(self, block: FittedBlock) -> CheckSums:
        return (
            super().check_sums(block)._replace(lengths=unit_lengths(block, self.units(block.fit)))
        )

    def estimate_with_inverse(self, task: CovarianceTask, last: LastPass) -> CovarianceEstimate:
        checks = self.leverage_checks(task, last.check_sums, uncorrected=task.has_errors)
        return CovarianceEstimate(matrices=self.matrices(task.fit, last), checks=checks)

    def leverage_checks(
        self, task: CovarianceTask, sums: CheckSums, *, uncorrected: Array
    ) -> ErrorChecks:
        """Step 4, for the (B,) fits whose covariance is `uncorrected` for leverage.

        With clusters, or on request, it also counts the units that each coefficient rests on.
        """
        if task.without_derivatives is not None:  # They were made with the fit itself.
            return ErrorChecks()
        fit, units = task.fit, self.units(task.fit)
        root, bound = leverage_bound(fit, units, sums.weighted_gram, sums.lengths)
        influence = Influence(
            problem=task.problem, units=units, weights=fit.gram_weights, root=root
        )
        effective = None
        if self.takes_groups or self.effective_df:
            effective = effective_clusters(
                influence, bound, task.has_errors, always=self.effective_df
            )
        needed = uncorrected[:, None] & (bound > NEGLIGIBLE_HIDDEN)
        return ErrorChecks(
            hidden_variance=find_hidden_variance(influence, needed, task.lone_directions),
            effective_clusters=effective,
        )


def bread(fit: FinalFit, sums: SandwichSums) -> Array:
    """(B, p, q)."""
    xp, inverse = namespace_of(fit.n), inverse_of_sum(fit, sums.curvature)
    if sums.scale_effect is None:
        return inverse
    effect = sums.scale_effect[:, 0, :] / xp.where(fit.stages[0].exact, 1.0, sums.scale_slope)
    return xp.concat([inverse, -(inverse @ effect[..., None])], axis=-1)
