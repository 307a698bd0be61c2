"""The rows that a descent fits. Shapes: B fits of a batch, T versions of each."""

from typing import NamedTuple

from robust_xp._backends import Array
from robust_xp._descent.state import Limits, Solution
from robust_xp._preparation.problem import Problem
from robust_xp._rows.source import RowSource


class RowsToFit(NamedTuple):
    """The data themselves (T = 1), or T bootstrap resamples with other counts or another y."""

    problem: Problem
    rows: RowSource
    """Of designs whose counts, or y, are (B, T, m)."""
    n: Array
    """(B, T): the sum of the counts."""
    wanted: Array
    """(B, T): those to fit."""
    limits: Limits
    fit: tuple[Solution, ...] = ()
    """For resamples: the stages of the fit of the data themselves, to start from."""
    differ_in_y: bool = False

    @property
    def residual_df(self) -> Array:
        return self.n - self.problem.rank[:, None]

    @classmethod
    def of_data(cls, problem: Problem, wanted: Array, limits: Limits) -> "RowsToFit":
        """For the (B,) fits that are `wanted`."""
        n = problem.total_count[:, None]
        return cls(problem=problem, rows=problem.rows, n=n, wanted=wanted[:, None], limits=limits)
