"""What the methods of making replicates share."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._bootstrap.residuals import Donors, drawn_residuals
from robust_xp._bootstrap.schemes import Scheme, exact_counts, poisson_counts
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
    """What T replicates make of a block of rows: one of these, each (B or 1, T, m)."""

    counts: Array | None = None
    signs: Array | None = None  # Of the residuals
    residuals: Array | None = None

    def applied(self, design: Design, coef: Array) -> Design:
        """The block as the replicates see it, where residuals are those from `coef`."""
        if self.counts is not None:
            return replace(design, counts=self.counts)
        fitted = design.fitted(coef)
        residuals = self.residuals if self.signs is None else self.signs * (design.y - fitted)
        return replace(design, y=fitted + residuals)


@dataclass(frozen=True, eq=False)
class Resampler:
    scheme: Scheme
    key: Array
    n: int
    units: Array | None = None
    """(B, U): the running total of the copies in use, for an exact resample of some of them."""
    donors: Donors | None = None
    strata: Strata | None = None
    stratified: tuple[Array, Array] | None = None
    """The number of a replicate, and the (B, T, U) counts of those from it on."""
    own_blocks: Array | None = None
    """See `block_lengths`."""

    @property
    def block(self) -> Array | None:
        """(B or 1, 1, 1): the rows in a moving block."""
        if self.own_blocks is not None or self.scheme.block is None:
            return self.own_blocks
        bk = backend_of(self.key)
        return bk.full((1, 1, 1), self.scheme.block, self.key, bk.index_dtype)

    def _words(self, replicates: Array) -> Array:
        return random.words_of(self.key, random.Stream.REPLICATE, replicates)[:, None]

    def ready_for(self, replicates: Array, like: Array) -> "Resampler":
        """A stratified draw is of all the rows however many, so it is made once for all blocks."""
        if self.strata is None:
            return self
        counts = stratified_counts(self.strata, self._words(replicates), like)
        return replace(self, stratified=(replicates[:1], counts))

    def places(self, design: Design) -> Array:
        """Of each row's unit among all units."""
        if self.scheme.clusters is not None:
            return design.codes
        return backend_of(self.key).arange(design.y.shape[-1], self.key) + design.start

    def draw(self, design: Design, replicates: Array) -> Draw:
        xp, scheme = namespace_of(self.key), self.scheme
        words, place = self._words(replicates), self.places(design)
        if scheme.name == "wild":
            coin = xp.astype(random.bits(words, place) >> 30, design.y.dtype)
            return Draw(signs=(2 * coin - 1)[None, ...])
        if self.donors is not None:
            return Draw(residuals=drawn_residuals(self.donors, words, place))
        if scheme.draws is None:
            return Draw(poisson_counts(scheme, design, self.block, words, place, self.n))
        if self.stratified is None:
            counts = exact_counts(scheme, self.units, self.block, words, design.y)
        else:
            first, counts = self.stratified
            if counts.shape[1] > replicates.shape[0]:
                counts = xp.take(counts, replicates - first, axis=1)
        if scheme.clusters is not None or place.shape[0] < self.n:
            counts = xp.take(counts, place, axis=-1)
        if scheme.counted and scheme.clusters is None:
            return Draw(xp.where(design.counted(design.ones()) > 0, counts, 0.0))
        return Draw(design.counted(counts))

    @property
    def width(self) -> int:
        """The elements that one replicate's draw takes, beside those of a block."""
        return 1 if self.strata is not None else self.scheme.draws or 1


def inverse_if_regular(gram: Array, problem: Problem) -> tuple[Array, Array]:
    """Invert (B, T, p, p) weighted Gram matrices, and tell those that determine every coefficient.

    One does not when, say, none of a dummy's rows was drawn.
    """
    bk = problem.backend
    xp = bk.xp
    basis = problem.basis
    eps, n = bk.eps(gram), problem.total_count[:, None, None, None]
    floor = diagonal_matrix(xp.astype(basis.aliased, gram.dtype) + eps**0.9, gram)
    root = bk.linalg.inverse_root(ridged(gram / n, floor[:, None, ...]))
    inverted = xp.matrix_transpose(root) @ root
    return inverted / n, xp.max(xp.linalg.diagonal(inverted), axis=-1) < eps**-0.5
