"""Derivatives of an estimate, from the equations that it solves rather than from the search."""

import functools
from dataclasses import replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._common.status import Status
from robust_xp._covariance.covariances import whole_gram
from robust_xp._descent.descent import Solution
from robust_xp._descent.design_scale import adaptation_of, scale_equation
from robust_xp._descent.exact import plane_tolerance
from robust_xp._descent.m_scales import middle_ranks, moving_values
from robust_xp._estimators.settings import Given, Plan
from robust_xp._fitting.estimates import finish
from robust_xp._fitting.run import Outcome, damping_of, over_members, split_per_row
from robust_xp._maths.losses import Loss, row_terms
from robust_xp._maths.scales import HUBER_SCALE_LOSS, scale_target, standardise
from robust_xp._maths.tuning import NORMAL_MAD
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.design import Design
from robust_xp._preparation.precondition import whiten_all_rows
from robust_xp._preparation.problem import Problem
from robust_xp._rows.gradients import constant_where
from robust_xp._rows.opening import open_rows
from robust_xp._rows.source import Rows


class _Data(NamedTuple):
    rows: Rows
    fixed_scale: Array | None
    basis: Basis
    total_count: Array
    exact: Array


def _live_problem(plan: Plan, rows: Rows, basis: Basis, mass: Array) -> Problem:
    """The problem as a differentiable function of the rows, in a basis held constant."""
    source, layout = open_rows(rows, plan.placement), replace(plan.layout, keeps_idle_rows=True)
    problem = Problem(source, layout, basis, mass)
    if rows.counts is not None:
        mass = problem.rows.reduce(lambda design: design.total(design.observed(design.ones())))
        problem = Problem(source, layout, basis, mass[:, 0])
    return problem.with_leverage() if plan.estimator.hmat else problem


def score_sums(problem: Problem, loss: Loss, coef: Array, scale: Array, exact: Array) -> Array:
    """Σψ(u)z; for an exact fit, the normal equations of the rows on its plane."""
    tolerance = plane_tolerance(problem.rounding, coef)

    def score(design: Design) -> Array:
        xp = namespace_of(coef)
        u = standardise(design.residuals(coef), scale)
        on_plane = xp.astype(design.on_plane(coef, tolerance), u.dtype)
        weight = xp.where(exact[..., None], on_plane, row_terms(loss, u, design.damping)[1])
        return design.project(design.counted(weight * u))

    return problem.rows.reduce(score)


def _median(problem: Problem, coef: Array, centre: Array | None, signed: bool) -> Array:
    ranks = middle_ranks(problem.total_count[:, None])
    middle = moving_values(problem.rows, coef, ranks, centre, signed=signed)
    return problem.backend.xp.mean(middle, axis=-1)


def _scale_equation(plan: Plan, problem: Problem, data: _Data, coef: Array, scale: Array) -> Array:
    estimator = plan.estimator
    if data.fixed_scale is not None:
        return scale - (data.fixed_scale / problem.basis.scale_unit)[:, None]
    if estimator.scale in ("madzero", "madmed"):
        centre = _median(problem, coef, None, True) if estimator.scale == "madmed" else None
        return scale - _median(problem, coef, centre, False) / NORMAL_MAD
    loss = estimator.s_loss or HUBER_SCALE_LOSS
    total = problem.rows.reduce(
        lambda design: design.total(loss.rho(standardise(design.residuals(coef), scale)))
    )
    return total - scale_target(loss, problem.residual_df)[:, None]


def _unpack(root: Array, p: int) -> tuple[Array, list[Array]]:
    return root[:, :1], [root[:, None, j : j + p] for j in range(1, root.shape[-1], p)]


def _equations(plan: Plan, root: Array, data: _Data) -> Array:
    """The joint equations of the scale and each stage's coefficients, (B, 1 + stages·p)."""
    xp = namespace_of(root)
    problem = _live_problem(plan, data.rows, data.basis, data.total_count)
    scale, coefs = _unpack(root, data.basis.size.shape[-1])
    safe = xp.where(data.exact, 1.0, scale)
    parts = [xp.where(data.exact, scale, _scale_equation(plan, problem, data, coefs[0], safe))]
    for loss, coef in zip(plan.estimator.stage_losses, coefs, strict=True):
        parts.append(score_sums(problem, loss, coef, safe, data.exact)[:, 0, :])
    return xp.concat(parts, axis=-1)


def _adapted(plan: Plan, data: _Data, mm: Solution, final: Solution) -> Solution:
    """SMDM's scale follows the MM fit, and its coefficients follow that scale."""
    bk = backend_of(mm.scale)
    xp = bk.xp
    loss = plan.estimator.loss

    def of_scale(scale: Array, known: tuple[_Data, Solution]) -> Array:
        data, mm = known
        problem = _live_problem(plan, data.rows, data.basis, data.total_count)
        fit = adaptation_of(problem, problem.rows, loss, mm)
        equation = scale_equation(problem.rows, fit, xp.where(data.exact, 1.0, scale))
        return xp.where(data.exact, scale, equation)

    def of_coef(coef: Array, known: tuple[_Data, Array]) -> Array:
        data, scale = known
        problem = _live_problem(plan, data.rows, data.basis, data.total_count)
        safe = xp.where(data.exact, 1.0, scale)
        return score_sums(problem, loss, coef[:, None, :], safe, data.exact)[:, 0, :]

    data = data._replace(exact=final.exact)
    scale = bk.autodiff.implicit(of_scale, final.scale, (data, mm))
    coef = bk.autodiff.implicit(of_coef, final.coef[:, 0, :], (data, scale))
    return final._replace(coef=coef[:, None, :], scale=scale)


def _restated_members(plan: Plan, rows: Rows, known: tuple[Given, Outcome], key: Array) -> Outcome:
    bk = backend_of(key)
    xp = bk.xp
    given, outcome = known
    valid = outcome.stages[-1].status != int(Status.INVALID)
    rows, given = constant_where(~valid, (rows, given))
    basis, mass, stages = (
        outcome.basis,
        outcome.survey.total_count,
        [s.solution for s in outcome.stages],
    )
    joint = stages if outcome.mm_solution is None else [stages[0], outcome.mm_solution]
    root = xp.concat([joint[0].scale, *(stage.coef[:, 0, :] for stage in joint)], axis=-1)
    data = _Data(rows, given.scale, basis, mass, joint[0].exact)
    root = bk.autodiff.implicit(functools.partial(_equations, plan), root, data)
    scale, coefs = _unpack(root, basis.size.shape[-1])
    moved = [s._replace(coef=coef, scale=scale) for s, coef in zip(joint, coefs, strict=True)]
    mm_solution = None
    if outcome.mm_solution is not None:
        mm_solution, moved[-1] = moved[-1], _adapted(plan, data, moved[-1], stages[-1])
    problem, gram = _live_problem(plan, rows, basis, mass), None
    if plan.cov == "type1":
        still = Problem(
            open_rows(bk.autodiff.stop_gradient(rows), plan.placement), plan.layout, basis, mass
        )
        gram = whole_gram(problem, whiten_all_rows(still), differentiable=True)
    found = finish(
        plan, problem, tuple(moved), valid, outcome.aliasing, gram, mm_solution, restating=True
    )
    survey = outcome.survey._replace(total_count=problem.total_count)
    return outcome._replace(stages=found.stages, survey=survey, damping=damping_of(plan, problem))


def restated(plan: Plan, data: Rows, key: Array, given: Given, outcome: Outcome) -> Outcome:
    """The same outcome, now as a function of the data that can be differentiated."""
    known = given, split_per_row(outcome)[0]
    return over_members(plan, functools.partial(_restated_members, plan), data, known, key)
