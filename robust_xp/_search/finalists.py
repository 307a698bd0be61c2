"""From the finalists to the winner: the fit of least scale on all the rows.

The starts that have yet to descend wait in a queue, which at first holds the finalists.

1. The starts at the front of the queue descend on all the rows: on few rows all at once, and on
   many rows one at a time. A descent is given up once its steps are too short for it to win.
2. The best of them becomes the winner if it has the smaller scale; a challenger also if it ties, or
   is an exact fit. But if it is the same optimum as the winner, nothing changes. A finalist that
   loses narrowly may become its *rival* (`rivals.py`).
3. If the queue is empty and the winner is new, two *challengers* may join the queue: the winner
   with levels of a factor moved to better positions (`_safeguards/level_moves.py`). Once the winner
   stands, its rival is challenged likewise.
4. Repeat while any start waits.

It is one loop, and not one for finalists and one for challengers, so that XLA compiles one descent.

Shapes: B fits of a batch, T places in the queue, p coefficients.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._descent.rows_to_fit import RowsToFit
from robust_xp._descent.scale_rules import MinimisedScale
from robust_xp._descent.solved import Rival
from robust_xp._descent.state import Iterate, Solution
from robust_xp._preparation.basis import Rounding
from robust_xp._preparation.design import Design
from robust_xp._rows.source import picked
from robust_xp._safeguards.level_moves import LevelStarts
from robust_xp._search.candidates import Candidates, joined
from robust_xp._search.criterion import Criterion
from robust_xp._search.rivals import furthest_rival
from robust_xp._search.sample import SearchSample
from robust_xp._search.screening import screened

_FIRST_DAMPING = 0.003
"""Finalists are near their optima already, and so start with almost Newton's method."""
_MOST_CHALLENGES = 8
"""Levels that share rows must move in different challenges, and each challenge costs a descent."""
_SAME_FIT = 0.1
"""Two descents have reached the same optimum if √Σ(difference of fitted values)² is under so many
scales. That is about a tenth of a standard error."""
_COEFFICIENTS_PER_START = 4
"""Up to so many coefficients for each start, it pays to store the products of pairs of columns."""


class Winner(NamedTuple):
    solution: Solution  # (B, 1)
    flat: Array  # (B, 1): a range of scales solves its equation, which suggests an exact fit
    has_no_levels: Array  # (B,): its rejected rows were searched for levels, and form none


class _Queue(NamedTuple):
    starts: Candidates
    waiting: Array  # (B, T): the places that hold a start which has yet to descend


class _State(NamedTuple):
    winner: Winner
    rival: Candidates  # (B, 1)
    queue: _Queue
    winner_is_new: Array  # (B,): it has not been challenged
    rival_is_new: Array
    challenges_rival: Array  # (B,): the challengers in the queue are the rival's
    n_challenges: Array  # (B,)

    @property
    def has_challengers(self) -> Array:
        """(B, 1): whether the queue holds challengers, and no longer finalists."""
        return (self.n_challenges > 0)[:, None]


class _Bars(NamedTuple):
    """Scales, each (B, 1)."""

    to_win: Array  # A descent wins if it ends below this.
    to_go_on: Array  # It is given up once this is out of reach.


class _Settings(NamedTuple):
    at_once: int  # How many starts descend together
    n: Array  # (B,)
    rounding: Rounding
    tol: float
    tie: float  # Two scales tie if |s₁ − s₂|/s < tie/n.


@fused
def _first_state(queue: _Queue, wanted: Array) -> _State:
    """Any finite scale will beat the first winner's."""
    bk = backend_of(wanted)
    zero, no = bk.full(wanted.shape, 0, wanted, bk.index_dtype), bk.xp.zeros_like(wanted)
    none_yet = Solution(
        coef=queue.starts.coef[:, :1, :],
        scale=bk.full((wanted.shape[0], 1), bk.xp.inf, queue.starts.scale),
        exact=no[:, None],
        not_converged=no[:, None],
        n_iter=zero[:, None],
    )
    return _State(
        winner=Winner(solution=none_yet, flat=no[:, None], has_no_levels=no),
        rival=Candidates(coef=none_yet.coef, scale=none_yet.scale),
        queue=queue._replace(waiting=queue.waiting & wanted[:, None]),
        winner_is_new=no,
        rival_is_new=~no,
        challenges_rival=no,
        n_challenges=zero,
    )


@fused
def _next_starts(now: _State, settings: _Settings) -> tuple[_Queue, _Bars]:
    """The front of the queue, and what its starts have to reach."""
    bk = backend_of(now.n_challenges)
    xp = bk.xp
    winner, floor = now.winner.solution, settings.rounding.floor
    starts, waiting = tree_map(lambda values: values[:, : settings.at_once, ...], now.queue)
    starts = starts._replace(scale=xp.maximum(starts.scale, floor(starts.coef)))
    to_win = to_go_on = winner.scale
    if bk.maybe(are_challengers := now.has_challengers, wait=False):
        # A challenger wins a tie, since it puts a level with the majority of that level's rows.
        tie = xp.maximum(settings.tie / settings.n[:, None], 10 * settings.tol)
        to_win = xp.where(are_challengers, to_win * (1 + tie) + floor(winner.coef), to_win)
        # Beside an exact fit's scale, even the rounding errors of a level's move look hopeless.
        to_go_on = xp.where(are_challengers & winner.exact, xp.inf, to_win)
        to_beat_rival = now.rival.scale * (1 + tie)
        to_go_on = xp.where(now.challenges_rival[:, None], to_beat_rival, to_go_on)
    return _Queue(starts=starts, waiting=waiting), _Bars(to_win=to_win, to_go_on=to_go_on)


def _new_winner(
    now: _State, end: Iterate, scales: Array, to_win: Array, settings: _Settings
) -> tuple[Winner, Array]:
    """Step 2: the best of the descents that have come to this `end`, and (B,) whether it wins."""
    bk = backend_of(to_win)
    xp = bk.xp
    old = now.winner.solution
    least = xp.argmin(scales, axis=-1, keepdims=True)
    new, flat, scale = picked((end.solution, end.scale.state.flat, scales), least)
    # The scale of an exact fit is only a rounding error, and so is not compared.
    wins = (scale < to_win) | (now.has_challengers & new.exact)
    if bk.maybe(replaces := wins & xp.isfinite(old.scale), wait=False):
        # X′X = n·I, so n·|gap|² is the sum of the squared differences of the fitted values.
        gap = new.coef - old.coef
        same = settings.n[:, None] * xp.vecdot(gap, gap) < (_SAME_FIT * old.scale) ** 2
        wins = wins & ~(replaces & same)
    return now.winner._replace(solution=new, flat=flat), wins[:, 0]


def _without_front(queue: _Queue, count: int) -> _Queue:
    """The queue keeps its length: the first `count` places go to the back, and wait no longer."""
    bk = backend_of(queue.waiting)
    length = queue.waiting.shape[-1]
    place = bk.arange(length, queue.waiting)
    queue = queue._replace(waiting=queue.waiting & (place >= count))
    if count == length or not bk.maybe(queue.waiting, wait=False):
        return queue
    return tree_map(lambda values: bk.xp.take(values, (place + count) % length, axis=1), queue)


@fused
def _after_descents(now: _State, end: Iterate, bars: _Bars, settings: _Settings) -> _State:
    bk = backend_of(bars.to_win)
    xp = bk.xp
    old, took_part = now.winner.solution, now.queue.waiting[:, : settings.at_once]
    scales = xp.where(took_part & ~xp.isnan(end.scale.value), end.scale.value, xp.inf)
    best, wins = _new_winner(now, end, scales, bars.to_win, settings)
    winner = bk.choose(wins, best, now.winner)

    # A challenger may be a rival only in the place of one that it has beaten.
    former = Candidates(coef=old.coef, scale=old.scale)
    losers = joined(Candidates(coef=end.coef, scale=scales), former)
    if bk.maybe(now.has_challengers, wait=False):
        least = xp.min(scales, axis=-1, keepdims=True)
        beaten = now.challenges_rival[:, None] & (least < bars.to_go_on)
        counts = ~now.has_challengers | (beaten & (losers.scale <= least))
        losers = losers._replace(scale=xp.where(counts, losers.scale, xp.inf))
        now = now._replace(
            rival=now.rival._replace(scale=xp.where(beaten, xp.inf, now.rival.scale)),
            rival_is_new=now.rival_is_new | beaten[:, 0],
        )
    return now._replace(
        winner=winner,
        rival=furthest_rival(joined(now.rival, losers), winner.solution),
        queue=_without_front(now.queue, settings.at_once),
        winner_is_new=now.winner_is_new | wins,
    )


@fused
def _due(now: _State) -> Array:
    """(B,): the fits whose winner or rival is now to be challenged."""
    has_new = now.winner_is_new | (now.rival_is_new & (now.rival.scale[:, 0] < math.inf))
    is_empty = ~namespace_of(has_new).any(now.queue.waiting, axis=-1)
    return has_new & is_empty & (now.n_challenges < _MOST_CHALLENGES)


@fused
def _unfinished(now: _State) -> Array:
    return now.queue.waiting | _due(now)[:, None]


@fused
def _to_challenge(now: _State) -> Solution:
    """The winner if it is new, or else the rival, for which the winner's scale serves."""
    winner = now.winner.solution
    coef = backend_of(winner.coef).choose(now.winner_is_new, winner.coef, now.rival.coef)
    return winner._replace(coef=coef)


@fused
def _with_challengers(now: _State, due: Array, challengers: LevelStarts) -> _State:
    """Step 3. The two challengers take the first two places, and start from the winner's scale."""
    bk = backend_of(due)
    xp = bk.xp
    place, of_winner = bk.arange(now.queue.waiting.shape[-1], due), now.winner_is_new
    coef = xp.take(challengers.coef, xp.minimum(place, 1), axis=1)
    waiting = xp.take(challengers.is_new, xp.minimum(place, 1), axis=1) & (place < 2)
    starts = Candidates(coef=coef, scale=now.winner.solution.scale + xp.zeros_like(coef[..., 0]))
    has_no_levels = xp.where(of_winner, challengers.no_levels, now.winner.has_no_levels)
    challenged = _State(
        winner=now.winner._replace(has_no_levels=has_no_levels),
        rival=now.rival,
        queue=_Queue(starts=starts, waiting=waiting),
        winner_is_new=xp.zeros_like(due),
        rival_is_new=now.rival_is_new & of_winner,
        challenges_rival=~of_winner,
        n_challenges=now.n_challenges + 1,
    )
    return bk.choose(due, challenged, now)


def _first_queue(
    finalists: Candidates, sample: SearchSample, criterion: Criterion, all_rows: bool
) -> _Queue:
    if finalists.scale.shape[-1] == 1:  # The two challengers need two places.
        finalists = joined(finalists, finalists)
    if all_rows:
        return _Queue(starts=finalists, waiting=namespace_of(sample.y).isfinite(finalists.scale))
    starts, worth_a_descent = screened(sample, finalists, criterion)
    return _Queue(starts=starts, waiting=worth_a_descent)


def find_winner(
    finalists: Candidates,
    sample: SearchSample,
    data: RowsToFit,
    criterion: Criterion,
    challengers_to: Callable[[Solution, Array], LevelStarts],
) -> tuple[Winner, Rival]:
    """The winner and its rival.

    `challengers_to` gets a fit of each member, and (B,) flags of those that are to be challenged.
    """
    problem, limits = data.problem, data.limits
    bk, rows, n = problem.backend, problem.rows, problem.total_count
    solver = criterion.solver(problem, n[:, None], limits)
    scale_rule = solver.scale_rule
    assert isinstance(scale_rule, MinimisedScale)

    queue = _first_queue(finalists, sample, criterion, problem.sample_is_whole)
    at_once = queue.waiting.shape[-1] if problem.sample_is_whole else 1
    if at_once > 1 and finalists.coef.shape[-1] <= _COEFFICIENTS_PER_START * at_once:
        rows = rows.view(Design.with_pair_products)
    settings = _Settings(
        at_once=at_once, n=n, rounding=problem.rounding, tol=limits.tol, tie=criterion.tie
    )

    def descended(now: _State) -> _State:
        front, bars = _next_starts(now, settings)
        racing = replace(solver, scale_rule=replace(scale_rule, to_beat=bars.to_go_on))
        start = racing.start(front.starts.coef, front.starts.scale, front.waiting, _FIRST_DAMPING)
        return _after_descents(now, racing.descend(rows, start), bars, settings)

    def one_turn(now: _State) -> _State:
        if bk.maybe(now.queue.waiting, wait=False):
            now = descended(now)
        due = _due(now)

        def challenged() -> _State:
            return _with_challengers(now, due, challengers_to(_to_challenge(now), due))

        return bk.when(due, challenged, now)

    last = bk.loop(_unfinished, one_turn, _first_state(queue, data.wanted[:, 0]), eagerly=True)
    return last.winner, Rival(coef=last.rival.coef, exists=last.rival.scale < math.inf)
