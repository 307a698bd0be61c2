"""A whole fit as one function of arrays, which JAX compiles and the other backends run."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._common.progress import announce
from robust_xp._covariance.covariances import whole_gram
from robust_xp._covariance.influence import LostVariance
from robust_xp._covariance.unequal_variance import variance_factors
from robust_xp._descent.descent import Solution
from robust_xp._estimators.lts import estimate_lts
from robust_xp._estimators.m import estimate_m
from robust_xp._estimators.mm import estimate_mm
from robust_xp._estimators.s import estimate_s
from robust_xp._estimators.settings import Given, Plan, least_rows
from robust_xp._estimators.smdm import estimate_smdm
from robust_xp._estimators.starts import replaced_starts
from robust_xp._fitting.estimates import Estimates, Stage, finish
from robust_xp._fitting.findings import Aliasing, BrokenLevels, find_aliasing, find_broken_levels
from robust_xp._maths import random
from robust_xp._maths.linalg import diagonal_matrix
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.precondition import sample_and_locate, whiten_all_rows
from robust_xp._preparation.problem import Problem
from robust_xp._preparation.survey import NOWHERE, Survey, survey_rows
from robust_xp._rows.batches import batch_shape, flat_rows, flattened, members_at_once, unflattened
from robust_xp._rows.opening import open_rows
from robust_xp._rows.source import Rows, RowSource

_ESTIMATORS = {
    "m": estimate_m,
    "s": estimate_s,
    "mm": estimate_mm,
    "smdm": estimate_smdm,
    "lts": estimate_lts,
}

Inspect = Callable[[Survey], None]


class TwoWays(NamedTuple):
    clusters: Array  # (B, 2)
    indefinite: Array  # (B,): whether the covariance has a negative eigenvalue


class Outcome(NamedTuple):
    stages: tuple[Stage, ...]
    basis: Basis
    survey: Survey
    constant: Array  # (B, p): the constant columns
    type1_error_ratio: Array
    clusters: Array | None  # (B,): those with rows in use; the fewer, if there are two ways
    optima: Array | None
    damping: Array | None  # (B, n), where rows are damped by leverage and do not stream
    aliasing: Aliasing | None = None
    broken_levels: BrokenLevels | None = None
    set_aside: Array | None = None  # (B, p): columns whose distant values were set aside
    hidden_variance: LostVariance | None = None
    two_ways: TwoWays | None = None
    absorbed: Any = None  # `Absorbed`, for a fit with such effects
    mm_solution: Solution | None = None  # The MM fit within an SMDM fit
    flat: LostVariance | None = None
    effective_clusters: Array | None = None  # (B, p)
    variance_factor: Array | None = None  # (B, p): how many times too small unequal variance
    # makes each error; one where there is no evidence of it
    replaced_start: Array | None = None  # (B,): see `replaced_starts`


@fused
def validity(plan: Plan, survey: Survey, scale: Array | None, n: int) -> tuple[Array, Array]:
    """(B,): the members that can be fitted, and those that cannot or that leave rows out."""
    p = survey.low.shape[-1] - 1 + plan.layout.intercept
    valid = (survey.first_bad_weight == NOWHERE) & (
        survey.total_count > least_rows(plan.estimator.method, p) - 0.5
    )
    if not plan.drop:
        valid = valid & (survey.n_missing == 0)
    if scale is not None:
        valid = valid & (scale > 0)
    return valid, (survey.n_rows < n) | ~valid


def _constant_columns(plan: Plan, survey: Survey) -> Array:
    xp = namespace_of(survey.low)
    constant = ((survey.low == survey.high) & (survey.low != 0))[:, :-1]
    if not plan.layout.intercept:
        return constant
    return xp.concat([xp.ones_like(survey.low[:, :1], dtype=xp.bool), constant], axis=1)


def _two_ways(found: Estimates, aliased: Array) -> TwoWays:
    bk = backend_of(aliased)
    xp = bk.xp
    stage = found.stages[-1]
    # Few clusters leave eigenvalues of zero, which rounding may take just below it.
    floor = bk.eps(stage.unit_cov) ** 0.5 * xp.abs(xp.linalg.diagonal(stage.unit_cov))
    raised = stage.unit_cov + diagonal_matrix(xp.where(aliased, 1.0, floor), stage.unit_cov)
    return TwoWays(found.clusters, ~bk.linalg.is_definite(raised) & (stage.scale > 0))


@fused
def outcome_of(
    plan: Plan, survey: Survey, basis: Basis, optima: Array | None, found: Estimates
) -> Outcome:
    xp = namespace_of(survey.total_count)
    return Outcome(
        stages=found.stages,
        basis=basis,
        survey=survey,
        constant=_constant_columns(plan, survey),
        type1_error_ratio=found.type1_error_ratio,
        clusters=None if found.clusters is None else xp.min(found.clusters, axis=-1),
        optima=None if optima is None else basis.user_coef(optima),
        damping=None,
        hidden_variance=found.hidden_variance,
        two_ways=_two_ways(found, basis.aliased) if plan.crossed else None,
        flat=found.flat,
        effective_clusters=found.effective_clusters,
        variance_factor=found.variance_factor,
    )


def damping_of(plan: Plan, problem: Problem) -> Array | None:
    if not plan.estimator.hmat or plan.cov is None or plan.placement.streams:
        return None
    return problem.rows.map(lambda design: design.damping[:, 0, :])


def _fit_members(
    plan: Plan, source: RowSource, seed: Array, given: Given, inspect: Inspect | None
) -> Outcome:
    bk = backend_of(seed)
    announce("checking")
    survey = survey_rows(source, plan.layout)
    valid, incomplete = validity(plan, survey, given.scale, source.n)
    if not bk.programs.compiles:
        plan = replace(plan, layout=replace(plan.layout, has_missing_rows=bk.maybe(incomplete)))
        if inspect is not None and plan.layout.has_missing_rows:
            inspect(survey)

    clip = plan.estimator.search is not None
    key = random.streams(seed)
    data = sample_and_locate(source, plan.layout, survey, key, clip=clip, rounding=given.rounding)
    solved = _ESTIMATORS[plan.estimator.method](plan, data, valid, given)
    problem, aliasing, broken, gram = solved.problem, None, None, None
    if plan.cov is not None:
        aliasing = find_aliasing(problem, survey.n_missing)
        broken = find_broken_levels(solved, valid, key)
    if plan.cov == "type1":
        gram = whole_gram(problem, whiten_all_rows(problem), differentiable=False)
    found = finish(plan, problem, solved.stages, valid, aliasing, gram, solved.mm_solution)
    if plan.cov is not None and not plan.is_sandwich:
        shape = found.stages[-1].unit_cov
        factors = variance_factors(plan, problem, solved.stages, shape, valid, data)
        found = found._replace(variance_factor=factors)
    return outcome_of(plan, survey, problem.basis, solved.optima, found)._replace(
        damping=damping_of(plan, problem),
        aliasing=aliasing,
        broken_levels=broken,
        set_aside=solved.set_aside,
        mm_solution=solved.mm_solution,
        replaced_start=replaced_starts(plan, given),
    )


def with_per_row(outcome: Outcome, fitted: tuple, damping: Array | None) -> Outcome:
    stages = (s._replace(fitted=f) for s, f in zip(outcome.stages, fitted, strict=True))
    return outcome._replace(stages=tuple(stages), damping=damping)


def split_per_row(outcome: Outcome) -> tuple[Outcome, tuple]:
    per_row = tuple(stage.fitted for stage in outcome.stages), outcome.damping
    return with_per_row(outcome, (None,) * len(outcome.stages), None), per_row


def over_members(
    plan: Plan, work: Callable[[Rows, Any, Array], Outcome], data: Rows, per_member: Any, key: Array
) -> Outcome:
    """`work` on chunks of members. All arrays have the same number of leading axes."""
    bk, batch = backend_of(key), batch_shape(data, per_member, rank=data.y.ndim - 1)
    per_member = tree_map(lambda a: flattened(a, batch, shared=False), per_member)

    def in_chunks(rows: Rows, own: Any, key: Array) -> tuple[Outcome, tuple]:
        together = members_at_once(rows, key)
        return split_per_row(
            bk.map_chunks(lambda part: work(part[0], part[1], key), (rows, own), together)
        )

    outcome, per_row = bk.programs.spread(
        plan.placement, in_chunks, flat_rows(data, batch), per_member, key
    )
    return unflattened(with_per_row(outcome, *per_row), batch)


def run_fit(
    plan: Plan,
    data: Rows,
    given: Given,
    key: Array,
    length: Array = None,
    inspect: Inspect | None = None,
) -> Outcome:
    """Fit every member. Where the rows are padded, the first `length` are data."""

    def work(rows: Rows, given: Given, key: Array) -> Outcome:
        return _fit_members(plan, open_rows(rows, plan.placement, length), key, given, inspect)

    return over_members(plan, work, data, given, key)
