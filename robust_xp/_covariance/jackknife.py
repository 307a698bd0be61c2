"""The jackknife: leave out each *unit*, a cluster or else a row, and take one Newton step.

1. Go over to coordinates in which the curvature W = Σψ′(u)·zz′ is the identity.
2. Without unit g, whose part of W is W_g, the step is d = (I − W_g)⁻¹ times the unit's score.
3. The covariance is (G − 1)/G · Σdd′, over the G units.

If some I − W_g is not positive definite there is no jackknife, and the CR1 sandwich is used.

Shapes: B fits of a batch, p coefficients.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of, to_host
from robust_xp._covariance.clustered import Clustered, ClusterSums
from robust_xp._covariance.clusters import SIGNS, over_cluster_grams
from robust_xp._covariance.covariance import CovarianceEstimate, CovarianceTask, Described
from robust_xp._covariance.final_fit import FinalFit
from robust_xp._covariance.influence import unit_root
from robust_xp._covariance.sandwich import Sandwich, SandwichSums, Scores
from robust_xp._covariance.totals import LastPass, Totals
from robust_xp._maths.linalg import apply, congruence
from robust_xp._preparation.design import Design


class _Steps(NamedTuple):
    products: Array  # (B, p, p): Σdd′
    n_undefined: Array  # (B,)


class _Jackknifed(NamedTuple):
    matrix: Array  # (B, p, p)
    exists: Array  # (B,)
    sandwich: SandwichSums  # For where it does not


def _least_curvature(like: Array) -> float:
    """Of what is left without a unit. Less is rounding, and the step is then undefined."""
    return backend_of(like).eps(like) ** 0.5


def root_without_each(grams: Array) -> tuple[Array, Array]:
    """From (B, C, p, p) W_g, the T with T′T = (I − W_g)⁻¹; and (B, C) whether that is defined."""
    bk = backend_of(grams)
    xp = bk.xp
    eye = bk.eye(grams.shape[-1], grams)
    rest = eye - grams
    root = bk.linalg.inverse_root(bk.autodiff.stop_gradient(rest))
    defined = xp.max(xp.abs(root), axis=(-2, -1)) < _least_curvature(rest) ** -0.5
    if bk.autodiff.differentiates(rest):  # A derivative must not pass through a failed factor.
        root = bk.linalg.inverse_root(xp.where(defined[..., None, None], rest, eye))
    return xp.where(defined[..., None, None], root, 0.0), defined


def curvature_without_each(design: Design, root: Array, slope: Array) -> tuple[Array, Array]:
    """(B, 1, m): the share of W that is left along each row, without it; and whether any is."""
    rest = 1 - slope * design.squared_lengths(root)
    return rest, rest > _least_curvature(rest)


def _cluster_steps(scores: Array, grams: Array, numbers: Array) -> _Steps:
    """For the clusters of those `numbers`, from their W_g and the (B, G, p) scores of all."""
    xp, last = namespace_of(scores), scores.shape[1] - 1
    root, defined = root_without_each(grams)
    score = xp.take(scores, xp.minimum(numbers, last), axis=1)
    score = xp.where((defined & (numbers <= last))[..., None], score, 0.0)
    steps = apply(xp.matrix_transpose(root), apply(root, score))
    return _Steps(
        products=xp.matrix_transpose(steps) @ steps,
        n_undefined=xp.sum(xp.astype(~defined, steps.dtype), axis=-1),
    )


@dataclass(frozen=True, kw_only=True)
class Jackknife(Clustered):
    name = "jackknife"
    needs_groups = False
    needs_many_clusters = False
    corrects_for_leverage = True

    @property
    def has_cr1_factor(self) -> bool:
        return True

    def meat_sums(self, design: Design, scores: Scores, fit: FinalFit) -> Any:
        return (Clustered if self.groupings else Sandwich).meat_sums(self, design, scores, fit)

    def meat(self, fit: FinalFit, sums: Any) -> Array:
        if self.groupings:
            return super().meat(fit, sums)
        return sums * (fit.n / (fit.n - fit.p))[..., None]  # CR1 with a cluster for each row

    def _without_each_row(self, task: CovarianceTask, stage: int, root: Array) -> _Steps:
        fit, units = task.fit, self.units(task.fit)

        def of_block(design: Design) -> _Steps:
            xp, design, terms = design.backend.xp, design.whitened(), fit.terms(design, stage)
            rest, defined = curvature_without_each(design, root, units.of_one(design, terms.slope))
            length = xp.where(defined, terms.psi / xp.where(defined, rest, 1.0), 0.0)
            squared_length = design.counted(length * units.of_one(design, length))
            return _Steps(
                products=design.gram(squared_length)[:, 0, ...],
                n_undefined=design.total(xp.astype(~defined, rest.dtype))[:, 0],
            )

        found = task.problem.rows.reduce(of_block)
        return found._replace(
            products=(1 - 1 / fit.n)[..., None] * congruence(root, found.products)
        )

    def _without_each_cluster(
        self, task: CovarianceTask, stage: int, root: Array, ways: tuple[ClusterSums, ...]
    ) -> _Steps:
        xp, fit, p = namespace_of(root), task.fit, root.shape[-1]
        products, n_undefined = xp.zeros_like(root), xp.zeros_like(root[:, 0, 0])
        for way, (sign, bound, sums) in enumerate(zip(SIGNS, self.groupings, ways, strict=False)):
            found = over_cluster_grams(
                task.problem,
                lambda design: design.over_copies(fit.terms(design, stage).slope),
                functools.partial(
                    _cluster_steps, xp.matrix_transpose(root @ sums.scores_to_square[:, :p, :])
                ),
                way=way,
                bound=bound,
                root=root,
            )
            G = sums.n_clusters
            products = products + (sign * (G - 1) / G)[:, None, None] * found.products
            n_undefined = n_undefined + found.n_undefined
        return _Steps(products=products, n_undefined=n_undefined)

    def _jackknifed(self, task: CovarianceTask, stage: int, sums: SandwichSums) -> _Jackknifed:
        bk, aliased, W = task.problem.backend, task.fit.basis.aliased, sums.curvature
        xp = bk.xp
        exists = xp.all(
            xp.isfinite(unit_root(bk.autodiff.stop_gradient(W), aliased)), axis=(-2, -1)
        )
        root = unit_root(xp.where(exists[:, None, None], W, bk.eye(W.shape[-1], W)), aliased)
        if self.groupings:
            steps = self._without_each_cluster(task, stage, root, sums.meat)
        else:
            steps = self._without_each_row(task, stage, root)
        exists = exists & (steps.n_undefined == 0)
        if task.lone_directions is not None:  # The trace of a projection counts its directions.
            exists = exists & (xp.sum(xp.linalg.diagonal(task.lone_directions), axis=(1, 2)) < 0.5)
        matrix = congruence(xp.matrix_transpose(root), steps.products)
        return _Jackknifed(matrix=matrix, exists=exists, sandwich=sums)

    def completed_sums(self, task: CovarianceTask, sums: SandwichSums) -> _Jackknifed:
        return self._jackknifed(task, -1, sums)

    def estimate_with_inverse(self, task: CovarianceTask, last: LastPass) -> CovarianceEstimate:
        stages = tuple(self._jackknifed(task, stage, sums) for stage, sums in enumerate(last.sums))
        uncorrected = task.has_errors & ~stages[-1].exists
        return CovarianceEstimate(
            matrices=self.matrices(task.fit, last._replace(sums=stages)),
            checks=self.leverage_checks(task, last.check_sums, uncorrected=uncorrected),
            jackknifed=tuple(stage.exists for stage in stages),
        )

    def matrix(self, fit: FinalFit, stage: int, totals: Totals, sums: Any) -> Array:
        sandwich = super().matrix(fit, stage, totals, sums.sandwich)
        return namespace_of(sandwich).where(sums.exists[:, None, None], sums.matrix, sandwich)

    def degrees_of_freedom(self, n: Array, p: Array) -> Array:
        return n - 1

    def label(self, fit: Described) -> str:
        exists = to_host(fit.jackknifed).any()
        if not self.groupings:
            return "jackknife of rows" if exists else "sandwich (HC1)"
        return f"cluster jackknife, {self.cluster_words(fit)}" if exists else super().label(fit)
