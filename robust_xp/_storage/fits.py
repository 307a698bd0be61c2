"""A stored fit, put together from its parts; and a stored fit with `by`."""

from dataclasses import replace

from robust_xp._backends import backend_of
from robust_xp._common.stored import State
from robust_xp._descent.task import Given
from robust_xp._groups.groups import Groups, Pack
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
    }


def groups_from(state: State) -> Groups:
    return Groups(
        index=state["members"],
        codes=state["member_of_row"],
        labels=labels_from(state["labels"]),
        packs=tuple(map(_batch_from, state["batches"])),
        failures={member: caution_from(why) for member, why in state["failures"].items()},
        dropped=state["n_dropped"],
        weighted=state["weighted"],
        computed_keys=state["computed_keys"],
    )


def _batch_state(pack: Pack) -> State:
    data = backend_of(pack.fit.data.y).memory.in_memory(pack.fit.data)  # From any Dask workers
    return {
        "fit": result_state(replace(pack.fit, data=data)),
        "members": pack.members,
        "rows": pack.rows,
        "own_labels": tuple(optional(labels_state, own) for own in pack.labels),
    }


def _batch_from(state: State) -> Pack:
    return Pack(
        fit=result_from(state["fit"]),
        members=state["members"],
        rows=state["rows"],
        labels=tuple(optional(labels_from, own) for own in state["own_labels"]),
    )
