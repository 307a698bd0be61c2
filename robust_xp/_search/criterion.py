"""A criterion: the robust scale of the residuals that the search is to minimise.

The search knows none by name. `s_criterion.py` and `trimmed_criterion.py` each have one.

Shapes: B fits of a batch, T candidates or replicates of each, p coefficients, m rows.
"""

from dataclasses import dataclass
from typing import ClassVar

from robust_xp._backends import Array
from robust_xp._descent.driver import Solver
from robust_xp._descent.state import Limits, Solution
from robust_xp._maths.losses import Loss
from robust_xp._preparation.basis import Rounding
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._search.candidates import Candidates
from robust_xp._search.refinement import Refiner

DISTINCT_RESIDUALS = 2.0
"""In scales: two fits that give a row residuals so far apart treat that row differently."""


@dataclass(frozen=True, kw_only=True)
class Criterion:
    stage_name: ClassVar[str]
    """For the progress bar."""
    refiner_class: ClassVar[type[Refiner]]
    semifinalists_for_each: ClassVar[int] = 4
    """For each finalist, so many candidates are refined on the whole sample."""
    tie: ClassVar[float] = 0.0
    """Two scales tie if |s₁ − s₂|/s < tie/n."""
    has_recurring_optima: ClassVar[bool] = True
    """Whether many starts usually lead to the best optimum, which tells a search when to stop."""
    all_rows_up_to: ClassVar[int] = 0
    """Up to so many rows are searched whole, even where the usual sample is smaller."""

    @property
    def loss(self) -> Loss:
        """A bounded loss whose sum, at a fixed scale, ranks nearby fits as the criterion does."""
        raise NotImplementedError

    @property
    def refining_loss(self) -> Loss:
        """That of the `Refiner`."""
        return self.loss

    @property
    def breakdown(self) -> float:
        raise NotImplementedError

    def most_outliers(self, n: Array, p: Array) -> Array:
        """How many rows may be anywhere while the scale stays bounded."""
        raise NotImplementedError

    def solver(self, problem: Problem, n: Array, limits: Limits) -> Solver:
        """For a descent on all the (B, 1 or T) n rows. Its scale rule is a `MinimisedScale`."""
        raise NotImplementedError

    def refiner(
        self, design: Design, n: Array, rows: Array, inlier_share: Array, *, unequal_counts: bool
    ) -> Refiner:
        """For a design with so many `rows` in use, whose counts add up to n."""
        return self.refiner_class(
            design=design,
            loss=self.refining_loss,
            inliers=n * inlier_share,
            # The hundredth keeps a whole number from being rounded up to the next.
            cutoff_rank=(rows * inlier_share - 0.01)[..., None],
            rank_weights=design.counted((rows / n)[..., None]) if unequal_counts else None,
        )

    def last_steps(self, usual: int, *, all_rows: bool) -> int:
        """Refinement steps on the whole sample, which may be `all_rows`."""
        return usual

    def polished(self, refiner: Refiner, ends: Candidates, count: int, key: Array) -> Candidates:
        """A last chance to improve the `count` best of a round, if the sample is all the rows."""
        return ends

    def distinct_residuals(self, p: int, m: int) -> float:
        """In scales: the gap between two fits' residuals that shows them to be distinct optima."""
        return DISTINCT_RESIDUALS

    def at_scale_of_loss(self, fit: Solution, refiner: Refiner, rounding: Rounding) -> Solution:
        """The fit with the scale at which `loss` rejects the rows that the criterion rejects."""
        return fit
