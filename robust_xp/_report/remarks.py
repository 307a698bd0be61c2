"""What a summary says in words: the outliers, and any trouble."""

from robust_xp._backends import to_host
from robust_xp._common.status import Status
from robust_xp._estimators.last_pass import SANDWICHES
from robust_xp._inference.cautions import cautions_of, flagged_names
from robust_xp._inference.result import Result
from robust_xp._maths.scales import OUTLIER_CUTOFF
from robust_xp._report.outliers import find_outliers, row_names

_ROWS_NAMED = 15
_OUTCOMES = {
    Status.EXACT_FIT: "Exact fit{}: rows on the plane have weight 1, and all others weight 0.",
    Status.MAX_ITER: "Not converged{}.",
    Status.INVALID: (
        "Invalid{}: the data hold NaN, infinity or a negative weight, or too few rows, so there "
        "are no estimates."
    ),
}


def describe_outliers(fit: Result) -> str:
    total, worst = find_outliers(fit, _ROWS_NAMED)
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
        text.format(f" in {members.sum():,} of {members.size:,} fits" if status.ndim else "")
        for code, text in _OUTCOMES.items()
        if (members := status == code).any()
    ]
    aliased = to_host(fit.outcome.basis.aliased) & (status != Status.INVALID)[..., None]
    if aliased.any():
        remarks.append(f"Aliased: {', '.join(flagged_names(fit.names, aliased))}.")
    remarks += [f"Caution: {caution}" for caution in cautions_of(fit)]
    if fit.method == "m" and fit.plan.cov in SANDWICHES:
        remarks.append("These standard errors treat the scale as known.")
    if fit.plan.estimator.loss.name == "median":
        remarks.append(
            "With the median loss these standard errors rest on the few rows nearest the fit, "
            "and are unreliable. Use the bootstrap."
        )
    return remarks
