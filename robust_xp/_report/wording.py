"""A fit's settings, in words."""

from robust_xp._backends import to_host
from robust_xp._common.spans import span
from robust_xp._covariance.covariance import Described
from robust_xp._estimators.estimator import FitFacts
from robust_xp._results.result import Result, degrees_of_freedom, rank


def describe(fit: Result) -> dict[str, str]:
    estimator, covariance, survey = fit.plan.estimator, fit.plan.covariance, fit.outcome.survey
    with fit.on_device():
        facts = FitFacts(n=survey.total_count, p=rank(fit), has_start=fit.given.start is not None)
    settings = estimator.settings(facts)
    if fit.plan.absorbed and "Breakdown" in settings:
        settings["Breakdown"] += " of the scale; less in levels of few rows"
    if not (estimator.equations[-1].exist and fit.names):
        return settings
    settings["Covariance"] = covariance.label(
        Described(n_obs=survey.n_obs, checks=fit.outcome.errors, jackknifed=fit.stage.jackknifed)
    )
    if not (estimator.is_robust or covariance.is_sandwich):
        settings["Covariance"] = "classical"  # Huber's types are all the same for it.
    if estimator.loss.needs_density:
        settings["Covariance"] += ", from the density of the errors"
    if (df := degrees_of_freedom(fit)) is not None:
        on_host, own = to_host(df), "effective, for each coefficient; " * covariance.effective_df
        shown = span(on_host[on_host == on_host].astype(float).round(1))
        settings["Degrees of freedom"] = f"{shown} ({own}Student's t and F)"
    return settings
