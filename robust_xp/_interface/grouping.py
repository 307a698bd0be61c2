"""`by`: fit each of a table's groups as it would be fitted alone.

1. Make each group's design: its rows of the whole table's columns where those are what it would
   have alone, and else a design of its own.
2. Fit the groups as a few batches (`packing.py`).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._backends.host import matching, settled_seed, sorted_codes
from robust_xp._common.labels import GROUP_KEYS, WEIGHTS, Labels
from robust_xp._common.status import NoFit, no_fit_error
from robust_xp._formula.absorbed import crossed
from robust_xp._formula.design import EvaluatedFormula
from robust_xp._formula.encoding import Encoding
from robust_xp._formula.factors import evaluate
from robust_xp._formula.row_wise import is_row_wise
from robust_xp._formula.variables import with_variables
from robust_xp._groups.cautions import no_fit
from robust_xp._groups.groups import Groups
from robust_xp._interface.fit import Fit
from robust_xp._interface.packing import Member, Packer
from robust_xp._interface.reading import Reading, refuse_bad_options
from robust_xp._rows.arguments import numeric
from robust_xp._tables.table import Table, Use


def learns_from_rows(encoding: Encoding, table: Table) -> bool:
    """Whether a part of the table would have other columns, as with scale(x). Lags aside."""
    response = encoding.model.response
    if encoding.model.absorbed or encoding.not_row_wise or any(encoding.states.values()):
        return True
    whole = evaluate(response, table, {}, np.ones(table.n_rows, dtype=bool), Use.VALUES)
    return not is_row_wise(response, table, {}, whole)


def _lacking_levels(labels: Labels, codes: np.ndarray, count: int, used: np.ndarray) -> np.ndarray:
    """For each group, whether some level of a category is not among its rows in use."""
    lacking = np.zeros(count, dtype=bool)
    for factor in labels.factors:
        size = len(factor.levels)
        cells = np.unique((codes * size + factor.codes)[used & (factor.codes >= 0)])
        lacking |= np.bincount(cells // size, minlength=count) < size
    return lacking


def labels_of_table(reading: Reading, whole: EvaluatedFormula, alike: bool) -> tuple[Labels, bool]:
    """And whether parts of the table can take their rows of its columns, if those are `alike`.

    The columns have no names if the table's levels make too many for one model.
    """
    try:
        labels = whole.columns(np.arange(0)).labels
    except NoFit:
        labels = whole.labels((), [])
    if alike and (labels.columns or not reading.model.terms):
        return with_variables(labels, reading.table, reading.usable), True
    return labels, False


def _with_table_columns(
    reading: Reading, whole: EvaluatedFormula, groups: dict[int, np.ndarray]
) -> list[Member]:
    """Their columns are made in one go."""
    if not groups:
        return []
    X, labels = whole.columns(np.concatenate(list(groups.values())))
    y = reading.response(whole)
    members, start = [], 0
    for number, rows in groups.items():
        own = slice(start, start + len(rows))
        start += len(rows)
        rounding = None if labels.rounding is None else labels.rounding[own]
        members.append(
            Member(number=number, rows=rows, X=X[own], y=y[rows], rounding=rounding, labels=None)
        )
    return members


def own_member(
    reading: Reading,
    number: int,
    rows: np.ndarray,
    shareable: bool,
    context: np.ndarray | None = None,
) -> Member | None:
    """With the design that it would have alone. Lags reach into the `context`, which has its rows.

    None if it is to take its rows of the whole table's columns after all, if those are `shareable`.
    """
    context, places = (rows, None) if context is None else (context, np.searchsorted(context, rows))
    usable = reading.usable[context] & (places is None or np.isin(context, rows))
    try:
        own = reading.learnt(context, usable)
        X, labels = own.columns(places)
    except ValueError as error:
        # A matrix of contrasts fits only all the levels. What the group lacks is then aliased.
        if shareable and not isinstance(error, NoFit):
            return None
        raise
    labels, y = with_variables(labels, own.table, usable), reading.response(own, context)
    if places is not None:
        labels, y = labels.of_rows(places), y[places]
    own_labels = replace(labels, rounding=None, rows=None)
    return Member(number=number, rows=rows, X=X, y=y, rounding=labels.rounding, labels=own_labels)


def _members(
    reading: Reading,
    whole: EvaluatedFormula,
    groups: list[np.ndarray],
    lacking: np.ndarray,
    shareable: bool,
) -> tuple[list[Member], dict[int, ValueError]]:
    """With the design that each group would have alone; and why some have none."""
    members, shared = [], {}
    failures: dict[int, ValueError] = {}
    for number, rows in enumerate(groups):
        try:
            needs_own = not shareable or lacking[number]
            member = own_member(reading, number, rows, shareable) if needs_own else None
        except ValueError as error:
            failures[number] = error
            continue
        if member is None:
            shared[number] = rows
        else:
            members.append(member)
    members += _with_table_columns(reading, whole, shared)
    return sorted(members, key=lambda member: member.number), failures


def _per_row_weights(options: dict[str, Any]) -> dict[str, Any]:
    found = {key: value for key, value in options.items() if not (key in WEIGHTS and value is None)}
    for key in WEIGHTS:
        if key in found:
            found[key] = numeric(key, found[key])
            if found[key].ndim != 1:
                raise ValueError(f"with by or window, {key} must be one value for each row")
    return found


def refuse_options_by_group(options: dict[str, Any]) -> None:
    start = options.get("start", 0)
    if np.ndim(options.get("scale", 0)) or np.ndim(getattr(start, "coef", start)) > 1:
        raise ValueError("with by or window, scale and start are the same for all groups")


def computed_keys(reading: Reading) -> tuple[str, ...]:
    """Those of `by` that have the name of a column of the table, but not its labels."""

    def differs(name: str, labels: Any) -> bool:
        given_codes, given_levels = sorted_codes(labels)
        column_codes, column_levels = sorted_codes(reading.table.column(name, Use.LABELS))
        # The appended −1 keeps a missing label missing.
        recoded = np.append(matching(column_levels, given_levels), -1)[given_codes]
        return not np.array_equal(recoded, column_codes)

    keys = reading.by or {}
    return tuple(name for name in keys if reading.table.find(name) and differs(name, keys[name]))


def _offsets(whole: Labels, members: list[Member], n: int) -> np.ndarray | None:
    own = [(m.rows, m.labels.offset) for m in members if m.labels and m.labels.offset is not None]
    if not own:
        return whole.offset
    offset = np.zeros(n) if whole.offset is None else whole.offset.copy()
    for rows, values in own:
        offset[rows] = values
    return offset


def dropped_rows(whole: EvaluatedFormula, options: dict[str, Any]) -> np.ndarray:
    """Flags those that have a missing value and no weight of zero."""
    weighted = np.all([options[key] != 0 for key in WEIGHTS if key in options], axis=0)
    return weighted & ~whole.complete


def group_codes(reading: Reading) -> tuple[np.ndarray, pd.Index]:
    keys = reading.by or {}
    return crossed(list(keys), list(keys.values()))


def rows_of_groups(codes: np.ndarray, count: int) -> list[np.ndarray]:
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.searchsorted(codes[order], np.arange(count)))[1:]


def with_group_codes(reading: Reading) -> tuple[Reading, np.ndarray, pd.Index | None]:
    """The reading as its groups share it, and `group_codes`. Without `by` there is one group."""
    options = _per_row_weights(reading.options)
    if "seed" in options:  # Once, so that all the groups have the same.
        options["seed"] = settled_seed(options["seed"])
    reading = replace(reading, table=reading.table.cached(), options=options)
    if reading.by is None:
        return reading, np.zeros(reading.table.n_rows, dtype=np.int64), None
    codes, index = group_codes(reading)
    if not len(index) and (reading.drops or not len(codes)):
        raise no_fit_error("no rows", f"no row has a label in {' and '.join(reading.by)}")
    if (codes < 0).any() and not reading.drops:
        raise ValueError(
            f"by has a missing label, first on {reading.table.where(int(np.argmax(codes < 0)))}; "
            'give every row a group, or pass missing="drop"'
        )
    return replace(reading, usable=reading.usable & (codes >= 0)), codes, index


def refuse_bad_request(reading: Reading, estimator: Callable[..., Fit]) -> None:
    refuse_options_by_group(reading.options)
    ways = dict(zip(GROUP_KEYS, reading.options["groups"] or (), strict=False))
    refuse_bad_options(reading.model, reading.options | ways, estimator)


def fit_groups(reading: Reading, estimator: Callable[..., Fit]) -> Groups:
    refuse_bad_request(reading, estimator)
    groups, errors = _fitted_groups(reading, estimator)
    if not groups.packs:
        raise errors[0]
    return groups


def fit_any_groups(reading: Reading, estimator: Callable[..., Fit]) -> Groups:
    """For a part of a table, of whose groups none need have a fit."""
    return _fitted_groups(reading, estimator)[0]


def _fitted_groups(
    reading: Reading, estimator: Callable[..., Fit]
) -> tuple[Groups, list[ValueError]]:
    reading, codes, index = with_group_codes(reading)
    assert index is not None
    whole, count = reading.learnt(), len(index)
    alike = not (reading.model.shifts or learns_from_rows(whole.encoding, reading.table))
    labels, shareable = labels_of_table(reading, whole, alike)
    lacking = _lacking_levels(labels, codes, count, whole.complete)
    members, failures = _members(reading, whole, rows_of_groups(codes, count), lacking, shareable)
    packer = Packer(labels, reading.options, estimator)
    packs = packer.packs(members)
    failures |= packer.failures

    cautions = labels.cautions * alike + reading.series_cautions(whole, codes)
    offset = _offsets(labels, members, len(codes))
    dropped = codes[(codes >= 0) & dropped_rows(whole, reading.options)]
    found = Groups(
        packs=tuple(packs),
        index=index,
        codes=codes,
        labels=replace(labels, offset=offset, absorb=None, cautions=cautions),
        failures={number: no_fit(error) for number, error in failures.items()},
        weighted="weights" in reading.options,
        dropped=np.bincount(dropped, minlength=count),
        computed_keys=computed_keys(reading),
    )
    return found, list(failures.values())
