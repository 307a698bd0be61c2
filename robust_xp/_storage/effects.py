"""The stored "effects" of a fit with absorbed factors."""

from robust_xp._common.stored import State
from robust_xp._panel.predictor import Linear, Predictor
from robust_xp._panel.run import Absorbed


def _linear_state(linear: Linear) -> State:
    return {
        "slopes": linear.slopes,
        "effects": linear.effects,
        "varying_slopes": linear.varying_slopes,
    }


def _linear_from(state: State) -> Linear:
    return Linear(
        slopes=state["slopes"], effects=state["effects"], varying_slopes=state["varying_slopes"]
    )


def _prediction_state(predictor: Predictor) -> State:
    return {
        "x_centre": predictor.centre,
        "y_centre": predictor.y_centre,
        "model": _linear_state(predictor.model),
        "undetermined_direction": _linear_state(predictor.null_vector),
        "rounding": predictor.stored_noise,
    }


def _prediction_from(state: State) -> Predictor:
    return Predictor(
        centre=state["x_centre"],
        y_centre=state["y_centre"],
        model=_linear_from(state["model"]),
        null_vector=_linear_from(state["undetermined_direction"]),
        stored_noise=state["rounding"],
    )


def effects_state(absorbed: Absorbed) -> State:
    return {
        "prediction": _prediction_state(absorbed.predictor),
        "n_levels": absorbed.levels,
        "n_redundant": absorbed.redundant,
        "n_varying_slopes": absorbed.varying_slopes,
        "singletons": absorbed.singletons,
        "rejected_levels": absorbed.rejected,
        "undetermined_slopes": absorbed.undetermined,
    }


def effects_from(state: State) -> Absorbed:
    return Absorbed(
        predictor=_prediction_from(state["prediction"]),
        levels=state["n_levels"],
        redundant=state["n_redundant"],
        varying_slopes=state["n_varying_slopes"],
        singletons=state["singletons"],
        rejected=state["rejected_levels"],
        undetermined=state["undetermined_slopes"],
    )
