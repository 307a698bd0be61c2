"""Run descents to convergence on all rows, whitening anew if the rows with weight call for it."""

from collections.abc import Callable
from typing import NamedTuple

from .._backends import Array, backend_of
from .._kernels.basis import Basis
from .._kernels.linalg import choose, diagonal_matrix, invert_lower, ridged
from .descent import Descent, Objective, begin, descend, unfinished
from .problem import Problem

_STEPS_BETWEEN_CHECKS = 20
_MOST_REBASES = 6
_MOST_RESCUES = 10
"""Each brings a level back by the digits of the precision: from 1e38, float32 needs five."""

Rescue = Callable[[Problem, Descent, Array], tuple[Array, Array]]
"""For the members that want it, other coefficients to go on from; and who got any."""


class Solution(NamedTuple):
    """One estimate for each member, in working coordinates."""

    coef: Array  # (B, 1, p)
    scale: Array  # (B, 1); an exact fit's is its floor of rounding
    exact: Array  # (B, 1)
    stopped: Array  # (B, 1): by the iteration limit
    n_iter: Array  # (B, 1)
    curvature: Array  # (B, 1, p, p): about Σψ′zz′/Σw


def solution_of(descent: Descent) -> Solution:
    coef, scale, stopped, exact, n_iter = descent[:5]
    return Solution(coef, scale, exact, stopped, n_iter, descent.curvature)


def carried(solution: Solution, old: Basis, new: Basis) -> Solution:
    """The same estimate in another whitening."""
    if new is old:
        return solution
    back = invert_lower(new.shift, new.aliased)
    same = backend_of(back).xp.all(new.shift == old.shift, axis=(-2, -1))
    return solution._replace(coef=choose(same, solution.coef, solution.coef @ old.shift @ back))


class _Round(NamedTuple):
    basis: Basis
    descent: Descent
    rebases: Array  # (B,)
    rescues: Array  # (B,)
    checked: Array  # (B,): the iteration at which the levels were last checked


def best_index(descent: Descent) -> Array:
    """(B, 1): the candidate of least scale."""
    bk = backend_of(descent.scale)
    xp = bk.xp
    scale = xp.where(xp.isnan(descent.scale), xp.inf, descent.scale)
    return xp.argmin(scale, axis=-1, keepdims=True)


def _check_basis(state: _Round, objective: Objective) -> _Round:
    basis, descent, rebases = state[:3]
    bk = backend_of(descent.coef)
    xp, limit = bk.xp, bk.eps(descent.coef) ** -0.4
    curvature = bk.pick(descent.curvature, best_index(descent))[:, 0, ...]
    # The floor keeps a direction without weight from being blown up into noise.
    absent = diagonal_matrix(basis.aliased, curvature)
    matrix = ridged(curvature, 0.1 / limit * basis.metric + absent)
    root = bk.inverse_root(matrix)
    inflation = xp.sum(root * root, axis=-2) * bk.diagonal(matrix)
    poor = (xp.max(inflation, axis=-1) > limit) & (rebases < _MOST_REBASES)

    def rebased() -> _Round:
        coef = descent.coef @ bk.cholesky(matrix)
        again = (descent.n_iter > 0) & (descent.n_iter < objective.max_iter)
        fresh = begin(coef, descent.scale, descent.running | again, 1.0)
        fresh = fresh._replace(n_iter=descent.n_iter, exact=descent.exact, value=descent.value)
        return choose(poor, _Round(basis.rewhitened(root), fresh, rebases + 1, *state[3:]), state)

    return bk.when(poor, rebased, state)


def _check_levels(state: _Round, problem: Problem, objective: Objective, rescue: Rescue) -> _Round:
    descent, xp = state.descent, problem.backend.xp
    n_iter = descent.n_iter[:, 0]
    wanted = (n_iter > state.checked) & (n_iter < objective.max_iter)
    coef, moved = rescue(problem, descent, wanted & (state.rescues < _MOST_RESCUES))
    again = begin(coef, descent.scale, moved[:, None], 1.0)._replace(n_iter=descent.n_iter)
    rescues = state.rescues + xp.astype(moved, n_iter.dtype)
    return state._replace(descent=choose(moved, again, descent), rescues=rescues, checked=n_iter)


def settle(
    problem: Problem, objective: Objective, start: Descent, rescue: Rescue | None = None
) -> tuple[Problem, Descent]:
    """The converged descents, and the problem in the basis that their coefficients are in."""
    bk = problem.backend

    def step(state: _Round) -> _Round:
        now = problem.in_basis(state.basis)
        descent = descend(now.rows, state.basis, objective, state.descent, _STEPS_BETWEEN_CHECKS)
        state = state._replace(descent=descent)
        if rescue is not None:
            state = _check_levels(state, now, objective, rescue)
        return _check_basis(state, objective)

    zero = bk.xp.zeros_like(start.n_iter[:, 0])
    first = _Round(problem.basis, start, zero, zero, zero)
    last = bk.loop(lambda now: bk.xp.any(unfinished(now.descent, objective.max_iter)), step, first)
    return problem.in_basis(last.basis), last.descent
