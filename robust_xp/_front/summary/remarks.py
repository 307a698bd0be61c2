"""What a summary says in words: the outliers, and any trouble."""

from robust_xp import Fit, Status
from robust_xp._backends import to_host
from robust_xp._estimators.cautions import flagged_names
from robust_xp._front.outliers import find_outliers, row_names
from robust_xp._solvers.levels import OUTLIER_CUTOFF

_ROWS_NAMED = 15
_OUTCOMES = {
    Status.EXACT_FIT: "Exact fit{}: rows on the plane have weight 1, and all others weight 0.",
    Status.MAX_ITER: "Not converged{}.",
    Status.INVALID: (
        "Invalid{}: the data hold NaN, infinity or a negative weight, or too few rows, so there "
        "are no estimates."
    ),
}


def describe_outliers(fit: Fit) -> str:
    total, worst = find_outliers(fit, _ROWS_NAMED)
    heading = f"Outliers (|residual| > {OUTLIER_CUTOFF} x scale)"
    if not total:
        return f"{heading}: none."
    names = ", ".join(row_names(fit, worst)) + (", ..." if total > len(worst) else "")
    counted = " (counting from 0)" if fit._labels.rows is None else ""
    if total == 1:
        return f"{heading}: only row {names}{counted}"
    return f"{heading}: {total:,} rows. Worst first{counted}: {names}"


def describe_trouble(fit: Fit) -> list[str]:
    status = to_host(fit.status)
    remarks = [
        text.format(f" in {members.sum():,} of {members.size:,} fits" if status.ndim else "")
        for code, text in _OUTCOMES.items()
        if (members := status == code).any()
    ]
    aliased = to_host(fit.aliased) & (status != Status.INVALID)[..., None]
    if aliased.any():
        remarks.append(f"Aliased: {', '.join(flagged_names(fit.names, aliased))}.")
    remarks += [f"Caution: {caution}" for caution in fit.cautions]
    if fit.method == "m" and fit._cov_type in ("sandwich", "cluster", "hac"):
        remarks.append("These standard errors treat the scale as known.")
    if fit._plan.estimator.loss.name == "median":
        remarks.append(
            "With the median loss these standard errors rest on the few rows nearest the fit, "
            "and are unreliable. Use the bootstrap."
        )
    return remarks
