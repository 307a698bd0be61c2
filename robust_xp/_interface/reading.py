"""A formula and its options, read against a table in memory."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._backends import by_block
from robust_xp._backends.host import sorted_codes
from robust_xp._common.cautions import Caution
from robust_xp._common.labels import GROUP_KEYS, SAMPLE, WEIGHTS, Labelled, Labels, LevelCodes
from robust_xp._common.status import NoFit
from robust_xp._formula.design import EvaluatedFormula, learn
from robust_xp._formula.factors import refuse_numbers_as_text
from robust_xp._formula.parsing import Model, parse
from robust_xp._formula.variables import with_variables
from robust_xp._options.inputs import label_columns, ways_of
from robust_xp._rows.arguments import numeric
from robust_xp._tables import frames
from robust_xp._tables.columns import series_of
from robust_xp._tables.table import Table, Use, as_series, as_table
from robust_xp._tables.time_order import series_cautions

PER_ROW = (*WEIGHTS, *GROUP_KEYS, SAMPLE)
_MOST_KEYS = 8


def drops_missing(options: dict[str, Any]) -> bool:
    return str(options["missing"]).lower() == "drop"


@dataclass(frozen=True, eq=False)
class Reading:
    table: Table
    model: Model
    options: dict[str, Any]
    """As an estimator takes them."""
    usable: np.ndarray
    """The rows that no weight, missing cluster or sample removes."""
    unclustered: np.ndarray
    """The estimators want a label on every row, so these are dropped through their y."""
    in_sample: np.ndarray
    by: dict[str, Any] | None
    levels: dict[str, Any] | None = None
    """Of each category, where this table is a part of one that may have more."""

    @property
    def drops(self) -> bool:
        return drops_missing(self.options)

    def learnt(self, rows: np.ndarray | None = None, usable: Any = None) -> EvaluatedFormula:
        """For the `rows` of a group, as if they were the whole table; with flags for those."""
        if rows is None:
            return learn(self.model, self.table, self.usable, self.drops, levels=self.levels)
        table = replace(
            self.table.take_with_places(rows),
            rows=None if self.table.rows is None else self.table.rows[rows],
            text_is_checked=True,
        )
        return learn(self.model, table, usable, self.drops, of_group=True)

    def response(self, learnt: EvaluatedFormula, rows: Any = ...) -> np.ndarray:
        return np.where(self.unclustered[rows] | ~self.in_sample[rows], np.nan, learnt.response())

    def design(self) -> tuple[Labelled, np.ndarray]:
        """X and y, at the table's full length."""
        learnt = self.learnt()
        X = learnt.columns()
        labels = with_variables(X.labels, self.table, self.usable)
        labels = replace(labels, cautions=labels.cautions + self.series_cautions(learnt))
        return X._replace(labels=labels), self.response(learnt)

    def series_cautions(
        self, whole: EvaluatedFormula, groups: np.ndarray | None = None
    ) -> tuple[Caution, ...]:
        """Where cov="hac" is asked for, of rows that are no time series within the `groups`."""
        found = self.table.cautions
        if is_hac(self.options):
            found += series_cautions('cov="hac"', self.table, whole.complete, groups)
        return found


def is_hac(options: Mapping[str, Any]) -> bool:
    return str(options.get("cov")).strip().lower() == "hac"


def needs_order(model: Model, options: Mapping[str, Any]) -> bool:
    """Whether the fit takes the row above for the period before."""
    return is_hac(options) or model.shifts


def with_ways(options: Mapping[str, Any]) -> dict[str, Any]:
    """A formula's options with their defaults, and with a key for each way of clustering."""
    if "intercept" in options:
        raise TypeError('the formula decides on the constant: write "y ~ x - 1" to leave it out')
    if "absorb" in options:
        raise TypeError('the formula names the absorbed factors: write "y ~ x | firm + year"')
    options = {"missing": "drop", **options}
    ways = ways_of(options.pop("groups", None), "groups", names=True)
    return options | dict(zip(GROUP_KEYS, ways, strict=False))


def refuse_bad_options(
    model: Model, options: Mapping[str, Any], estimator: Callable[..., Any]
) -> None:
    """Before any rows are fitted. An estimator checks its options before it finds no rows."""
    no_codes = np.arange(0)
    absorb = tuple(LevelCodes(name="", codes=no_codes, levels=pd.Index([])) for _ in model.absorbed)
    ways = [key for key in GROUP_KEYS if options.get(key) is not None]
    options = {key: value for key, value in options.items() if key not in PER_ROW}
    X = Labelled(values=np.empty((0, 1)), labels=Labels(absorb=absorb))
    with contextlib.suppress(NoFit):
        estimator(X, np.empty(0), **options, groups=tuple(no_codes for _ in ways) or None)


def by_names(by: Any) -> list[str]:
    """The keys of `by` that name columns."""
    keys = () if by is None else label_columns(by, _MOST_KEYS, names=True)
    return [key for key in keys if isinstance(key, str)]


def named_columns(table: Table, options: Mapping[str, Any]) -> dict[str, str]:
    """The options that name a column, and that column."""
    named = {key: options[key] for key in PER_ROW if isinstance(options.get(key), str)}
    return {key: table.own_name(name) for key, name in named.items()}


def _keys(data: Any, table: Table, by: Any) -> tuple[dict[str, Any], list[str]]:
    """The columns of `by` under their names, and those of the names that are the table's."""
    found, named = {}, []
    keys = label_columns(by, _MOST_KEYS, names=True)
    for number, key in enumerate(keys, 1):
        if isinstance(key, str):
            named.append(name := table.own_name(key))
            key = table.column(name, Use.LABELS)
        else:
            frames.shared_rows(data=data, by=key)
            series = as_series(key)
            name = "group" + str(number) * (len(keys) > 1)
            name, key = (name, key) if series is None else (str(series.name or name), series)
            if not hasattr(key, "__len__") or len(key) != table.n_rows or np.ndim(key[:1]) != 1:
                raise ValueError(
                    f"by must name columns, or hold one label for each of the {table.n_rows:,} rows"
                )
        if name in found:
            raise ValueError(f"by has {name} twice")
        found[name] = key
    return found, named


def with_groups(options: dict[str, Any]) -> dict[str, Any]:
    """With the ways of clustering as one option again."""
    ways = tuple(options[key] for key in GROUP_KEYS if key in options)
    return {key: v for key, v in options.items() if key not in GROUP_KEYS} | {
        "groups": ways or None
    }


def _weights_in_sample(options: dict[str, Any]) -> dict[str, Any]:
    """The rows outside the sample get a weight of zero, of the kind that the user gave."""
    if (inside := (options := dict(options)).pop(SAMPLE, None)) is None:
        return options
    if (key := next((key for key in WEIGHTS if options.get(key) is not None), None)) is None:
        return options | {"weights": inside}
    weights = numeric(key, options[key], by_blocks=True)
    return options | {key: by_block(lambda flags, own: np.where(flags, own, 0), inside, weights)}


def within_sample(y: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """For lazy arrays. The rows outside also lose their y, so that they have no residuals."""
    if options.get(SAMPLE) is not None:
        y = by_block(lambda flags, own: np.where(flags, own, np.nan), options[SAMPLE], y)
    return y, _weights_in_sample(options)


def checked_table(data: Any) -> Table:
    if (table := as_table(data)) is None:
        raise TypeError(
            "data must be a pandas, Polars or Arrow table, a mapping of names to columns, a path, "
            f"or a query or stream of Polars, DuckDB or Arrow, not {type(data).__name__}"
        )
    return table


def read(
    formula: str,
    data: Any,
    options: dict[str, Any],
    scope: Mapping[str, Any],
    labels: str | None,
    by: Any,
) -> Reading:
    """`options` has a key for each way of clustering. The column `labels` names the rows."""
    table = checked_table(data)
    named = named_columns(table, options)
    keys, reserved = (None, []) if by is None else _keys(data, table, by)
    reserved += [*named.values(), *([table.own_name(labels)] if labels else [])]
    model = parse(formula, table, scope, reserved)
    frames.shared_rows(data=data, **{key: options.get(key) for key in PER_ROW})
    return reading_of(model, table, options, keys)


def reading_of(
    model: Model, table: Table, options: dict[str, Any], keys: dict[str, Any] | None
) -> Reading:
    """`keys` has the columns of `by`."""
    named = named_columns(table, options)
    given = {key: options.get(key) for key in PER_ROW}
    for key, name in named.items():
        use = Use.LABELS if key in GROUP_KEYS else Use.VALUES
        given[key] = table.column(name, use).rename(name)
        if key not in GROUP_KEYS:
            refuse_numbers_as_text(name, given[key], table)
    usable, unclustered = np.ones(table.n_rows, dtype=bool), np.zeros(table.n_rows, dtype=bool)
    for key, value in given.items():
        if value is None:
            continue
        options[key] = frames.per_row_option(key, value)
        usable &= (labelled := frames.usable_rows(key, options[key], table.n_rows))
        if key in GROUP_KEYS and table.n_rows and drops_missing(options):
            if not labelled.any():
                raise ValueError(
                    f"{named.get(key, key)} has no label on any row, and so no clusters"
                )
            unclustered |= ~labelled
            codes, _ = sorted_codes(series_of(options[key])[labelled])
            options[key] = np.zeros(table.n_rows, dtype=np.int64)
            options[key][labelled] = codes
    in_sample = np.broadcast_to(options.get(SAMPLE, True), usable.shape) != 0
    return Reading(
        table=table,
        model=model,
        options=with_groups(_weights_in_sample(options)) | {"intercept": model.intercept},
        usable=usable,
        unclustered=unclustered,
        in_sample=in_sample,
        by=keys,
    )
