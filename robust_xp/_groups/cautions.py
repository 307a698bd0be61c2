"""The cautions and notes of a fit by groups: each once, with the groups that have it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from robust_xp._backends import to_host
from robust_xp._cautions.kind import Kind
from robust_xp._cautions.table import (
    CAUTIONS,
    NOTES,
    flagged_kinds,
    with_findings_on_host,
    worded,
)
from robust_xp._common.cautions import Caution
from robust_xp._common.labels import Labels, label_text, named
from robust_xp._common.status import Status
from robust_xp._common.table_lock import TABLE_LOCK
from robust_xp._groups.groups import Groups, Pack
from robust_xp._options.refusals import refuse_bad_values, refuse_failure

_MOST_SUBJECTS = 4
"""A kind is worded for so many sets of columns. Groups with yet others are named together."""


class _Shared(NamedTuple):
    """Groups with the same kind of caution about the same subject."""

    numbers: list[int]
    caution: Caution  # In the words of the first of them


def no_fit(reason: ValueError) -> Caution:
    cause = getattr(reason, "cause", None) or str(reason)
    return Caution(f"no fit: {reason}.", "no fit", (cause,))


def _from_table(kinds: tuple[Kind, ...], groups: Groups, pack: Pack) -> Iterator[_Shared]:
    """Only the first of the members that have the same flags is put into words."""
    for kind, flags in flagged_kinds(kinds, with_findings_on_host(pack.fit)):
        places = np.flatnonzero(flags.any(axis=-1))
        patterns = np.unique(flags[places], axis=0, return_inverse=True)[1].ravel()
        order = np.argsort(patterns, kind="stable")
        for alike in np.split(places[order], np.flatnonzero(np.diff(patterns[order])) + 1):
            for caution in worded((kind,), groups.alone(pack, alike[0])):
                yield _Shared(numbers=pack.members[alike].tolist(), caution=caution)


def _not_nested(groups: Groups) -> set[str]:
    """The categories with a level in several groups, whose coefficients may thus be compared."""
    if groups.overlap:
        return {factor.name for factor in groups.labels.factors}
    found = set()
    for factor in groups.labels.factors:
        rows, size = (groups.codes >= 0) & (factor.codes >= 0), len(factor.levels)
        if len(np.unique(groups.codes[rows] * size + factor.codes[rows])) > size:
            found.add(factor.name)
    return found


def _absent_levels(whole: Labels, own: Labels, compared: set[str]) -> Iterator[Caution]:
    """Where a group's coefficients have the names of the other groups', but another meaning."""
    usual = {factor.name: factor for factor in whole.factors if factor.name in compared}
    for factor in own.factors:
        name, levels = factor.name, factor.levels
        if name not in usual or len(levels) == len(usual[name].levels):
            continue
        if (place := usual[name].base) is None:
            words = (
                f"a level of {name} is absent: its contrasts then compare the other levels alone, "
                "so they and the constant differ in meaning from those of the other fits. "
                "Treatment contrasts with a base that all have keep theirs."
            )
        elif (first := levels[factor.base]) != (wanted := usual[name].levels[place]):
            words = (
                f"the base level of {name} is absent: its coefficients are then differences "
                f"from {first} and not from {wanted}. Choose a base that all have."
            )
        else:
            continue
        # With a column for each level there are no contrasts.
        if len(factor.columns) != len(levels):
            yield Caution(words, "absent level", (name,))


def _of_one_group(
    groups: Groups, pack: Pack, at: int, valid: bool, compared: set[str]
) -> Iterator[Caution]:
    """Why it has no fit; or what was doubtful in making its own columns."""
    if not valid:
        fit = groups.alone(pack, at)
        try:
            refuse_bad_values(fit.plan, fit.data, fit.labels, fit.outcome.survey)
            refuse_failure(fit.outcome)
        except ValueError as error:
            yield no_fit(error)
    elif (own := pack.labels[at]) is not None:
        shared = {(caution.kind, caution.subject) for caution in groups.labels.cautions}
        yield from (c for c in own.cautions if (c.kind, c.subject) not in shared)
        yield from _absent_levels(groups.labels, own, compared)


def _found(groups: Groups) -> Iterator[_Shared]:
    for number, reason in groups.failures.items():
        yield _Shared(numbers=[number], caution=reason)
    compared = _not_nested(groups)
    for pack in groups.packs:
        valid = to_host(pack.fit.stage.status) != Status.INVALID
        for at, number in enumerate(pack.members.tolist()):
            own = _of_one_group(groups, pack, at, valid[at], compared)
            yield from (_Shared(numbers=[number], caution=caution) for caution in own)
        yield from _from_table(CAUTIONS, groups, pack)


def _each_once(groups: Groups, found: Iterator[_Shared]) -> list[Caution]:
    """One caution for each kind and subject, which names its groups."""
    merged: dict[tuple[str, tuple[str, ...] | None], _Shared] = {}
    subjects: dict[str, int] = {}
    for shared in sorted(found, key=lambda shared: shared.numbers[0]):
        caution = shared.caution
        subject: tuple[str, ...] | None = caution.subject
        if (caution.kind, subject) not in merged:
            subjects[caution.kind] = subjects.get(caution.kind, 0) + 1
            subject = subject if subjects[caution.kind] <= _MOST_SUBJECTS else None
        alike = merged.setdefault((caution.kind, subject), _Shared(numbers=[], caution=caution))
        alike.numbers.extend(shared.numbers)
    cautions = []
    for (kind, subject), shared in merged.items():
        with TABLE_LOCK:
            labels = list(groups.index[sorted(set(shared.numbers))])
        where = f"in {len(labels):,} of {len(groups.index):,} {groups.noun}s"
        where += f" ({named(map(label_text if groups.overlap else str, labels))})"
        if len(labels) > 1:
            where += ", each in its own way" * (subject is None) + ", as in the first"
        cautions.append(Caution(f"{where}: {shared.caution}", kind, subject or ()))
    return cautions


def group_cautions(groups: Groups) -> tuple[Caution, ...]:
    if "cautions" not in groups.cache:  # They take a loop over all the groups.
        groups.cache["cautions"] = _all_cautions(groups)
    return groups.cache["cautions"]


def _all_cautions(groups: Groups) -> tuple[Caution, ...]:
    found = list(groups.labels.cautions)
    if lost := int((groups.codes < 0).sum()):
        words = f"{lost:,} row{'s' * (lost > 1)} without a group left out; give them a label."
        found.append(Caution(words, "rows without a group"))
    return (*found, *_each_once(groups, _found(groups)))


def group_notes(groups: Groups) -> list[Caution]:
    found = (shared for pack in groups.packs for shared in _from_table(NOTES, groups, pack))
    return _each_once(groups, found)
