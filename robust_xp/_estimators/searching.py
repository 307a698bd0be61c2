"""The fit of least scale: search a sample, converge the finalists, and challenge the winner."""

import functools
from collections.abc import Callable

from robust_xp._backends import Array, fused, namespace_of
from robust_xp._common.progress import announce
from robust_xp._descent.descent import Solution, begin, descend
from robust_xp._descent.exact import confirm_exact
from robust_xp._descent.m_scales import mad_zero, solved_scale
from robust_xp._descent.verdict import Objective
from robust_xp._estimators.settings import Plan
from robust_xp._estimators.starts import working_start
from robust_xp._maths.linalg import choose
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import standardise
from robust_xp._preparation.precondition import SurveyedRows, precondition
from robust_xp._preparation.problem import Problem
from robust_xp._preparation.rare_rows import sample_of
from robust_xp._safeguards.distant_values import Solved, with_fences_if_needed
from robust_xp._safeguards.level_moves import TIE, moved_levels
from robust_xp._search.candidates import Pool, pool_of
from robust_xp._search.fast_s import Search, find_finalists, with_start
from robust_xp._search.finalists import best_on_all_rows

Criterion = Callable[[Plan, Problem, Array], Objective]
"""The objective for a (B, 1 or T) number of rows. Its rule is a `LeastScale`."""


@fused
def _beats(start: Array, winner: Solution, pool: Pool, loss: Loss, few_rows: bool) -> Array:
    """(B,): whether a (B, 1, p) start has a smaller scale than the winner, on the sample."""
    xp, design = namespace_of(start), pool.design
    both = design.residuals(xp.concat([winner.coef, start], axis=1))
    total = design.total(loss.rho(standardise(both, winner.scale)))
    # A part of the rows may favour either by about a row for each coefficient.
    margin = TIE if few_rows else 2.0 * start.shape[-1]
    return total[:, 1] < total[:, 0] - margin * loss.max_rho


def _searched(
    plan: Plan,
    search: Search,
    criterion: Criterion,
    data: SurveyedRows,
    start: Array | None,
    fence: Array,
    wanted: Array,
) -> Solved:
    problem, least_squares = precondition(data, fence)
    bk = problem.backend
    xp = bk.xp
    loss = search.loss
    key = data.key
    sample = sample_of(problem, data.sample, key)

    objective = criterion(plan, problem, problem.total_count[:, None])
    allowance = search.allowance(*problem.size)[:, None]

    announce("search")
    pool = pool_of(problem, sample.design, sample.drawn, data.survey.n_rows, allowance)
    finalists, rare = find_finalists(
        pool, sample.lacking, search, key, all_rows=problem.sample_is_whole
    )
    if start is not None:
        coef = working_start(start, problem.basis, least_squares)
        finalists = with_start(finalists, pool, search, coef)

    def challenge(winner: Solution, due: Array) -> tuple[Array, Array, Array]:
        """The winner with its levels moved, or least squares if that has the smaller scale."""
        if search.keep is not None:  # At this scale the loss trims what the fit does.
            cut = pool.trial(pool.design, search.ranking).deciding_residual(winner.coef)
            winner = winner._replace(scale=cut / loss.c + problem.rounding.floor(winner.coef))
        starts, worth, no_levels = moved_levels(
            problem, sample.level_design, winner, loss, due, rare, key
        )
        better = due & _beats(least_squares, winner, pool, loss, problem.sample_is_whole)
        if bk.maybe(better, wait=False):
            plain = xp.concat([least_squares, starts[:, :1, :]], axis=1)
            starts, worth = choose(better, plain, starts), worth | better[:, None]
        return starts, worth, no_levels

    announce("S stage" if search.keep is None else "concentration")
    winner = best_on_all_rows(
        problem, pool, finalists, wanted, objective, search.ranking, challenge
    )
    solution = confirm_exact(problem, winner.solution, allowance, winner.flat)
    return Solved(problem, (solution,), sample.level_design, winner.no_levels, finalists.coef)


def _from_start(
    plan: Plan,
    search: Search,
    criterion: Criterion,
    data: SurveyedRows,
    start: Array | None,
    fence: Array,
    wanted: Array,
) -> Solved:
    """Without a search: the optimum that one descent reaches."""
    problem, least_squares = precondition(data, fence)
    xp = problem.backend.xp
    rows = problem.rows
    mass = problem.total_count[:, None]
    coef = working_start(start, problem.basis, least_squares)

    announce("S stage")
    # From the start's own scale, every step lowers it.
    rough, floor = mad_zero(rows, coef, mass), problem.rounding.floor(coef)
    scale = solved_scale(search.loss, rows, coef, rough, problem.residual_df[:, None], floor)
    first = begin(rows, coef, scale, wanted[:, None], 1.0)
    descent = descend(rows, criterion(plan, problem, mass), first)
    allowance = search.allowance(*problem.size)[:, None]
    solution = confirm_exact(problem, descent.solution, allowance, descent.scale.flat)
    return Solved(
        problem=problem,
        stages=(solution,),
        levels=sample_of(problem, data.sample, data.key).level_design,
        no_levels=xp.zeros_like(wanted),
        optima=solution.coef,
    )


def least_scale(
    plan: Plan, data: SurveyedRows, valid: Array, criterion: Criterion, start: Array | None = None
) -> Solved:
    """`start` is (B, p), in the user's units."""
    search = plan.estimator.search
    assert search is not None
    method = _searched if search.trials else _from_start
    attempt = functools.partial(method, plan, search, criterion, data, start)
    return with_fences_if_needed(data, attempt, valid, search.breakdown)
