"""The methods of `Fit` that answer with labels: each for one result, a batch, or groups."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._answers import distances, estimates, forecasts, margins, residual_tests
from robust_xp._answers.rows import with_constant
from robust_xp._answers.tables import labelled
from robust_xp._backends import to_host
from robust_xp._common import options
from robust_xp._common.cautions import warn, warn_once_for_all, withholding
from robust_xp._common.labels import SHUFFLED, Labelled, Labels
from robust_xp._common.status import Status
from robust_xp._common.table_lock import TABLE_LOCK
from robust_xp._formula.encoding import Encoding
from robust_xp._groups.groups import Groups, Pack, rows_of_same_group
from robust_xp._groups.predictions import NewRows, group_predictions
from robust_xp._groups.windows import Windows
from robust_xp._inference.hypotheses import TestResult
from robust_xp._inference.intervals import confidence_level
from robust_xp._inference.predictions import new_rows
from robust_xp._interface.new_rows import encoded_rows
from robust_xp._options.coefficient_names import Names
from robust_xp._report.frames import member_index
from robust_xp._report.spellings import with_spellings
from robust_xp._results import per_row
from robust_xp._results.members import member_of
from robust_xp._results.result import Result, refuse_absorbed, unchanged_rows
from robust_xp._tables.table import Table, as_table, index_alone, is_dask_table, table_in_memory
from robust_xp._tables.time_order import series_cautions

Source = Result | Groups


def _members(source: Source) -> pd.Index | None:
    return source.index.copy() if isinstance(source, Groups) else member_index(source)


def _results(source: Source) -> list[Result]:
    return [pack.fit for pack in source.packs] if isinstance(source, Groups) else [source]


def _refuse_trace(source: Source, method: str) -> None:
    if any(fit.backend.is_traced(fit.stage.coef) for fit in _results(source)):
        raise TypeError(
            f"{method} is computed on the host, so call it outside a JAX transformation"
        )


def _encoding(labels: Labels, method: str, instead: str) -> Encoding:
    if not isinstance(labels.encode, Encoding):
        raise ValueError(f"{method} needs to know how X was made, so fit a formula; or {instead}")
    return labels.encode


def _singles(fit: Result) -> Iterator[Result | None]:
    """The members of a batch in flat order, with None for one that has no fit."""
    valid = to_host(fit.stage.status) != Status.INVALID
    for place in np.ndindex(fit.batch):
        yield (member_of(fit, place) if place else fit) if valid[place] else None


def _stacked(fit: Result, work: Callable[[Result], np.ndarray], length: int) -> np.ndarray:
    """(..., length), from each member by itself. They warn once for all."""
    if not fit.batch:
        return work(fit)
    with withholding() as warnings:
        found = [np.full(length, np.nan) if own is None else work(own) for own in _singles(fit)]
    warn_once_for_all(warnings, len(found))
    return np.reshape(found, (*fit.batch, length))


def _as_its_arrays(source: Source, values: np.ndarray) -> Any:
    if isinstance(source, Groups):
        return values
    with source.on_device():
        return source.backend.asarray(values, source.stage.coef, source.stage.coef.dtype)


def estimate(
    source: Source, names: Names, given: Sequence[Any], value: Any, level: Any
) -> pd.DataFrame:
    _refuse_trace(source, "estimate")
    level, asked = confidence_level(level), estimates.request(given, value, names)

    def of(fit: Result, columns: Any) -> np.ndarray:
        return estimates.estimates(fit, asked, names.p, columns, level)

    with withholding():  # The level has been judged.
        if isinstance(source, Groups):
            values = source.by_member([of(own.fit, source.columns(own)) for own in source.packs])
        else:
            values = of(source, np.arange(names.p))
    return labelled(values, _members(source), pd.Index(asked.labels))


def _own_table(source: Source) -> Table:
    if (table := as_table(source.labels.table)) is None:
        raise ValueError(
            "margins averages over the fit's table, which this fit does not have in memory: it was "
            "stored, is of a Dask frame, or is one window with lags. Pass the rows as data="
        )
    return table


def _margins_of_groups(
    groups: Groups, question: margins.Question, data: Any
) -> tuple[np.ndarray, pd.Index]:
    """Those that share the table's columns are averaged together, and the others one by one."""
    new = None if data is None else NewRows.of(groups, data, strict=True)
    table = replace(_own_table(groups), series=groups.codes).cached() if new is None else new.table
    parts: list[tuple[Any, np.ndarray, pd.Index]] = []

    def add(fit: Result, members: Any, labels: Labels, rows: np.ndarray) -> None:
        encoding, own = _encoding(labels, "margins", ""), table
        if new is not None:
            population = margins.given_population(encoding, table.take(rows))
        else:
            if labels is not groups.labels:  # It was evaluated on these rows, or on their group.
                shifts = encoding.model.shifts
                context = rows_of_same_group(groups.codes, rows[0]) if shifts else rows
                own, rows = table.take(context), np.searchsorted(context, rows)
            population = margins.own_population(fit, own, rows)
        if len(population.rows):
            parts.append((members, *margins.margins(fit, encoding, population, question)))

    def of_pack(pack: Pack) -> None:
        if new is None and not any(pack.labels):
            return add(pack.fit, pack.members, groups.labels, np.asarray(pack.rows))
        for at, number in enumerate(pack.members):
            rows = pack.rows_of(at) if new is None else new.rows_for(number)
            if rows is not None:
                add(groups.alone(pack, at), [number], pack.labels[at] or groups.labels, rows)
        return None

    groups.over_packs(of_pack)
    if not parts:
        raise ValueError("no fit has a row to average over")
    with TABLE_LOCK:
        labels = parts[0][2].append([own for _, _, own in parts[1:]]).unique()
    whole = np.full((len(groups.index), len(labels), parts[0][1].shape[-1]), np.nan)
    for members, values, own in parts:
        whole[np.ix_(members, labels.get_indexer(own))] = values
    return whole, labels


def average_margins(
    source: Source,
    variables: Sequence[Any],
    by: Any,
    at: Any,
    read: Callable[..., Any] | None,
    level: Any,
) -> pd.DataFrame:
    """`read` gives the user's other table, with the columns of the formula and those named."""
    _refuse_trace(source, "margins")
    encoding = _encoding(source.labels, "margins", "combine the coefficients with estimate")
    question = margins.Question.checked(encoding, variables, by, at, confidence_level(level))
    data = None if read is None else read(*question.by)
    if isinstance(source, Groups):
        values, labels = _margins_of_groups(source, question, data)
        return labelled(values, _members(source), labels)
    if data is None:
        population = margins.own_population(source, _own_table(source))
        margins.refuse_changed_table(source, encoding, population)
    else:
        population = margins.given_population(encoding, table_in_memory(data, "margins takes"))
    values, labels = margins.margins(source, encoding, population, question)
    return labelled(values, _members(source), labels)


def forecast(
    source: Source, predict: Callable[[Result, Labelled], Any], data: Any, start: Any, of: Any
) -> Any:
    _refuse_trace(source, "forecast")
    instead = "use predict, with the lags as columns of X"
    model = _encoding(source.labels, "forecast", instead).model
    table = table_in_memory(data, "forecast takes")
    ahead = forecasts.rows_ahead(model, table, start, of)

    def of_one(fit: Result, rows: np.ndarray | None = None) -> np.ndarray:
        own, flags = table, ahead
        if rows is not None:
            own = table.take_with_places(rows)
            flags = None if ahead is None else ahead[rows]
        encoding = _encoding(fit.labels, "forecast", instead)
        return forecasts.forecast(lambda new: to_host(predict(fit, new)), encoding, own, flags, of)

    if isinstance(source, Groups):
        new = NewRows.of(source, table, strict=True)
        return new.by_member(lambda pack, at, rows: of_one(source.alone(pack, at), rows))
    return _as_its_arrays(source, _stacked(source, of_one, table.n_rows))


def _design_of_groups(groups: Groups, data: Any) -> np.ndarray:
    """A column that a group does not have is NaN."""

    def among_all(fit: Result, X: Any) -> np.ndarray:
        own = with_constant(X, fit.intercept)
        whole = np.full((*own.shape[:-1], len(groups.names)), np.nan)
        whole[..., [groups.names.index(name) for name in fit.names]] = own
        return whole

    if data is not None:
        return group_predictions(
            groups,
            data,
            lambda fit, rows, _: among_all(fit, rows.values),
            strict=True,
            last_axes=(len(groups.names),),
        )
    of_packs = [among_all(fit, unchanged_rows(fit).X) for fit in _results(groups)]
    columns = ([own[..., at] for own in of_packs] for at in range(len(groups.names)))
    return np.stack([groups.by_row(column) for column in columns], axis=-1)


def design(source: Source, data: Any) -> pd.DataFrame:
    _refuse_trace(source, "design")
    names, labels = source.names, source.labels
    if isinstance(source, Groups):
        values = _design_of_groups(source, data)
    elif data is None:
        values = with_constant(unchanged_rows(source).X, source.intercept)
    else:
        with source.on_device():
            X = new_rows(source, encoded_rows(data, labels.encode)[0])
            values = with_constant(X, source.intercept)

    if data is None and isinstance(source, Windows):
        frame = source.long_frame(dict(enumerate(np.moveaxis(values, -1, 0))))
        return with_spellings(frame.set_axis(list(names), axis=1), names)
    if data is None:
        rows = labels.rows if labels.lazy_rows is None else labels.lazy_rows.compute()
    else:
        rows = (
            data.index.compute() if is_dask_table(data) else getattr(as_table(data), "rows", None)
        )
    rows = pd.RangeIndex(values.shape[-2]) if rows is None else rows.copy()
    members = None
    if math.prod(values.shape[:-2]) > 1:  # The members of a batch have their own X.
        batch = values.shape[:-2] if isinstance(source, Groups) else source.batch
        if values.ndim - 2 > len(batch) or not batch:
            raise ValueError(f"X has shape {values.shape}, with more axes than the fit")
        members, values = _members(source), np.broadcast_to(values, (*batch, *values.shape[-2:]))
    return with_spellings(labelled(values, members, rows, names), names)


def robust_distances(source: Source) -> Any:
    _refuse_trace(source, "robust_distances")

    def of_member(fit: Result) -> np.ndarray:
        found = distances.of_all_rows(fit)
        if found is None and not (isinstance(source, Groups) or source.batch):
            raise ValueError(f"there are no robust distances: they need {distances.NEEDED}")
        if found is None:
            warn(f"some fits have no robust distances, which need {distances.NEEDED}.")
        return np.full(fit.data.y.shape[-1], np.nan) if found is None else found

    def of_pack(pack: Pack) -> np.ndarray:
        assert isinstance(source, Groups)
        found = np.full(pack.rows.shape, np.nan)
        for at in np.flatnonzero(to_host(pack.fit.stage.status) != Status.INVALID):
            own = of_member(source.alone(pack, int(at)))
            found[at, : len(own)] = own
        return found

    if isinstance(source, Groups):
        return source.by_row(source.over_packs(of_pack))
    return _as_its_arrays(source, _stacked(source, of_member, source.data.y.shape[-1]))


def _warn_of_order(source: Source) -> None:
    labels = source.labels
    table = as_table(labels.table) or (None if labels.rows is None else index_alone(labels.rows))
    if table is None or _results(source)[0].plan.placement.streams:
        return
    if isinstance(source, Groups):
        used, groups = source.codes >= 0, source.codes
    else:
        with source.on_device():
            copies = to_host(per_row.copies(source))
        used, groups = copies.reshape(-1, table.n_rows).any(axis=0), None
    what, instead = "the test of serial correlation", "Fit each {unit} by itself, with by="
    for caution in series_cautions(what, table, used, groups, for_a_panel=instead):
        warn(caution)


def tests_of_residuals(source: Source, lags: Any) -> pd.DataFrame:
    _refuse_trace(source, "residual_tests")
    lags, first = options.whole("lags", lags, 1, options.MOST_COLUMNS), _results(source)[0]
    refuse_absorbed(
        first, "residual_tests", "fitting a level's effect makes its residuals correlated"
    )
    if first.plan.layout.case_weights:
        raise ValueError("under case_weights the tests of the residuals are not χ²")
    if source.labels.shuffled:
        raise ValueError(f"the test of serial correlation needs the rows in order, but {SHUFFLED}")
    if isinstance(source, Groups):
        values = source.by_member(
            [residual_tests.residual_tests(own, lags) for own in _results(source)]
        )
    else:
        if (
            not source.batch
            and (left := int(source.outcome.survey.n_obs) - len(source.names)) <= lags
        ):
            raise ValueError(f"lags must be fewer than the {left} degrees of freedom; got {lags}")
        values = residual_tests.residual_tests(source, lags)
    _warn_of_order(source)
    frame = labelled(values, _members(source), pd.Index(residual_tests.ROWS), TestResult._fields)
    return frame.assign(df=frame["df"].fillna(0).astype(np.int64))
