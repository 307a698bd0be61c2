"""A whole fit as one function of arrays, which JAX compiles and the other backends run."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._backends.trees import tree_map
from robust_xp._common.progress import announce
from robust_xp._estimators.derivatives import differentiable
from robust_xp._estimators.estimates import Stage, finish
from robust_xp._estimators.findings import Aliasing, BrokenLevels, find_aliasing, find_broken_levels
from robust_xp._estimators.m import estimate_m
from robust_xp._estimators.mm import estimate_mm
from robust_xp._estimators.s import estimate_s
from robust_xp._estimators.settings import Given, Plan
from robust_xp._maths import random
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.precondition import look_at, whiten_all_rows
from robust_xp._preparation.survey import NOWHERE, Survey, survey_rows
from robust_xp._rows.batches import batch_shape, flat_rows, flattened, members_at_once, unflattened
from robust_xp._rows.opening import open_rows
from robust_xp._rows.source import Rows

_ESTIMATORS = {"m": estimate_m, "s": estimate_s, "mm": estimate_mm}

Inspect = Callable[[Survey], None]


class Outcome(NamedTuple):
    stages: tuple[Stage, ...]
    basis: Basis
    survey: Survey
    constant: Array  # (B, p): the constant columns
    distortion: Array | None
    clusters: Array | None
    optima: Array | None
    damping: Array | None  # (B, n), where rows are damped by leverage and do not stream
    aliasing: Aliasing | None = None
    broken_levels: BrokenLevels | None = None
    coded: Array | None = None  # (B, p): columns whose distant values were set aside


def _constant_columns(plan: Plan, survey: Survey) -> Array:
    xp = backend_of(survey.low).xp
    constant = ((survey.low == survey.high) & (survey.low != 0))[:, :-1]
    if not plan.layout.intercept:
        return constant
    return xp.concat([xp.ones_like(survey.low[:, :1], dtype=xp.bool), constant], axis=1)


def _fit_members(
    plan: Plan, rows: Rows, seed: Array, given: Given, inspect: Inspect | None
) -> Outcome:
    bk = backend_of(seed)
    still, fixed = bk.constant((rows, given))
    source = open_rows(still, plan.storage)
    announce("checking")
    survey = survey_rows(source, plan.layout)
    if inspect is not None:
        inspect(survey)
    p = rows.X.shape[-1] + plan.layout.intercept
    valid = (survey.first_bad_weight == NOWHERE) & (survey.mass > p + 0.5)
    if not plan.drop:
        valid = valid & (survey.n_missing == 0)
    if fixed.scale is not None:
        valid = valid & (fixed.scale > 0)
    if not bk.compiles:
        has_missing_rows = bk.maybe((survey.n_rows < source.n) | ~valid)
        plan = replace(plan, layout=replace(plan.layout, has_missing_rows=has_missing_rows))

    clip = plan.estimator.search is not None
    key = random.streams(seed)
    data = look_at(source, plan.layout, survey, key, clip=clip)
    solved = _ESTIMATORS[plan.estimator.method](plan, data, valid, fixed)
    aliasing = broken = None
    if plan.cov is not None:
        aliasing = find_aliasing(solved.problem, survey.n_missing)
        broken = find_broken_levels(solved, valid, key)
    whiten = whiten_all_rows(solved.problem) if plan.cov == "type1" else None
    if bk.compiles:
        solved = differentiable(plan, solved, rows, given.scale)
    stages, distortion, clusters = finish(plan, solved, valid, aliasing, whiten)
    damping = None
    if plan.estimator.hmat and plan.cov is not None and not plan.storage.streams:
        damping = solved.problem.rows.map(lambda design: design.damping[:, 0, :])
    constant = _constant_columns(plan, survey)
    basis, findings = solved.problem.basis, (aliasing, broken, solved.coded)
    optima = None if solved.optima is None else basis.user_coef(solved.optima)
    return Outcome(
        stages, basis, survey, constant, distortion, clusters, optima, damping, *findings
    )


def with_per_row(outcome: Outcome, fitted: tuple, damping: Array | None) -> Outcome:
    stages = (s._replace(fitted=f) for s, f in zip(outcome.stages, fitted, strict=True))
    return outcome._replace(stages=tuple(stages), damping=damping)


def run_fit(
    plan: Plan, data: Rows, key: Array, given: Given, inspect: Inspect | None = None
) -> Outcome:
    """Fit every member. All arrays have the same number of leading axes, as has the outcome."""
    batch = batch_shape(data, given, rank=data.y.ndim - 1)
    rows = flat_rows(data, batch)
    given = tree_map(lambda a: flattened(a, batch, shared=False), given)
    bk = backend_of(key)

    def fit_all(rows: Rows, given: Given, key: Array) -> tuple[Outcome, tuple]:
        outcome = bk.map_chunks(
            lambda part: _fit_members(plan, part[0], key, part[1], inspect),
            (rows, given),
            members_at_once(rows, key),
        )
        per_row = tuple(stage.fitted for stage in outcome.stages), outcome.damping
        return with_per_row(outcome, (None,) * len(outcome.stages), None), per_row

    outcome, per_row = bk.spread(plan.storage, fit_all, rows, given, key)
    return unflattened(with_per_row(outcome, *per_row), batch)
