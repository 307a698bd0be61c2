"""A whole bootstrap as one function of arrays."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._backends.trees import tree_map
from robust_xp._bootstrap import absorbed, linear, refit, starts
from robust_xp._bootstrap.replicates import Replicates, Resampler
from robust_xp._bootstrap.residuals import donors_of
from robust_xp._bootstrap.schemes import Scheme, block_lengths, copies_of
from robust_xp._bootstrap.strata import strata_of
from robust_xp._common.progress import advance
from robust_xp._common.status import Status
from robust_xp._covariance.hidden_variance import hidden_shares
from robust_xp._descent.descent import Solution
from robust_xp._estimators.settings import Given, Plan
from robust_xp._fitting.run import Outcome
from robust_xp._maths import random
from robust_xp._maths.linalg import swap_leading
from robust_xp._panel.errors import plain_plan
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.problem import Problem
from robust_xp._rows.batches import flat_rows, flattened, members_at_once, unflattened
from robust_xp._rows.opening import open_rows
from robust_xp._rows.source import Rows

_SUMS_AT_ONCE = 2**22
"""Elements of the Gram matrices that one pass of the fast method adds up."""
_COUNTS_AT_ONCE = 2**24
"""Stratified counts that are held for that pass."""


@dataclass(frozen=True)
class Study:
    plan: Plan
    scheme: Scheme
    method: str
    """ "fast", "refit" or "search"."""
    replicates: int


class Resamples(NamedTuple):
    replicates: Replicates
    acceleration: Array  # (B, p): BCa's
    unseen: Array  # (B, p): the share of each variance that the scheme cannot see
    flat: Array  # (B, p): the coefficients that the fast method has no replicates for


class Shared(NamedTuple):
    """What is the same for all members."""

    key: Array
    seed: Array  # The fit's own, for its searches
    strata: Array | None
    codes: tuple[Array, ...]  # Of absorbed factors


class _Fitted(NamedTuple):
    basis: Basis
    stages: tuple[Solution, ...]
    total_count: Array
    optima: Array | None
    given: Given
    coef: Array
    status: Array


def _chunk_size(study: Study, rows: Rows, key: Array) -> int:
    budget = backend_of(key).chunk_elements(key)
    (members, n), p = rows.y.shape, rows.X.shape[-1] + 1
    width = max(n, study.scheme.draws or 0, p * p, 256)
    if study.method != "fast":
        return max(budget // (members * width), min(8, 2**22 // (members * width)), 1)
    size = _SUMS_AT_ONCE // (members * p * p)
    if study.scheme.strata is not None and study.scheme.draws is not None:
        size = min(size, _COUNTS_AT_ONCE // (members * (study.scheme.clusters or n)))
    return max(size, 1)


def _resampler(study: Study, problem: Problem, fit: Solution, shared: Shared) -> Resampler:
    bk = problem.backend
    xp = bk.xp
    scheme = study.scheme
    n = problem.source.n
    block, strata = block_lengths(scheme, problem.total_count), shared.strata
    plain = Resampler(scheme=scheme, key=random.streams(shared.key), n=n, own_blocks=block)
    if scheme.name == "residual":
        strata = bk.full((n,), 0, shared.key, bk.index_dtype) if strata is None else strata
        donors = donors_of(problem, study.plan.estimator.loss, fit, strata, scheme.strata or 1)
        return replace(plain, donors=donors)
    if scheme.draws is None or (scheme.complete and strata is None):
        return plain
    copies = copies_of(scheme, problem.rows)
    if scheme.strata is None:
        return replace(plain, units=xp.cumulative_sum(copies, axis=-1))
    copies = copies[:1, :] if scheme.complete else copies
    return replace(plain, strata=strata_of(copies, strata, scheme.strata, scheme.draws))


def _unseen(study: Study, problem: Problem, line: linear.Linearisation) -> Array:
    """Like a sandwich, resampling takes a unit's error from its own residual."""
    if study.scheme.name == "residual":
        return problem.backend.xp.zeros_like(problem.basis.size)
    plan = replace(study.plan.without_errors(), clusters=study.scheme.clusters)
    weights = functools.partial(linear.frozen_weights, estimator=plan.estimator, line=line)
    return hidden_shares(plan, problem, line.gram, weights)


def _members(
    study: Study, rows: Rows, fitted: Array | None, fit: _Fitted, shared: Shared
) -> Resamples:
    plan, key, seed, at = study.plan, shared.key, shared.seed, None
    bk = backend_of(key)
    xp = bk.xp
    basis = fit.basis
    if plan.absorbed:
        plan = replace(plan.without_errors(), cov="cluster", clusters=study.scheme.clusters)
        at = absorbed.at_fit(
            plan, rows, shared.codes, fitted, fit.stages[-1], seed, fit.given.rounding
        )
        problem, study = at.problem, replace(study, plan=plain_plan(plan))
    else:
        problem = Problem(open_rows(rows, plan.placement), plan.layout, basis, fit.total_count)
    estimator = study.plan.estimator
    looser = replace(plan, tol=max(plan.tol, 1e-8))
    resampler = _resampler(study, problem, fit.stages[-1], shared)
    line = linear.linearise(estimator, problem, fit.stages, resampler)
    if study.method == "fast":
        method = functools.partial(linear.fast_replicates, estimator, problem, line)
    elif study.method == "search":
        method = functools.partial(
            refit.searched_replicates, plan, problem, rows, fitted, fit.given, seed
        )
    elif at is not None:
        method = functools.partial(absorbed.refitted, looser, at, fit.stages[-1])
    else:
        pool = None
        if estimator.search is not None:
            pool = starts.start_pool(
                problem, estimator.search, fit.stages, fit.optima, random.streams(seed)
            )
        method = functools.partial(refit.warm_replicates, looser, problem, fit.stages, pool)

    def chunk(numbers: Array) -> Replicates:
        found = method(resampler.ready_for(numbers, fit.total_count), numbers)
        if at is not None and study.method == "fast":
            estimate = fit.stages[-1].coef
            found = found._replace(coef=estimate + at.stretch * (found.coef - estimate))
        if study.method != "search":
            scale = found.scale * basis.scale_unit[:, None]
            found = found._replace(coef=basis.user_coef(found.coef) + 0.0, scale=scale)
        advance(numbers.shape[0] * rows.y.shape[0])
        return swap_leading(found)

    def all_chunks(numbers: Array) -> Replicates:
        return swap_leading(bk.map_chunks(chunk, numbers, _chunk_size(study, rows, key)))

    numbers = bk.arange(study.replicates, key)
    coef, scale, converged = bk.programs.spread_replicates(plan.placement, all_chunks, numbers)
    # Every resample of an exact fit's plane gives that plane.
    exact = (fit.status == int(Status.EXACT_FIT))[:, None]
    if study.method != "search":
        coef = xp.where(exact[..., None], fit.coef[:, None, :], coef)
        scale, converged = xp.where(exact, 0.0, scale), converged | exact
    converged = converged & xp.all(xp.isfinite(coef), axis=-1) & xp.isfinite(scale)
    converged = converged & (fit.status != int(Status.INVALID))[:, None]
    found = Replicates(
        xp.where(converged[..., None], coef, xp.nan), xp.where(converged, scale, xp.nan), converged
    )
    acceleration = linear.acceleration(estimator, problem, line, resampler)
    return Resamples(
        replicates=found,
        acceleration=xp.where(exact | line.flat, 0.0, acceleration),
        unseen=xp.where(exact, 0.0, _unseen(study, problem, line)),
        flat=line.flat & (study.method == "fast"),
    )


def run_bootstrap(
    study: Study, data: Rows, per_member: tuple[Outcome, Given], shared: Shared
) -> Resamples:
    outcome, given = per_member
    bk, last = backend_of(shared.key), outcome.stages[-1]
    batch = tuple(last.scale.shape)
    solutions = tuple(stage.solution for stage in outcome.stages)
    fit = _Fitted(
        outcome.basis,
        solutions,
        outcome.survey.total_count,
        outcome.optima,
        given,
        last.coef,
        last.status,
    )
    fitted = last.fitted if study.method == "search" or study.plan.absorbed else None
    fit, fitted = tree_map(lambda a: flattened(a, batch, shared=False), (fit, fitted))

    def work(per_row: tuple, fit: _Fitted, shared: Shared) -> tuple:
        together = max(members_at_once(per_row[0], shared.key) // 4, 1)
        together = 1 if study.plan.absorbed else together  # Its replicates are the members.
        found = bk.map_chunks(
            lambda part: _members(study, part[0], part[1], part[2], shared),
            (*per_row, fit),
            together,
        )
        return found, None

    found, _ = bk.programs.spread(
        study.plan.placement, work, (flat_rows(data, batch), fitted), fit, shared
    )
    return unflattened(found, batch)
