"""A stored fit, put together from its parts; and a stored fit with `by`."""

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


def result_state(fit: Result) -> State:
    return {
        "options": options_state(fit.plan),
        "data": {
            "X": fit.data.X,
            "y": fit.data.y,
            "weights": fit.data.weights,
            "freq_weights": fit.data.counts,  # Or the case weights, where the options say so
            "groups": fit.data.extra,
            "absorb": fit.absorb.codes,
            "slope_variables": fit.absorb.variables,
            "start": fit.given.start,
            "scale": fit.given.scale,
            "rounding": fit.given.rounding,
            "seed": fit.key,
            "checksum": fit.record.fingerprint,
        },
        "labels": labels_state(fit.labels),
        **outcome_state(fit.outcome),
    }


def result_from(state: State) -> Result:
    data = state["data"]
    has_weights = data["weights"] is not None or data["freq_weights"] is not None
    return Result(
        record=Record(
            plan=plan_from(state["options"], has_weights),
            labels=labels_from(state["labels"]),
            fingerprint=data["checksum"],
        ),
        outcome=outcome_from(state),
        data=Rows(
            X=data["X"],
            y=data["y"],
            weights=data["weights"],
            counts=data["freq_weights"],
            extra=data["groups"],
        ),
        key=data["seed"],
        given=Given(start=data["start"], scale=data["scale"], rounding=data["rounding"]),
        absorb=AbsorbedColumns(codes=data["absorb"], variables=data["slope_variables"]),
    )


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
    return {
        "fit": result_state(pack.fit),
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
