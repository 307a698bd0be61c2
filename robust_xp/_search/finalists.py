"""Converge the finalists on all the rows, and then challenge the winner until it stands."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused
from robust_xp._backends.trees import tree_map
from robust_xp._descent.descent import Descent, Solution, begin, descend
from robust_xp._descent.exact import visible_scale
from robust_xp._descent.scale_rules import LeastScale
from robust_xp._descent.verdict import Objective
from robust_xp._maths.linalg import choose
from robust_xp._maths.losses import Bisquare, Loss
from robust_xp._maths.tuning import at_normal
from robust_xp._preparation.basis import Rounding
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._rows.source import picked
from robust_xp._search.candidates import Candidates, Pool, joined, sampling_margin, trial_of

_FIRST_BLEND = 0.05
"""Finalists are refined already, and start with nearly Newton's method."""
_MOST_CHALLENGES = 8
"""Levels that share rows move in different challenges, and each challenge is a descent."""
_SAME = 0.1
"""Fits are the same if all their fitted values together differ by less than so many scales."""
_APART, _FEW = 2.0, 0.005
"""Two fits are alike if this few of their residuals are so many scales apart."""
_NOISES = 4.5
"""Trimming has distinct optima closer than that, and they are told apart from so many times the
sampling error of the fitted values."""


def _apart(loss: Loss, p: int, m: int) -> float:
    if isinstance(loss, Bisquare):
        return _APART
    return min(_NOISES * (p / (m * at_normal(loss).efficiency)) ** 0.5, _APART)


@fused
def _worth_a_descent(pool: Pool, finalists: Candidates, loss: Loss) -> tuple[Candidates, Array]:
    """The finalists with those first that a sample cannot rule out, and flags for those.

    One is ruled out when it fits the sample like a better one, or when its scale is the larger
    even if the sample flatters the best and slights this one.
    """
    bk = backend_of(finalists.scale)
    xp = bk.xp
    design = pool.design
    stack = finalists.scale.shape[-1]
    mass = design.total(design.ones())
    margin = sampling_margin(pool.drawn, pool.n_rows)
    shares = [pool.share + side * margin + xp.zeros_like(finalists.scale) for side in (1, 0, -1)]
    share = xp.maximum(xp.concat(shares, axis=1), 0.5 * pool.share)
    trial = trial_of(design, loss, mass, pool.drawn, 1 - share, design.counts is not None)
    scales = trial.solve_scales(joined(*[finalists] * 3), 5).scale
    order = xp.argsort(scales[:, :stack])
    coef = bk.pick(finalists.coef, order)
    flattered, fair, slighted = (
        bk.pick(scales[:, j * stack : (j + 1) * stack], order) for j in range(3)
    )

    u = xp.clip(design.residuals(coef) / flattered[:, :1, None], -3 * _APART, 3 * _APART)
    apart = xp.astype(
        xp.abs(u[:, :, None, :] - u[:, None, :, :]) > _apart(loss, *pool.z.shape[1:]), u.dtype
    )
    differing = design.total(xp.reshape(apart, (u.shape[0], stack * stack, u.shape[-1])))
    alike, place = xp.reshape(differing < _FEW * mass, (-1, stack, stack)), bk.arange(stack, u)
    out = xp.any(alike & (place[None, :] < place[:, None]), axis=-1)
    out = (out | ~(flattered <= xp.min(slighted, axis=-1, keepdims=True))) & (place > 0)
    order = xp.argsort(xp.where(out, place + stack, place))
    starts = Candidates(bk.pick(coef, order), bk.pick(xp.minimum(fair, 2 * flattered), order))
    return starts, ~bk.pick(out, order)


class Winner(NamedTuple):
    solution: Solution  # (B, 1)
    flat: Array  # (B, 1): whether its scale equation has gone flat, as that of an exact fit may
    no_levels: Array  # (B,): its rejected rows were searched for levels, and there are none


class _Contest(NamedTuple):
    winner: Winner
    starts: Candidates
    waiting: Array  # (B, T): starts that have yet to descend
    unchallenged: Array  # (B,): the winner is new
    challenges: Array  # (B,)


Challenge = Callable[[Solution, Array], tuple[Array, Array, Array]]
"""For the winners wanted: two more starts, whether each is worth trying, and `no_levels`."""


class _Rules(NamedTuple):
    together: int  # How many starts descend at once
    total_count: Array  # (B,)
    rounding: Rounding
    tol: float
    tie: float


@fused
def _opening(starts: Candidates, waiting: Array, wanted: Array) -> _Contest:
    bk = backend_of(wanted)
    xp = bk.xp
    zero, no = bk.full(wanted.shape, 0, wanted, bk.index_dtype), xp.zeros_like(wanted)
    infinite = bk.full((wanted.shape[0], 1), xp.inf, starts.scale)
    nobody = Solution(starts.coef[:, :1, :], infinite, no[:, None], no[:, None], zero[:, None])
    return _Contest(Winner(nobody, no[:, None], no), starts, waiting & wanted[:, None], no, zero)


@fused
def _first_scales(now: _Contest, rules: _Rules) -> tuple[Array, Array, Array]:
    """Those of the next starts, the one that they must end below, and the one that they race."""
    bk = backend_of(now.waiting)
    xp = bk.xp
    floor = rules.rounding.floor
    old = now.winner.solution
    coef, scale = (values[:, : rules.together, ...] for values in now.starts)
    limit = pace = old.scale
    if bk.maybe(challenged := (now.challenges > 0)[:, None], wait=False):
        # A challenger wins a tie, since it is with a level's majority.
        tie = xp.maximum(rules.tie / rules.total_count[:, None], 10 * rules.tol)
        limit = xp.where(challenged, limit * (1 + tie) + floor(old.coef), limit)
        # Near rounding, a scale that is still above the winner's may be on its way to zero.
        pace = xp.where(challenged, xp.maximum(limit, visible_scale(rules.rounding, old)), limit)
    return xp.maximum(scale, floor(coef)), limit, pace


@fused
def _after(now: _Contest, descent: Descent, limit: Array, rules: _Rules) -> tuple[_Contest, Array]:
    """The contest once those starts have descended, and the winners that are due a challenge."""
    bk = backend_of(limit)
    xp = bk.xp
    old = now.winner.solution
    together = rules.together
    stack = now.waiting.shape[-1]
    reached = descent.scale.value
    scale = xp.where(now.waiting[:, :together] & ~xp.isnan(reached), reached, xp.inf)
    index = xp.argmin(scale, axis=-1, keepdims=True)
    new, flat, scale = picked((descent.solution, descent.scale.flat, scale), index)
    better = (scale < limit) | ((now.challenges > 0)[:, None] & new.exact)
    if bk.maybe(met := better & xp.isfinite(old.scale), wait=False):
        # One that has come back to the winner's own optimum is nothing new.
        gap = new.coef - old.coef
        same = rules.total_count[:, None] * xp.vecdot(gap, gap) < (_SAME * old.scale) ** 2
        better = better & ~(met & same)
    better = better[:, 0]
    winner = choose(better, Winner(new, flat, now.winner.no_levels), now.winner)

    place = bk.arange(stack, limit)
    starts, waiting = now.starts, now.waiting & (place >= together)
    if together < stack and bk.maybe(waiting, wait=False):
        turn = (place + together) % stack
        starts, waiting = tree_map(lambda a: xp.take(a, turn, axis=1), (starts, waiting))
    unchallenged = now.unchallenged | better
    due = unchallenged & ~xp.any(waiting, axis=-1) & (now.challenges < _MOST_CHALLENGES)
    return _Contest(winner, starts, waiting, unchallenged, now.challenges), due


@fused
def _challenged(now: _Contest, due: Array, coef: Array, worth: Array, no_levels: Array) -> _Contest:
    bk = backend_of(due)
    xp = bk.xp
    place = bk.arange(now.waiting.shape[-1], due)
    # An idle place must not hold the winner itself, which would outrun a tied challenger.
    coef = choose(worth, coef, xp.flip(coef, axis=1))
    coef, worth = (xp.take(a, xp.minimum(place, 1), axis=1) for a in (coef, worth))
    starts = Candidates(coef, now.winner.solution.scale + xp.zeros_like(coef[..., 0]))
    fresh = now.winner._replace(no_levels=no_levels), starts, worth & (place < 2)
    return choose(due, _Contest(*fresh, ~due, now.challenges + 1), now)


def best_on_all_rows(
    problem: Problem,
    pool: Pool,
    starts: Candidates,
    wanted: Array,
    objective: Objective,
    ranking: Loss,
    challenge: Challenge,
) -> Winner:
    """Few rows take all starts at once. On many, each descent is dear and is made by itself."""
    bk = problem.backend
    xp = bk.xp
    rule = objective.rule
    blend = objective.first_blend(_FIRST_BLEND)
    assert isinstance(rule, LeastScale)
    if starts.scale.shape[-1] == 1:
        starts = joined(starts, starts)
    together, rows = 1, problem.rows
    if problem.sample_is_whole:
        together = bk.leading(waiting := xp.isfinite(starts.scale))
        if starts.coef.shape[-1] <= 4 * together > 4:  # Else the table costs more than it saves.
            rows = rows.view(Design.with_pair_products)
    else:
        starts, waiting = _worth_a_descent(pool, starts, ranking)
    rules = _Rules(together, problem.total_count, problem.rounding, objective.tol, rule.tie)

    def step(now: _Contest) -> _Contest:
        coef, running = now.starts.coef[:, :together, :], now.waiting[:, :together]
        scale, limit, pace = _first_scales(now, rules)
        racing = replace(objective, rule=replace(rule, to_beat=pace))
        descent = descend(rows, racing, begin(rows, coef, scale, running, blend))
        now, due = _after(now, descent, limit, rules)
        return bk.when(
            due, lambda: _challenged(now, due, *challenge(now.winner.solution, due)), now
        )

    return bk.loop(
        lambda now: now.waiting, step, _opening(starts, waiting, wanted), eagerly=True
    ).winner
