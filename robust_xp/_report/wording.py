"""A fit's settings, in words."""

from robust_xp._backends import to_host
from robust_xp._inference.result import Result
from robust_xp._maths.tuning import at_normal, breakdown_of

_COVARIANCES = {
    "type1": "Huber type I",
    "type2": "Huber type II",
    "type3": "Huber type III",
    "sandwich": "sandwich",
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
        settings["Breakdown"] = f"{breakdown_of(search.loss):.3g} (c = {search.loss.tuning})"
        settings["Search"] = (
            f"{search.trials:,} trials of {search.subsample} rows, "
            f"refine {search.refine}, compare {search.compare}"
        )
    if estimator.hmat:
        settings["Leverage"] = "down-weighted (hmat)"
    if plan.cov == "cluster":
        settings["Covariance"] = f"clustered, {int(to_host(fit.outcome.clusters).max()):,} clusters"
    elif plan.cov == "hac":
        settings["Covariance"] = f"HAC, Bartlett weights to lag {plan.lags}"
    else:
        settings["Covariance"] = _COVARIANCES[str(plan.cov)]
    return settings
