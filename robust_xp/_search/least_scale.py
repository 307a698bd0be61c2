"""The fit of least scale, which is the S estimate or the raw LTS estimate, by the criterion.

1. Draw a sample of the rows, or take them all if they are few (`sample.py`).
2. Search it in rounds of Fast-S, for a few finalists (`rounds.py`).
3. Let the finalists descend on all the rows. Challenge the best with copies of itself in which
   levels of a factor are moved, until none beats it (`finalists.py`).
4. If its scale is next to zero, see whether the fit is exact.

With `trials=0`, steps 1 to 3 are one descent from the user's start.
"""

from robust_xp._backends import Array
from robust_xp._common.progress import announce
from robust_xp._descent.exact import confirm_exact
from robust_xp._descent.rows_to_fit import RowsToFit
from robust_xp._descent.scale_methods import MScale, Residuals
from robust_xp._descent.solved import Solved
from robust_xp._descent.state import Solution
from robust_xp._descent.task import Prepared, Task
from robust_xp._safeguards.level_moves import LevelStarts, moved_levels
from robust_xp._search.criterion import Criterion
from robust_xp._search.fast_s import with_start
from robust_xp._search.finalists import find_winner
from robust_xp._search.rounds import find_finalists
from robust_xp._search.sample import search_sample
from robust_xp._search.settings import Search


def _confirmed(prepared: Prepared, criterion: Criterion, fit: Solution, flat: Array) -> Solution:
    problem = prepared.problem
    most_outliers = criterion.most_outliers(problem.total_count, problem.rank)[:, None]
    return confirm_exact(problem, fit, most_outliers, suspect=flat)


def _searched(search: Search, task: Task, prepared: Prepared) -> Solved:
    problem, drawn, key, criterion = prepared.problem, prepared.sample, task.key, search.criterion
    announce("search")
    sample = search_sample(
        problem, drawn.design, criterion, n_random=drawn.n_drawn, n_all=task.data.survey.n_rows
    )
    finalists, has_rare_levels = find_finalists(
        sample, drawn.lacks_a_direction, search, key, all_rows=problem.sample_is_whole
    )
    refiner = sample.refiner(sample.design, criterion)
    if task.given.start is not None:
        finalists = with_start(finalists, refiner, prepared.start)

    announce(criterion.stage_name)

    def challengers_to(fit: Solution, wanted: Array) -> LevelStarts:
        fit = criterion.at_scale_of_loss(fit, refiner, problem.rounding)
        return moved_levels(
            problem, drawn.level_design, fit, criterion.loss, wanted, has_rare_levels, key
        )

    data = RowsToFit.of_data(problem, task.wanted, task.limits)
    winner, rival = find_winner(finalists, sample, data, criterion, challengers_to)
    solved = prepared.solved(_confirmed(prepared, criterion, winner.solution, winner.flat))
    return solved._replace(
        has_no_levels=winner.has_no_levels,
        optima=finalists.coef,
        rival=rival,
    )


def _from_start(criterion: Criterion, task: Task, prepared: Prepared) -> Solved:
    problem, coef, n = prepared.problem, prepared.start, prepared.problem.total_count[:, None]
    announce(criterion.stage_name)
    # From the start's own scale, every step lowers it.
    residuals = Residuals(
        rows=problem.rows, coef=coef, n=n, residual_df=problem.residual_df[:, None]
    )
    floor = problem.rounding.floor(coef)
    scale = MScale(loss=criterion.loss).estimate(residuals, criterion.loss, None, floor)
    solver = criterion.solver(problem, n, task.limits)
    end = solver.descend(problem.rows, solver.start(coef, scale, task.wanted[:, None]))
    solution = _confirmed(prepared, criterion, end.solution, end.scale.state.flat)
    return prepared.solved(solution)._replace(optima=solution.coef)


def least_scale(search: Search, task: Task) -> Solved:
    if search.trials:
        return _searched(search, task, task.prepare())
    return _from_start(search.criterion, task, task.prepare())
