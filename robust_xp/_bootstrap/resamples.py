"""The resamples of a finished bootstrap, as counts of the rows.

Those that were drawn are not kept: they are drawn again from the seed.
Shapes: ... the axes of a batch, T replicates, n rows, U units.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from robust_xp._backends import Array, backend_of
from robust_xp._backends.trees import tree_map
from robust_xp._bootstrap.parts import in_order
from robust_xp._bootstrap.replicates import Resampler
from robust_xp._bootstrap.schemes import Scheme
from robust_xp._maths import random
from robust_xp._maths.linalg import swap_leading
from robust_xp._preparation.design import Design
from robust_xp._results.members import at_place
from robust_xp._rows.batches import flattened, unflattened
from robust_xp._rows.source import HeldBlocks

MOST_COUNTS = 2**28


def refuse_too_many(count: int) -> None:
    if count > MOST_COUNTS:
        raise ValueError(
            f"these would be {count:,} counts, more than the limit of {MOST_COUNTS:,}; take those "
            "of fewer replicates at a time, by replicates=range(), or of one member"
        )


class Resamples:
    def counts(self, numbers: Any) -> Array:
        """(T, n) if all members have the same, or else (..., T, n). `numbers` are on the host."""
        raise NotImplementedError

    def member(self, place: tuple[int, ...]) -> "Resamples | None":
        raise NotImplementedError

    def joined(self, others: Sequence[Any], order: Any) -> "Resamples | None":
        """With those of the other parts of a run, which are None where they were lost."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class GivenResamples(Resamples):
    given: Array  # (T, n) or (..., T, n)

    def counts(self, numbers: Any) -> Array:
        return self.given

    def member(self, place: tuple[int, ...]) -> Resamples:
        return self if self.given.ndim == 2 else replace(self, given=at_place(self.given, place))

    def joined(self, others: Sequence[Any], order: Any) -> Resamples | None:
        if not all(isinstance(own, GivenResamples) for own in others):
            return None
        parts = [self.given, *(own.given for own in others)]
        batch = max((part.shape[:-2] for part in parts), key=len)
        parts = [backend_of(own).xp.broadcast_to(own, (*batch, *own.shape[-2:])) for own in parts]
        return replace(self, given=in_order(parts, order, len(batch)))


@dataclass(frozen=True, eq=False, kw_only=True)
class DrawnResamples(Resamples):
    scheme: Scheme
    key: Array  # The two words of the seed
    n: int
    copies: Array | None  # (..., n): the observations that each row is; None if always one
    members: Array | None  # (...): their numbers, if each draws its own
    clusters: Array | None  # (n,)
    strata: Array | None  # (U,)

    def counts(self, numbers: Any) -> Array:
        bk, key = backend_of(self.key), self.key
        xp, batch = bk.xp, () if self.copies is None else tuple(self.copies.shape[:-1])
        batch = batch if self.members is None else tuple(self.members.shape)
        members = math.prod(batch)
        refuse_too_many(members * len(numbers) * self.n)

        copies, own_numbers = tree_map(
            lambda own: flattened(own, batch, shared=False), (self.copies, self.members)
        )
        ones = bk.full((members, 1, self.n), 1.0, key, bk.memory.default_float(key))
        counts = ones if copies is None else xp.astype(copies[:, None, :], ones.dtype)
        design = Design(columns=ones, y=ones, counts=counts, codes=self.clusters)
        resampler = Resampler(
            scheme=self.scheme,
            key=random.streams(key),
            n=self.n,
            numbers=bk.asarray(numbers, key, bk.index_dtype),
            members=own_numbers,
        ).prepared(HeldBlocks([design], self.n, bk), xp.sum(counts, axis=(1, 2)), self.strata)

        def of_chunk(positions: Array) -> Array:
            drawn = resampler.ready_for(positions, ones).draw(design, positions).counts
            return swap_leading(xp.astype(drawn, bk.index_dtype))

        size = max(16 * bk.chunk_elements(key) // (members * max(self.n, resampler.width)), 1)
        found = bk.map_chunks(of_chunk, bk.arange(len(numbers), key), size)
        return unflattened(swap_leading(found), batch)

    def member(self, place: tuple[int, ...]) -> Resamples:
        copies, members = at_place((self.copies, self.members), place)
        return replace(self, copies=copies, members=members)

    def joined(self, others: Sequence[Any], order: Any) -> Resamples:
        return self
