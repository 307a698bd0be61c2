"""Distant values: codes for missing values, or the few values that a nearly tied column has.

The two look alike, and only the response tells them apart. So every fit starts with all the rows.
If the near values of a column then object to the result, the fit is made again with a fence round
them, and the rows beyond it are outliers to the search. That second fit stands if its scale is
the smaller, or if the objection was clear and the distant values lie across an empty gap.
"""

from collections.abc import Callable
from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._descent.descent import Solution
from robust_xp._maths.linalg import choose
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.design import Design
from robust_xp._preparation.precondition import SurveyedRows
from robust_xp._preparation.problem import Problem
from robust_xp._rows.source import Rows
from robust_xp._safeguards.fences import Proposal, farthest_held, propose_fences

_SQUEEZE = 30.0
"""Whitening squeezes a column's bulk by its root mean square over its spread. Below this ratio,
even float32 sees enough of the bulk to find a fit that rejects the distant rows."""
_MOST_ATTEMPTS = 6
_SAME_SCALE = 1e-5
"""The same optimum is the more accurate for being found inside the fences."""


class Solved(NamedTuple):
    """What an estimator returns."""

    problem: Problem
    stages: tuple[Solution, ...]
    levels: Design  # The sample in which to look for broken levels
    no_levels: Array  # (B,): whether that is known to be in vain
    optima: Array = None  # (B, T, p): an S search's finalists
    set_aside: Array = None  # (B, p): the columns whose distant values were set aside as codes
    mm_solution: Solution | None = None  # The MM fit within an SMDM fit


class _Kept(NamedTuple):
    """A fit of one stage as arrays alone, which a loop can carry."""

    basis: Basis
    level_rows: Rows
    solution: Solution
    no_levels: Array
    optima: Array

    @classmethod
    def of(cls, fit: Solved) -> "_Kept":
        rows = fit.levels.block.rows
        if rows.counts is None:  # So that all attempts have one form.
            rows = rows._replace(counts=fit.problem.backend.xp.ones_like(rows.y))
        return cls(fit.problem.basis, rows, fit.stages[0], fit.no_levels, fit.optima)

    def solved(self, data: SurveyedRows, coded: Array) -> Solved:
        problem = data.problem(self.basis)
        levels = problem.design_of(self.level_rows)
        return Solved(problem, (self.solution,), levels, self.no_levels, self.optima, coded)


class _State(NamedTuple):
    proposal: Proposal
    best: _Kept | None
    tried: Array  # (B, p): columns that have had a fence
    coded: Array  # (B, p): columns whose fences are binding
    count: Array


def _stands(data: SurveyedRows, new: _Kept, best: _Kept, binding: Array) -> Array:
    """(B,): whether a fit inside new fences replaces the best one so far."""
    bk = backend_of(binding)
    xp = bk.xp
    ours = new.solution
    theirs = best.solution
    # An exact fit's scale is its rounding, which huge coefficients can raise above the true scale.
    limit = xp.where(theirs.exact, bk.eps(ours.scale) ** 0.25, 1 + _SAME_SCALE + 0 * ours.scale)
    smaller = ~(ours.scale > limit * theirs.scale)
    # A fit that has gone back to rows far beyond its fences has no digits left for them.
    reach = farthest_held(data, new.basis, ours, best.level_rows)
    inexact = reach > new.basis.fence * bk.eps(reach) ** -0.2
    spoilt = xp.any(inexact | (new.basis.aliased & ~best.basis.aliased), axis=-1)
    return (binding | smaller[:, 0]) & ~spoilt & xp.isfinite(ours.scale[:, 0])


def with_fences_if_needed(
    data: SurveyedRows,
    attempt: Callable[[Array, Array], Solved],
    valid: Array,
    breakdown: float | None,
) -> Solved:
    """The best `attempt(fence, wanted)`.

    An M fit has no `breakdown` value, and follows leverage points by definition. It gets fences
    only where codes in several columns make them look dependent.
    """
    bk = backend_of(valid)
    xp = bk.xp
    bulk = data.located.basis
    none = bulk.aliased

    def suspects(basis: Basis) -> Array:
        squeezed = basis.spread > _SQUEEZE * xp.abs(bulk.spread)
        return squeezed if breakdown else squeezed & basis.aliased

    first = None
    if not bk.programs.compiles_whole:  # A whole program has its one copy of the fit in the loop.
        first = attempt(bulk.fence, valid)
        if not bk.maybe(suspects(first.problem.basis), rare=True):
            return first._replace(set_aside=none)
    run, blank = bk.programs.traced_once(
        lambda *given: _Kept.of(attempt(*given)), bulk.fence, valid
    )

    def step(state: _State) -> _State:
        proposal, best, tried, coded, count = state
        if best is None:
            assert first is not None
            new = _Kept.of(first)
        else:
            later, last = proposal.wanted & (count > 0), run(proposal.fence, proposal.wanted)
            stands = bk.when(
                later, lambda: _stands(data, last, best, proposal.binding), later, rare=True
            )
            stands, fenced = stands & later, later[:, None] & (proposal.fence < best.basis.fence)
            tried, coded = tried | fenced, coded | (fenced & (stands & proposal.binding)[:, None])
            new = choose(stands | (count == 0), last, best)
        suspect = suspects(new.basis) & ~tried & proposal.wanted[:, None]

        def proposed() -> Proposal:
            return propose_fences(
                data, new.basis, new.solution, new.level_rows, suspect, breakdown or 0.5
            )

        done = proposal._replace(wanted=xp.zeros_like(valid))
        return _State(bk.when(suspect, proposed, done, rare=True), new, tried, coded, count + 1)

    def unfinished(state: _State) -> Array:
        return (state.count == 0) | (state.proposal.wanted & (state.count < _MOST_ATTEMPTS))

    count = bk.full((), 0, valid, bk.index_dtype)
    last = bk.loop(
        unfinished, step, _State(Proposal(bulk.fence, valid, valid), blank, none, none, count)
    )
    assert last.best is not None
    return last.best.solved(data, last.coded)
