"""The S-estimate: search the sample, then converge the finalists on all rows."""

from collections.abc import Callable
from typing import NamedTuple

from .._backends import Array
from .._backends.trees import tree_map
from .._kernels.basis import Basis
from .._kernels.design import Design, standardise
from .._kernels.linalg import choose, diagonal_matrix, ridged
from .._kernels.losses import Bisquare
from .._kernels.scales import scale_target
from .._kernels.tuning import breakdown_of
from .._progress import announce
from .contenders import contenders
from .descent import Descent, Objective, begin
from .exact import confirm_exact, visible_scale
from .level_moves import TIE, moved_levels
from .problem import Problem
from .rare_rows import Sample
from .screen import Candidates
from .search import Arena, Search, find_finalists
from .settle import Solution, best_index, settle
from .subsamples import make_pool, often_singular

S_RADIUS = 0.3
_MOST_CHALLENGES = 8
"""Levels that share rows move in different rounds, and each round is a descent."""


def _arena(problem: Problem, sample: Sample, n_rows: Array, loss: Bisquare, key: Array) -> Arena:
    bk, aliased = problem.backend, problem.basis.aliased
    design = problem.search_design(sample.rows)
    rare = sample.lacking | often_singular(make_pool(design, sample.drawn, aliased), key)
    share = breakdown_of(loss) * problem.freedom / problem.mass
    n_rows = bk.xp.astype(n_rows, share.dtype)
    sizes = (part[:, None] for part in (sample.drawn, n_rows, share))
    return Arena(design.z, design.y, design.counts, aliased, rare, *sizes)


def _least_squares(design: Design, aliased: Array) -> Array:
    """(B, 1, p), on the sample."""
    xp, counts = design.backend.xp, design.counted(design.ones())
    gram = ridged(design.gram(counts), diagonal_matrix(aliased, counts)[:, None, ...])
    coef = design.backend.solve(gram, design.project(counts * design.y)[..., None])[..., 0]
    return xp.where(xp.isfinite(coef), coef, 0.0)


def _challengers(
    problem: Problem, sample: Sample, arena: Arena, loss: Bisquare, turn: "_Turn", key: Array
) -> tuple[Array, Array]:
    """Two starts that may beat the leader, and whether each is worth a descent.

    They are the leader with levels moved, or least squares if that has the smaller scale.
    """
    bk, basis = problem.backend, problem.basis
    xp, leader = bk.xp, turn.leader.coef @ turn.basis.shift
    scale = visible_scale(basis, leader, turn.leader.scale)
    design = problem.near_design(sample.level_rows)
    coef, worth = moved_levels(
        design, basis.aliased, leader, scale, loss, turn.challenging, arena.rare_levels, key
    )
    design = Design(arena.z, arena.y, arena.counts)
    plain = _least_squares(design, basis.aliased)
    both = xp.concat([leader, plain], axis=1)
    total = design.total(loss.rho(standardise(design.residuals(both), scale))) / loss.ceiling
    # On a part of the rows, least squares is flattered by about a row for each coefficient.
    margin = TIE if problem.few_rows else 2.0 * leader.shape[-1]
    better = turn.challenging & (total[:, 1] < total[:, 0] - margin) & (turn.challenges == 0)
    return choose(
        better, (xp.concat([plain, coef[:, :1, :]], axis=1), worth | better[:, None]), (coef, worth)
    )


class _Turn(NamedTuple):
    index: Array  # (B,)
    basis: Basis
    leader: Descent  # (B, 1), in that basis
    optima: Array  # (B, T, p): where the first turn ended, in the user's coordinates
    challenging: Array  # (B,): the finalists have had their turns, and the leader is new
    challenges: Array  # (B,)


def _converge(
    problem: Problem,
    objective: Objective,
    starts: Candidates,
    turns: Array,
    challengers: Callable[[_Turn], tuple[Array, Array]],
) -> _Turn:
    """Descend from the starts in `turns` turns, and then from challengers until none wins.

    Few rows take all starts in one turn. On many, each descent is dear and has a turn to itself.
    """
    bk = problem.backend
    xp = bk.xp
    stack = max(starts.scale.shape[-1], 2) if problem.few_rows else 1
    place = bk.arange(stack, turns)
    tie = xp.maximum(3 * TIE / problem.mass, 10 * objective.tol)[:, None]

    def descended(turn: _Turn, coef: Array, scale: Array, running: Array) -> _Turn:
        scale = xp.maximum(scale, problem.basis.noise_floor(coef))
        settled, descent = settle(problem, objective, begin(coef, scale, running, 0.05))
        index = best_index(descent._replace(scale=xp.where(running, descent.scale, xp.inf)))
        leader = tree_map(lambda part: bk.pick(part, index), descent)
        first, limit = turn.index == 0, turn.leader.scale
        rounding = turn.basis.noise_floor(turn.leader.coef)
        limit = xp.where(turn.challenging[:, None], limit * (1 + tie) + rounding, limit)
        better = ~(leader.scale >= limit) | (leader.exact & turn.challenging[:, None])
        better = xp.any(running, axis=-1) & (better & xp.isfinite(leader.scale))[:, 0]
        basis, leader = choose(first | better, (settled.basis, leader), (turn.basis, turn.leader))
        optima = choose(first, settled.basis.user_coef(descent.coef), turn.optima)
        challenges = turn.challenges + xp.astype(turn.challenging, turns.dtype)
        again = (turn.index + 1 == turns) | (turn.challenging & better)
        again = again & (challenges < _MOST_CHALLENGES)
        return _Turn(turn.index + 1, basis, leader, optima, again, challenges)

    def step(turn: _Turn) -> _Turn:
        slot = bk.at_most(turn.index[:, None] + place, starts.scale.shape[-1] - 1)
        coef, scale = (bk.pick(part, slot) for part in starts)
        running = (turn.index < turns)[:, None] & xp.isfinite(scale)

        def challenged() -> tuple[Array, Array, Array]:
            found, worth = (xp.take(a, bk.at_most(place, 1), axis=1) for a in challengers(turn))
            held = turn.leader.scale + xp.zeros_like(scale)
            return choose(
                turn.challenging, (found, held, worth & (place < 2)), (coef, scale, running)
            )

        coef, scale, running = bk.when(turn.challenging, challenged, (coef, scale, running))
        over = turn._replace(index=turn.index + 1, challenging=turn.index + 1 == turns)
        return bk.when(running, lambda: descended(turn, coef, scale, running), over)

    first = xp.take(starts.coef, 0 * place, axis=1)
    nobody = begin(first[:, :1, :], starts.scale[:, :1], turns[:, None] < 0, 1.0)
    start = _Turn(0 * turns, problem.basis, nobody, first, turns < 0, 0 * turns)
    return bk.loop(lambda turn: xp.any((turn.index < turns) | turn.challenging), step, start)


def solve_s(
    problem: Problem,
    sample: Sample,
    n_rows: Array,
    valid: Array,
    search: Search,
    tol: float,
    max_iter: int,
    key: Array,
) -> tuple[Problem, Solution, Array]:
    """The estimate, and its (B, T, p) rivals in the user's coordinates."""
    bk, basis = problem.backend, problem.basis
    announce("search")
    arena = _arena(problem, sample, n_rows, search.loss, key)
    starts, turns = find_finalists(arena, search, key), bk.xp.astype(valid, bk.index_dtype)
    if not problem.few_rows:
        starts, count = contenders(Design(*arena[:3]), arena, starts, search.loss)
        turns = turns * count

    announce("S stage")
    target = scale_target(search.loss, problem.freedom)[:, None]
    objective = Objective(
        search.loss, tol, max_iter, S_RADIUS, target=target, race=problem.few_rows
    )
    last = _converge(
        problem,
        objective,
        starts,
        turns,
        lambda turn: _challengers(problem, sample, arena, search.loss, turn, key),
    )
    optima = last.optima if problem.few_rows else basis.user_coef(starts.coef)
    problem, allowance = problem.in_basis(last.basis), target / search.loss.ceiling
    return problem, confirm_exact(problem, last.leader, allowance), optima
