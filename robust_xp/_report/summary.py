"""`Fit.summary()`: a fit as text, as HTML, and its coefficients as a data frame."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from robust_xp._backends import to_host
from robust_xp._common import stored
from robust_xp._common.status import Status
from robust_xp._inference.goodness import Statistics
from robust_xp._inference.intervals import confidence_intervals, p_values, z_values
from robust_xp._inference.result import Result, coefficients, for_small_statistics, standard_errors
from robust_xp._report.layout import Report, as_html, as_text, fixed, number, p_value
from robust_xp._report.remarks import describe_outliers, describe_trouble
from robust_xp._report.wording import describe, span

STATISTICS = {
    "r2": "R-squared",
    "adj_r2": "Adjusted R-squared",
    "rw2": "Rw-squared",
    "adj_rw2": "Adjusted Rw-squared",
    "rw2_consistent": "Consistent Rw-squared",
    "deviance": "Deviance",
    "rn2": "Rn-squared statistic",
    "rn2_pvalue": "Rn-squared p value",
    "aicr": "Robust AIC",
    "bicr": "Robust BIC",
}
"""The fields of `Fit.stats`, and their names in print."""
_OWN_SCALE = (
    "Robust AIC and BIC are at this fit's own scale and do not compare fits; compare() does."
)


@dataclass(frozen=True, eq=False, repr=False)
class Summary(str):
    """The text of a summary, which a notebook shows as a table."""

    _report: Report
    _frame: pd.DataFrame

    def __new__(cls, _report: Report, _frame: pd.DataFrame) -> "Summary":
        return super().__new__(cls, as_text(_report))

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return stored.reduced(self)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return as_html(self._report)

    def to_frame(self) -> pd.DataFrame:
        """The coefficient table: coef, stderr, zvalue, pvalue, and the 95% lower and upper bounds.

        Its index is the names; for a batch, the member's position and then the names.
        """
        return self._frame.copy()


def summarise(fit: Result) -> Summary:
    fit = for_small_statistics(fit)
    with fit.on_device():
        frame = _coefficients(fit)
        report = _of_batch(fit) if fit.batch else _of_one(fit, frame)
    return Summary(report, frame)


def _coefficients(fit: Result) -> pd.DataFrame:
    bounds = to_host(confidence_intervals(fit, 0.95))
    columns = {
        "coef": coefficients(fit),
        "stderr": standard_errors(fit),
        "zvalue": z_values(fit),
        "pvalue": p_values(fit),
        "lower": bounds[..., 0],
        "upper": bounds[..., 1],
    }
    members = [range(size) for size in bounds.shape[:-2]]
    index = pd.MultiIndex.from_product([*members, fit.names]) if members else pd.Index(fit.names)
    return pd.DataFrame({key: to_host(value).ravel() for key, value in columns.items()}, index)


def _of_one(fit: Result, frame: pd.DataFrame) -> Report:
    ratio = "t" if fit.plan.small_sample else "z"
    table = [["", "Coefficient", "Std. error", ratio, f"P>|{ratio}|", "[0.025", "0.975]"]]
    for (name, coef, stderr, z, p, *bounds), aliased in zip(
        frame.itertuples(), to_host(fit.outcome.basis.aliased), strict=True
    ):
        cells = [number(coef), number(stderr), fixed(z, 2), p_value(p), *map(number, bounds)]
        table.append([name, *(["aliased", *"-----"] if aliased else cells)])

    status = Status(int(to_host(fit.stage.status)))
    outcome = status.name.lower().replace("max_iter", "limit reached").replace("_", " ")
    settings = _rows(fit) | describe(fit)
    settings["Iterations"] = f"{int(to_host(fit.stage.n_iter))} ({outcome})"
    if status == Status.INVALID:
        return Report(_title(fit), settings, table, {}, describe_trouble(fit))
    remarks = [describe_outliers(fit), *describe_trouble(fit)]
    remarks += [_OWN_SCALE] * (fit.method != "s")
    return Report(_title(fit), settings, table, _statistics(fit), remarks)


def _statistics(fit: Result) -> dict[str, str]:
    shown = {"Scale": number(float(to_host(fit.stage.scale)))}
    for field, name in STATISTICS.items():
        value = getattr(Statistics(fit), field)
        if value is None:
            continue
        value = float(to_host(value))
        is_share = "r2" in field or "rw2" in field
        layout = p_value if field == "rn2_pvalue" else number
        shown[name] = fixed(value, 4) if is_share else layout(value)
    return shown


def _of_batch(fit: Result) -> Report:
    """How the estimates spread over the members that have any."""
    status = to_host(fit.stage.status)
    valid = (status != Status.INVALID).ravel()
    estimates = pd.DataFrame(to_host(coefficients(fit)).reshape(valid.size, len(fit.names))[valid])
    errors = pd.DataFrame(to_host(standard_errors(fit)).reshape(valid.size, len(fit.names))[valid])
    spread = [estimates.min(), *estimates.quantile([0.25, 0.5, 0.75]).to_numpy(), estimates.max()]
    table = [["", "Smallest", "25%", "Median", "75%", "Largest", "Median error"]]
    for name, *values in zip(fit.names, *spread, errors.median(), strict=True):
        table.append([name, *(number(value, 4) for value in values)])

    shape = f", in a batch of shape {status.shape}" if status.ndim > 1 else ""
    settings = {"Fits": f"{status.size:,}{shape}"} | _rows(fit) | describe(fit)
    statistics = {
        "Median scale": number(pd.Series(to_host(fit.stage.scale).ravel()[valid]).median()),
        "Converged": f"{(status <= Status.EXACT_FIT).sum():,} of {status.size:,}",
    }
    remarks = [*describe_trouble(fit), "summary().to_frame() has the table of every fit."]
    return Report(_title(fit), settings, table, statistics, remarks)


def _title(fit: Result) -> str:
    response = fit.labels.response
    return (
        f"Robust regression{f' of {response}' if response else ''}: {fit.method.upper()}-estimation"
    )


def _rows(fit: Result) -> dict[str, str]:
    rows = {"Observations": span(to_host(fit.outcome.survey.n_obs))}
    if (dropped := to_host(fit.outcome.survey.n_missing)).any():
        rows["Rows dropped"] = f"{span(dropped)} (missing values)"
    return rows
