"""Draw the bootstrap's replicates, for one block of rows at a time.

No resampled data set is ever formed. A replicate is a function of the seed and its own number:

- a count for each row, under the pairs, cluster and block schemes;
- a random sign for each residual, under the wild scheme;
- a residual drawn from another row, under the residual scheme.

The *units* that are drawn are rows, or clusters if there are any. A run may be a part of a longer
one, so a replicate has a *position* in the run as well as its number.

Shapes: B fits of a batch, T replicates, p coefficients, U units, m rows of a block.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._bootstrap.residuals import Donors, drawn_residuals
from robust_xp._bootstrap.schemes import (
    Scheme,
    block_lengths,
    copies_of,
    exact_counts,
    poisson_block_counts,
    poisson_counts,
)
from robust_xp._bootstrap.strata import Strata, strata_of, stratified_counts
from robust_xp._maths import random
from robust_xp._maths.linalg import diagonal_matrix, ridged
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._rows.source import RowSource


class Replicates(NamedTuple):
    coef: Array  # (B, T, p)
    scale: Array  # (B, T)
    converged: Array  # (B, T)
    first_coef: Array | None = None  # (B, T, p): a refit's first stage, on the way to its errors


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


def _with_own_counts(design: Design, counts: Array, *, has_copies: bool) -> Draw:
    """If the draw `has_copies` of a row counted one by one, its own count is in it already."""
    if has_copies:
        return Draw(counts=design.backend.xp.where(design.counted(design.ones()) > 0, counts, 0.0))
    return Draw(counts=design.counted(counts))


class _StratifiedDraw(NamedTuple):
    first_replicate: Array  # (1,): its position
    counts: Array  # (B, T, U), for that replicate and the following ones


def replicate_words(key: Array, numbers: Array, members: Array | None) -> Array:
    """(B or 1, T, 1) random words. With the (B,) numbers of `members`, each has its own."""
    words = random.words_of(key, random.Stream.REPLICATE, numbers)[None, :, None]
    return words if members is None else random.own_words(words, members)


def row_positions(design: Design) -> Array:
    """(m,): those of a block's rows among all the rows."""
    return design.backend.arange(design.y.shape[-1], design.y) + design.start


def random_signs(bits: Array, like: Array) -> Array:
    return 2 * namespace_of(bits).astype(bits >> 30, like.dtype) - 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Resampler:
    scheme: Scheme
    key: Array
    n: int
    """The number of all rows."""
    numbers: Array
    """(T,): those of all the replicates of the run."""
    members: Array | None = None
    """(B,): the numbers of the fits, if each draws its own resamples."""
    given: Array | None = None
    """(B or 1, T, n): the user's counts, in the place of any draw."""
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
        numbers = namespace_of(self.key).take(self.numbers, replicates)
        return replicate_words(self.key, numbers, self.members)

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
        return row_positions(design)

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
        """For the replicates at these (T,) positions."""
        xp = namespace_of(self.key)
        scheme = self.scheme
        if self.given is not None:
            counts = xp.take(self.given, replicates, axis=1)
            counts = xp.take(counts, row_positions(design), axis=-1)
            return _with_own_counts(design, counts, has_copies=scheme.counted)
        words = self._words(replicates)
        place = self.places(design)
        if scheme.name == "wild":
            return Draw(signs=random_signs(random.bits(words, place), design.y))
        if self.donors is not None:
            return Draw(residuals=drawn_residuals(self.donors, words, place))
        if scheme.draws is None and (block := self.block) is not None:
            return Draw(counts=poisson_block_counts(scheme, design, block, words, self.n))
        if scheme.draws is None:
            return Draw(counts=poisson_counts(scheme, design, words, place))

        counts = self._unit_counts(replicates, words, design.y)
        if scheme.clusters is not None or place.shape[0] < self.n:
            counts = xp.take(counts, place, axis=-1)
        one_by_one = scheme.counted and scheme.clusters is None
        return _with_own_counts(design, counts, has_copies=one_by_one)

    @property
    def is_common(self) -> bool:
        """Whether one draw serves all members."""
        has_own = self.members is not None or (self.given is not None and self.given.shape[0] > 1)
        return self.scheme.complete and not has_own

    @property
    def width(self) -> int:
        """How many temporary elements one replicate's draw takes, beside those of a block."""
        if self.given is not None:
            return self.n
        return 1 if self.strata is not None else self.scheme.draws or 1

    def prepared(self, rows: RowSource, total_count: Array, strata: Array | None) -> "Resampler":
        """With what the scheme must know of these rows, unless it draws their residuals."""
        scheme = self.scheme
        plain = replace(self, own_blocks=block_lengths(scheme, total_count))
        if scheme.draws is None or (scheme.complete and strata is None):
            return plain
        copies = copies_of(scheme, rows)
        if strata is None or scheme.strata is None:
            totals = namespace_of(copies).cumulative_sum(copies, axis=-1)
            return replace(plain, cumulative_copies=totals)
        copies = copies[:1, :] if scheme.complete else copies
        return replace(plain, strata=strata_of(copies, strata, scheme.strata, scheme.draws))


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
