"""Derivatives of a fit, from the equations that it solves, and never through its iterations.

1. Stack the scale and each stage's coefficients into one root of the joint estimating equations.
2. Give that root its derivative by the implicit function theorem. SMDM's later scale, and then its
   coefficients, are two further roots.
3. Compute the covariance and the fitted values again from those, by ordinary arithmetic.

The working coordinates are held constant throughout. Shapes: B fits of a batch, p coefficients.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._common.status import Status
from robust_xp._covariance.covariance import CovarianceTask
from robust_xp._covariance.final_fit import FinalFit
from robust_xp._descent.design_scale import design_scale_equation, leverages_of
from robust_xp._descent.exact import plane_tolerance
from robust_xp._descent.scale_methods import Residuals
from robust_xp._descent.state import Solution
from robust_xp._descent.task import Given
from robust_xp._fitting.estimates import with_errors, without_errors
from robust_xp._fitting.members import over_members
from robust_xp._fitting.outcome import Outcome, split_per_row
from robust_xp._fitting.plan import Plan
from robust_xp._fitting.run import with_row_values
from robust_xp._maths.losses import Loss, row_terms
from robust_xp._maths.scales import standardise
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._rows.gradients import constant_where
from robust_xp._rows.opening import open_rows
from robust_xp._rows.source import Rows


class _Data(NamedTuple):
    """All that the equations depend on, beside their root."""

    rows: Rows
    fixed_scale: Array | None
    basis: Basis
    total_count: Array
    exact: Array

    def problem(self, plan: Plan) -> Problem:
        """As a differentiable function of the rows, whose counts may be among the variables."""
        source = open_rows(self.rows, plan.placement)
        layout = replace(plan.layout, keeps_zero_weight_rows=True)
        problem = Problem(source, layout, self.basis, self.total_count)
        if self.rows.counts is not None:
            n = problem.rows.reduce(lambda design: design.total(design.observed(design.ones())))
            problem = Problem(source, layout, self.basis, n[:, 0])
        return problem.with_leverage() if plan.estimator.adjusts_for_leverage else problem

    def safe(self, scale: Array) -> Array:
        """One to divide by. An exact fit's equations do not depend on it."""
        return namespace_of(scale).where(self.exact, 1.0, scale)


def score_sums(problem: Problem, loss: Loss, coef: Array, scale: Array, exact: Array) -> Array:
    """(B, 1, p): Σψ(u)z; for an exact fit, the normal equations of the rows on its plane."""
    tolerance = plane_tolerance(problem.rounding, coef)

    def score(design: Design) -> Array:
        xp = namespace_of(coef)
        u = standardise(design.residuals(coef), scale)
        on_plane = xp.astype(design.on_plane(coef, tolerance), u.dtype)
        weight = xp.where(
            exact[..., None], on_plane, row_terms(loss, u, design.leverage_factor).weight
        )
        return design.project(design.counted(weight * u))

    return problem.rows.reduce(score)


def _unstacked(root: Array, p: int) -> tuple[Array, list[Array]]:
    """The (B, 1) scale, and each stage's (B, 1, p) coefficients."""
    return root[:, :1], [root[:, None, j : j + p] for j in range(1, root.shape[-1], p)]


def _joint_equations(plan: Plan, root: Array, data: _Data) -> Array:
    """(B, 1 + stages·p). The scale of an exact fit has the equation s = 0."""
    xp, problem = namespace_of(root), data.problem(plan)
    scale, coefs = _unstacked(root, data.basis.raw_size.shape[-1])
    safe = data.safe(scale)
    if (method := plan.estimator.scale_method) is None:
        assert data.fixed_scale is not None
        of_scale = safe - (data.fixed_scale / data.basis.scale_unit)[:, None]
    else:
        residuals = Residuals(
            rows=problem.rows,
            coef=coefs[0],
            n=problem.total_count[:, None],
            residual_df=problem.residual_df[:, None],
        )
        of_scale = method.equation(residuals, safe)
    of_coefs = [
        score_sums(problem, equations.loss, coef, safe, data.exact)[:, 0, :]
        for equations, coef in zip(plan.estimator.equations, coefs, strict=True)
    ]
    return xp.concat([xp.where(data.exact, scale, of_scale), *of_coefs], axis=-1)


def _as_joint_root(plan: Plan, data: _Data, stages: tuple[Solution, ...]) -> tuple[Solution, ...]:
    """Steps 1 and 2, for stages that share one scale."""
    bk = backend_of(data.exact)
    root = bk.xp.concat([stages[0].scale, *(stage.coef[:, 0, :] for stage in stages)], axis=-1)
    root = bk.autodiff.implicit(functools.partial(_joint_equations, plan), root, data)
    scale, coefs = _unstacked(root, data.basis.raw_size.shape[-1])
    pairs = zip(stages, coefs, strict=True)
    return tuple(stage._replace(coef=coef, scale=scale) for stage, coef in pairs)


def _as_smdm_roots(plan: Plan, data: _Data, mm: Solution, final: Solution) -> Solution:
    bk, loss = backend_of(mm.scale), plan.estimator.loss

    def of_scale(scale: Array, known: tuple[_Data, Solution]) -> Array:
        data, mm = known
        problem = data.problem(plan)
        leverages = leverages_of(problem, problem.rows, loss, mm)
        equation = design_scale_equation(problem.rows, leverages, data.safe(scale))
        return bk.xp.where(data.exact, scale, equation)

    def of_coef(coef: Array, known: tuple[_Data, Array]) -> Array:
        data, scale = known
        scores = score_sums(
            data.problem(plan), loss, coef[:, None, :], data.safe(scale), data.exact
        )
        return scores[:, 0, :]

    data = data._replace(exact=final.exact)
    scale = bk.autodiff.implicit(of_scale, final.scale, (data, mm))
    coef = bk.autodiff.implicit(of_coef, final.coef[:, 0, :], (data, scale))
    return final._replace(coef=coef[:, None, :], scale=scale)


def _restated_members(plan: Plan, rows: Rows, known: tuple[Given, Outcome], key: Array) -> Outcome:
    bk, (given, outcome) = backend_of(key), known
    valid = outcome.stages[-1].status != int(Status.INVALID)
    rows, given = constant_where(~valid, (rows, given))
    basis, n = outcome.basis, outcome.survey.total_count
    stages, mm = tuple(stage.solution for stage in outcome.stages), outcome.mm_solution
    data = _Data(
        rows=rows, fixed_scale=given.scale, basis=basis, total_count=n, exact=stages[0].exact
    )
    if mm is None:
        stages = _as_joint_root(plan, data, stages)
    else:
        s, mm = _as_joint_root(plan, data, (stages[0], mm))
        stages = s, _as_smdm_roots(plan, data, mm, stages[-1])

    problem = data.problem(plan)
    outcome = outcome._replace(survey=outcome.survey._replace(total_count=problem.total_count))
    if not plan.has_errors:
        return outcome._replace(stages=without_errors(basis, stages, valid))
    may_be_exact = bk.maybe(stages[-1].exact, rare=True)
    fit = FinalFit.of(problem, plan.estimator.equations, stages, may_be_exact=may_be_exact)
    constant_rows = open_rows(bk.autodiff.stop_gradient(rows), plan.placement)
    task = CovarianceTask(
        problem=problem,
        fit=fit,
        has_errors=valid & ~stages[-1].exact[:, 0],
        mm_solution=mm,
        without_derivatives=Problem(constant_rows, plan.layout, basis, n),
    )
    outcome = outcome._replace(stages=with_errors(plan, task, valid).stages)
    return with_row_values(plan, outcome, problem, fit)


def restated(plan: Plan, data: Rows, key: Array, given: Given, outcome: Outcome) -> Outcome:
    """The same outcome, now as a function of the data that can be differentiated."""
    known = given, split_per_row(outcome)[0]
    return over_members(plan, functools.partial(_restated_members, plan), data, known, key)
