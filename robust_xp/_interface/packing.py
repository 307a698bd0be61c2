"""`by`: fit a table's groups as a few batches, each of groups with about as many rows.

1. Make each group's design: its rows of the whole table's columns where those are what it would
   have alone, and else a design of its own.
2. Sort the groups into packs that have the same columns, clusters and search, and a similar length.
3. Pad each pack's groups to one length with rows of weight zero, and fit the pack as a batch.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robust_xp._backends.host import matching, settled_seed, sorted_codes
from robust_xp._common.cautions import withholding
from robust_xp._common.labels import GROUP_KEYS, WEIGHTS, Labelled, Labels
from robust_xp._common.status import NoFit, no_fit_error
from robust_xp._estimators.lts import LTSEstimator
from robust_xp._formula.absorbed import crossed
from robust_xp._formula.design import EvaluatedFormula
from robust_xp._formula.encoding import Encoding
from robust_xp._formula.factors import evaluate
from robust_xp._formula.row_wise import is_row_wise
from robust_xp._formula.variables import with_variables
from robust_xp._groups.cautions import no_fit
from robust_xp._groups.groups import Groups, Pack
from robust_xp._interface.fit import Fit
from robust_xp._interface.reading import Reading, refuse_bad_options
from robust_xp._preparation.sampling import sample_size
from robust_xp._rows.arguments import numeric
from robust_xp._search.settings import efforts
from robust_xp._tables.table import Table, Use

_MOST_PADDING = 1.5
"""The longest member of a pack has at most so many times the rows of the shortest."""


class _Member(NamedTuple):
    number: int
    rows: np.ndarray
    X: np.ndarray
    y: np.ndarray
    rounding: np.ndarray | None
    labels: Labels | None
    """Those of its own design; None where it has the columns of the whole table."""


def _is_alike_in_all_groups(encoding: Encoding, table: Table) -> bool:
    """Whether each row's columns depend on that row alone, unlike scale(x) or lag(x)."""
    model, response = encoding.model, encoding.model.response
    shifts = any(expression.shifts for expression in model.expressions.values())
    if model.absorbed or shifts or encoding.not_row_wise or any(encoding.states.values()):
        return False
    whole = evaluate(response, table, {}, np.ones(table.n_rows, dtype=bool), Use.VALUES)
    return is_row_wise(response, table, {}, whole)


def _lacking_levels(labels: Labels, codes: np.ndarray, count: int, used: np.ndarray) -> np.ndarray:
    """For each group, whether some level of a category is not among its rows in use."""
    lacking = np.zeros(count, dtype=bool)
    for factor in labels.factors:
        size = len(factor.levels)
        cells = np.unique((codes * size + factor.codes)[used & (factor.codes >= 0)])
        lacking |= np.bincount(cells // size, minlength=count) < size
    return lacking


def _labels_of_table(whole: EvaluatedFormula) -> Labels:
    """Without names for the columns, if the table's levels make too many for one model."""
    try:
        return whole.columns(np.arange(0)).labels
    except NoFit:
        return whole.labels((), [])


def _with_table_columns(
    reading: Reading, whole: EvaluatedFormula, groups: dict[int, np.ndarray]
) -> list[_Member]:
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
            _Member(number=number, rows=rows, X=X[own], y=y[rows], rounding=rounding, labels=None)
        )
    return members


def _members(
    reading: Reading,
    whole: EvaluatedFormula,
    groups: list[np.ndarray],
    lacking: np.ndarray,
    shareable: bool,
) -> tuple[list[_Member], dict[int, ValueError]]:
    """With the design that each group would have alone; and why some have none.

    `shareable` is whether a group can take its rows of the whole table's columns.
    """
    members, shared = [], {}
    failures: dict[int, ValueError] = {}
    for number, rows in enumerate(groups):
        if shareable and not lacking[number]:
            shared[number] = rows
            continue
        try:
            own = reading.learnt(rows)
            X, labels = own.columns()
        except NoFit as error:
            failures[number] = error
        except ValueError as error:
            # A matrix of contrasts fits only all the levels. What the group lacks is then aliased.
            if shareable:
                shared[number] = rows
            else:
                failures[number] = error
        else:
            labels = with_variables(labels, own.table, reading.usable[rows])
            member = _Member(
                number=number,
                rows=rows,
                X=X,
                y=reading.response(own, rows),
                rounding=labels.rounding,
                labels=replace(labels, rounding=None, rows=None),
            )
            members.append(member)
    members += _with_table_columns(reading, whole, shared)
    return sorted(members, key=lambda member: member.number), failures


def _pack_key(member: _Member, shared: Labels, options: dict[str, Any]) -> Hashable:
    """What the members of a pack have in common, so that each is fitted as it would be alone."""
    labels = member.labels or shared
    if labels.absorb:
        return member.number
    n, k = member.X.shape
    p = k + options["intercept"]
    # Longer data are searched on a sample, which padding would change.
    length = int(math.log(n, _MOST_PADDING)) if n <= sample_size(p) else -n
    clusters = tuple(way.tobytes() for way in _clusters(member, options) or ())
    return labels.columns, length, efforts(n, p), clusters


def _clusters(member: _Member, options: dict[str, Any]) -> tuple[np.ndarray, ...] | None:
    ways = options.get("groups") or ()
    return tuple(pd.factorize(np.asarray(way)[member.rows])[0] for way in ways) or None


def _fit_pack(
    members: list[_Member], shared: Labels, options: dict[str, Any], estimator: Callable[..., Fit]
) -> Pack:
    first = members[0]
    sizes = np.array([len(member.rows) for member in members])
    length = sizes.max()
    if not options.get("groups") and not shared.absorb:
        # With as many rows as any method needs, too few in use are a status, and no error.
        length = max(length, int(LTSEstimator.least_rows(first.X.shape[1] + 1)))
    is_data = np.arange(length) < sizes[:, None]

    def padded(parts: list[np.ndarray], blank: float = 0) -> np.ndarray:
        values = np.concatenate(parts)
        stack = np.full((*is_data.shape, *values.shape[1:]), blank, values.dtype)
        stack[is_data] = values
        return stack

    rows = padded([member.rows for member in members], -1)
    own = {key: np.where(is_data, options[key][rows], 0) for key in WEIGHTS if key in options}
    if not is_data.all():
        own.setdefault("weights", is_data.astype(first.X.dtype))
    labels = first.labels or shared
    labels = Labels(
        columns=labels.columns, response=labels.response, encode=labels.encode, absorb=labels.absorb
    )
    if any(member.rounding is not None for member in members):
        errors = [
            np.zeros(m.X.shape, np.float32) if m.rounding is None else m.rounding for m in members
        ]
        labels = replace(labels, rounding=padded(errors))
    X = Labelled(values=padded([member.X for member in members]), labels=labels)
    y = padded([member.y for member in members])
    fit = estimator(X, y, **(options | own | {"groups": _clusters(first, options)}))
    return Pack(
        fit=fit._result,
        members=np.array([member.number for member in members]),
        rows=rows,
        labels=tuple(member.labels for member in members),
    )


def _per_row_weights(options: dict[str, Any]) -> dict[str, Any]:
    found = {key: value for key, value in options.items() if not (key in WEIGHTS and value is None)}
    for key in WEIGHTS:
        if key in found:
            found[key] = numeric(key, found[key])
            if found[key].ndim != 1:
                raise ValueError(f"with by, {key} must be one value for each row")
    return found


def refuse_options_by_group(options: dict[str, Any]) -> None:
    start = options.get("start", 0)
    if np.ndim(options.get("scale", 0)) or np.ndim(getattr(start, "coef", start)) > 1:
        raise ValueError("with by, scale and start are the same for all groups")


def _computed_keys(reading: Reading) -> tuple[str, ...]:
    """Those of `by` that have the name of a column of the table, but not its labels."""

    def differs(name: str, labels: Any) -> bool:
        given_codes, given_levels = sorted_codes(labels)
        column_codes, column_levels = sorted_codes(reading.table.column(name, Use.LABELS))
        # The appended −1 keeps a missing label missing.
        recoded = np.append(matching(column_levels, given_levels), -1)[given_codes]
        return not np.array_equal(recoded, column_codes)

    keys = reading.by or {}
    return tuple(name for name in keys if reading.table.find(name) and differs(name, keys[name]))


def _offsets(whole: Labels, members: list[_Member], n: int) -> np.ndarray | None:
    own = [(m.rows, m.labels.offset) for m in members if m.labels and m.labels.offset is not None]
    if not own:
        return whole.offset
    offset = np.zeros(n) if whole.offset is None else whole.offset.copy()
    for rows, values in own:
        offset[rows] = values
    return offset


def _dropped(
    whole: EvaluatedFormula, options: dict[str, Any], codes: np.ndarray, count: int
) -> np.ndarray:
    """For each group, the rows that have a missing value and no weight of zero."""
    weighted = np.all([options[key] != 0 for key in WEIGHTS if key in options], axis=0)
    return np.bincount(codes[(codes >= 0) & weighted & ~whole.complete], minlength=count)


def group_codes(reading: Reading) -> tuple[np.ndarray, pd.Index]:
    keys = reading.by or {}
    return crossed(list(keys), list(keys.values()))


def fit_groups(reading: Reading, estimator: Callable[..., Fit]) -> Groups:
    refuse_options_by_group(reading.options)
    ways = dict(zip(GROUP_KEYS, reading.options["groups"] or (), strict=False))
    refuse_bad_options(reading.model, reading.options | ways, estimator)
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
    options = _per_row_weights(reading.options)
    if "seed" in options:  # Once, so that all the groups have the same.
        options["seed"] = settled_seed(options["seed"])
    codes, index = group_codes(reading)
    if not len(index) and (reading.drops or not len(codes)):
        raise no_fit_error("no rows", f"no row has a label in {' and '.join(reading.by or {})}")
    if (codes < 0).any() and not reading.drops:
        raise ValueError(
            f"by has a missing label, first on {reading.table.where(int(np.argmax(codes < 0)))}; "
            'give every row a group, or pass missing="drop"'
        )
    reading = replace(reading, table=reading.table.cached(), usable=reading.usable & (codes >= 0))
    whole = reading.learnt()
    order = np.argsort(codes, kind="stable")
    groups = np.split(order, np.searchsorted(codes[order], np.arange(len(index))))[1:]
    labels = _labels_of_table(whole)
    alike = _is_alike_in_all_groups(whole.encoding, reading.table)
    lacking = _lacking_levels(labels, codes, len(index), whole.complete)
    shareable = alike and (bool(labels.columns) or not reading.model.terms)
    if shareable:
        labels = with_variables(labels, reading.table, reading.usable)
    members, failures = _members(reading, whole, groups, lacking, shareable)
    by_key = defaultdict(list)
    for member in members:
        by_key[_pack_key(member, labels, options)].append(member)

    packs = []
    for together in by_key.values():
        try:
            with withholding():  # The cautions are given by group.
                packs.append(_fit_pack(together, labels, options, estimator))
        except ValueError as error:
            failures |= dict.fromkeys((member.number for member in together), error)
    cautions = labels.cautions * alike + reading.series_cautions(whole, codes)
    offset = _offsets(labels, members, len(codes))
    found = Groups(
        packs=tuple(packs),
        index=index,
        codes=codes,
        labels=replace(labels, offset=offset, absorb=None, cautions=cautions),
        failures={number: no_fit(error) for number, error in failures.items()},
        weighted="weights" in options,
        dropped=_dropped(whole, options, codes, len(index)),
        computed_keys=_computed_keys(reading),
    )
    return found, list(failures.values())
