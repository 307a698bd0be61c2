"""What an estimator is given. Shapes: B fits of a batch, p coefficients, k columns of X."""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._descent.solved import Solved
from robust_xp._descent.state import Limits, Solution
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.precondition import SurveyedRows, precondition
from robust_xp._preparation.problem import Problem
from robust_xp._preparation.rare_rows import Sample, sample_of


class Given(NamedTuple):
    """What the user gives for each fit beside its rows, in the user's units."""

    start: Array | None = None  # (B, p)
    scale: Array | None = None  # (B,): a fixed one
    rounding: Array | None = None
    """(B, k, k): the mean products of the rounding errors of columns stored in float32."""


class Prepared(NamedTuple):
    """All in the working coordinates, in which X′X = n·I."""

    problem: Problem
    sample: Sample
    least_squares: Array  # (B, 1, p)
    start: Array  # (B, 1, p): the user's start, or else least squares

    def solved(self, *stages: Solution) -> Solved:
        return Solved(problem=self.problem, stages=stages, level_sample=self.sample.level_design)


class Task(NamedTuple):
    data: SurveyedRows
    given: Given
    wanted: Array
    """(B,): the fits to make. What is returned for the others is ignored."""
    limits: Limits
    fence: Array
    """(B, p): a row further than this from a column's centre is set aside. Infinite at first."""

    @property
    def key(self) -> Array:
        """For random numbers."""
        return self.data.key

    def prepare(self) -> Prepared:
        problem, least_squares = precondition(self.data, self.fence)
        return Prepared(
            problem=problem,
            sample=sample_of(problem, self.data.sample, self.key),
            least_squares=least_squares,
            start=working_start(self.given.start, problem.basis, least_squares),
        )


def is_unusable(start: Array) -> Array:
    """(B,): the starts that are not finite, as the coefficients of a failed fit are not."""
    xp = namespace_of(start)
    return ~xp.all(xp.isfinite(start), axis=-1)


def working_start(start: Array | None, basis: Basis, least_squares: Array) -> Array:
    """(B, 1, p): the (B, p) start in working coordinates, or else least squares."""
    if start is None:
        return least_squares
    converted = basis.working_coef(start[:, None, :])
    return backend_of(start).choose(is_unusable(start), least_squares, converted)
