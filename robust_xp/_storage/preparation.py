"""The stored "data_summary" and "coordinates" of a fit: its `Survey` and its `Basis`."""

from robust_xp._common.stored import State
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.survey import Survey


def data_summary_state(survey: Survey) -> State:
    return {
        "n_obs": survey.n_obs,
        "n_rows": survey.n_rows,
        "total_count": survey.total_count,
        "n_dropped": survey.n_missing,
        "minima": survey.low,
        "maxima": survey.high,
        "largest_weight": survey.max_weight,
        "first_missing_row": survey.first_missing,
        "first_bad_weight_row": survey.first_bad_weight,
    }


def data_summary_from(state: State) -> Survey:
    return Survey(
        n_obs=state["n_obs"],
        n_rows=state["n_rows"],
        total_count=state["total_count"],
        n_missing=state["n_dropped"],
        low=state["minima"],
        high=state["maxima"],
        max_weight=state["largest_weight"],
        first_missing=state["first_missing_row"],
        first_bad_weight=state["first_bad_weight_row"],
    )


def coordinates_state(basis: Basis) -> State:
    return {
        "x_centre": basis.centre,
        "x_unit": basis.spread,
        "x_size": basis.raw_size,
        "y_centre": basis.y_centre,
        "y_unit": basis.y_unit,
        "y_size": basis.y_raw_size,
        "weight_unit": basis.weight_unit,
        "starts_with_constant": basis.starts_with_constant,
        "aliased": basis.aliased,
        "fence": basis.fence,
        "whitening": basis.whiten,
        "leverage_whitening": basis.hat,
        "rounding": basis.stored_rounding,
    }


def coordinates_from(state: State) -> Basis:
    return Basis(
        centre=state["x_centre"],
        spread=state["x_unit"],
        raw_size=state["x_size"],
        y_centre=state["y_centre"],
        y_unit=state["y_unit"],
        y_raw_size=state["y_size"],
        weight_unit=state["weight_unit"],
        starts_with_constant=state["starts_with_constant"],
        aliased=state["aliased"],
        fence=state["fence"],
        whiten=state["whitening"],
        hat=state["leverage_whitening"],
        stored_rounding=state["rounding"],
    )
