"""Fast-S's refinement step, for many candidates at once on some rows of the sample.

1. From each candidate's residuals and scale, get a weight for each row, and a better scale.
2. Fit weighted least squares.

The steps are cheap and unchecked: they only rank the candidates. Step 1 is the criterion's own.

Shapes: B fits of a batch, T candidates for each, p coefficients, m rows.
"""

from dataclasses import dataclass

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._maths.linalg import conjugate_gradients, in_chunks, solve_normal_equations
from robust_xp._maths.losses import Loss
from robust_xp._maths.tuning import NORMAL_MAD
from robust_xp._preparation.design import Design
from robust_xp._search.candidates import Candidates

_WIDE, _ITERATIONS = 100, 12
"""From so many coefficients, a step takes so many iterations of conjugate gradients, which cost
4mp each, in place of a Gram matrix, which costs mp². As the rows are whitened, few are needed."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Refiner:
    design: Design
    loss: Loss
    inliers: Array
    """(B, 1 or T): how many rows, by their counts, a scale cannot reject."""
    cutoff_rank: Array
    """(B, 1 or T, 1): the rank of the largest of their residuals, among the rows in use."""
    rank_weights: Array | None
    """(B, 1, m): where counts are unequal, how many places each row takes in that ranking."""

    def reweigh(self, squared_residuals: Array, scale: Array) -> tuple[Array, Array]:
        """Step 1: the (B, T) new scales, and the (B, T, m) weights times the rows' counts."""
        raise NotImplementedError

    def value_at_rank(self, values: Array, rank: Array) -> Array:
        """(B, T, 1): about the value of that rank among the rows in use."""
        bk, counts = self.design.backend, self.design.counts
        if counts is not None and self.rank_weights is None:
            values = bk.xp.where(counts > 0, values, bk.xp.inf)
        return bk.order.select_roughly(values, rank, self.rank_weights)

    def cutoff(self, coef: Array) -> Array:
        """(B, T): the largest |residual| that a scale cannot reject; usually about the median."""
        sizes = namespace_of(coef).abs(self.design.residuals(coef))
        return self.value_at_rank(sizes, self.cutoff_rank)[..., 0]

    def weighted_fit(self, weights: Array, residuals: Array) -> Array:
        """Step 2, as a (B, T, p) change of the coefficients. The weights include the counts."""
        design = self.design
        right = design.project(weights * residuals)
        if design.z.shape[1] >= _WIDE:
            return conjugate_gradients(
                lambda coef: design.project(weights * design.fitted(coef)), right, _ITERATIONS
            )

        def solved(weights: Array, right: Array) -> Array:
            return solve_normal_equations(design.gram(weights), right, trusted=True)

        return in_chunks(solved, (weights, right), design.z.shape[1] ** 2)

    @fused
    def to_refine(self, coef: Array) -> Candidates:
        """With scales that are good enough for a first step."""
        return Candidates(
            coef=coef, scale=self.cutoff(coef) / NORMAL_MAD + backend_of(coef).eps(coef)
        )

    def to_rank(self, coef: Array) -> Candidates:
        """With scales that are also good enough to compare the candidates by."""
        return self.to_refine(coef)

    @fused
    def _step(self, now: Candidates, relaxation: float) -> Candidates:
        residuals = self.design.residuals(now.coef)
        scale, weights = self.reweigh(residuals * residuals, now.scale)
        coef = now.coef + relaxation * self.weighted_fit(weights, residuals)
        return Candidates(coef=coef, scale=scale)

    def refine(self, candidates: Candidates, steps: int, relaxation: float = 1.0) -> Candidates:
        """Each step is `relaxation` times the plain one. The scales lag a step behind."""
        bk = self.design.backend
        return bk.repeat(steps, lambda _, now: self._step(now, relaxation), candidates)

    @fused
    def rescale(self, candidates: Candidates, steps: int = 1) -> Candidates:
        """Improve the scales alone. A candidate whose fit has failed gets infinity."""
        bk = self.design.backend
        xp = bk.xp
        squares = self.design.residuals(candidates.coef)
        squares *= squares
        scale = bk.repeat(steps, lambda _, old: self.reweigh(squares, old)[0], candidates.scale)
        return candidates._replace(scale=xp.where(xp.isnan(scale), xp.inf, scale))
