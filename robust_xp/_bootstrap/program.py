"""A whole bootstrap as one function of arrays."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._backends.trees import tree_map
from robust_xp._bootstrap import linear, refit, starts
from robust_xp._bootstrap.replicates import Replicates, Resampler
from robust_xp._bootstrap.schemes import Scheme, units_of
from robust_xp._common.progress import advance
from robust_xp._common.status import Status
from robust_xp._descent.descent import Solution
from robust_xp._estimators.run import Outcome
from robust_xp._estimators.settings import Given, Plan
from robust_xp._maths import random
from robust_xp._maths.linalg import swap_leading
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.problem import Problem
from robust_xp._rows.batches import flat_rows, flattened, members_at_once, unflattened
from robust_xp._rows.opening import open_rows
from robust_xp._rows.source import Rows

_SUMS_AT_ONCE = 2**22
"""Elements of the Gram matrices that one pass of the fast method adds up."""


@dataclass(frozen=True)
class Study:
    plan: Plan
    scheme: Scheme
    method: str
    """ "fast", "refit" or "search"."""
    replicates: int


class _Fitted(NamedTuple):
    basis: Basis
    stages: tuple[Solution, ...]
    mass: Array
    optima: Array | None
    given: Given
    coef: Array
    status: Array


def _chunk_size(study: Study, rows: Rows, key: Array) -> int:
    budget = backend_of(key).chunk_elements(key)
    (members, n), p = rows.y.shape, rows.X.shape[-1] + 1
    if study.method == "fast":
        return max(_SUMS_AT_ONCE // (members * p * p), 1)
    width = max(n, study.scheme.draws or 0, p * p, 256)
    return max(budget // (members * width), min(8, 2**22 // (members * width)), 1)


def _members(
    study: Study, rows: Rows, fitted: Array | None, fit: _Fitted, keys: tuple[Array, Array]
) -> tuple[Replicates, Array]:
    plan, (key, seed) = study.plan, keys
    bk, estimator, basis = backend_of(key), plan.estimator, fit.basis
    xp = bk.xp
    problem = Problem(open_rows(rows, plan.storage), plan.layout, basis, fit.mass)
    units = units_of(study.scheme, problem.rows)
    resampler = Resampler(study.scheme, units, random.streams(key), problem.source.n)
    line = linear.linearise(estimator, problem, fit.stages)
    if study.method == "fast":
        method = functools.partial(linear.fast_replicates, estimator, problem, line)
    elif study.method == "search":
        method = functools.partial(
            refit.searched_replicates, plan, problem, rows, fitted, fit.given, seed
        )
    else:
        pool = None
        if estimator.search is not None:
            pool = starts.start_pool(
                problem, estimator.search.loss, fit.stages, fit.optima, random.streams(seed)
            )
        looser = replace(plan, tol=max(plan.tol, 1e-8))
        method = functools.partial(refit.warm_replicates, looser, problem, fit.stages, pool)

    def chunk(numbers: Array) -> Replicates:
        found = method(resampler, numbers)
        if study.method != "search":
            scale = found.scale * basis.scale_unit[:, None]
            found = found._replace(coef=basis.user_coef(found.coef) + 0.0, scale=scale)
        advance(numbers.shape[0] * rows.y.shape[0])
        return swap_leading(found)

    def all_chunks(numbers: Array) -> Replicates:
        return swap_leading(bk.map_chunks(chunk, numbers, _chunk_size(study, rows, key)))

    numbers = bk.arange(study.replicates, key)
    coef, scale, converged = bk.spread_replicates(plan.storage, all_chunks, numbers)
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
    return found, xp.where(exact, 0.0, linear.acceleration(estimator, problem, line, study.scheme))


def run_bootstrap(
    study: Study, data: Rows, outcome: Outcome, given: Given, key: Array, seed: Array
) -> tuple[Replicates, Array]:
    """The replicates and BCa's acceleration. `seed` is the fit's own, for its searches."""
    bk, last = backend_of(key), outcome.stages[-1]
    batch = tuple(last.scale.shape)
    solutions = tuple(stage.solution for stage in outcome.stages)
    fit = _Fitted(
        outcome.basis, solutions, outcome.survey.mass, outcome.optima, given, last.coef, last.status
    )
    fitted = last.fitted if study.method == "search" else None
    data, fit, fitted = bk.constant((data, fit, fitted))
    fit, fitted = tree_map(lambda a: flattened(a, batch, shared=False), (fit, fitted))

    def work(per_row: tuple, fit: _Fitted, keys: tuple[Array, Array]) -> tuple:
        together = max(members_at_once(per_row[0], key) // 4, 1)
        found = bk.map_chunks(
            lambda part: _members(study, part[0], part[1], part[2], keys), (*per_row, fit), together
        )
        return found, None

    found, _ = bk.spread(
        study.plan.storage, work, (flat_rows(data, batch), fitted), fit, (key, seed)
    )
    return unflattened(found, batch)
