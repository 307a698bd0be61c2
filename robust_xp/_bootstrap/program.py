"""A whole bootstrap as one function of arrays.

1. Set up the resampling scheme, and linearise the fit.
2. Make the replicates, a chunk at a time: by the fast method, by refits, or by fresh fits. If
   asked, give each its own standard errors.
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
from robust_xp._bootstrap.fast import fast_replicates
from robust_xp._bootstrap.influence import Moments, influence_moments, without_skewness
from robust_xp._bootstrap.linearisation import Linearisation, linearise
from robust_xp._bootstrap.refit import FreshFit, WarmRefit
from robust_xp._bootstrap.replicates import Replicates, Resampler
from robust_xp._bootstrap.residuals import donors_of
from robust_xp._bootstrap.schemes import Scheme
from robust_xp._bootstrap.spread import Spread
from robust_xp._bootstrap.studentizing import Errors, Studentizer
from robust_xp._bootstrap.study import Fitted, Members, Shared, Study
from robust_xp._common.progress import advance
from robust_xp._common.status import Status
from robust_xp._covariance.hidden_variance import hidden_shares
from robust_xp._covariance.influence import Influence, Units, weighted_root
from robust_xp._fitting.plan import Plan
from robust_xp._maths import random
from robust_xp._maths.linalg import swap_leading
from robust_xp._panel.partialling import plain_plan
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.problem import Problem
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


class Own(NamedTuple):
    """What the members of a batch may each have, beside their fits."""

    number: Array | None  # (B,), if each draws its own resamples
    counts: Array | None  # (B, T, n): the user's resamples, if they differ by member
    stderr: Array | None  # (B, p): the fit's, if the replicates are to have their own


class StudyOutcome(NamedTuple):
    replicates: Replicates
    errors: Errors | None
    moments: Moments
    signature: Array  # (B,): it tells whether two runs were of the same rows
    hidden: Array  # (B, p): the share of each variance that the scheme cannot see
    flat: Array  # (B, p): the coefficients that the fast method has no replicates for


@dataclass(frozen=True, kw_only=True)
class Replication(Study):
    scheme: Scheme
    method: str
    """One of "fast", "refit" and "search", which is a fresh fit."""
    keeps_moments: bool
    """Whether to find the mixed moments of the influence values."""
    keeps_correlations: bool
    """Whether to keep those of the replicates' own errors."""

    @property
    def groupings(self) -> tuple[int, ...]:
        return () if self.scheme.clusters is None else (self.scheme.clusters,)

    @property
    def needs_fitted(self) -> bool:
        return self.method == "search" or super().needs_fitted

    @property
    def one_at_a_time(self) -> bool:
        """A panel takes its refits as its batch."""
        return bool(self.plan.absorbed) and self.method == "refit"

    def of_members(self, members: Members, shared: Shared) -> StudyOutcome:
        return _bootstrap_members(self, members, shared)


Method = Callable[[Resampler, Array], Replicates]
"""Makes the replicates at the given positions."""


def _chunk_size(study: Replication, rows: Rows, key: Array) -> int:
    budget = backend_of(key).chunk_elements(key)
    (members, n), p = rows.y.shape, rows.X.shape[-1] + 1
    width = max(n, study.scheme.draws or 0, p * p, 256)
    if study.method != "fast":
        return max(budget // (members * width), min(_FEWEST_REFITS, 2**22 // (members * width)), 1)
    size = _SUMS_AT_ONCE // (members * p * p)
    if study.scheme.strata is not None and study.scheme.draws is not None:
        size = min(size, _COUNTS_AT_ONCE // (members * (study.scheme.clusters or n)))
    return max(size, 1)


def _resampler(study: Replication, problem: Problem, members: Members, shared: Shared) -> Resampler:
    bk, scheme, n, strata = problem.backend, study.scheme, problem.source.n, shared.strata
    plain = Resampler(
        scheme=scheme,
        key=random.streams(shared.key),
        n=n,
        numbers=shared.numbers,
        members=members.own.number,
        given=members.own.counts if shared.counts is None else shared.counts[None, ...],
    )
    if scheme.name != "residual":
        return plain.prepared(problem.rows, problem.total_count, strata)
    strata = bk.full((n,), 0, shared.key, bk.index_dtype) if strata is None else strata
    loss, fit = study.plan.estimator.loss, members.fit.stages[-1]
    return replace(plain, donors=donors_of(problem, loss, fit, strata, scheme.strata or 1))


def _hidden_shares(study: Replication, problem: Problem, linear: Linearisation) -> Array:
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
    plan: Plan  # With absorbed effects, that of the slopes alone
    problem: Problem
    resampler: Resampler
    linear: Linearisation


def _setup(
    study: Replication, plan: Plan, problem: Problem, members: Members, shared: Shared
) -> _Setup:
    resampler = _resampler(study, problem, members, shared)
    linear = linearise(plan.estimator, problem, members.fit.stages, resampler)
    return _Setup(plan=plan, problem=problem, resampler=resampler, linear=linear)


def _for_refits(plan: Plan) -> Plan:
    return replace(plan, limits=replace(plan.limits, tol=max(plan.limits.tol, _REFIT_TOL)))


def _plain_method(study: Replication, members: Members, shared: Shared) -> tuple[_Setup, Method]:
    plan, fit = study.plan, members.fit
    # An exact resample is drawn whole for each block, so short blocks would repeat that work.
    by_block = study.method == "refit" and study.scheme.draws is None
    stack = _chunk_size(study, members.rows, shared.key) if by_block else 1
    source = open_rows(members.rows, plan.placement, stack=stack)
    problem = Problem(source, plan.layout, fit.basis, fit.total_count)
    setup = _setup(study, plan, problem, members, shared)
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


def _absorbed_method(study: Replication, members: Members, shared: Shared) -> tuple[_Setup, Method]:
    xp, plan, estimate = namespace_of(shared.key), study.plan, members.fit.stages[-1]
    at_fit = study.panel_at_fit(members, shared, study.groupings)
    setup = _setup(study, plain_plan(plan), at_fit.problem, members, shared)
    if (given := setup.resampler.given) is not None:  # A panel has its rows sorted.
        given = xp.take(given, at_fit.absorbed.prepared.order, axis=-1)
        setup = setup._replace(resampler=replace(setup.resampler, given=given))
    if study.method == "refit":
        return setup, functools.partial(absorbed.refitted, _for_refits(plan), at_fit, estimate)

    def fast(resampler: Resampler, positions: Array) -> Replicates:
        found = fast_replicates(setup.problem, setup.linear, resampler, positions)
        return found._replace(coef=estimate.coef + at_fit.inflation * (found.coef - estimate.coef))

    return setup, fast


def _in_user_units(found: Replicates, basis: Basis) -> Replicates:
    """Adding zero turns an aliased column's −0 into 0."""
    scale = found.scale * basis.scale_unit[:, None]
    return found._replace(coef=basis.user_coef(found.coef) + 0.0, scale=scale)


def _in_working_units(found: Replicates, basis: Basis) -> Replicates:
    coef, first_coef = tree_map(basis.working_coef, (found.coef, found.first_coef))
    scale = found.scale / basis.scale_unit[:, None]
    return found._replace(coef=coef, first_coef=first_coef, scale=scale)


def _with_failures_marked(study: Replication, found: Replicates, fit: Fitted) -> Replicates:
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


def _bootstrap_members(study: Replication, members: Members, shared: Shared) -> StudyOutcome:
    bk, fit, is_fresh = backend_of(shared.key), members.fit, study.method == "search"
    choose_method = _absorbed_method if study.plan.absorbed else _plain_method
    (plan, problem, resampler, linear), method = choose_method(study, members, shared)
    studentizer = None
    if members.own.stderr is not None:
        studentizer = Studentizer(
            plan, problem, fit.stages, members.own.stderr, correlated=study.keeps_correlations
        )

    def of_chunk(positions: Array) -> tuple[Replicates, Spread | None]:
        ready = resampler.ready_for(positions, fit.total_count)
        found, errors = method(ready, positions), None
        if studentizer is not None:
            working = _in_working_units(found, fit.basis) if is_fresh else found
            errors = studentizer(ready, positions, working)
        found = found if is_fresh else _in_user_units(found, fit.basis)
        advance(positions.shape[0] * members.rows.y.shape[0])
        return swap_leading((found._replace(first_coef=None), errors))

    def of_all(positions: Array) -> tuple[Replicates, Spread | None]:
        size = _chunk_size(study, members.rows, shared.key)
        return swap_leading(bk.map_chunks(of_chunk, positions, size))

    positions = bk.arange(shared.numbers.shape[0], shared.key)
    found, errors = bk.programs.spread_replicates(study.plan.placement, of_all, positions)
    exact = (fit.status == int(Status.EXACT_FIT))[:, None]
    moments, signature = influence_moments(problem, linear, resampler, mixed=study.keeps_moments)
    is_symmetric = exact | linear.flat | (study.scheme.name == "wild")  # As random signs are
    return StudyOutcome(
        replicates=_with_failures_marked(study, found, fit),
        errors=None if studentizer is None else studentizer.with_fit(errors),
        moments=without_skewness(moments, is_symmetric),
        signature=bk.xp.where(exact[:, 0], 0.0, signature),
        hidden=bk.xp.where(exact, 0.0, _hidden_shares(study, problem, linear)),
        flat=linear.flat & (study.method == "fast"),
    )
