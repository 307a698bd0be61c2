"""A descent that is moved to a better place from time to time, for losses with several roots.

1. Descend until convergence or the next pause.
2. Ask for better coefficients, such as those with a factor's level moved to its median.
3. Where there are any, start afresh from them, with the same scale and count of iterations.

Shapes: B fits of a batch, with one descent each; p coefficients.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._descent.driver import Solver
from robust_xp._descent.state import Iterate, Solution


class Restarts(NamedTuple):
    next_pause: Callable[[Array], Array]
    """From the (B, 1) number of iterations so far, the number at which to pause."""
    improve: Callable[[Solution, Array], tuple[Array, Array]]
    """For the (B, 1) fits wanted: (B, 1, p) coefficients, and (B, 1) flags of those that moved."""
    most: int


class _State(NamedTuple):
    iterate: Iterate
    restarts: Array


def descend_with_restarts(solver: Solver, rows: Any, start: Iterate, restarts: Restarts) -> Iterate:
    bk = backend_of(start.coef)
    max_iter = solver.limits.max_iter

    def unfinished(state: _State) -> Array:
        return state.iterate.progress.running & (state.iterate.progress.n_iter < max_iter)

    def one_round(state: _State) -> _State:
        before = state.iterate.progress
        now = solver.descend(rows, state.iterate, restarts.next_pause(before.n_iter))
        n_iter = now.progress.n_iter
        wanted = before.running & (n_iter < max_iter) & (state.restarts < restarts.most)
        coef, moved = restarts.improve(now.solution, wanted)
        if bk.maybe(moved, wait=False):
            again = solver.start(coef, now.scale.value, moved)
            again = again._replace(progress=again.progress._replace(n_iter=n_iter))
            now = bk.choose(moved, again, now)
        return _State(iterate=now, restarts=state.restarts + bk.xp.astype(moved, n_iter.dtype))

    first = _State(iterate=start, restarts=bk.xp.zeros_like(start.progress.n_iter))
    return bk.loop(unfinished, one_round, first, eagerly=True).iterate
