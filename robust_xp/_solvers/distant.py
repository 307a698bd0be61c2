"""Distant values: codes for missing values, or the few values that a nearly tied column has.

The two look alike, and only the response tells them apart. So every fit starts with all the rows.
If the near values of a column then object to the result, the fit is made again with a fence round
them, and the rows beyond it are outliers to the search. That second fit stands if its scale is
the smaller, or if the objection was clear and the distant values lie across an empty gap.
"""

from collections.abc import Callable
from typing import NamedTuple

from .._backends import Array, backend_of
from .._backends.rows import Rows
from .._kernels.basis import Basis
from .._kernels.linalg import choose
from .fences import Proposal, farthest_held, propose_fences
from .precondition import Data
from .settle import Solution

_SQUEEZE = 30.0
"""Whitening squeezes a column's bulk by its root mean square over its spread. Below this ratio,
even float32 sees enough of the bulk to find a fit that rejects the distant rows."""
_MOST_ATTEMPTS = 6
_SAME_SCALE = 1e-5
"""The same optimum is the more accurate for being found inside the fences."""


class Attempt(NamedTuple):
    basis: Basis  # The one that `solution` is in
    broad: Basis | None  # One in which X′X is n·I, where that is needed
    level_rows: Rows
    solution: Solution
    optima: Array | None  # (B, T, p): an S search's finalists, in the user's coordinates


class _State(NamedTuple):
    proposal: Proposal
    best: Attempt | None
    tried: Array  # (B, p): columns that have had a fence
    coded: Array  # (B, p): columns whose fences are binding
    count: Array


def _stands(data: Data, new: Attempt, best: Attempt, binding: Array) -> Array:
    """(B,): whether a fit inside new fences replaces the best one so far."""
    bk, ours, theirs = backend_of(binding), new.solution, best.solution
    xp = bk.xp
    smaller = (ours.scale <= theirs.scale * (1 + _SAME_SCALE)) & ~theirs.exact
    smaller = (smaller | ours.exact | xp.isnan(theirs.scale))[:, 0]
    # A fit that has gone back to rows far beyond its fences has no digits left for them.
    reach = farthest_held(data, data.problem(new.basis), ours, best.level_rows)
    inexact = reach > new.basis.fence * bk.eps(reach) ** -0.2
    spoilt = xp.any(inexact | (new.basis.aliased & ~best.basis.aliased), axis=-1)
    return (binding | smaller) & ~spoilt & xp.isfinite(ours.scale[:, 0])


def with_fences_if_needed(
    data: Data, attempt: Callable[[Array, Array], Attempt], valid: Array, breakdown: float | None
) -> tuple[Attempt, Array]:
    """The best `attempt(fence, wanted)`, and the (B, p) columns that were found to hold codes.

    An M fit has no `breakdown` value, and follows leverage points by definition. It gets fences
    only where codes in several columns make them look dependent.
    """
    bk, plain = backend_of(valid), data.located.basis
    xp = bk.xp

    def step(state: _State) -> _State:
        proposal, best, tried, coded, count = state
        new = attempt(proposal.fence, proposal.wanted)
        if best is not None:
            later, last = proposal.wanted & (count > 0), new
            stands = bk.when(later, lambda: _stands(data, last, best, proposal.binding), later)
            stands, fenced = stands & later, later[:, None] & (proposal.fence < best.basis.fence)
            tried, coded = tried | fenced, coded | (fenced & (stands & proposal.binding)[:, None])
            new = choose(stands | (count == 0), new, best)
        suspect = new.basis.spread > _SQUEEZE * xp.abs(plain.spread)
        suspect = suspect & ~tried & proposal.wanted[:, None]
        if breakdown is None:
            suspect = suspect & new.basis.aliased

        def proposed() -> Proposal:
            fit = data.problem(new.basis), new.solution, new.level_rows
            return propose_fences(data, *fit, suspect, breakdown or 0.5)

        done = proposal._replace(wanted=xp.zeros_like(valid))
        return _State(bk.when(suspect, proposed, done), new, tried, coded, count + 1)

    def unfinished(state: _State) -> Array:
        return (state.count == 0) | (xp.any(state.proposal.wanted) & (state.count < _MOST_ATTEMPTS))

    attempt, blank = bk.traced_once(attempt, plain.fence, valid)
    none, count = plain.aliased, bk.full((), 0, valid, bk.index_dtype)
    last = bk.loop(
        unfinished, step, _State(Proposal(plain.fence, valid, valid), blank, none, none, count)
    )
    assert last.best is not None
    return last.best, last.coded
