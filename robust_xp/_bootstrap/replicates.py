"""Draw the bootstrap's replicates, for one block of rows at a time.

No resampled data set is ever formed. A replicate is a function of the seed and its own number:

- a count for each row, under the pairs, cluster and block schemes;
- a random sign for each residual, under the wild scheme;
- a residual drawn from another row, under the residual scheme.

The *units* that are drawn are rows, or clusters if there are any.

Shapes: B fits of a batch, T replicates, p coefficients, U units, m rows of a block.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._bootstrap.residuals import Donors, drawn_residuals
from robust_xp._bootstrap.schemes import Scheme, exact_counts, poisson_block_counts, poisson_counts
from robust_xp._bootstrap.strata import Strata, stratified_counts
from robust_xp._maths import random
from robust_xp._maths.linalg import diagonal_matrix, ridged
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem


class Replicates(NamedTuple):
    coef: Array  # (B, T, p)
    scale: Array  # (B, T)
    converged: Array  # (B, T)


class Draw(NamedTuple):
    """T replicates of a block of rows. Exactly one field is given, as (B or 1, T, m)."""

    counts: Array | None = None
    signs: Array | None = None  # Of the residuals
    residuals: Array | None = None

    def applied(self, design: Design, coef: Array) -> Design:
        """The block as the replicates see it, where residuals are those from `coef`."""
        if self.counts is not None:
            return replace(design, counts=self.counts)
        fitted = design.fitted(coef)
        if self.residuals is not None:
            return replace(design, y=fitted + self.residuals)
        assert self.signs is not None
        return replace(design, y=fitted + self.signs * (design.y - fitted))


class _StratifiedDraw(NamedTuple):
    first_replicate: Array  # (1,): its number
    counts: Array  # (B, T, U), for that replicate and the following ones


@dataclass(frozen=True, eq=False)
class Resampler:
    scheme: Scheme
    key: Array
    n: int
    """The number of all rows."""
    cumulative_copies: Array | None = None
    """(B, U): the running total of the units' copies; None if each unit is in use once."""
    donors: Donors | None = None
    strata: Strata | None = None
    stratified: _StratifiedDraw | None = None
    """Set by `ready_for`."""
    own_blocks: Array | None = None
    """(B, 1, 1): the rows in a moving block, where the fits differ in that."""

    @property
    def block(self) -> Array | None:
        """(B or 1, 1, 1): the rows in a moving block."""
        if self.own_blocks is not None or self.scheme.block is None:
            return self.own_blocks
        bk = backend_of(self.key)
        return bk.full((1, 1, 1), self.scheme.block, self.key, bk.index_dtype)

    def _words(self, replicates: Array) -> Array:
        """(T, 1): the random word of each of these numbered replicates."""
        return random.words_of(self.key, random.Stream.REPLICATE, replicates)[:, None]

    def ready_for(self, replicates: Array, like: Array) -> "Resampler":
        """With any stratified draw made. That is of all units at once, so the blocks share it."""
        if self.strata is None:
            return self
        counts = stratified_counts(self.strata, self._words(replicates), like)
        drawn = _StratifiedDraw(first_replicate=replicates[:1], counts=counts)
        return replace(self, stratified=drawn)

    def places(self, design: Design) -> Array:
        """(m,): the position of each row's unit among all units."""
        if self.scheme.clusters is not None:
            assert design.codes is not None
            return design.codes
        return backend_of(self.key).arange(design.y.shape[-1], self.key) + design.start

    def _unit_counts(self, replicates: Array, words: Array, like: Array) -> Array:
        """(B, T, U): how often each unit is drawn with replacement."""
        if self.stratified is None:
            return exact_counts(self.scheme, self.cumulative_copies, self.block, words, like)
        counts = self.stratified.counts
        if counts.shape[1] <= replicates.shape[0]:
            return counts
        wanted = replicates - self.stratified.first_replicate
        return namespace_of(self.key).take(counts, wanted, axis=1)

    def draw(self, design: Design, replicates: Array) -> Draw:
        """For the replicates with these (T,) numbers."""
        xp = namespace_of(self.key)
        scheme = self.scheme
        words = self._words(replicates)
        place = self.places(design)
        if scheme.name == "wild":
            top_bit = xp.astype(random.bits(words, place) >> 30, design.y.dtype)
            return Draw(signs=(2 * top_bit - 1)[None, ...])
        if self.donors is not None:
            return Draw(residuals=drawn_residuals(self.donors, words, place))
        if scheme.draws is None and (block := self.block) is not None:
            return Draw(counts=poisson_block_counts(scheme, design, block, words, self.n))
        if scheme.draws is None:
            return Draw(counts=poisson_counts(scheme, design, words, place))

        counts = self._unit_counts(replicates, words, design.y)
        if scheme.clusters is not None or place.shape[0] < self.n:
            counts = xp.take(counts, place, axis=-1)
        if scheme.counted and scheme.clusters is None:
            # The copies of a row were drawn one by one, so its own count is in the draw already.
            return Draw(counts=xp.where(design.counted(design.ones()) > 0, counts, 0.0))
        return Draw(counts=design.counted(counts))

    @property
    def width(self) -> int:
        """How many temporary elements one replicate's draw takes, beside those of a block."""
        return 1 if self.strata is not None else self.scheme.draws or 1


def inverse_if_regular(gram: Array, problem: Problem) -> tuple[Array, Array]:
    """Invert (B, T, p, p) weighted Gram matrices, and tell those that determine every coefficient.

    One does not when, say, none of a dummy's rows was drawn.
    """
    bk = problem.backend
    xp = bk.xp
    eps = bk.eps(gram)
    n = problem.total_count[:, None, None, None]
    floor = diagonal_matrix(xp.astype(problem.basis.aliased, gram.dtype) + eps**0.9, gram)
    root = bk.linalg.inverse_root(ridged(gram / n, floor[:, None, ...]))
    inverted = xp.matrix_transpose(root) @ root
    # The columns are whitened, so that the inverse of a regular gram/n is not far from I.
    return inverted / n, xp.max(xp.linalg.diagonal(inverted), axis=-1) < eps**-0.5
