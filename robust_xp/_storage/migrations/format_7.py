"""From format 7 to format 8, in which a fit may have a sample, and groups may be windows."""

from robust_xp._common.stored import State


def to_format_8(state: State) -> State:
    if state["kind"] in ("fit", "statistics"):
        return _labelled(state)
    if state["kind"] in ("grouped fit", "group statistics"):
        return _labelled(state) | {"batches": tuple(map(_batch, state["batches"])), "windows": None}
    return state


def _labelled(state: State) -> State:
    return state | {"labels": state["labels"] | {"sample": None}}


def _batch(batch: State) -> State:
    own = tuple(labels and labels | {"sample": None} for labels in batch["own_labels"])
    return batch | {"fit": _labelled(batch["fit"]), "own_labels": own, "shared_width": None}
