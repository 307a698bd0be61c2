"""A whole fit as one function of arrays, which JAX compiles and the other libraries run.

1. Survey the rows: count them, and find bad values.
2. Draw a sample, and take each column's centre and spread from it.
3. Let the estimator solve its equations.
4. Find the covariance, and go back to the user's units (`estimates.py`).
5. Look for what the user should be cautioned about, and compute the fitted values.

Shapes: B fits of a batch, n rows, p coefficients.
"""

from collections.abc import Callable
from dataclasses import replace

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._common.progress import announce
from robust_xp._covariance.covariance import CovarianceTask, ErrorChecks
from robust_xp._covariance.final_fit import FinalFit
from robust_xp._covariance.unequal_variance import variance_factors
from robust_xp._descent.solved import Solved
from robust_xp._descent.task import Given, Task, is_unusable
from robust_xp._fitting.aliased_columns import find_aliasing
from robust_xp._fitting.broken_levels import find_broken_levels
from robust_xp._fitting.estimates import with_errors, without_errors
from robust_xp._fitting.fitted import fitted_rows
from robust_xp._fitting.members import over_members
from robust_xp._fitting.outcome import Outcome, PerRow, Stage, with_per_row
from robust_xp._fitting.plan import Plan
from robust_xp._maths import random
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.precondition import sample_and_locate
from robust_xp._preparation.problem import Problem
from robust_xp._preparation.survey import NOWHERE, Survey, survey_rows
from robust_xp._rows.opening import open_rows
from robust_xp._rows.source import Rows, RowSource

Inspect = Callable[[Survey], None]
"""Raises an error that names the cause, if the rows allow no fit."""


@fused
def validity(plan: Plan, survey: Survey, scale: Array | None, n: int) -> tuple[Array, Array]:
    """(B,): the fits that can be made; and those that cannot, or that leave some of n rows out."""
    p = survey.low.shape[-1] - 1 + plan.layout.intercept
    enough_rows = survey.total_count > plan.estimator.least_rows(p) - 0.5
    valid = enough_rows & (survey.first_bad_weight == NOWHERE)
    if not plan.drop:
        valid = valid & (survey.n_missing == 0)
    if scale is not None:
        valid = valid & (scale > 0)
    return valid, (survey.n_rows < n) | ~valid


@fused
def _constant_columns(survey: Survey, intercept: bool) -> Array:
    xp = namespace_of(survey.low)
    constant = ((survey.low == survey.high) & (survey.low != 0))[:, :-1]
    if not intercept:
        return constant
    return xp.concat([xp.ones_like(survey.low[:, :1], dtype=xp.bool), constant], axis=1)


def replaced_starts(plan: Plan, given: Given) -> Array | None:
    """(B,): the fits that began at least squares instead, with no search to make up for it."""
    return None if given.start is None or plan.estimator.searches else is_unusable(given.start)


def with_row_values(plan: Plan, outcome: Outcome, problem: Problem, fit: FinalFit) -> Outcome:
    """With the fitted values, unless the rows stream."""
    if plan.placement.streams:
        return outcome
    fitted = fitted_rows(
        problem.source,
        problem.layout,
        problem.basis,
        outcome.stages,
        outcome.aliasing,
        may_be_exact=fit.plane_tolerance is not None,
        centre=not problem.raw,
    )
    leverage_factor = None
    if plan.estimator.adjusts_for_leverage:
        leverage_factor = problem.rows.map(lambda design: design.leverage_factor[:, 0, :])
    each_stage = tuple(fitted[:, j, :] for j in range(len(outcome.stages)))
    return with_per_row(outcome, PerRow(fitted=each_stage, leverage_factor=leverage_factor))


@fused
def _beside(stage: Stage, coef: Array, basis: Basis) -> Array:
    """(B, 1, p) working coefficients in the user's units. The stage's own stay exactly so."""
    own = stage.solution.coef
    is_own = namespace_of(coef).all(coef == own, axis=-1)
    return namespace_of(coef).where(is_own, stage.coef, basis.user_coef(coef)[:, 0, :])


def _outcome(plan: Plan, task: Task, solved: Solved) -> Outcome:
    """Steps 4 and 5."""
    problem, survey, valid = solved.problem, task.data.survey, task.wanted
    outcome = Outcome(
        stages=(),
        errors=ErrorChecks(),
        basis=problem.basis,
        survey=survey,
        constant=_constant_columns(survey, plan.layout.intercept),
        optima=None if solved.optima is None else problem.basis.user_coef(solved.optima),
        mm_solution=solved.mm_solution,
        set_aside=solved.set_aside,
        replaced_start=replaced_starts(plan, task.given),
    )
    if not plan.has_errors:
        return outcome._replace(stages=without_errors(problem.basis, solved.stages, valid))

    exact = solved.stages[-1].exact
    may_be_exact = problem.backend.maybe(exact, rare=True)
    fit = FinalFit.of(problem, plan.estimator.equations, solved.stages, may_be_exact=may_be_exact)
    has_errors = valid & ~exact[:, 0]
    covariance_task = CovarianceTask(
        problem=problem, fit=fit, has_errors=has_errors, mm_solution=solved.mm_solution
    )
    stages, errors = with_errors(plan, covariance_task, valid)
    if not plan.covariance.is_sandwich:
        factors = variance_factors(problem, fit, stages[-1].unit_cov, has_errors, task.data)
        errors = errors._replace(variance_factor=factors)
    rival = plan.estimator.rival_estimate(task, solved)
    outcome = outcome._replace(
        stages=stages,
        rival=None if rival is None else _beside(stages[-1], rival, problem.basis),
        errors=errors,
        aliasing=find_aliasing(problem, survey.n_missing),
        broken_levels=find_broken_levels(solved, valid, task.key),
    )
    return with_row_values(plan, outcome, problem, fit)


def _fit_members(
    plan: Plan, source: RowSource, seed: Array, given: Given, inspect: Inspect | None
) -> Outcome:
    bk = backend_of(seed)
    announce("checking")
    survey = survey_rows(source, plan.layout)
    valid, incomplete = validity(plan, survey, given.scale, source.n)
    if not bk.programs.compiles:  # If all rows are in use, no later pass need mask any.
        plan = replace(plan, layout=replace(plan.layout, has_missing_rows=bk.maybe(incomplete)))
        if inspect is not None and plan.layout.has_missing_rows:
            inspect(survey)

    data = sample_and_locate(
        source,
        plan.layout,
        survey,
        random.streams(seed),
        clip=plan.estimator.high_breakdown,
        rounding=given.rounding,
    )
    task = Task(
        data=data, given=given, wanted=valid, limits=plan.limits, fence=data.located.basis.fence
    )
    return _outcome(plan, task, plan.estimator.solve(task))


def run_fit(
    plan: Plan,
    data: Rows,
    given: Given,
    key: Array,
    length: Array | None = None,
    inspect: Inspect | None = None,
) -> Outcome:
    """Fit every member of a batch. Where the rows are padded, the first `length` are data."""

    def work(rows: Rows, given: Given, key: Array) -> Outcome:
        return _fit_members(plan, open_rows(rows, plan.placement, length), key, given, inspect)

    return over_members(plan, work, data, given, key)
