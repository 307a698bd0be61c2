"""The criterion of least trimmed squares: the sum of the h smallest squared residuals."""

import math
from dataclasses import dataclass

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._descent.concentration_step import ConcentrationStep, TrimmedScale
from robust_xp._descent.driver import Solver
from robust_xp._descent.state import Limits, Solution
from robust_xp._descent.step import REUSE_GRAM_FROM_ROWS
from robust_xp._maths.losses import Loss
from robust_xp._maths.trimming import consistency, small_sample_factor, subset_size, trimming_loss
from robust_xp._maths.tuning import at_normal
from robust_xp._preparation.basis import Rounding
from robust_xp._preparation.problem import Problem
from robust_xp._preparation.sampling import sample_size
from robust_xp._search.candidates import Candidates, best_distinct
from robust_xp._search.criterion import DISTINCT_RESIDUALS, Criterion
from robust_xp._search.perturbation import perturb_and_refine
from robust_xp._search.refinement import Refiner

_PERTURBATION_ROUNDS = 4
"""On more rows than the usual sample there are half as many."""
_STANDARD_ERRORS_APART = 4.5
"""Distinct optima lie close together. Two are told apart if their fitted values differ by so many
of their standard errors."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ConcentrationRefiner(Refiner):
    """`inliers` is h. A step fits the h rows of least squared residuals, whatever the scale."""

    def reweigh(self, squared_residuals: Array, scale: Array) -> tuple[Array, Array]:
        bk, squares = backend_of(scale), squared_residuals
        xp = bk.xp
        cutoff = self.value_at_rank(squares, self.cutoff_rank)
        weights = self.design.counted(xp.astype(squares <= cutoff, squares.dtype))
        beyond_h = xp.sum(weights, axis=-1) - self.inliers  # Rows that tie with the h-th
        total = xp.vecdot(weights, squares) - beyond_h * cutoff[..., 0]
        normal = at_normal(self.loss)
        variance = xp.maximum(total, 0.0) / self.inliers * (normal.weight / normal.psi_squared)
        return xp.sqrt(variance) + bk.eps(squares), weights

    def to_refine(self, coef: Array) -> Candidates:
        return Candidates(coef=coef, scale=namespace_of(coef).ones_like(coef[..., 0]))

    def to_rank(self, coef: Array) -> Candidates:
        return self.rescale(self.to_refine(coef))

    def rescale(self, candidates: Candidates, steps: int = 1) -> Candidates:
        """One step gives this scale exactly."""
        return super().rescale(candidates, 1)


@dataclass(frozen=True, kw_only=True)
class TrimmedCriterion(Criterion):
    keep: float
    """About the share of the rows whose squares are summed."""
    stage_name = "concentration"
    refiner_class = ConcentrationRefiner
    semifinalists_for_each = 2  # It has more finalists by default.
    has_recurring_optima = False  # They are countless, and each is reached from few starts.
    all_rows_up_to = 6000  # Only all the rows can be `polished`. On more, optima hardly differ.

    @property
    def loss(self) -> Loss:
        return trimming_loss(self.keep)

    @property
    def breakdown(self) -> float:
        return 1 - self.keep

    def most_outliers(self, n: Array, p: Array) -> Array:
        return n - subset_size(n, p, self.keep)

    def scale_factor(self, problem: Problem, n: Array, kept: Array, *, reweighted: bool) -> Array:
        """What makes the root mean square of the `kept` smallest of n residuals consistent."""
        p, has_constant = problem.rank[:, None], problem.spans_a_constant()[:, None]
        for_few_rows = small_sample_factor(n, p, has_constant, self.keep, reweighted=reweighted)
        return consistency(kept / n) * for_few_rows

    def solver(self, problem: Problem, n: Array, limits: Limits) -> Solver:
        h = subset_size(n, problem.rank[:, None], self.keep)
        factor = self.scale_factor(problem, n, h, reweighted=False)
        reuses_gram = problem.source.n > REUSE_GRAM_FROM_ROWS
        return Solver(
            step=ConcentrationStep(subset_size=h, reuses_gram=reuses_gram),
            scale_rule=TrimmedScale(rounding=problem.rounding, factor=factor),
            # A step with an old Gram matrix may go uphill, and so is checked as Newton's are.
            newton_radius=math.inf if reuses_gram else 0.0,
            limits=limits,
        )

    def last_steps(self, usual: int, *, all_rows: bool) -> int:
        """The optimum of a part of the rows is too noisy to be worth reaching."""
        return usual if all_rows else usual // 2

    def polished(self, refiner: Refiner, ends: Candidates, count: int, key: Array) -> Candidates:
        _, p, m = refiner.design.z.shape
        rounds = _PERTURBATION_ROUNDS if m <= sample_size(p) else _PERTURBATION_ROUNDS // 2
        finalists = best_distinct(ends, count, drop_duplicates=True)
        return perturb_and_refine(refiner, finalists, key, rounds)

    def distinct_residuals(self, p: int, m: int) -> float:
        standard_error = (p / (m * at_normal(self.loss).efficiency)) ** 0.5
        return min(_STANDARD_ERRORS_APART * standard_error, DISTINCT_RESIDUALS)

    def at_scale_of_loss(self, fit: Solution, refiner: Refiner, rounding: Rounding) -> Solution:
        return fit._replace(scale=refiner.cutoff(fit.coef) / self.loss.c + rounding.floor(fit.coef))
