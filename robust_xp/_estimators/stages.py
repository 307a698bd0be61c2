"""The three estimators, each as its page of the manual has it."""

import functools
from typing import NamedTuple

from .._backends import Array
from .._backends.rows import Rows
from .._kernels.basis import Basis
from .._kernels.design import near_rows
from .._kernels.linalg import choose, diagonal_matrix
from .._kernels.losses import Loss
from .._kernels.tuning import breakdown_of
from .._progress import announce
from .._solvers import m_scales
from .._solvers.descent import Descent, Objective, begin
from .._solvers.distant import Attempt, with_fences_if_needed
from .._solvers.exact import confirm_exact
from .._solvers.fast_s import solve_s
from .._solvers.level_rescue import rescue_levels
from .._solvers.precondition import Data, precondition, whiten_all_rows
from .._solvers.problem import Problem
from .._solvers.sampling import sample_size
from .._solvers.search import Search
from .._solvers.settle import Solution, carried, settle, solution_of
from .plan import Plan

FAITHFUL_RADIUS = 0.04
"""A redescending loss has several roots, and M and MM are defined as the one that reweighting
reaches. Newton's method takes over only once the steps are shorter than this many scales."""


class Given(NamedTuple):
    """The options of an M fit that are arrays, in the user's units."""

    start: Array | None = None  # (B, p)
    scale: Array | None = None  # (B,)


class Solved(NamedTuple):
    problem: Problem
    stages: tuple[Solution, ...]
    broad: Basis | None
    """A basis in which X′X can be inverted, where one is needed."""
    level_rows: Rows
    coded: Array
    """(B, p): the columns whose distant values were set aside as codes."""
    optima: Array | None = None
    """(B, T, p): the S search's finalists, in the user's coordinates."""


def with_leverage(problem: Problem, broad: Basis) -> Problem:
    """The problem with each row's loss damped by its leverage."""
    gram = problem.in_basis(broad).mean_gram() * problem.mass[:, None, None]
    root = problem.backend.inverse_root(gram + diagonal_matrix(broad.aliased, gram))
    return problem.in_basis(problem.basis._replace(hat=root @ broad.whiten))


def m_objective(plan: Plan, loss: Loss, mass: Array, freedom: Array, few_rows: bool) -> Objective:
    method, rule = plan.estimator.scale, None
    if method in m_scales.SCALE_METHODS:
        rule = functools.partial(
            m_scales.rescale, method=method, loss=loss, mass=mass, freedom=freedom
        )
    wary = rule is not None and not loss.convex
    # A median of few residuals has corners, and with them roots that lie close together.
    radius = FAITHFUL_RADIUS / (16 if wary and few_rows else 2)
    return Objective(loss, plan.tol, plan.max_iter, radius, rescale=rule, wary=wary)


def _m_estimate(plan: Plan, data: Data, given: Given, fence: Array, wanted: Array) -> Attempt:
    """From least squares, alternate scale and coefficients until both stand still."""
    estimator = plan.estimator
    problem, sample = precondition(data, fence)
    broad = whiten_all_rows(problem)
    basis = problem.basis if broad is problem.basis else choose(broad.fenced, problem.basis, broad)
    problem = problem.in_basis(basis)
    bk, mass, freedom = problem.backend, problem.mass[:, None], problem.freedom[:, None]
    if given.start is None:
        near = functools.partial(near_rows, basis=basis, layout=problem.layout)
        coef = problem.weighted_fit(bk.xp.zeros_like(basis.size)[:, None, :], near)
    else:
        coef = basis.working_coef(given.start[:, None, :])
    if estimator.hmat:
        problem = with_leverage(problem, broad)
    if given.scale is not None:
        scale = (given.scale / basis.scale_unit)[:, None]
    elif estimator.scale == "huber":
        scale = m_scales.mad_zero(problem.rows, coef, mass)
    else:
        scale = bk.xp.ones_like(mass)

    n_iter = 0
    for loss in filter(None, (estimator.first_loss, estimator.loss)):
        announce(f"{loss.name} loss")
        start = begin(coef, scale, wanted[:, None], 1.0)
        objective = m_objective(plan, loss, mass, freedom, problem.few_rows)
        rescue = None
        if not loss.convex:
            rescue = functools.partial(rescue_levels, sample.level_rows, loss, data.key)
        problem, descent = settle(problem, objective, start, rescue)
        coef, scale, n_iter = descent.coef, descent.scale, n_iter + descent.n_iter
    descent = descent._replace(n_iter=n_iter)
    solution = solution_of(descent)
    if estimator.scale in m_scales.SCALE_METHODS:
        allowance = m_scales.exact_allowance(estimator.scale, mass, freedom)
        solution = confirm_exact(problem, descent, allowance)
    return Attempt(problem.basis, broad, sample.level_rows, solution, None)


def _s_estimate(plan: Plan, search: Search, data: Data, fence: Array, wanted: Array) -> Attempt:
    problem, sample = precondition(data, fence)
    broad = whiten_all_rows(problem) if plan.cov == "type1" else None
    problem, solution, optima = solve_s(
        problem, sample, data.survey.n_rows, wanted, search, plan.tol, plan.max_iter, data.key
    )
    return Attempt(problem.basis, broad, sample.level_rows, solution, optima)


def begin_m_stage(problem: Problem, coef: Array, scale: Array, running: Array) -> Descent:
    # On many rows the S estimate is within a short step of the answer.
    many = problem.source.n > 10 * sample_size(coef.shape[-1])
    return begin(coef, scale, running, 0.0 if many else 1.0)


def _m_stage(plan: Plan, problem: Problem, s: Solution, valid: Array) -> tuple[Problem, tuple]:
    """Hold the S scale fixed, and descend from the S coefficients."""
    announce("M stage")
    objective = Objective(plan.estimator.loss, plan.tol, plan.max_iter, FAITHFUL_RADIUS)
    start = begin_m_stage(problem, s.coef, s.scale, valid[:, None] & ~s.exact)
    settled, descent = settle(problem, objective, start)
    mm = solution_of(descent)
    s = carried(s, problem.basis, settled.basis)
    return settled, (s, mm._replace(exact=s.exact, stopped=mm.stopped | s.stopped))


def solve(plan: Plan, data: Data, valid: Array, given: Given) -> Solved:
    estimator, search = plan.estimator, plan.estimator.search
    if search is not None:
        attempt = functools.partial(_s_estimate, plan, search, data)
        best, coded = with_fences_if_needed(data, attempt, valid, breakdown_of(search.loss))
    elif estimator.loss.rejects and estimator.first_loss is None:
        attempt = functools.partial(_m_estimate, plan, data, given)
        best, coded = with_fences_if_needed(data, attempt, valid, None)
    else:
        best = _m_estimate(plan, data, given, data.located.basis.fence, valid)
        coded = data.located.basis.aliased
    problem, stages = data.problem(best.basis), (best.solution,)
    if estimator.method == "mm":
        problem, stages = _m_stage(plan, problem, best.solution, valid)
    return Solved(problem, stages, best.broad, best.level_rows, coded, best.optima)
