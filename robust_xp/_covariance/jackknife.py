"""The jackknife: leave out each cluster, or each row, and take one Newton step from the fit.

It works where the curvature W is the identity. Without unit g the step is (I − W_g)⁻¹ times the
unit's score. If some I − W_g is not positive definite there is no jackknife.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._covariance.clusters import SIGNS, ClusterTotals, over_cluster_grams
from robust_xp._covariance.influence import enlarged, unit_root
from robust_xp._covariance.last_pass import FinalFit, Sums
from robust_xp._estimators.settings import Plan
from robust_xp._maths.linalg import apply, congruence
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem


class Jackknife(NamedTuple):
    covariance: Array  # (B, p, p): of z's coefficients, for a scale of one
    exists: Array  # (B,)


def _least_curvature(like: Array) -> float:
    """Of what is left without a unit. Less is rounding, and the step is then undefined."""
    return backend_of(like).eps(like) ** 0.5


def _without_each_row(
    plan: Plan, problem: Problem, root: Array, fit: FinalFit, stage: int
) -> tuple[Array, Array]:
    """The jackknife's sum of squared steps, and how many steps are undefined."""

    def sums(design: Design) -> tuple[Array, Array]:
        xp, z = design.backend.xp, root @ design.z
        _, u, terms = fit.terms(design, stage)
        rest = 1 - enlarged(plan, design, terms.slope) * xp.sum(z * z, axis=1, keepdims=True)
        regular = rest > _least_curvature(rest)
        step = xp.where(regular, terms.weight * u / xp.where(regular, rest, 1.0), 0.0)
        squares = Design(z, design.y).gram(design.counted(step * enlarged(plan, design, step)))
        return squares[:, 0, ...], design.total(xp.astype(~regular, rest.dtype))[:, 0]

    squares, failures = problem.rows.reduce(sums)
    return (1 - 1 / problem.total_count)[:, None, None] * squares, failures


def _without_each_cluster(
    plan: Plan,
    problem: Problem,
    root: Array,
    slopes: Callable[[Design], Array],
    ways: tuple[ClusterTotals, ...],
    stage: int,
) -> tuple[Array, Array]:
    """As `_without_each_row`."""
    bk = problem.backend
    xp = bk.xp
    p = root.shape[-1]
    eye = bk.eye(p, root)
    total = 0.0
    failures = 0.0
    for way, (sign, bound, own) in enumerate(zip(SIGNS, plan.groupings, ways, strict=False)):
        scores = xp.matrix_transpose(root @ own.scores[stage][:, :p, :])

        def without_each(grams: Array, numbers: Array, scores: Array = scores) -> tuple:
            rest = eye - grams
            inverted = bk.linalg.inverse_root(bk.autodiff.stop_gradient(rest))
            regular = xp.max(xp.abs(inverted), axis=(-2, -1)) < _least_curvature(rest) ** -0.5
            last = scores.shape[1] - 1
            score = xp.take(scores, xp.minimum(numbers, last), axis=1)
            score = xp.where((regular & (numbers <= last))[..., None], score, 0.0)
            if bk.autodiff.differentiates(
                rest
            ):  # A derivative must not pass through a failed factor.
                inverted = bk.linalg.inverse_root(xp.where(regular[..., None, None], rest, eye))
            inverted = xp.where(regular[..., None, None], inverted, 0.0)
            moves = apply(xp.matrix_transpose(inverted), apply(inverted, score))
            return xp.matrix_transpose(moves) @ moves, xp.sum(
                xp.astype(~regular, moves.dtype), axis=-1
            )

        squares, failed = over_cluster_grams(problem, way, bound, root, slopes, without_each)
        total = total + (sign * (own.count - 1) / own.count)[:, None, None] * squares
        failures = failures + failed
    return total, failures


def jackknife(plan: Plan, problem: Problem, fit: FinalFit, sums: Sums, stage: int) -> Jackknife:
    bk = problem.backend
    xp = bk.xp
    aliased = problem.basis.aliased
    curvature = sums.stages[stage].curvature[:, 0, ...]
    definite = xp.all(
        xp.isfinite(unit_root(bk.autodiff.stop_gradient(curvature), aliased)), axis=(-2, -1)
    )
    eye = bk.eye(curvature.shape[-1], curvature)
    root = unit_root(xp.where(definite[:, None, None], curvature, eye), aliased)
    if plan.groupings:
        slopes = functools.partial(fit.slopes, stage=stage)
        squares, failures = _without_each_cluster(plan, problem, root, slopes, sums.ways, stage)
    else:
        squares, failures = _without_each_row(plan, problem, root, fit, stage)
    return Jackknife(
        covariance=congruence(xp.matrix_transpose(root), squares), exists=definite & (failures == 0)
    )
