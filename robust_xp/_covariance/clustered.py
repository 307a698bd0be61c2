"""The clustered covariance: the sandwich of the sums of each cluster's scores.

Two ways of clustering add the meats of both, and subtract that of their crossing. With
`small_sample`, each meat is multiplied by CR1's G/(G − 1)·(n − 1)/(n − p).

Shapes: B fits of a batch, p coefficients, q entries of a score, G clusters, m rows of a block.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of, to_host
from robust_xp._backends.trees import tree_map
from robust_xp._covariance.clusters import SIGNS, by_cluster
from robust_xp._covariance.covariance import CovarianceEstimate, CovarianceTask, Described
from robust_xp._covariance.final_fit import FinalFit
from robust_xp._covariance.sandwich import Sandwich, Scores
from robust_xp._covariance.totals import LastPass
from robust_xp._maths.linalg import diagonal_matrix
from robust_xp._preparation.design import Design


class ClusterSums(NamedTuple):
    """For one way of clustering."""

    size: Array  # (B, G): the rows in use
    scores: Array  # (B, q, G)
    size_times_copies: Array | None = None  # (B, G), in a resample

    @property
    def copies(self) -> Array:
        """(B, G): how often each is there. One that a resample has twice counts as two clusters."""
        xp = namespace_of(self.size)
        if self.size_times_copies is None:
            return xp.astype(self.size > 0, self.size.dtype)
        return self.size_times_copies / xp.where(self.size > 0, self.size, 1.0)

    @property
    def n_clusters(self) -> Array:
        """(B,): those with rows in use."""
        return namespace_of(self.size).sum(self.copies, axis=-1)

    @property
    def scores_to_square(self) -> Array:
        """(B, q, G): their outer products add up to those of all the copies."""
        if self.size_times_copies is None:
            return self.scores
        xp, copies = namespace_of(self.size), self.copies
        return self.scores / xp.sqrt(xp.where(copies > 0, copies, 1.0))[:, None, :]


@fused
def _with_counts(
    found: CovarianceEstimate, ways: tuple[ClusterSums, ...], fit: FinalFit
) -> CovarianceEstimate:
    bk = backend_of(fit.n)
    xp = bk.xp
    if len(ways) == 1:
        return found._replace(checks=found.checks._replace(clusters=ways[0].n_clusters))
    by_way = xp.stack([way.n_clusters for way in ways[:2]], axis=-1)
    # Few clusters leave eigenvalues of zero, which rounding may take just below it.
    matrix = found.matrices[:, -1, ...]
    floor = bk.eps(matrix) ** 0.5 * xp.abs(xp.linalg.diagonal(matrix))
    raised = matrix + diagonal_matrix(xp.where(fit.basis.aliased, 1.0, floor), matrix)
    checks = found.checks._replace(
        clusters=xp.min(by_way, axis=-1),
        clusters_by_way=by_way,
        indefinite=~bk.linalg.is_definite(raised) & ~fit.stages[-1].exact[:, 0],
    )
    return found._replace(checks=checks)


@dataclass(frozen=True, kw_only=True)
class Clustered(Sandwich):
    name = "cluster"
    takes_groups = True
    needs_groups: ClassVar[bool] = True
    needs_many_clusters: ClassVar[bool] = True

    @property
    def has_cr1_factor(self) -> bool:
        return self.small_sample

    def meat_sums(self, design: Design, scores: Scores, fit: FinalFit) -> tuple[ClusterSums, ...]:
        xp, counts = design.backend.xp, design.counted(design.ones())
        values = tree_map(design.counted, scores).of_rows(design)
        copies, end = [] if design.copies is None else [counts * design.copies], values.shape[1] + 1
        values = xp.concat([counts, values, *copies], axis=1)
        return tuple(
            ClusterSums(
                size=sums[:, 0, :],
                scores=sums[:, 1:end, :],
                size_times_copies=sums[:, end, :] if copies else None,
            )
            for sums in by_cluster(self.groupings, design, values)
        )

    def meat(self, fit: FinalFit, sums: tuple[ClusterSums, ...]) -> Array:
        xp = namespace_of(fit.n)
        total = xp.zeros_like(fit.n[..., None])
        for sign, way in zip(SIGNS, sums, strict=False):
            scores = way.scores_to_square
            meat = scores @ xp.matrix_transpose(scores)
            if self.has_cr1_factor:
                G, for_rows = way.n_clusters, ((fit.n - 1) / (fit.n - fit.p))[:, 0]
                meat = meat * (for_rows * G / xp.maximum(G - 1, 1.0))[:, None, None]
            total = total + sign * meat
        return total

    def estimate(self, task: CovarianceTask, last: LastPass) -> CovarianceEstimate:
        found = super().estimate(task, last)
        return _with_counts(found, last.sums[-1].meat, task.fit) if self.groupings else found

    def label(self, fit: Described) -> str:
        kind = "clustered (CR1)" if self.has_cr1_factor else "clustered"
        return f"{kind}, {self.cluster_words(fit)}"

    def cluster_words(self, fit: Described) -> str:
        by_way = fit.checks.clusters_by_way
        counts = to_host(fit.checks.clusters if by_way is None else by_way)
        most = counts.reshape(-1, 1 if by_way is None else 2).max(axis=0)
        return f"{' by '.join(f'{count:,.0f}' for count in most)} clusters"
