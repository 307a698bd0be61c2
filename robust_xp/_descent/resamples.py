"""What an estimator is given to refit. Shapes: B fits of a batch, T resamples of each."""

from typing import NamedTuple

from robust_xp._backends import Array
from robust_xp._descent.state import Limits, Solution
from robust_xp._preparation.problem import Problem
from robust_xp._rows.source import RowSource


class Resamples(NamedTuple):
    """T versions of a problem's rows, with other counts or another y. The data have T = 1."""

    problem: Problem
    rows: RowSource
    """Of designs whose counts, or y, are (B, T, m)."""
    n: Array
    """(B, T): the sum of the counts."""
    wanted: Array
    """(B, T): those to fit."""
    limits: Limits
    fit: tuple[Solution, ...] = ()
    """The stages of the fit of the data themselves, to start from."""
    differ_in_y: bool = False

    @property
    def residual_df(self) -> Array:
        return self.n - self.problem.rank[:, None]

    @classmethod
    def of_data(cls, problem: Problem, wanted: Array, limits: Limits) -> "Resamples":
        """For the (B,) fits that are `wanted`."""
        n = problem.total_count[:, None]
        return cls(problem=problem, rows=problem.rows, n=n, wanted=wanted[:, None], limits=limits)
