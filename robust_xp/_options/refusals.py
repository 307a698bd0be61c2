"""Turn trouble in the data's values into errors, where the values can be seen."""

import math
from typing import Any

from robust_xp._backends import to_host
from robust_xp._common.labels import Labels
from robust_xp._common.status import Status, no_fit_error
from robust_xp._estimators.estimator import Estimator
from robust_xp._fitting.outcome import Outcome
from robust_xp._fitting.plan import Plan
from robust_xp._preparation.survey import NOWHERE, Survey
from robust_xp._rows.source import Rows


def _scalar(array: Any) -> int:
    return int(to_host(array).reshape(()))


def _refuse_bad_weight(weights: dict[str, Any], labels: Labels, row: int) -> None:
    for name, values in weights.items():
        if values is not None and (value := float(to_host(values[row]))) < 0:
            shown = "" if name == "case_weights" else f" ({value:g})"  # Those have been rescaled.
            raise no_fit_error(
                "negative weight",
                f"{name} is negative{shown} at {labels.row_name(row)}; "
                "weights must be positive, or zero to leave a row out",
            )
    raise no_fit_error(
        "count",
        f"freq_weights is {value:g} at {labels.row_name(row)}; these are counts and must be "
        "whole numbers, so pass survey weights as case_weights=, and precisions as weights=",
    )


def _refuse_missing(
    data: Rows, weights: dict[str, Any], labels: Labels, row: int, count: int
) -> None:
    places = [
        (f"X, column {j}" + (f" ({labels.columns[j]})" if labels.columns else ""), value)
        for j, value in enumerate(to_host(data.X[row, :]).tolist())
    ]
    y = "y" + (f" ({labels.response})" if labels.response else "")
    for name, values in ((y, data.y), *weights.items()):
        if values is not None:
            places.append((name, float(to_host(values[row]))))
    where, value = next((place for place in places if not math.isfinite(place[1])), places[-1])
    found = "NaN (or masked)" if math.isnan(value) else f"{value}"
    name, _, column = where.partition(", ")
    raise no_fit_error(
        "missing value",
        f"{name} holds {found} at {labels.row_name(row)}{column and ', ' + column}; "
        f"{count} row{'s have' if count > 1 else ' has'} missing or infinite values. "
        'Mend them, or pass missing="drop" to fit without them',
    )


def refuse_too_few_rows(estimator: Estimator, n: int, p: int, found: str) -> None:
    if n <= p:
        raise no_fit_error("too few rows", f"{found}; a fit needs more rows than coefficients")
    if n < estimator.least_rows(p):
        cause = f"too few rows for {estimator.method.upper()}"
        raise no_fit_error(cause, f"{found}; {estimator.least_rows_advice}")


def refuse_bad_values(plan: Plan, data: Rows, labels: Labels, survey: Survey) -> None:
    """For a single problem."""
    weights = {"weights": data.weights, plan.layout.name_of_counts: data.counts}
    if (row := _scalar(survey.first_bad_weight)) != NOWHERE:
        _refuse_bad_weight(weights, labels, row)
    missing = _scalar(survey.n_missing)
    if missing and not plan.drop:
        _refuse_missing(data, weights, labels, _scalar(survey.first_missing), missing)
    p = data.X.shape[-1] + plan.layout.intercept
    n = round(to_host(survey.total_count).item())
    found = (
        f"only {n} rows are left for {p} coefficients, after leaving out {missing} with "
        "missing values and any with zero weights"
    )
    refuse_too_few_rows(plan.estimator, n, p, found)


def _refuse_saturation(outcome: Outcome) -> None:
    absorbed, n = outcome.absorbed, _scalar(outcome.survey.n_obs)
    effects = int(_scalar(absorbed.n_free))
    if n <= effects + (slopes := int((~to_host(outcome.basis.aliased)).sum())):
        raise no_fit_error(
            "too many effects",
            f"only {n:,} rows are left for {effects:,} effects and {slopes} slopes, after leaving "
            f"out {to_host(absorbed.singletons).sum():,} that their own level fits exactly; "
            "absorb fewer factors, or ones with more rows per level",
        )


def refuse_failure(outcome: Outcome) -> None:
    """A single problem that has no fit is an error; in a batch, it is only a status."""
    status = outcome.stages[-1].status
    if status.ndim == 0 and to_host(status) == Status.INVALID:
        if outcome.absorbed is not None:
            _refuse_saturation(outcome)
        if outcome.errors.clusters is not None and _scalar(outcome.errors.clusters) < 2:
            raise no_fit_error(
                "single cluster", "the rows in use are a single cluster; clustered errors need two"
            )
        raise no_fit_error(
            "rejected",
            "no fit was found: every row was rejected, or the arithmetic overflowed. A fixed scale "
            "may be far too small, or start far from the data; float64 has more range than float32",
        )
