"""A stored fit, put together from its parts; and a stored fit with `by`."""

from dataclasses import replace
from typing import Any

from robust_xp._backends import backend_of
from robust_xp._common.stored import State
from robust_xp._descent.task import Given
from robust_xp._groups.groups import Groups, Pack
from robust_xp._groups.windows import (
    Spans,
    Windows,
    shares_rows,
    with_rows_left_out,
    without_copies,
)
from robust_xp._results.result import Record, Result
from robust_xp._rows.absorbed import AbsorbedColumns
from robust_xp._rows.source import Rows
from robust_xp._storage.cautions import caution_from, caution_state
from robust_xp._storage.labels import labels_from, labels_state
from robust_xp._storage.optional import optional
from robust_xp._storage.options import options_state, plan_from
from robust_xp._storage.outcome import outcome_from, outcome_state
from robust_xp._storage.rows_on_disk import (
    array_from,
    array_state,
    leaves_rows_out,
    remember_summary,
    summary_state,
    with_named_rows_alone,
)


def result_state(fit: Result) -> State:
    rows, lacks_rows = Rows._make(map(array_state, fit.data)), leaves_rows_out(fit)
    return {
        "options": options_state(fit.plan),
        "data": {
            "X": rows.X,
            "y": rows.y,
            "weights": rows.weights,
            "freq_weights": rows.counts,  # Or the case weights, where the options say so
            "groups": rows.extra,
            "absorb": fit.absorb.codes,
            "slope_variables": fit.absorb.variables,
            "start": fit.given.start,
            "scale": fit.given.scale,
            "rounding": fit.given.rounding,
            "seed": fit.key,
            "checksum": None if lacks_rows else fit.record.fingerprint,
        },
        "labels": labels_state(with_named_rows_alone(fit) if lacks_rows else fit.labels),
        "in_place_of_rows": summary_state(fit) if lacks_rows else None,
        **outcome_state(fit.outcome),
    }


def result_from(state: State) -> Result:
    data = state["data"]
    has_weights = data["weights"] is not None or data["freq_weights"] is not None
    fit = Result(
        record=Record(
            plan=plan_from(state["options"], has_weights),
            labels=labels_from(state["labels"]),
            fingerprint=data["checksum"],
        ),
        outcome=outcome_from(state),
        data=Rows(
            X=array_from(data["X"]),
            y=array_from(data["y"]),
            weights=array_from(data["weights"]),
            counts=array_from(data["freq_weights"]),
            extra=array_from(data["groups"]),
        ),
        key=data["seed"],
        given=Given(start=data["start"], scale=data["scale"], rounding=data["rounding"]),
        absorb=AbsorbedColumns(codes=data["absorb"], variables=data["slope_variables"]),
    )
    if state["in_place_of_rows"] is not None:
        remember_summary(fit, state["in_place_of_rows"])
    return fit


def groups_state(groups: Groups) -> State:
    return {
        "members": groups.index,
        "member_of_row": groups.codes,
        "labels": labels_state(groups.labels),
        "batches": tuple(map(_batch_state, groups.packs)),
        "failures": {member: caution_state(why) for member, why in groups.failures.items()},
        "n_dropped": groups.dropped,
        "weighted": groups.weighted,
        "computed_keys": groups.computed_keys,
        "windows": _windows_state(groups) if isinstance(groups, Windows) else None,
    }


def _windows_state(windows: Windows) -> State:
    rows = windows.table_rows
    return {
        "order": windows.spans.order,
        "starts": windows.spans.starts,
        "lengths": windows.spans.lengths,
        "X": rows.X,
        "y": rows.y,
        "weights": rows.weights,
        "freq_weights": rows.counts,
        "by": windows.by,
        "words": windows.words,
    }


def _windows_from(state: State) -> dict[str, Any]:
    """The fields that `Windows` has beyond those of `Groups`."""
    return {
        "spans": Spans(order=state["order"], starts=state["starts"], lengths=state["lengths"]),
        "table_rows": Rows(
            X=state["X"], y=state["y"], weights=state["weights"], counts=state["freq_weights"]
        ),
        "by": state["by"],
        "words": state["words"],
    }


def groups_from(state: State) -> Groups:
    windows = optional(_windows_from, state["windows"]) or {}
    return (Windows if windows else Groups)(
        index=state["members"],
        codes=state["member_of_row"],
        labels=labels_from(state["labels"]),
        packs=tuple(_batch_from(own, windows) for own in state["batches"]),
        failures={member: caution_from(why) for member, why in state["failures"].items()},
        dropped=state["n_dropped"],
        weighted=state["weighted"],
        computed_keys=state["computed_keys"],
        **windows,
    )


def _batch_state(pack: Pack) -> State:
    """Windows that share the table's rows store only how many of those each is padded to."""
    fit, shares = pack.fit, shares_rows(pack)
    if shares:
        fit = with_rows_left_out(pack)
    data = backend_of(fit.data.y).memory.in_memory(fit.data)  # From any Dask workers
    return {
        "fit": result_state(replace(fit, data=data)),
        "members": pack.members,
        "rows": None if shares else pack.rows,
        "shared_width": pack.rows.shape[1] if shares else None,
        "own_labels": tuple(optional(labels_state, own) for own in pack.labels),
    }


def _batch_from(state: State, windows: dict[str, Any]) -> Pack:
    fit, members = result_from(state["fit"]), state["members"]
    if (width := state["shared_width"]) is not None:
        return without_copies(fit, members, width, windows["spans"], windows["table_rows"])
    labels = tuple(optional(labels_from, own) for own in state["own_labels"])
    return Pack(fit=fit, members=members, rows=state["rows"], labels=labels)
