"""Distant values in a column: codes for missing values, or the real values of a nearly tied column.

The two look alike, and only the response tells them apart.

1. Fit all the rows. If no column has distant values, that is the result.
2. Regress the fit's residuals on the near values of such columns. If these still explain them, or
   the fit rejects the distant rows anyway, propose a *fence* round the near values (`fences.py`).
3. Fit again, with the rows beyond the fence as outliers.
4. Keep the new fit if its scale is the smaller. Keep it anyway if the evidence was clear and the
   distant values lie across an empty gap: they are then *set aside* as codes, with a caution.
5. Repeat from step 2 for the other columns.

Shapes: B fits of a batch, T optima, p coefficients.
"""

from collections.abc import Callable
from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._descent.solved import Rival, Solved
from robust_xp._descent.state import Solution
from robust_xp._descent.task import Task
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.precondition import SurveyedRows
from robust_xp._rows.source import Rows
from robust_xp._safeguards.fences import ProposedFences, farthest_not_rejected, propose_fences

_DISTANT_RATIO = 30.0
"""Of a column's root mean square to the spread of its bulk. Below this, even float32 resolves the
bulk well enough to find a fit that rejects the distant rows, and no fence is needed."""
_MOST_ATTEMPTS = 6
_SAME_SCALE = 1e-5
"""A fit inside fences wins a tie within this share, since it has the more digits."""


class _Attempt(NamedTuple):
    """A `Solved` of one stage as arrays alone, which a compiled loop can carry."""

    basis: Basis
    level_rows: Rows
    solution: Solution
    has_no_levels: Array | None
    optima: Array | None  # (B, T, p)
    rival: Rival | None

    @classmethod
    def of(cls, solved: Solved) -> "_Attempt":
        rows = solved.level_sample.block.rows
        if rows.counts is None:  # So that all attempts have the same arrays.
            rows = rows._replace(counts=solved.problem.backend.xp.ones_like(rows.y))
        return cls(
            basis=solved.problem.basis,
            level_rows=rows,
            solution=solved.stages[0],
            has_no_levels=solved.has_no_levels,
            optima=solved.optima,
            rival=solved.rival,
        )

    def solved(self, data: SurveyedRows, set_aside: Array) -> Solved:
        problem = data.problem(self.basis)
        return Solved(
            problem=problem,
            stages=(self.solution,),
            level_sample=problem.design_of(self.level_rows),
            has_no_levels=self.has_no_levels,
            optima=self.optima,
            rival=self.rival,
            set_aside=set_aside,
        )


class _State(NamedTuple):
    proposal: ProposedFences
    best: _Attempt
    tried: Array  # (B, p): the columns that have had a fence
    set_aside: Array  # (B, p)
    n_attempts: Array


def _is_better(data: SurveyedRows, new: _Attempt, best: _Attempt, are_codes: Array) -> Array:
    """Step 4, as (B,) flags."""
    bk, scale = backend_of(are_codes), new.solution.scale
    xp = bk.xp
    # An exact fit's scale is its rounding error, which huge coefficients can make large.
    ratio = xp.where(best.solution.exact, bk.eps(scale) ** 0.25, 1 + _SAME_SCALE + 0 * scale)
    smaller = ~(scale > ratio * best.solution.scale)
    # If the new fit gives weight to rows far beyond its fences, it has no digits left for them.
    farthest = farthest_not_rejected(data, new.basis, new.solution, best.level_rows)
    inaccurate = farthest > new.basis.fence * bk.eps(farthest) ** -0.2
    return (are_codes | smaller[:, 0]) & ~xp.any(inaccurate, axis=-1) & xp.isfinite(scale[:, 0])


def _with_attempt(data: SurveyedRows, now: _State, new: _Attempt) -> _State:
    """The first attempt is kept whatever it is."""
    bk, proposal = backend_of(now.tried), now.proposal
    compared = proposal.wanted & (now.n_attempts > 0)
    better = compared & bk.when(
        compared, lambda: _is_better(data, new, now.best, proposal.conclusive), compared, rare=True
    )
    fenced = compared[:, None] & (proposal.fence < now.best.basis.fence)
    return now._replace(
        best=bk.choose(better | (now.n_attempts == 0), new, now.best),
        tried=now.tried | fenced,
        set_aside=now.set_aside | (fenced & (better & proposal.conclusive)[:, None]),
    )


def with_fences_if_needed(
    solve: Callable[[Task], Solved], task: Task, breakdown: float | None
) -> Solved:
    """The best result of `solve`, which gives a single stage, on the task with and without fences.

    An M fit has no `breakdown` value, and follows leverage points by definition. It gets fences
    only where codes in several columns make those look linearly dependent.
    """
    data, bk = task.data, backend_of(task.wanted)
    bulk = data.located.basis
    no_columns = bk.xp.zeros_like(bulk.aliased)

    def suspects(basis: Basis) -> Array:
        distant = basis.spread > _DISTANT_RATIO * bk.xp.abs(bulk.spread)
        return distant if breakdown else distant & basis.aliased

    def with_next_proposal(now: _State) -> _State:
        best = now.best
        suspect = suspects(best.basis) & ~now.tried & now.proposal.wanted[:, None]

        def proposed() -> ProposedFences:
            return propose_fences(
                data, best.basis, best.solution, best.level_rows, suspect, breakdown or 0.5
            )

        none = now.proposal._replace(wanted=bk.xp.zeros_like(task.wanted))
        proposal = bk.when(suspect, proposed, none, rare=True)
        return now._replace(proposal=proposal, n_attempts=now.n_attempts + 1)

    def attempt(fence: Array, wanted: Array) -> _Attempt:
        return _Attempt.of(solve(task._replace(fence=fence, wanted=wanted)))

    def first_state(best: _Attempt) -> _State:
        return _State(
            proposal=ProposedFences(fence=task.fence, conclusive=task.wanted, wanted=task.wanted),
            best=best,
            tried=no_columns,
            set_aside=no_columns,
            n_attempts=bk.full((), 0, task.wanted, bk.index_dtype),
        )

    if bk.programs.compiles_whole:
        # Step 1 is the loop's first turn, so that XLA compiles the fit only once.
        run, blank = bk.programs.traced_once(attempt, task.fence, task.wanted)
        state = first_state(blank)
    else:
        solved = solve(task)
        if not bk.maybe(suspects(solved.problem.basis), rare=True):
            return solved._replace(set_aside=no_columns)
        run, state = attempt, with_next_proposal(first_state(_Attempt.of(solved)))

    def step(now: _State) -> _State:
        new = run(now.proposal.fence, now.proposal.wanted)
        return with_next_proposal(_with_attempt(data, now, new))

    def unfinished(now: _State) -> Array:
        return (now.n_attempts == 0) | (now.proposal.wanted & (now.n_attempts < _MOST_ATTEMPTS))

    last = bk.loop(unfinished, step, state)
    return last.best.solved(data, last.set_aside)
