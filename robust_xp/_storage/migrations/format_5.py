"""From format 5 to format 6, in which a search has rounds, and a bootstrap may be a part."""

from robust_xp._common.stored import State


def to_format_6(state: State) -> State:
    if state["kind"] in ("fit", "statistics"):
        return _fit(state)
    if state["kind"] in ("grouped fit", "group statistics"):
        batches = tuple(batch | {"fit": _fit(batch["fit"])} for batch in state["batches"])
        return state | {"batches": batches}
    if state["kind"] == "bootstrap":
        unknown = ("own_errors", "influence", "origin", "run", "resamples", "members")
        return state | dict.fromkeys(unknown) | {"by_group": False}
    return state


def _fit(fit: State) -> State:
    own = fit["options"]["method_options"]
    if "trials" not in own:
        return fit
    return fit | {"options": fit["options"] | {"method_options": own | {"rounds": 1}}}
