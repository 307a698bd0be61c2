"""What an estimator is made of. Each value of the option `method` is a subclass of `Estimator`.

A new one needs three things, all shown in `tests/test_extending.py`:

1. A subclass with a `method` name and a `solve`. Its fields are its options, and are stored.
2. A public function like those in `_interface/estimators.py`. It checks those options, and must
   also take all that go into `Common`, since formulas and groups pass them.
3. One line in `_interface/catalogue.py`, which pairs the two.

It then has weights, batches, formulas, groups, every covariance, the statistics, the summary, the
bootstrap, pickles and the command. Derivatives and the fast bootstrap are refused unless it, or a
class that it derives from, offers them. Both rest on its `equations`.

One that goes on from an S fit derives from `StartingWithS`, which has `solve` and derivatives. It
defines `later_stages`, usually by `m_stage`, and the `equations` of every stage. See `mm.py`.

Shapes: B fits of a batch, T bootstrap replicates of each, p coefficients.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

from robust_xp._backends import Array
from robust_xp._covariance.final_fit import Equations
from robust_xp._descent.rows_to_fit import RowsToFit
from robust_xp._descent.scale_methods import ScaleMethod
from robust_xp._descent.solved import Solved
from robust_xp._descent.state import Solution
from robust_xp._descent.task import Task
from robust_xp._maths.losses import Loss
from robust_xp._maths.tuning import at_normal
from robust_xp._preparation.problem import Problem

FEWEST_ROWS_PER_COEFFICIENT = 4
"""With fewer, an estimator that rejects rows readily has far too small a scale."""


class FitFacts(NamedTuple):
    """What the summary's settings may mention. The arrays have the leading axes of the batch."""

    n: Array
    p: Array
    has_start: bool


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """It is hashable, and holds options alone, since programs are compiled for each."""

    method: ClassVar[str]
    is_robust: ClassVar[bool] = True
    """False for least squares, of which nothing is said about outliers, since it follows them."""
    high_breakdown: ClassVar[bool] = False
    """Whether it withstands nearly half the rows being anywhere. Its preparation then must too."""
    no_derivative: ClassVar[str | None] = "this estimator has no derivative"
    """The error message if one is asked for. Set it to None to offer derivatives, which takes a
    `scale_method` or a scale that the user gives."""
    has_warm_refit: ClassVar[bool] = False
    """Whether it has `refit`. If not, each bootstrap replicate is fitted by `solve`."""
    has_fast_bootstrap: ClassVar[bool] = False
    """Whether it is an M fit, or an S fit and at most one M stage, whose equations that method
    linearises."""
    lacks_statistics: ClassVar[frozenset[str]] = frozenset()
    """The names in `Fit.stats` that mean nothing for it."""
    least_rows_advice: ClassVar[str] = "use fewer columns"
    """Ends the error message for data with fewer than `least_rows`."""

    loss: Loss
    """That of the last stage. The robust weights, covariances and statistics are made from it."""

    def solve(self, task: Task) -> Solved:
        """Fit the data.

        1. `prepared = task.prepare()` gives the whitened rows, and least squares on them.
        2. Find a (B, 1) `Solution` in those working coordinates, usually by `Solver.descend`.
           Its scale must not be below `problem.rounding.floor`; `confirm_exact` tells whether
           one that is close to that is an exact fit.
        3. Return `prepared.solved(solution)`.

        It may branch on the values of arrays only through `loop`, `when` and `maybe`.
        """
        raise NotImplementedError

    @property
    def equations(self) -> tuple[Equations, ...]:
        """For each stage that `solve` returns; by default Σψ(u)z = 0. The covariances assume them.

        So they are checked on the data, and a fit that does not solve them has "not converged".
        """
        return (Equations(loss=self.loss),)

    @property
    def scale_method(self) -> ScaleMethod | None:
        """How the first stage's scale follows from its residuals; None takes it as known."""
        return None

    @property
    def adjusts_for_leverage(self) -> bool:
        """Whether each row's loss is adjusted by √(1 − leverage), as in Schweppe's form."""
        return False

    @property
    def searches(self) -> bool:
        """Whether it tries many starts, so that it needs no good one from the user."""
        return False

    @property
    def all_rows_up_to(self) -> int:
        """Up to so many rows are their own sample, even where the usual one is smaller."""
        return 0

    @classmethod
    def least_rows(cls, p: Array | int) -> Array | int:
        return p + 1

    def has_few_rows(self, n: Array, p: Array) -> Array | None:
        """Whether the scale comes out far too small on these; None if it never does."""
        return None

    def first_stage(self) -> "Estimator | None":
        """The estimator of the first of several stages."""
        return None

    def for_constant_alone(self) -> Self:
        """For the model that R² compares with."""
        return self

    def for_fresh_fit(self, n: int, p: int) -> Self:
        """For a resample that is fitted from scratch."""
        return self

    def rival_estimate(self, task: Task, solved: Solved) -> Array | None:
        """(B, 1, p): the estimate from a search's rival optimum, or else the fit's own."""
        return None

    def start_pool(
        self, problem: Problem, stages: tuple[Solution, ...], optima: Array | None, key: Array
    ) -> Array | None:
        """Whatever `refit` needs that is the same for all replicates."""
        return None

    def refit(self, resamples: RowsToFit, pool: Array | None) -> tuple[Solution, ...]:
        """The (B, T) stages of bootstrap replicates, from starts near the fit."""
        raise NotImplementedError

    @property
    def title(self) -> str:
        """The heading of the summary."""
        return f"{self.method.upper()}-estimation"

    @property
    def remark_on_errors(self) -> str | None:
        """For the summary, if the standard errors leave something out."""
        return None

    def settings(self, fit: FitFacts) -> dict[str, str]:
        """For the summary."""
        efficiency = f"{at_normal(self.loss).efficiency:.1%} efficiency"
        return {"Loss": f"{self.loss.name}, c = {self.loss.tuning} ({efficiency})"}
