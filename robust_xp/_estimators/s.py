"""S-estimation: the coefficients whose residuals have the least scale, Σχ(r/s) = (n − p)B."""

import functools

from robust_xp._backends import Array, backend_of, fused
from robust_xp._common.progress import announce
from robust_xp._descent.descent import Solution
from robust_xp._descent.exact import confirm_exact
from robust_xp._descent.scale_rules import SolvedScale
from robust_xp._descent.verdict import Objective
from robust_xp._estimators.distant import Solved, with_fences_if_needed
from robust_xp._estimators.settings import Given, Plan
from robust_xp._levels.moves import TIE, moved_levels
from robust_xp._maths.linalg import choose
from robust_xp._maths.losses import Bisquare
from robust_xp._maths.scales import scale_target, standardise
from robust_xp._maths.tuning import breakdown_of
from robust_xp._preparation.basis import Rounding
from robust_xp._preparation.precondition import Data, precondition
from robust_xp._preparation.rare_rows import sample_of
from robust_xp._search.candidates import Pool, pool_of
from robust_xp._search.fast_s import Search, find_finalists
from robust_xp._search.finalists import S_RADIUS, best_on_all_rows


def s_objective(plan: Plan, loss: Bisquare, freedom: Array, rounding: Rounding) -> Objective:
    rule = SolvedScale(scale_target(loss, freedom), rounding)
    return Objective(loss, rule, S_RADIUS, plan.tol, plan.max_iter)


@fused
def _beats(start: Array, winner: Solution, pool: Pool, loss: Bisquare, few_rows: bool) -> Array:
    """(B,): whether a (B, 1, p) start has a smaller scale than the winner, on the sample."""
    xp, design = backend_of(start).xp, pool.design
    both = design.residuals(xp.concat([winner.coef, start], axis=1))
    total = design.total(loss.rho(standardise(both, winner.scale)))
    # A part of the rows may favour either by about a row for each coefficient.
    margin = TIE if few_rows else 2.0 * start.shape[-1]
    return total[:, 1] < total[:, 0] - margin * loss.ceiling


def _attempt(plan: Plan, search: Search, data: Data, fence: Array, wanted: Array) -> Solved:
    problem, least_squares = precondition(data, fence)
    bk, loss, key = problem.backend, search.loss, data.key
    sample = sample_of(problem, data.drawn, key)

    announce("search")
    pool = pool_of(problem, sample.design, sample.drawn, data.survey.n_rows, loss)
    finalists, rare = find_finalists(pool, sample.lacking, search, key)

    def challenge(winner: Solution, due: Array) -> tuple[Array, Array, Array]:
        """The winner with its levels moved, or least squares if that has the smaller scale."""
        starts, worth, no_levels = moved_levels(
            problem, sample.level_design, winner, loss, due, rare, key
        )
        better = due & _beats(least_squares, winner, pool, loss, problem.few_rows)
        if bk.glance(better):
            plain = bk.xp.concat([least_squares, starts[:, :1, :]], axis=1)
            starts, worth = choose(better, plain, starts), worth | better[:, None]
        return starts, worth, no_levels

    announce("S stage")
    objective = s_objective(plan, loss, problem.freedom[:, None], problem.rounding)
    winner = best_on_all_rows(problem, pool, finalists, wanted, objective, challenge)

    allowance = scale_target(loss, problem.freedom)[:, None] / loss.ceiling
    solution = confirm_exact(problem, winner.solution, allowance, winner.flat)
    return Solved(problem, (solution,), sample.level_design, winner.no_levels, finalists.coef)


def estimate_s(plan: Plan, data: Data, valid: Array, given: Given) -> Solved:
    """Search a sample by Fast-S, converge its finalists on all rows, and take the least scale."""
    search = plan.estimator.search
    assert search is not None
    attempt = functools.partial(_attempt, plan, search, data)
    return with_fences_if_needed(data, attempt, valid, breakdown_of(search.loss))
