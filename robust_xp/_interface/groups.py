"""The record of a fit by groups: its stacks, and how their results come together."""

import functools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from robust_xp._backends import to_host
from robust_xp._backends.trees import tree_map
from robust_xp._common.labels import Labels, named
from robust_xp._common.status import Status, collecting, warn
from robust_xp._inference.cautions import cautions_of
from robust_xp._inference.result import Result
from robust_xp._interface.refusals import refuse_bad_values, refuse_failure

_NO_FIT = "no fit"
_AMONG = re.compile(r" in ([\d,]+) of [\d,]+ fits")


class Pack(NamedTuple):
    """Groups that were fitted as one batch."""

    fit: Result
    members: np.ndarray  # (B,): their numbers
    rows: np.ndarray  # (B, m): each row's place in the table, or −1 for padding
    labels: tuple[Labels | None, ...]  # Of each one's own design, if it has one


def _kind(caution: str) -> str:
    """What cautions that differ only in figures and names have in common."""
    heading, _, rest = _AMONG.sub("", caution).partition(": ")
    return re.sub(
        r"[-\d.,]+|s\b|\(.*?\)", "", rest.partition(" ")[0] if heading == _NO_FIT else heading
    )


@dataclass(frozen=True, eq=False)
class Groups:
    packs: tuple[Pack, ...]
    index: Any
    """The groups' labels, in sorted order."""
    codes: np.ndarray
    """Each row's group, or −1."""
    labels: Labels
    """Of the design of the whole table."""
    failures: tuple[tuple[int, str], ...]
    """The groups that are in no pack, and why."""
    weighted: bool
    """Whether the user gave precisions; padding has them too."""

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        first = self.packs[0].fit
        constant = first.names[: first.intercept]
        own = (name for pack in self.packs for name in pack.fit.names)
        return tuple(dict.fromkeys([*constant, *(self.labels.columns or ()), *own]))

    def columns(self, pack: Pack) -> list[int]:
        return [self.names.index(name) for name in pack.fit.names]

    def gathered(self, values: list[Any], blank: Any = np.nan, axes: tuple[int, ...] = ()) -> Any:
        """One array from each pack's (B, ...) values, whose `axes` are those of coefficients."""
        if values[0] is None:
            return None
        values = [to_host(own) for own in values]
        shape = [len(self.names) if j in axes else n for j, n in enumerate(values[0].shape)]
        whole = np.full((len(self.index), *shape[1:]), blank, np.result_type(*values))
        for pack, own in zip(self.packs, values, strict=True):
            places: list[Any] = [
                self.columns(pack) if j in axes else range(n) for j, n in enumerate(shape)
            ]
            whole[np.ix_(pack.members, *places[1:])] = own
        return whole

    def in_table_order(self, values: list[Any], blank: Any = np.nan) -> Any:
        values = [to_host(own) for own in values]
        whole = np.full(len(self.codes), blank, np.result_type(*values))
        for pack, own in zip(self.packs, values, strict=True):
            whole[pack.rows[pack.rows >= 0]] = own[pack.rows >= 0]
        return whole

    def over_packs(self, work: Callable[[Pack], Any]) -> list[Any]:
        """What each gives. They warn once for all, and count among all the groups."""
        with collecting() as cautions:
            found = [work(pack) for pack in self.packs]
        for kind in dict.fromkeys(map(_kind, cautions)):
            alike = [text for text in cautions if _kind(text) == kind]
            count = sum(int(n.replace(",", "")) for text in alike for n in _AMONG.findall(text))
            warn(_AMONG.sub(f" in {count:,} of {len(self.index):,} fits", alike[0]))
        return found

    def alone(self, pack: Pack, at: int) -> Result:
        """One member as a single fit, though with its padding."""
        fit, rows = pack.fit, pack.rows[at][pack.rows[at] >= 0]
        if (labels := pack.labels[at]) is None:
            factors = tuple(f._replace(codes=f.codes[rows]) for f in self.labels.factors)
            labels = replace(self.labels, factors=factors, cautions=())
        row_labels = rows if self.labels.rows is None else self.labels.rows[rows]
        labels = replace(labels, rows=row_labels, absorbed=fit.labels.absorbed, absorb=None)
        outcome, data, given = tree_map(
            lambda a: a[min(at, a.shape[0] - 1), ...], (fit.outcome, fit.data, fit.given)
        )
        data = data if self.weighted else data._replace(weights=None)
        return replace(
            fit, record=replace(fit.record, labels=labels), outcome=outcome, data=data, given=given
        )

    def _own_cautions(self, pack: Pack, at: int) -> Iterator[str]:
        fit = self.alone(pack, at)
        if int(to_host(fit.stage.status)) == Status.INVALID:
            try:
                refuse_bad_values(fit.plan, fit.data, fit.labels, fit.outcome.survey)
                refuse_failure(fit.outcome)
            except ValueError as error:
                yield f"{_NO_FIT}: {error}."
            return
        yield from (text for text in cautions_of(fit) if text not in self.labels.cautions)
        bases = {factor.name: factor.levels[0] for factor in self.labels.factors}
        for name, levels, *_ in fit.labels.factors:
            if name in bases and levels[0] != bases[name]:
                yield (
                    f"the base level of {name} is absent: its coefficients are then differences "
                    f"from {levels[0]} and not from {bases[name]}. Choose a base that all have."
                )

    def _found(self) -> Iterator[tuple[int, str]]:
        yield from ((number, f"{_NO_FIT}: {reason}.") for number, reason in self.failures)
        for pack in self.packs:
            notable = to_host(pack.fit.outcome.notable)
            for at, number in enumerate(pack.members):
                if notable[at] or pack.labels[at] is not None:
                    yield from ((number, text) for text in self._own_cautions(pack, at))

    @functools.cached_property
    def cautions(self) -> tuple[str, ...]:
        """Each kind once, in the words of its first group, and with the groups that have it."""
        kinds: dict[str, tuple[str, list[int]]] = {}
        for number, text in sorted(self._found(), key=lambda found: found[0]):
            kinds.setdefault(_kind(text), (text, []))[1].append(number)
        found = list(self.labels.cautions)
        if lost := int((self.codes < 0).sum()):
            found.append(
                f"{lost:,} row{'s' * (lost > 1)} without a group left out; give them a label."
            )
        for text, numbers in kinds.values():
            labels = self.index[list(dict.fromkeys(numbers))]
            where = f"in {len(labels):,} of {len(self.index):,} groups ({named(map(str, labels))})"
            found.append(f"{where}{', as in the first' * (len(labels) > 1)}: {text}")
        return tuple(found)
