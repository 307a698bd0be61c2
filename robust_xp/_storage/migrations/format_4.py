"""From format 4 to format 5, which added varying slopes and the rival optimum."""

from robust_xp._common.stored import State


def to_format_5(state: State) -> State:
    if state["kind"] in ("fit", "statistics"):
        return _fit(state)
    if state["kind"] in ("grouped fit", "group statistics"):
        return _groups(state)
    if state["kind"] == "predictor":
        return state | {"encoding": _encoding(state["encoding"])}
    return state


def _encoding(encoding: State | None) -> State | None:
    if encoding is None or "formula" not in encoding:
        return encoding
    formula = encoding["formula"]
    return {"formula": formula | {"slope_variables": ((),) * len(formula["absorb"])}}


def _labels(labels: State) -> State:
    return labels | {
        "absorbed": tuple(factor | {"slope_variables": ()} for factor in labels["absorbed"]),
        "encoding": _encoding(labels["encoding"]),
    }


def _effects(effects: State) -> State:
    prediction = effects["prediction"]
    linear = ("model", "undetermined_direction")
    with_slopes = {key: prediction[key] | {"varying_slopes": ()} for key in linear}
    return effects | {
        "prediction": prediction | with_slopes,
        "n_varying_slopes": 0 * effects["n_levels"],
    }


def _fit(fit: State) -> State:
    return fit | {
        "options": fit["options"] | {"varying_slopes": ()},
        "data": fit["data"] | {"slope_variables": ()},
        "labels": _labels(fit["labels"]),
        "findings": fit["findings"] | {"rival_optimum": None},
        "effects": fit["effects"] and _effects(fit["effects"]),
    }


def _groups(groups: State) -> State:
    batches = tuple(
        batch
        | {
            "fit": _fit(batch["fit"]),
            "own_labels": tuple(own and _labels(own) for own in batch["own_labels"]),
        }
        for batch in groups["batches"]
    )
    return groups | {"labels": _labels(groups["labels"]), "batches": batches}
