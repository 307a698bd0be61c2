"""The bootstrap of a fit with `by`, put together from those of its packs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from robust_xp._backends import LibraryArray, to_host
from robust_xp._bootstrap.draws import Draws
from robust_xp._bootstrap.influence import Moments
from robust_xp._bootstrap.replicates import Replicates
from robust_xp._bootstrap.resamples import GivenResamples, Resamples, refuse_too_many
from robust_xp._bootstrap.spread import Spread
from robust_xp._bootstrap.studentizing import Errors
from robust_xp._groups.groups import Groups


class PackResamples(NamedTuple):
    resamples: Resamples
    members: np.ndarray  # As a pack has them
    rows: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupResamples(Resamples):
    packs: tuple[PackResamples, ...]
    n: int | None
    """The rows of the table; None for one group, whose counts are of its own rows."""

    def counts(self, numbers: Any) -> LibraryArray:
        """(T, n): each group draws from its own rows."""
        refuse_too_many(len(numbers) * (self.n or 0))
        found = []
        for pack in self.packs:
            own = to_host(pack.resamples.counts(numbers))
            own = np.broadcast_to(own, (len(pack.rows), *own.shape[-2:]))
            found.append(own.swapaxes(0, 1)[:, pack.rows >= 0])
        if self.n is None:
            return found[0]
        whole = np.zeros((len(numbers), self.n), np.result_type(*found))
        for pack, own in zip(self.packs, found, strict=True):
            whole[:, pack.rows[pack.rows >= 0]] = own
        return whole

    def member(self, place: tuple[int, ...]) -> Resamples | None:
        for pack in self.packs:
            for at in np.flatnonzero(pack.members == place[0]):
                own = pack.resamples.member((int(at),))
                assert own is not None
                alone = PackResamples(
                    resamples=own, members=pack.members[[at]], rows=pack.rows[[at]]
                )
                return GroupResamples(packs=(alone,), n=None)
        return None

    def joined(self, others: Sequence[Any], order: Any) -> Resamples | None:
        if not isinstance(self.packs[0].resamples, GivenResamples):
            return self
        if not all(isinstance(own, GroupResamples) for own in others):
            return None
        packs = []
        for first, *later in zip(self.packs, *(own.packs for own in others), strict=True):
            whole = first.resamples.joined([own.resamples for own in later], order)
            packs.append(first._replace(resamples=whole))
        return replace(self, packs=tuple(packs))


def pack_counts(counts: LibraryArray, rows: np.ndarray) -> LibraryArray:
    """(B, T, m), from the table's (T, n)."""
    return np.where(rows >= 0, to_host(counts)[:, rows], 0).swapaxes(0, 1)


def group_draws(groups: Groups, parts: list[Draws]) -> Draws:
    def together(field: str, *axes: int, blank: float | None = None) -> Any:
        return groups.by_member([attrgetter(field)(own) for own in parts], axes, blank)

    def spread(field: str, axis: int) -> Spread:
        return Spread(
            size=together(f"{field}.size", axis),
            directions=together(f"{field}.directions", axis, axis + 1, blank=0.0),
            working=together(f"{field}.working", axis, axis + 1, blank=0.0),
        )

    errors = None
    if parts[0].errors is not None:
        errors = Errors(
            of_fit=spread("errors.of_fit", 1), of_replicates=spread("errors.of_replicates", 2)
        )
    return Draws(
        replicates=Replicates(
            coef=together("replicates.coef", 2),
            scale=together("replicates.scale"),
            converged=together("replicates.converged"),
        ),
        estimate=together("estimate", 1),
        aliased=together("aliased", 1, blank=True),
        acceleration=together("acceleration", 1, blank=0.0),
        errors=errors,
        moments=Moments(
            spread=spread("moments.spread", 1),
            skewness=together("moments.skewness", 1, blank=0.0),
            cubes=together("moments.cubes", 1, 2, 3, blank=0.0),
        ),
        origin=together("origin"),
    )


def own_columns(draws: Draws) -> np.ndarray:
    """The positions of the coefficients that one group has. Those that it lacks are blank."""
    blank = np.isnan(to_host(draws.estimate))
    return np.flatnonzero(~(to_host(draws.aliased) & blank) | blank.all())


def with_columns(draws: Draws, columns: np.ndarray) -> Draws:
    def cut(values: Any) -> Any:
        return None if values is None else values[..., columns]

    def spread(own: Spread) -> Spread:
        directions = None if own.directions is None else own.directions[..., columns, :]
        return own._replace(size=cut(own.size), directions=directions)

    errors, moments = draws.errors, draws.moments
    if errors is not None:
        errors = Errors(of_fit=spread(errors.of_fit), of_replicates=spread(errors.of_replicates))
    if moments is not None:
        moments = moments._replace(spread=spread(moments.spread), skewness=cut(moments.skewness))
    return draws._replace(
        replicates=draws.replicates._replace(coef=cut(draws.replicates.coef)),
        estimate=cut(draws.estimate),
        aliased=cut(draws.aliased),
        acceleration=cut(draws.acceleration),
        errors=errors,
        moments=moments,
    )
