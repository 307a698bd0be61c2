"""What a covariance is made of. Each value of the option `cov` is a subclass of `Covariance`.

A new one needs a `name`, a `title`, and its line in `catalogue.py`. Derive it from the nearest of
these, and it gets that one's checks of the standard errors:

- `Sandwich`, if it is W⁻¹·meat·W⁻¹ with W = Σψ′(u)·zz′. Override `meat_sums` or `meat`. The scores
  that these get allow for every kind of weight. `tests/test_extending.py` has an example.
- `CurvatureCovariance`, if it inverts W in another way, as `Type2` in `huber.py` does.
- `Type1`, if it is a multiple of (X′X)⁻¹, which rejected leverage points make too small. Override
  `scaled_matrix`.
- `Covariance` otherwise, as `Weighted` in `huber.py` does.

The second and the last need two methods, neither of which may branch on the values of arrays:

1. `sums` gives the sums that it needs over one block of rows. The last pass adds up the blocks.
   Use `block.gram` for a matrix to invert, and `block.meat` for one between two inverses: survey
   weights enter the first once, and the second twice.
2. `matrix` makes the covariance from those sums and the fit's totals.

One that has checks of its own also overrides `estimate`. One that must read the rows again does so
in `completed_sums`, which its `estimate` calls, and which the bootstrap's replicates use too.

Shapes: B fits of a batch, p coefficients. Everything is in the working coordinates: the rows z are
whitened, and u = r/s. So `matrix` is for the coefficients of z, and for a scale of one.
"""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from robust_xp._backends import Array, backend_of, fused
from robust_xp._covariance.final_fit import Equations, FinalFit, FittedBlock
from robust_xp._covariance.influence import LostVariance
from robust_xp._covariance.totals import LastPass, Totals, loss_totals
from robust_xp._descent.state import Solution
from robust_xp._maths.linalg import congruence, inverse, ridged
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem


class Inverted(enum.Enum):
    """The matrix that a covariance inverts. Absorbed effects are removed under the same weights."""

    GRAM = "Σzz′"
    WEIGHTED_GRAM = "M = Σw·zz′"
    CURVATURE = "W = Σψ′(u)·zz′"


class CovarianceTask(NamedTuple):
    problem: Problem
    fit: FinalFit
    has_errors: Array
    """(B,): the fits that are valid, and not exact."""
    mm_solution: Solution | None = None
    """The MM fit between the stages of an SMDM fit."""
    without_derivatives: Problem | None = None
    """The same rows, if the covariance is being computed again for its derivatives."""
    robustly_centred: Problem | None = None
    """With absorbed effects: the rows with those removed under the robust weights."""
    lone_directions: Array | None = None
    """With absorbed effects, (B, ways, p, p): the projection on what one cluster determines."""


class ErrorChecks(NamedTuple):
    """What was found about the standard errors of the last stage. None means not looked at."""

    type1_error_ratio: Array | None = None
    """(B,): how many times too small rejected leverage points make Type I errors."""
    variance_factor: Array | None = None
    """(B, p): how many times too small unequal variance makes each error; one without evidence."""
    flat: LostVariance | None = None
    """What lies in directions in which the loss does not curve."""
    hidden_variance: LostVariance | None = None
    """What a sandwich misses, because rows or clusters of high leverage have small residuals."""
    clusters: Array | None = None
    """(B,): those with rows in use; of two ways of clustering, the fewer."""
    clusters_by_way: Array | None = None
    """(B, 2), for two ways."""
    indefinite: Array | None = None
    """(B,), for two ways: whether the covariance has a negative eigenvalue."""
    effective_clusters: Array | None = None
    """(B, p): how many clusters each coefficient rests on."""


class CovarianceEstimate(NamedTuple):
    matrices: Array
    """(B, stages, p, p): for the centred and scaled columns, and a scale of one."""
    checks: ErrorChecks = ErrorChecks()
    jackknifed: tuple[Array, ...] | None = None
    """For a jackknife, and each stage: (B,) whether it exists."""


class Described(NamedTuple):
    """What a label may mention. The arrays have the leading axes of the batch."""

    n_obs: Array
    checks: ErrorChecks
    jackknifed: Array | None


@dataclass(frozen=True, kw_only=True)
class Covariance:
    """It is hashable, and holds options alone, since programs are compiled for each."""

    name: ClassVar[str] = ""
    """As the option `cov` has it."""
    title: ClassVar[str]
    """For the summary."""
    inverts: ClassVar[Inverted | None] = None
    """Absorbed effects are refused unless this is set."""
    no_absorbed_effects: ClassVar[str | None] = None
    """Set this to refuse them anyway. It is the message's advice on what to do instead."""
    only_for: ClassVar[str | None] = None
    """The one method that it is for, if it is not for all."""
    is_sandwich: ClassVar[bool] = False
    """Set by `Sandwich`, and by no other. All other kinds are checked for unequal variance."""
    allows_serial_correlation: ClassVar[bool] = False
    """If so, the order of the rows matters, and the bootstrap draws blocks of them."""
    takes_groups: ClassVar[bool] = False
    needs_groups: ClassVar[bool] = False
    needs_many_clusters: ClassVar[bool] = False
    """Whether its errors are too small with few clusters, whatever the degrees of freedom."""
    corrects_for_leverage: ClassVar[bool] = False
    offers_effective_df: ClassVar[bool] = False

    small_sample: bool = False
    """Whether tests and intervals use Student's t and F."""
    effective_df: bool = False
    """With `small_sample`: whether each coefficient has degrees of freedom of its own."""
    groupings: tuple[int, ...] = ()
    """A bound on the cluster codes; for two ways, three bounds, the last for their crossing."""

    @property
    def inverts_curvature(self) -> bool:
        return self.inverts is Inverted.CURVATURE

    def allows_for_scale_error(self, equations: Equations) -> bool:
        """For a stage with these equations. If not, it takes the scale as known."""
        return False

    def sums(self, block: FittedBlock, stage: int) -> Any:
        """Arrays, or a named tuple of them, that add up over blocks."""
        raise NotImplementedError

    def matrix(self, fit: FinalFit, stage: int, totals: Totals, sums: Any) -> Array:
        """(B, p, p)."""
        raise NotImplementedError

    def check_sums(self, block: FittedBlock) -> Any:
        """Further sums, for an `estimate` that checks the standard errors."""
        return None

    def joiner(self, fit: FinalFit) -> Callable[[Any, Any], Any] | None:
        """How the `sums` of a block and of the next are combined, if not by adding them."""
        return None

    def least_block_rows(self, fit: FinalFit) -> int:
        """Blocks should be no smaller than their sums."""
        return max(self.groupings, default=0)

    def estimate(self, task: CovarianceTask, last: LastPass) -> CovarianceEstimate:
        return CovarianceEstimate(matrices=self.matrices(task.fit, last))

    def completed_sums(self, task: CovarianceTask, sums: Any) -> Any:
        """The last stage's `sums` as `matrix` takes them, after any further pass."""
        return sums

    def unchecked_matrix(self, task: CovarianceTask) -> Array:
        """The last stage's `matrix` alone, for the many replicates of a bootstrap."""
        fit = task.fit

        def of_block(design: Design) -> tuple[Totals | None, Any]:
            block = FittedBlock(design, fit)
            return None if self.is_sandwich else loss_totals(block, -1), self.sums(block, -1)

        totals, sums = task.problem.rows.reduce(of_block)
        return self.matrix(fit, -1, totals, self.completed_sums(task, sums))

    def scaled_matrix(self, fit: FinalFit, stage: int, totals: Totals, sums: Any) -> Array:
        """`matrix`, for the centred and scaled columns."""
        unwhiten = backend_of(fit.n).xp.matrix_transpose(fit.basis.whiten)
        return congruence(unwhiten, self.matrix(fit, stage, totals, sums))

    @fused
    def matrices(self, fit: FinalFit, last: LastPass) -> Array:
        """Those of a `CovarianceEstimate`. An exact fit has zeros."""
        bk = backend_of(fit.n)
        xp = bk.xp
        found = []
        for stage, (totals, sums) in enumerate(zip(last.totals, last.sums, strict=True)):
            if fit.equations[stage].exist:
                matrix = self.scaled_matrix(fit, stage, totals, sums)
            else:
                matrix = bk.full(fit.basis.whiten.shape, xp.nan, fit.n)
            found.append(xp.where(fit.stages[stage].exact[..., None], 0.0, matrix))
        return xp.stack(found, axis=1)

    def degrees_of_freedom(self, n: Array, p: Array) -> Array:
        """Those of Student's t, without clusters."""
        return n - p

    def of_first_stage(self) -> "Covariance":
        """The kind that `matrix` gives for the first of several stages."""
        return self

    def label(self, fit: Described) -> str:
        return self.title


NO_COVARIANCE = Covariance()
"""For a fit within another computation, which needs only its estimates."""


def inverse_of_sum(fit: FinalFit, total: Array) -> Array:
    """Invert a (B, p, p) sum over the rows. Aliased columns get zeros."""
    bk, n = backend_of(total), fit.n[..., None]
    floor = bk.eps(n) ** 2 * bk.eye(total.shape[-1], n)
    return inverse(ridged(total / n, floor), fit.basis.aliased) / n
