"""The base of S, MM, SMDM and LTS, whose first stage is a search for the least scale."""

import functools
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from robust_xp._backends import Array
from robust_xp._descent.rows_to_fit import RowsToFit
from robust_xp._descent.solved import Solved
from robust_xp._descent.state import Solution
from robust_xp._descent.task import Task
from robust_xp._estimators.estimator import FEWEST_ROWS_PER_COEFFICIENT, Estimator, FitFacts
from robust_xp._preparation.problem import Problem
from robust_xp._safeguards.distant_values import with_fences_if_needed
from robust_xp._search.least_scale import least_scale
from robust_xp._search.settings import Search, default_effort
from robust_xp._search.warm_starts import best_starts, start_pool

_WARM_DAMPING = 0.3
"""On few rows, a replicate's start is too far from its optimum for Newton's method."""
_RIVAL_TOL = 1e-4
"""A rival's coefficients are only compared with the fit's, and printed to three digits."""
_SAME_ROOT = 100 * _RIVAL_TOL
"""In scales. Most rivals lead to the fit's own root, which is then this near."""
_TRIALS_FOR_CONSTANT = 200
"""Ample for a constant alone."""
_MILD_BREAKDOWN = 0.3
"""A scale of up to this breakdown value is sound even with few rows per coefficient."""


@dataclass(frozen=True, kw_only=True)
class SearchingEstimator(Estimator):
    high_breakdown = True
    has_warm_refit = True

    reports_rival: ClassVar[bool] = False
    """Only after an M stage is a rival news. S and LTS themselves have one on much clean data."""

    search: Search

    def later_stages(self, data: RowsToFit, first: Solution) -> tuple[Solution, ...]:
        """Those that follow the fit of least scale, for the data or for resamples alike."""
        return ()

    def solve(self, task: Task) -> Solved:
        search = functools.partial(least_scale, self.search)
        solved = with_fences_if_needed(search, task, self.search.criterion.breakdown)
        data = RowsToFit.of_data(solved.problem, task.wanted, task.limits)
        return solved._replace(stages=solved.stages + self.later_stages(data, solved.stages[0]))

    def rival_estimate(self, task: Task, solved: Solved) -> Array | None:
        first, last, rival = solved.stages[0], solved.stages[-1], solved.rival
        if rival is None or not self.reports_rival:
            return None
        bk = solved.problem.backend
        wanted = task.wanted & (rival.exists & ~first.exact)[:, 0]

        def reached() -> Array:
            limits = replace(task.limits, tol=max(task.limits.tol, _RIVAL_TOL))
            data = RowsToFit.of_data(solved.problem, wanted, limits)
            start = first._replace(coef=rival.coef)
            coef = self.later_stages(data, start)[-1].coef
            gap = bk.xp.max(bk.xp.abs(coef - last.coef), axis=-1)
            return bk.choose(data.wanted & (gap > _SAME_ROOT * last.scale), coef, last.coef)

        return bk.when(wanted, reached, last.coef)

    def start_pool(
        self, problem: Problem, stages: tuple[Solution, ...], optima: Array | None, key: Array
    ) -> Array:
        assert optima is not None
        return start_pool(problem, self.search, stages, optima, key)

    def refit(self, resamples: RowsToFit, pool: Array | None) -> tuple[Solution, ...]:
        assert pool is not None
        criterion = self.search.criterion
        solver = criterion.solver(resamples.problem, resamples.n, resamples.limits)
        starts = best_starts(resamples, criterion, pool)
        damping = _WARM_DAMPING if resamples.problem.sample_is_whole else 0.0
        start = solver.start(starts.coef, starts.scale, resamples.wanted, damping)
        first = solver.descend(resamples.rows, start).solution
        return first, *self.later_stages(resamples, first)

    @property
    def searches(self) -> bool:
        return self.search.trials > 0

    @property
    def all_rows_up_to(self) -> int:
        return self.search.criterion.all_rows_up_to

    @property
    def rejects_readily(self) -> bool:
        return self.search.criterion.breakdown > _MILD_BREAKDOWN

    def has_few_rows(self, n: Array, p: Array) -> Array | None:
        return n < FEWEST_ROWS_PER_COEFFICIENT * p if self.rejects_readily else None

    def for_constant_alone(self) -> Self:
        trials = min(self.search.trials or _TRIALS_FOR_CONSTANT, _TRIALS_FOR_CONSTANT)
        compare = min(self.search.compare, trials)
        return replace(
            self, search=replace(self.search, subsample=1, trials=trials, compare=compare)
        )

    def for_fresh_fit(self, n: int, p: int) -> Self:
        if self.searches:
            return self
        trials, rounds = default_effort(self.search.criterion, n, p)
        return replace(self, search=replace(self.search, trials=trials, rounds=rounds))

    def search_words(self, fit: FitFacts) -> str:
        search = self.search
        if not search.trials:
            return "none, from the given start"
        rounds = f"up to {search.rounds} rounds of " if search.rounds > 1 else ""
        return (
            f"{rounds}{search.trials:,} trials of {search.subsample} rows, refine {search.refine}, "
            f"compare {search.compare}{', and the given start' * fit.has_start}"
        )

    def settings(self, fit: FitFacts) -> dict[str, str]:
        criterion = self.search.criterion
        breakdown = f"{criterion.breakdown:.3g} (c = {criterion.loss.tuning})"
        return super().settings(fit) | {"Breakdown": breakdown, "Search": self.search_words(fit)}
