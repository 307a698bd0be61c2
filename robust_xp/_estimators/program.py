"""A whole fit as one function of arrays, which JAX compiles and the other backends run."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from .._backends import Array, backend_of
from .._backends.rows import Rows
from .._backends.sources import open_rows
from .._backends.trees import leaves, tree_map
from .._kernels.basis import Basis
from .._progress import announce
from .._solvers.precondition import look_at
from .._solvers.survey import NOWHERE, Survey, survey_rows
from .derivatives import differentiable
from .findings import Aliasing, BrokenLevels, find_aliasing, find_broken_levels
from .finish import Stage, finish
from .plan import Plan
from .stages import Given, solve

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
    plan: Plan, rows: Rows, key: Array, given: Given, inspect: Inspect | None
) -> Outcome:
    bk = backend_of(key)
    still, fixed = bk.constant((rows, given))
    source = open_rows(still, plan.storage)
    announce("checking")
    survey = survey_rows(source, plan.layout)
    if inspect is not None:
        inspect(survey)
    p = rows.X.shape[-1] + plan.layout.intercept
    valid = (survey.first_bad_weight == NOWHERE) & (survey.mass > p)
    if not plan.drop:
        valid = valid & (survey.n_missing == 0)
    if fixed.scale is not None:
        valid = valid & (fixed.scale > 0)
    if not bk.compiles:
        dirty = bk.maybe((survey.n_rows < source.n) | ~valid)
        plan = replace(plan, layout=replace(plan.layout, dirty=dirty))

    clip = plan.estimator.search is not None
    solved = solve(plan, look_at(source, plan.layout, survey, key, clip=clip), valid, fixed)
    aliasing = broken = None
    if plan.cov is not None:
        aliasing = find_aliasing(solved.problem, survey.n_missing)
        broken = find_broken_levels(
            solved.problem, solved.level_rows, solved.stages[-1], valid, key
        )
    if bk.compiles:
        solved = differentiable(plan, solved, rows, given.scale)
    stages, distortion, clusters = finish(plan, solved, valid, aliasing)
    damping = None
    if plan.estimator.hmat and plan.cov is not None and not plan.storage.streams:
        damping = solved.problem.rows.map(lambda design: design.damping[:, 0, :])
    constant = _constant_columns(plan, survey)
    basis, findings = solved.problem.basis, (aliasing, broken, solved.coded)
    return Outcome(
        stages, basis, survey, constant, distortion, clusters, solved.optima, damping, *findings
    )


def flattened(array: Array, batch: tuple[int, ...], *, shared: bool = True) -> Array:
    """`array` with its leading axes as one; of length one if all members share it, and may."""
    xp = backend_of(array).xp
    core = array.shape[len(batch) :]
    if not batch:
        return array[None, ...]
    if shared and math.prod(array.shape[: len(batch)]) == 1:
        return xp.reshape(array, (1, *core))
    return xp.reshape(xp.broadcast_to(array, (*batch, *core)), (math.prod(batch), *core))


def flat_rows(data: Rows, batch: tuple[int, ...]) -> Rows:
    y, weights, counts = tree_map(lambda a: flattened(a, batch, shared=False), data[1:4])
    X, extra = tree_map(lambda a: flattened(a, batch), (data.X, data.extra))
    return Rows(X, y, weights, counts, extra)


def unflattened(tree: Any, batch: tuple[int, ...]) -> Any:
    def leaf(array: Array) -> Array:
        if not batch:
            return array[0, ...]
        xp, core = backend_of(array).xp, array.shape[1:]
        return xp.reshape(xp.broadcast_to(array, (math.prod(batch), *core)), (*batch, *core))

    return tree_map(leaf, tree)


def batch_shape(*arrays: Any, rank: int) -> tuple[int, ...]:
    """The broadcast of the first `rank` axes, which every array has."""
    shapes = [leaf.shape[:rank] for leaf in leaves(arrays)]
    return tuple(max(sizes) for sizes in zip(*shapes, strict=True))


def members_at_once(rows: Rows, like: Array) -> int:
    n, k = rows.X.shape[-2:]
    return max(backend_of(like).chunk_elements(like) // (2 * n * (k + 2)), 1)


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
