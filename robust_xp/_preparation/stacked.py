"""The T resamples of each of B fits, seen as one batch of B·T fits.

So whatever is written for the final fits of a batch, such as a covariance, serves replicates too.
The resamples of a fit still share its X, and one product serves them all.
"""

from dataclasses import dataclass
from typing import Any

from robust_xp._backends import Array, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._rows.source import RowSource


def as_members(values: Array, members: int, stack: int) -> Array:
    """(B·T, 1, ...), from (B or 1, T or 1, ...)."""
    xp, own = namespace_of(values), values.shape[2:]
    return xp.reshape(xp.broadcast_to(values, (members, stack, *own)), (members * stack, 1, *own))


def repeated(tree: Any, stack: int) -> Any:
    """Each (B, ...) array as (B·T, ...)."""

    def leaf(values: Array) -> Array:
        return as_members(values[:, None, ...], values.shape[0], stack)[:, 0, ...]

    return tree_map(leaf, tree)


@dataclass(eq=False, kw_only=True)
class StackedDesign(Design):
    """Its `columns` are (B, p, m), and all else has B·T members."""

    stack: int

    @classmethod
    def of(cls, resampled: Design, stack: int, copies: Array | None) -> "StackedDesign":
        """From a whitened block whose counts or y are (B, T, m)."""
        members = resampled.z.shape[0]

        def stacked(values: Array | None) -> Any:
            return None if values is None else as_members(values, members, stack)

        return cls(
            stack=stack,
            columns=resampled.z,
            pair_products=resampled.pair_products,
            codes=resampled.codes,
            y=stacked(resampled.y),
            counts=stacked(resampled.counts),
            copies=stacked(copies),
            sqrt_weights=stacked(resampled.sqrt_weights),
            leverage_factor=stacked(resampled.leverage_factor),
        )

    @property
    def z(self) -> Array:
        return repeated(self.columns, self.stack)

    @property
    def _shared(self) -> Design:
        return Design(columns=self.columns, y=self.y, pair_products=self.pair_products)

    def _by_fit(self, values: Array) -> Array:
        return namespace_of(values).reshape(values, (self.columns.shape[0], -1, values.shape[-1]))

    def _by_resample(self, values: Array) -> Array:
        return namespace_of(values).reshape(values, (self.y.shape[0], -1, *values.shape[2:]))

    def fitted(self, coef: Array) -> Array:
        return self._by_resample(self._shared.fitted(self._by_fit(coef)))

    def project(self, values: Array) -> Array:
        return self._by_resample(self._shared.project(self._by_fit(values)))

    def gram(self, weights: Array) -> Array:
        return self._by_resample(self._shared.gram(self._by_fit(weights)))

    def squared_lengths(self, root: Array) -> Array:
        if self.pair_products is None:
            return super().squared_lengths(root)
        bk, p = self.backend, root.shape[-1]
        xp, (left, right, _) = bk.xp, bk.products.triangle(p, root)
        form = (xp.matrix_transpose(root) @ root) * (2 - bk.eye(p, root))
        upper = xp.take(xp.reshape(form, (-1, 1, p * p)), left * p + right, axis=-1)
        return self._by_resample(self._by_fit(upper) @ xp.matrix_transpose(self.pair_products))

    def plain_gram(self) -> Array:
        return self.gram(self.counted(self.ones()))


class StackedProblem(Problem):
    def __init__(self, problem: Problem, rows: RowSource, stack: int) -> None:
        """`rows` has a `StackedDesign` for each block of the `problem`."""
        self.source, self.layout, self.backend = problem.source, problem.layout, problem.backend
        self.sample_is_whole, self.raw, self.rows = problem.sample_is_whole, False, rows
        self.basis, self.rank, self.rounding = repeated(
            (problem.basis, problem.rank, problem.rounding), stack
        )
        self.total_count = rows.reduce(lambda design: design.total(design.ones()))[:, 0]
        self.residual_df = self.total_count - self.rank
