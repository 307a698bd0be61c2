"""`by`: a table's groups, packed into a few stacks of members with about as many rows."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robust_xp._common.cautions import withholding
from robust_xp._common.labels import WEIGHTS, Labelled, Labels
from robust_xp._estimators.settings import least_rows
from robust_xp._formula.absorbed import crossed
from robust_xp._formula.encoding import Encoding
from robust_xp._formula.factors import evaluate
from robust_xp._formula.row_wise import is_row_wise
from robust_xp._interface.fit import Fit
from robust_xp._interface.group_cautions import no_fit
from robust_xp._interface.groups import Groups, Pack
from robust_xp._interface.reading import Reading
from robust_xp._preparation.sampling import sample_size
from robust_xp._rows.arguments import numeric
from robust_xp._search.fast_s import default_trials
from robust_xp._tables.table import Table, Use

_MOST_PADDING = 1.5
"""The longest member of a stack has at most so many times the rows of the shortest."""


class _Member(NamedTuple):
    number: int
    rows: np.ndarray
    X: np.ndarray
    y: np.ndarray
    labels: Labels | None
    """Those of its own design; None where it has its rows of the table's."""


def _is_alike_in_all_groups(encoding: Encoding, table: Table) -> bool:
    """Whether each row's columns are its own affair, unlike those of scale(x) or lag(x)."""
    model, response = encoding.model, encoding.model.response
    shifts = any(expression.shifts for expression in model.expressions.values())
    if model.absorbed or shifts or encoding.bound_to_table or any(encoding.states.values()):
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


def _members(
    reading: Reading, X: Labelled, y: np.ndarray, codes: np.ndarray, count: int, alike: bool
) -> tuple[list[_Member], dict[int, ValueError]]:
    """With the design that each group would have alone; and why some have none."""
    used = reading.usable & (codes >= 0) & np.isfinite(y) & np.isfinite(X.values).all(axis=1)
    own = _lacking_levels(X.labels, codes, count, used) | (not alike)
    order = np.argsort(codes, kind="stable")
    edges = np.searchsorted(codes[order], np.arange(count + 1))
    members, failures = [], {}
    for number in range(count):
        rows = order[edges[number] : edges[number + 1]]
        member = _Member(number, rows, X.values[rows], y[rows], None)
        if own[number]:
            try:
                (values, labels), response = reading.design(rows)
                member = _Member(number, rows, values, response, labels)
            except ValueError as error:
                # A category with one level in this group is aliased in the table's design.
                if not alike:
                    failures[number] = error
                    continue
        members.append(member)
    return members, failures


def _kind(member: _Member, shared: Labels, options: dict[str, Any]) -> tuple[Any, ...]:
    """What the members of a stack have in common, so that each is fitted as it would be alone."""
    labels, (n, k) = member.labels or shared, member.X.shape
    if labels.absorb:
        return (member.number,)
    p = k + options["intercept"]
    # Longer data are searched on a sample, which padding would change.
    length = int(math.log(n, _MOST_PADDING)) if n <= sample_size(p) else -n
    clusters = tuple(way.tobytes() for way in _clusters(member, options) or ())
    return labels.columns, member.X.dtype, length, default_trials(n, p), clusters


def _clusters(member: _Member, options: dict[str, Any]) -> tuple[np.ndarray, ...] | None:
    ways = options.get("groups") or ()
    return tuple(pd.factorize(np.asarray(way)[member.rows])[0] for way in ways) or None


def _fit_stack(
    members: list[_Member], shared: Labels, options: dict[str, Any], estimator: Callable[..., Fit]
) -> tuple[Fit, np.ndarray]:
    first, sizes = members[0], np.array([len(member.rows) for member in members])
    length = sizes.max()
    if not options.get("groups") and not shared.absorb:
        # Too few rows are then a status, and no error.
        length = max(length, least_rows("lts", first.X.shape[1] + 1))
    live = np.arange(length) < sizes[:, None]

    def padded(parts: list[np.ndarray], blank: float = 0) -> np.ndarray:
        values = np.concatenate(parts)
        stack = np.full((*live.shape, *values.shape[1:]), blank, values.dtype)
        stack[live] = values
        return stack

    rows = padded([member.rows for member in members], -1)
    own = {key: np.where(live, options[key][rows], 0) for key in WEIGHTS if key in options}
    if not live.all():
        own.setdefault("weights", live.astype(first.X.dtype))
    labels = first.labels or shared
    labels = Labels(labels.columns, labels.response, encode=labels.encode, absorb=labels.absorb)
    X, y = Labelled(padded([m.X for m in members]), labels), padded([m.y for m in members])
    return estimator(X, y, **(options | own | {"groups": _clusters(first, options)})), rows


def _per_row_weights(options: dict[str, Any]) -> dict[str, Any]:
    found = {key: value for key, value in options.items() if not (key in WEIGHTS and value is None)}
    for key in WEIGHTS:
        if key in found:
            found[key] = numeric(key, found[key])
            if found[key].ndim != 1:
                raise ValueError(f"with by, {key} must be one value for each row")
    if np.ndim(found.get("scale", 0)) or np.ndim(found.get("start", 0)) > 1:
        raise ValueError("with by, scale and start are the same for all groups")
    return found


def fit_groups(reading: Reading, estimator: Callable[..., Fit]) -> Groups:
    keys = reading.by or {}
    reading = replace(reading, table=reading.table.cached())
    table, options = reading.table, _per_row_weights(reading.options)
    codes, index = crossed(list(keys), list(keys.values()))
    if not len(index):
        raise ValueError(f"no row has a label in {' and '.join(keys)}")
    if (codes < 0).any() and not reading.drops:
        raise ValueError(
            f"by has a missing label, first on {table.where(int(np.argmax(codes < 0)))}; give "
            'every row a group, or pass missing="drop"'
        )
    X, y = replace(reading, usable=reading.usable & (codes >= 0)).design()
    alike = _is_alike_in_all_groups(X.labels.encode, table)  # type: ignore[arg-type]
    members, failures = _members(reading, X, y, codes, len(index), alike)
    stacks = defaultdict(list)
    for member in members:
        stacks[_kind(member, X.labels, options)].append(member)

    packs, offset = [], None if X.labels.offset is None else X.labels.offset.copy()
    for stack in stacks.values():
        try:
            with withholding():  # The cautions are given by group.
                fit, rows = _fit_stack(stack, X.labels, options, estimator)
        except ValueError as error:
            failures |= dict.fromkeys((member.number for member in stack), error)
            continue
        numbers, own = (tuple(getattr(m, part) for m in stack) for part in ("number", "labels"))
        packs.append(Pack(fit._result, np.array(numbers), rows, own))
    if not packs:
        raise next(iter(failures.values()))
    for member in members if offset is not None else ():
        if member.labels is not None:
            offset[member.rows] = member.labels.offset  # type: ignore[index]
    cautions = X.labels.cautions * alike + reading.series_cautions(X, y, codes)
    return Groups(
        packs=tuple(packs),
        index=index,
        codes=codes,
        labels=replace(X.labels, offset=offset, absorb=None, cautions=cautions),
        failures=tuple((number, no_fit(error)) for number, error in failures.items()),
        weighted="weights" in options,
    )
