"""A whole bootstrap as one function of arrays.

1. Set up the resampling scheme, and linearise the fit.
2. Make the replicates, a chunk at a time: by the fast method, by refits, or by fresh fits.
3. Mark those that failed, and find what the intervals and the warnings need.

Shapes: B fits of a batch, T replicates of each, n rows, p coefficients.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._bootstrap import absorbed
from robust_xp._bootstrap.acceleration import acceleration
from robust_xp._bootstrap.fast import fast_replicates
from robust_xp._bootstrap.linearisation import Linearisation, linearise
from robust_xp._bootstrap.refit import FreshFit, WarmRefit
from robust_xp._bootstrap.replicates import Replicates, Resampler
from robust_xp._bootstrap.residuals import donors_of
from robust_xp._bootstrap.schemes import Scheme, block_lengths, copies_of
from robust_xp._bootstrap.strata import strata_of
from robust_xp._common.progress import advance
from robust_xp._common.status import Status
from robust_xp._covariance.clustered import Clustered
from robust_xp._covariance.hidden_variance import hidden_shares
from robust_xp._covariance.influence import Influence, Units, weighted_root
from robust_xp._descent.state import Solution
from robust_xp._descent.task import Given
from robust_xp._fitting.outcome import Outcome
from robust_xp._fitting.plan import Plan
from robust_xp._maths import random
from robust_xp._maths.linalg import swap_leading
from robust_xp._panel.partialling import plain_plan
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.problem import Problem
from robust_xp._rows.absorbed import AbsorbedColumns
from robust_xp._rows.batches import flat_rows, flattened, members_at_once, unflattened
from robust_xp._rows.opening import open_rows
from robust_xp._rows.source import Rows

_SUMS_AT_ONCE = 2**22
"""Elements of the Gram matrices that one pass of the fast method adds up."""
_COUNTS_AT_ONCE = 2**24
"""Stratified counts that are held for that pass."""
_FEWEST_REFITS = 16
"""So many share the work on each block of rows, if memory allows."""
_REFIT_TOL = 1e-8
"""Far below a replicate's own noise, and a step sooner than a fit's."""


@dataclass(frozen=True, kw_only=True)
class Study:
    plan: Plan
    scheme: Scheme
    method: str
    """One of "fast", "refit" and "search", which is a fresh fit."""
    replicates: int

    @property
    def groupings(self) -> tuple[int, ...]:
        return () if self.scheme.clusters is None else (self.scheme.clusters,)


class StudyOutcome(NamedTuple):
    replicates: Replicates
    acceleration: Array  # (B, p): BCa's
    hidden: Array  # (B, p): the share of each variance that the scheme cannot see
    flat: Array  # (B, p): the coefficients that the fast method has no replicates for


class Shared(NamedTuple):
    """What is the same for all fits of a batch."""

    key: Array
    seed: Array  # The fit's own, for its searches
    strata: Array | None
    absorbed: AbsorbedColumns


class _Fitted(NamedTuple):
    basis: Basis
    stages: tuple[Solution, ...]
    total_count: Array
    optima: Array | None
    given: Given
    coef: Array
    status: Array


class _Members(NamedTuple):
    rows: Rows
    fitted: Array | None  # (B, n), where the method needs them
    fit: _Fitted


Method = Callable[[Resampler, Array], Replicates]
"""Makes the replicates of the given numbers."""


def _chunk_size(study: Study, rows: Rows, key: Array) -> int:
    budget = backend_of(key).chunk_elements(key)
    (members, n), p = rows.y.shape, rows.X.shape[-1] + 1
    width = max(n, study.scheme.draws or 0, p * p, 256)
    if study.method != "fast":
        return max(budget // (members * width), min(_FEWEST_REFITS, 2**22 // (members * width)), 1)
    size = _SUMS_AT_ONCE // (members * p * p)
    if study.scheme.strata is not None and study.scheme.draws is not None:
        size = min(size, _COUNTS_AT_ONCE // (members * (study.scheme.clusters or n)))
    return max(size, 1)


def _resampler(study: Study, problem: Problem, fit: Solution, shared: Shared) -> Resampler:
    bk, scheme, n, strata = problem.backend, study.scheme, problem.source.n, shared.strata
    blocks = block_lengths(scheme, problem.total_count)
    plain = Resampler(scheme=scheme, key=random.streams(shared.key), n=n, own_blocks=blocks)
    if scheme.name == "residual":
        strata = bk.full((n,), 0, shared.key, bk.index_dtype) if strata is None else strata
        donors = donors_of(problem, study.plan.estimator.loss, fit, strata, scheme.strata or 1)
        return replace(plain, donors=donors)
    if scheme.draws is None or (scheme.complete and strata is None):
        return plain
    copies = copies_of(scheme, problem.rows)
    if strata is None or scheme.strata is None:
        return replace(plain, cumulative_copies=bk.xp.cumulative_sum(copies, axis=-1))
    copies = copies[:1, :] if scheme.complete else copies
    return replace(plain, strata=strata_of(copies, strata, scheme.strata, scheme.draws))


def _hidden_shares(study: Study, problem: Problem, linear: Linearisation) -> Array:
    """Like a sandwich, resampling takes the error of a row or cluster from its own residual."""
    if study.scheme.name == "residual":
        return problem.backend.xp.zeros_like(problem.basis.raw_size)
    point = linear.point
    influence = Influence(
        problem=problem,
        units=Units(groupings=study.groupings, case_weights=problem.layout.case_weights),
        weights=lambda design: point.terms(design).weight,
        root=weighted_root(linear.weighted_gram, problem.basis.aliased),
    )
    return hidden_shares(influence)


class _Setup(NamedTuple):
    problem: Problem
    resampler: Resampler
    linear: Linearisation


def _setup(study: Study, plan: Plan, problem: Problem, fit: _Fitted, shared: Shared) -> _Setup:
    resampler = _resampler(study, problem, fit.stages[-1], shared)
    linear = linearise(plan.estimator, problem, fit.stages, resampler)
    return _Setup(problem=problem, resampler=resampler, linear=linear)


def _for_refits(plan: Plan) -> Plan:
    return replace(plan, limits=replace(plan.limits, tol=max(plan.limits.tol, _REFIT_TOL)))


def _plain_method(study: Study, members: _Members, shared: Shared) -> tuple[_Setup, Method]:
    plan, fit = study.plan, members.fit
    # An exact resample is drawn whole for each block, so short blocks would repeat that work.
    by_block = study.method == "refit" and study.scheme.draws is None
    stack = _chunk_size(study, members.rows, shared.key) if by_block else 1
    source = open_rows(members.rows, plan.placement, stack=stack)
    problem = Problem(source, plan.layout, fit.basis, fit.total_count)
    setup = _setup(study, plan, problem, fit, shared)
    if study.method == "fast":
        return setup, functools.partial(fast_replicates, problem, setup.linear)
    if study.method == "refit":
        pool = plan.estimator.start_pool(
            problem, fit.stages, fit.optima, random.streams(shared.seed)
        )
        return setup, WarmRefit(
            plan=_for_refits(plan), problem=problem, stages=fit.stages, pool=pool
        )
    assert members.fitted is not None
    return setup, FreshFit(
        plan=plan,
        problem=problem,
        rows=members.rows,
        fitted=members.fitted,
        given=fit.given,
        seed=shared.seed,
    )


def _absorbed_method(study: Study, members: _Members, shared: Shared) -> tuple[_Setup, Method]:
    assert members.fitted is not None
    plan = replace(study.plan, covariance=Clustered(groupings=study.groupings))
    fit, estimate = members.fit, members.fit.stages[-1]
    at_fit = absorbed.panel_at_fit(
        plan,
        members.rows,
        estimate,
        columns=shared.absorbed,
        fitted=members.fitted,
        seed=shared.seed,
        rounding=fit.given.rounding,
    )
    setup = _setup(study, plain_plan(plan), at_fit.problem, fit, shared)
    if study.method == "refit":
        return setup, functools.partial(absorbed.refitted, _for_refits(plan), at_fit, estimate)

    def fast(resampler: Resampler, numbers: Array) -> Replicates:
        found = fast_replicates(setup.problem, setup.linear, resampler, numbers)
        return found._replace(coef=estimate.coef + at_fit.inflation * (found.coef - estimate.coef))

    return setup, fast


def _with_failures_marked(study: Study, found: Replicates, fit: _Fitted) -> Replicates:
    xp = namespace_of(fit.coef)
    coef, scale, converged = found.coef, found.scale, found.converged
    if study.method != "search":  # Every resample of an exact fit's plane gives that plane.
        exact = (fit.status == int(Status.EXACT_FIT))[:, None]
        coef = xp.where(exact[..., None], fit.coef[:, None, :], coef)
        scale, converged = xp.where(exact, 0.0, scale), converged | exact
    converged = converged & xp.all(xp.isfinite(coef), axis=-1) & xp.isfinite(scale)
    converged = converged & (fit.status != int(Status.INVALID))[:, None]
    return Replicates(
        coef=xp.where(converged[..., None], coef, xp.nan),
        scale=xp.where(converged, scale, xp.nan),
        converged=converged,
    )


def _bootstrap_members(study: Study, members: _Members, shared: Shared) -> StudyOutcome:
    bk, fit = backend_of(shared.key), members.fit
    choose_method = _absorbed_method if study.plan.absorbed else _plain_method
    (problem, resampler, linear), method = choose_method(study, members, shared)

    def of_chunk(numbers: Array) -> Replicates:
        found = method(resampler.ready_for(numbers, fit.total_count), numbers)
        if study.method != "search":  # Adding zero turns an aliased column's −0 into 0.
            scale = found.scale * fit.basis.scale_unit[:, None]
            found = found._replace(coef=fit.basis.user_coef(found.coef) + 0.0, scale=scale)
        advance(numbers.shape[0] * members.rows.y.shape[0])
        return swap_leading(found)

    def of_all(numbers: Array) -> Replicates:
        size = _chunk_size(study, members.rows, shared.key)
        return swap_leading(bk.map_chunks(of_chunk, numbers, size))

    numbers = bk.arange(study.replicates, shared.key)
    found = bk.programs.spread_replicates(study.plan.placement, of_all, numbers)
    exact = (fit.status == int(Status.EXACT_FIT))[:, None]
    return StudyOutcome(
        replicates=_with_failures_marked(study, found, fit),
        acceleration=bk.xp.where(
            exact | linear.flat, 0.0, acceleration(problem, linear, resampler)
        ),
        hidden=bk.xp.where(exact, 0.0, _hidden_shares(study, problem, linear)),
        flat=linear.flat & (study.method == "fast"),
    )


def run_bootstrap(
    study: Study, data: Rows, per_member: tuple[Outcome, Given], shared: Shared
) -> StudyOutcome:
    outcome, given = per_member
    bk, last = backend_of(shared.key), outcome.stages[-1]
    batch = tuple(last.scale.shape)
    fit = _Fitted(
        basis=outcome.basis,
        stages=tuple(stage.solution for stage in outcome.stages),
        total_count=outcome.survey.total_count,
        optima=outcome.optima,
        given=given,
        coef=last.coef,
        status=last.status,
    )
    fitted = last.fitted if study.method == "search" or study.plan.absorbed else None
    fit, fitted = tree_map(lambda a: flattened(a, batch, shared=False), (fit, fitted))

    def in_chunks(
        per_row: tuple[Rows, Array | None], fit: _Fitted, shared: Shared
    ) -> tuple[StudyOutcome, None]:
        members = _Members(rows=per_row[0], fitted=per_row[1], fit=fit)
        # A panel takes its replicates as its batch.
        elements = bk.chunk_elements(shared.key) // 8
        at_once = 1 if study.plan.absorbed else members_at_once(members.rows, elements)
        work = functools.partial(_bootstrap_members, study, shared=shared)
        return bk.map_chunks(work, members, at_once), None

    per_row = flat_rows(data, batch), fitted
    found, _ = bk.programs.spread(study.plan.placement, in_chunks, per_row, fit, shared)
    return unflattened(found, batch)
