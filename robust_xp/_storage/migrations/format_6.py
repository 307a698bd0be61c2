"""From format 6 to format 7, in which a fit may lack its rows, and may have xarray's labels."""

from robust_xp._common.stored import State


def to_format_7(state: State) -> State:
    if state["kind"] in ("fit", "statistics"):
        return _fit(state)
    if state["kind"] in ("grouped fit", "group statistics"):
        return state | {
            "labels": _labels(state["labels"]),
            "batches": tuple(map(_batch, state["batches"])),
        }
    return state


def _labels(labels: State) -> State:
    return labels | {"dimensions": None}


def _fit(fit: State) -> State:
    return fit | {"labels": _labels(fit["labels"]), "in_place_of_rows": None}


def _batch(batch: State) -> State:
    own = tuple(labels and _labels(labels) for labels in batch["own_labels"])
    return batch | {"fit": _fit(batch["fit"]), "own_labels": own}
