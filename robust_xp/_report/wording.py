"""A fit's settings, in words."""

from typing import Any

from robust_xp._backends import to_host
from robust_xp._covariance.last_pass import last_lags
from robust_xp._maths.trimming import subset_size
from robust_xp._maths.tuning import at_normal
from robust_xp._results.result import Result, degrees_of_freedom, rank

_COVARIANCES = {
    "type1": "Huber type I",
    "type2": "Huber type II",
    "type3": "Huber type III",
    "weighted": "Huber type I, weighted",
    "sandwich": "sandwich",
    "smdm": "design-adaptive",
    "lts": "least squares on the rows kept",
}
_SCALES = {"madzero": "MAD about zero", "madmed": "MAD about the median", "huber": "Huber"}


def describe(fit: Result) -> dict[str, str]:
    plan = fit.plan
    estimator, search = plan.estimator, plan.estimator.search
    loss = estimator.loss
    name = loss.name if estimator.first_loss is None else f"huber, then {loss.name}"
    settings = {"Loss": f"{name}, c = {loss.tuning} ({at_normal(loss).efficiency:.1%} efficiency)"}
    if search is None:
        settings["Scale method"] = _SCALES.get(str(estimator.scale), "fixed")
    else:
        if search.keep is None:
            settings["Breakdown"] = f"{search.breakdown:.3g} (c = {search.loss.tuning})"
        else:
            settings = _trimming(fit) | {"Breakdown": f"{search.breakdown:.3g}"}
        if plan.absorbed:
            settings["Breakdown"] += " of the differences within levels; half that of the rows"
        searched = (
            f"{search.trials:,} trials of {search.subsample} rows, "
            f"refine {search.refine}, compare {search.compare}"
            f"{', and the given start' * (fit.given.start is not None)}"
        )
        settings["Search"] = searched if search.trials else "none, from the given start"
    if estimator.hmat:
        settings["Leverage"] = "down-weighted (hmat)"
    if estimator.is_raw:
        return settings
    if plan.groupings:
        settings["Covariance"] = _clustered(fit)
    elif plan.cov == "hac":
        lags = last_lags(plan, to_host(fit.outcome.survey.n_obs).astype(float).reshape(-1))
        settings["Covariance"] = f"HAC, Bartlett weights to lag {span(lags)}"
    elif fit.stage.jackknifed is not None:
        exists = to_host(fit.stage.jackknifed).any()
        settings["Covariance"] = "jackknife of rows" if exists else "sandwich (HC1)"
    else:
        settings["Covariance"] = _COVARIANCES[str(plan.cov)]
    if loss.needs_density:
        settings["Covariance"] += ", from the density of the errors"
    if (df := degrees_of_freedom(fit)) is not None:
        df, own = to_host(df), "effective, for each coefficient; " * plan.effective_df
        shown = span(df[df == df].astype(float).round(1))
        settings["Degrees of freedom"] = f"{shown} ({own}Student's t and F)"
    return settings


def _trimming(fit: Result) -> dict[str, str]:
    estimator, n = fit.plan.estimator, to_host(fit.outcome.survey.total_count)
    size = subset_size(n[..., None], to_host(rank(fit))[..., None], estimator.keep)
    kept = f"rows within {estimator.loss.c:.3g} raw scales" if estimator.reweighted else "none"
    return {"Squares summed": f"{span(size)} (keep = {estimator.keep:g})", "Reweighting": kept}


def _clustered(fit: Result) -> str:
    outcome, kind = fit.outcome, "clustered (CR1)" if fit.plan.small_sample else "clustered"
    if fit.stage.jackknifed is not None:
        exists = to_host(fit.stage.jackknifed).any()
        kind = "cluster jackknife" if exists else "clustered (CR1)"
    counts = to_host(outcome.clusters if outcome.two_ways is None else outcome.two_ways.clusters)
    most = counts.reshape(-1, 1 if outcome.two_ways is None else 2).max(axis=0)
    return f"{kind}, {' by '.join(f'{count:,.0f}' for count in most)} clusters"


def span(counts: Any) -> str:
    if not counts.size:
        return "0"
    ends = dict.fromkeys(f"{float(count):,.12g}" for count in (counts.min(), counts.max()))
    return " to ".join(ends)
