"""What a summary says in words: the outliers, and any trouble."""

from robust_xp._backends import to_host
from robust_xp._cautions.of_small_samples import FEWEST_CLUSTERS, too_few_for_joint_test
from robust_xp._cautions.table import cautions_of, notes_of
from robust_xp._common.cautions import among
from robust_xp._common.labels import flagged_names
from robust_xp._common.status import Status
from robust_xp._maths.scales import OUTLIER_CUTOFF
from robust_xp._report.outliers import find_outliers, row_names
from robust_xp._results.result import Result

_OUTCOMES = {
    Status.EXACT_FIT: "Exact fit{}: rows on the plane have weight 1, and all others weight 0.",
    Status.MAX_ITER: "Not converged{}.",
    Status.INVALID: (
        "Invalid{}: the data hold NaN, infinity or a negative weight, or too few rows, so there "
        "are no estimates."
    ),
}


def describe_outliers(fit: Result) -> str:
    total, worst = find_outliers(fit)
    heading = f"Outliers (|residual| > {OUTLIER_CUTOFF} x scale)"
    if not total:
        return f"{heading}: none."
    if fit.labels.shuffled:
        return f"{heading}: {total:,} rows."
    names = ", ".join(row_names(fit, worst)) + (", ..." if total > len(worst) else "")
    counted = " (counting from 0)" if fit.labels.rows is None else ""
    if total == 1:
        return f"{heading}: only row {names}{counted}"
    return f"{heading}: {total:,} rows. Worst first{counted}: {names}"


def describe_trouble(fit: Result) -> list[str]:
    status = to_host(fit.stage.status)
    remarks = [
        text.format(among(members))
        for code, text in _OUTCOMES.items()
        if (members := status == code).any()
    ]
    aliased = to_host(fit.outcome.basis.aliased) & (status != Status.INVALID)[..., None]
    if aliased.any():
        remarks.append(f"Aliased: {', '.join(flagged_names(fit.names, aliased))}.")
    remarks += [f"Caution: {caution}" for caution in cautions_of(fit)]
    estimator, covariance = fit.plan.estimator, fit.plan.covariance
    allows_for_scale = not fit.plan.absorbed and covariance.allows_for_scale_error(
        estimator.equations[-1]
    )
    if estimator.remark_on_errors is not None:
        remarks.append(estimator.remark_on_errors)
    elif covariance.is_sandwich and estimator.is_robust and not allows_for_scale:
        remarks.append("These standard errors treat the scale as known.")
    notes = notes_of(fit)
    return [*remarks, *(f"Note: {note}" for note in notes), *_of_clusters(fit)]


def _of_clusters(fit: Result) -> list[str]:
    """What still holds once the cautions about clusters have been heeded."""
    plan, outcome, remarks = fit.plan, fit.outcome, []
    if outcome.errors.clusters is None:
        return []
    clusters, measured = to_host(outcome.errors.clusters), to_host(fit.stage.scale) > 0
    if (
        plan.covariance.needs_many_clusters
        and plan.covariance.small_sample
        and (measured & (clusters < FEWEST_CLUSTERS)).any()
    ):
        remarks.append('With so few clusters CR1 runs narrow, and cov="jackknife" does not.')
    slopes = (~to_host(outcome.basis.aliased | outcome.constant)).sum(axis=-1)
    has_rn2 = not fit.batch and "rn2" not in plan.estimator.lacks_statistics
    if has_rn2 and measured and too_few_for_joint_test(plan, slopes, clusters):
        remarks.append("There are too few clusters to trust the p value of Rn-squared.")
    return remarks
