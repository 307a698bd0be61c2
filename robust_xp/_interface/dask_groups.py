"""`by` on a Dask frame: each group is fitted on a worker, as it would be in memory.

1. Number the rows, and let Dask shuffle them so that each partition has whole groups.
2. Find the levels of each category in all partitions, so that all have the same columns.
3. Fit each partition's groups, as for a table in memory (`grouping.py`).
4. Bring the estimates to the client, and number the groups and rows as those of the whole frame.
   X and y stay on the workers, as the lazy arrays of each pack.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd

from robust_xp._backends.dask.backend import shuffles_in
from robust_xp._backends.host import settled_seed
from robust_xp._backends.trees import tree_map
from robust_xp._common.cautions import Caution, withholding
from robust_xp._common.labels import SHUFFLED, Labels
from robust_xp._common.progress import showing
from robust_xp._common.status import NoFit
from robust_xp._common.table_lock import locked
from robust_xp._fitting.outcome import split_per_row
from robust_xp._formula import design
from robust_xp._formula.absorbed import crossed
from robust_xp._formula.encoding import columns_in_use
from robust_xp._formula.levels import SeenLevels, joint_levels, seen_levels
from robust_xp._formula.parsing import Model, parse
from robust_xp._groups.cautions import no_fit
from robust_xp._groups.groups import Groups, Pack
from robust_xp._interface import grouping
from robust_xp._interface.fit import Fit
from robust_xp._interface.reading import (
    PER_ROW,
    Reading,
    by_names,
    named_columns,
    needs_order,
    reading_of,
    refuse_bad_options,
)
from robust_xp._rows.dask_rows import Sealed
from robust_xp._rows.source import Rows
from robust_xp._tables.table import Use, row_labels, table_of
from robust_xp._tables.time_order import may_tell_time

_PLACE = "\0place"
"""The column of a row's partition and its place in that, as one number."""
_ROWS_OF_A_PARTITION = 2**40


def _numbered(part: pd.DataFrame, partition_info: Any = None) -> pd.DataFrame:
    first = _ROWS_OF_A_PARTITION * (partition_info or {"number": 0})["number"]
    return part.assign(**{_PLACE: first + np.arange(len(part), dtype=np.int64)})


@dataclass(frozen=True, kw_only=True)
class _Request:
    model: Model
    options: dict[str, Any]
    keys: list[str]
    estimator: Callable[..., Fit]

    def reading(self, part: pd.DataFrame) -> Reading:
        table = replace(table_of(part.drop(columns=_PLACE)), text_is_checked=True)
        keys = {name: table.column(name, Use.LABELS) for name in self.keys}
        return reading_of(self.model, table, dict(self.options), keys)


class _Survey(NamedTuple):
    levels: dict[str, SeenLevels]
    undefined: dict[str, int]
    has_constant: bool


def _surveyed(request: Sealed, part: pd.DataFrame) -> Sealed:
    """Step 2. It is None where no row can be used."""
    reading = request.value.reading(part.sort_values(_PLACE))
    usable = reading.usable & np.all([key.notna() for key in reading.by.values()], axis=0)
    if not usable.any():
        return Sealed(None)
    try:
        learnt = design.learn(reading.model, reading.table, usable, reading.drops, of_group=True)
    except NoFit:
        return Sealed(None)
    undefined = {text: int((own.undefined & usable).sum()) for text, own in learnt.factors.items()}
    return Sealed(
        _Survey(
            levels=seen_levels(learnt, learnt.complete if reading.drops else usable),
            undefined=undefined if reading.drops else {},
            has_constant=reading.model.repeats_constant(reading.table),
        )
    )


class _Fitted(NamedTuple):
    """One partition's."""

    groups: Groups
    keys: pd.DataFrame
    """Of each of its groups, with the dtypes that give their order."""
    places: np.ndarray
    index: pd.Index


def _fitted(request: Sealed, levels: Sealed, part: pd.DataFrame) -> Sealed:
    """Step 3."""
    part = part.sort_values(_PLACE)
    reading = replace(request.value.reading(part), levels=levels.value)
    with showing(False, ""), withholding():
        try:
            groups = grouping.fit_any_groups(reading, request.value.estimator)
        except NoFit as error:
            groups = _without_fits(reading, error)
    codes, first_rows = np.unique(groups.codes, return_index=True)
    keys = pd.DataFrame(reading.by).iloc[first_rows[codes >= 0]]
    return Sealed(
        _Fitted(groups=groups, keys=keys, places=part[_PLACE].to_numpy(), index=part.index)
    )


def _without_fits(reading: Reading, error: NoFit) -> Groups:
    codes, index = grouping.group_codes(reading)
    return Groups(
        packs=(),
        index=index,
        codes=codes,
        labels=Labels(),
        failures=dict.fromkeys(range(len(index)), no_fit(error)),
        weighted=False,
        dropped=np.bincount(codes[(codes >= 0) & reading.usable], minlength=len(index)),
        computed_keys=(),
    )


class _Outline(NamedTuple):
    """Stands for an array that stays on its worker."""

    shape: tuple[int, ...]
    dtype: np.dtype


def _for_the_client(fitted: Sealed) -> Sealed:
    def outlined(pack: Pack) -> Pack:
        if pack.fit.plan.absorbed:  # Its rows are held whole, as those of any such fit.
            return pack
        data = tree_map(lambda own: _Outline(shape=own.shape, dtype=own.dtype), pack.fit.data)
        record = replace(pack.fit.record, fingerprint=None)
        outcome, _ = split_per_row(pack.fit.outcome)
        return pack._replace(fit=replace(pack.fit, record=record, data=data, outcome=outcome))

    groups = fitted.value.groups
    packs = tuple(map(outlined, groups.packs))
    return Sealed(fitted.value._replace(groups=replace(groups, packs=packs)))


def _array_of(fitted: Sealed, pack: int, field: int) -> np.ndarray:
    return fitted.value.groups.packs[pack].fit.data[field]


def _with_lazy_rows(pack: Pack, on_worker: Any, number: int) -> Pack:
    def lazy(field: int, own: Any) -> Any:
        if not isinstance(own, _Outline):
            return own
        task = dask.delayed(_array_of)(on_worker, number, field)
        return da.from_delayed(task, own.shape, meta=np.empty((0,) * len(own.shape), own.dtype))

    data = Rows._make(lazy(*own) for own in enumerate(pack.fit.data))
    return pack._replace(fit=replace(pack.fit, data=data))


def _joined_labels(parts: list[_Fitted], order: np.ndarray) -> Labels:
    """What has a value for each row is put in the frame's `order`. The rest is the same in all."""
    fitted = {at: part.groups.labels for at, part in enumerate(parts) if part.groups.labels.encode}

    def by_row(values: list[Any], blank: Any) -> Any:
        """From those of the partitions that were `fitted`."""
        given = {at: own for at, own in zip(fitted, values, strict=True) if own is not None}
        filled = [given.get(at, np.full(len(part.places), blank)) for at, part in enumerate(parts)]
        return np.concatenate(filled)[order] if given else None

    all_labels = list(fitted.values())
    factors = tuple(
        alike[0]._replace(codes=by_row([own.codes for own in alike], np.int8(-1)))
        for alike in zip(*(labels.factors for labels in all_labels), strict=True)
    )
    variables = None
    if all(labels.variables for labels in all_labels):
        variables = tuple(
            alike[0] if isinstance(alike[0], int) else by_row(list(alike), np.nan)
            for alike in zip(*(labels.variables or () for labels in all_labels), strict=True)
        )
    cautions = {(own.kind, own.subject): own for labels in all_labels for own in labels.cautions}
    return replace(
        all_labels[0],
        rows=row_labels(parts[0].index.append([part.index for part in parts[1:]])[order]),
        factors=factors,
        variables=variables,
        offset=by_row([labels.offset for labels in all_labels], 0.0),
        cautions=tuple(cautions.values()),
    )


@locked
def _joined(parts: list[_Fitted], on_workers: list[Any]) -> Groups:
    """Step 4."""
    keys = pd.concat([part.keys for part in parts if len(part.keys)], ignore_index=True)
    numbers, index = crossed(list(keys), [keys[name] for name in keys])
    order = np.argsort(np.concatenate([part.places for part in parts]))
    positions = np.empty_like(order)
    positions[order] = np.arange(len(order))
    own_numbers = np.split(numbers, np.cumsum([len(part.keys) for part in parts])[:-1])
    own_rows = np.split(positions, np.cumsum([len(part.places) for part in parts])[:-1])

    packs: list[Pack] = []
    failures: dict[int, Caution] = {}
    codes, dropped = np.empty_like(order), np.zeros(len(index), dtype=np.int64)
    for part, on_worker, members, rows in zip(
        parts, on_workers, own_numbers, own_rows, strict=True
    ):
        # The appended −1 keeps a row without a group, and padding, as they are.
        members, rows, groups = np.append(members, -1), np.append(rows, -1), part.groups
        codes[rows[:-1]], dropped[members[:-1]] = members[groups.codes], groups.dropped
        failures |= {int(members[number]): why for number, why in groups.failures.items()}
        for number, pack in enumerate(groups.packs):
            pack = _with_lazy_rows(pack, on_worker, number)
            packs.append(pack._replace(members=members[pack.members], rows=rows[pack.rows]))
    if not packs:
        raise ValueError(f"group {index[min(failures)]} has {failures[min(failures)]}")
    return Groups(
        packs=tuple(sorted(packs, key=lambda pack: pack.members[0])),
        index=index,
        codes=codes,
        labels=_joined_labels(parts, order),
        failures=dict(sorted(failures.items())),
        weighted=any(part.groups.weighted for part in parts),
        dropped=dropped,
        computed_keys=(),
    )


def _request(
    formula: str,
    data: Any,
    estimator: Callable[..., Fit],
    options: dict[str, Any],
    scope: Mapping[str, Any],
    by: Any,
) -> _Request:
    header = table_of(data._meta)
    named, keys = named_columns(header, options), by_names(by)
    given = [key for key in PER_ROW if key not in named and options.get(key) is not None]
    if given or not keys or len(keys) != len(by if isinstance(by, list | tuple) else [by]):
        raise TypeError(
            f"with by on a Dask frame, {given[0] if given else 'by'} must name columns, since the "
            "rows are shuffled; assign the values to the frame first"
        )
    keys = [header.own_name(name) for name in keys]
    if len(set(keys)) < len(keys):
        raise ValueError("by has a column twice")
    model = parse(formula, header, scope, [*named.values(), *keys])
    grouping.refuse_options_by_group(options)
    refuse_bad_options(model, options, estimator)
    if "seed" in options:  # Once, so that all the groups have the same.
        options = options | {"seed": settled_seed(options["seed"])}
    return _Request(model=model, options=options, keys=keys, estimator=estimator)


def _shuffled(data: Any, request: _Request) -> list[Any]:
    """Step 1: the partitions, with the columns in use and those that may tell the time."""
    header, model = table_of(data._meta), request.model
    names = [*named_columns(header, request.options).values(), *request.keys]
    if needs_order(model, request.options):
        dates = (str(name) for name, kind in data.dtypes.items() if kind.kind == "M")
        names += [*filter(may_tell_time, header.columns), *dates]
    expressions = (*model.expressions.values(), *model.absorbed_factors.values())
    data = columns_in_use(data, expressions, *dict.fromkeys(names))
    numbered = data.map_partitions(_numbered, meta=_numbered(data._meta))
    labels = {str(name): name for name in data.columns}
    on = [labels.get(name, name) for name in request.keys]
    return list(dask.persist(*numbered.shuffle(on=on).to_delayed()))


def fit_groups(
    formula: str,
    data: Any,
    estimator: Callable[..., Fit],
    options: dict[str, Any],
    scope: Mapping[str, Any],
    by: Any,
) -> Groups:
    request = _request(formula, data, estimator, options, scope, by)
    was_shuffled = bool(shuffles_in(data.to_delayed()[0]))
    if was_shuffled and needs_order(request.model, options):
        raise ValueError(f'lags and cov="hac" need the rows in order, but {SHUFFLED}')
    partitions, sealed = _shuffled(data, request), Sealed(request).delayed()

    found = dask.compute(*(dask.delayed(_surveyed)(sealed, part) for part in partitions))
    if not (surveys := [own.value for own in found if own.value is not None]):
        raise ValueError("no row is left to fit: each has a missing value, or no weight or group")
    levels = Sealed(joint_levels([survey.levels for survey in surveys])).delayed()
    if all(survey.has_constant for survey in surveys):
        sealed = Sealed(replace(request, model=request.model.without_const())).delayed()

    tasks = (dask.delayed(_fitted)(sealed, levels, part) for part in partitions)
    on_workers = list(dask.persist(*tasks))
    parts = dask.compute(*map(dask.delayed(_for_the_client), on_workers))
    groups = _joined([own.value for own in parts], on_workers)

    def recounted(caution: Any) -> Any:
        if caution.kind != design.UNDEFINED:
            return caution
        (text,) = caution.subject
        return design.undefined_caution(text, sum(own.undefined[text] for own in surveys))

    cautions = tuple(map(recounted, groups.labels.cautions))
    return replace(groups, labels=replace(groups.labels, cautions=cautions, shuffled=was_shuffled))
