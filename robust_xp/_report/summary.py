"""`Fit.summary()`: a fit as text, as HTML, and its coefficients as a data frame."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robust_xp._backends import to_host
from robust_xp._common import stored
from robust_xp._common.labels import label_text, named
from robust_xp._common.spans import span
from robust_xp._common.status import Status
from robust_xp._common.table_lock import TABLE_LOCK, locked
from robust_xp._inference.goodness import Statistics
from robust_xp._inference.intervals import confidence_intervals, p_values, z_values
from robust_xp._report.frames import member_index, product
from robust_xp._report.layout import Report, as_html, as_text, fixed, number, p_value
from robust_xp._report.remarks import describe_outliers, describe_trouble
from robust_xp._report.spellings import with_spellings
from robust_xp._report.wording import describe
from robust_xp._results.result import (
    Result,
    batch_labels,
    coefficients,
    for_small_statistics,
    standard_errors,
)

STATISTICS = {
    "r2": "R-squared",
    "adj_r2": "Adjusted R-squared",
    "rw2": "Rw-squared",
    "adj_rw2": "Adjusted Rw-squared",
    "rw2_consistent": "Consistent Rw-squared",
    "within_r2": "Within R-squared",
    "deviance": "Deviance",
    "rn2": "Rn-squared statistic",
    "rn2_pvalue": "Rn-squared p value",
    "aicr": "Robust AIC",
    "bicr": "Robust BIC",
}
"""The fields of `Fit.stats`, and their names in print."""
_MOST_LINES = 40
"""Of coefficients by group or response: about a screenful."""
_EVERY_FIT = "summary().to_frame() has the table of every fit."
_OWN_SCALE = (
    "Robust AIC and BIC are at this fit's own scale and do not compare fits; compare() does."
)


@dataclass(frozen=True, eq=False, repr=False)
class Summary(str):
    """The text of a summary, which a notebook shows as a table.

    Examples:
        >>> import robust_xp as rxp
        >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
        >>> fit.summary().to_frame().round(2)
                    coef  stderr  zvalue  pvalue  lower  upper
        const      15.82    2.22    7.13     0.0  11.47  20.16
        lag         0.72    0.07   10.00     0.0   0.58   0.86
        discharge  -0.54    0.08   -6.79     0.0  -0.70  -0.39
    """

    _report: Report
    _frame: pd.DataFrame

    def __new__(cls, _report: Report, _frame: pd.DataFrame) -> "Summary":
        return super().__new__(cls, as_text(_report))

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return stored.reduced("summary", self)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return as_html(self._report)

    def to_frame(self) -> pd.DataFrame:
        """The coefficient table: coef, stderr, zvalue, pvalue, and the 95% lower and upper bounds.

        Its index is the names. For a batch it starts with the position in it, or the group of `by`.
        """
        return with_spellings(self._frame.copy(), self._frame.index)


def summarise(fit: Result) -> Summary:
    fit = for_small_statistics(fit)
    with fit.on_device():
        frame = _coefficients(fit)
        report = _of_batch(fit, frame) if fit.batch else _of_one(fit, frame)
    return Summary(_report=report, _frame=frame)


def _frame(index: pd.Index, estimates: Sequence[Any], bounds: Any) -> pd.DataFrame:
    """From the coefficients, their errors, z values and p values, and their intervals."""
    bounds = to_host(bounds)
    columns = [*map(to_host, estimates), bounds[..., 0], bounds[..., 1]]
    names = "coef", "stderr", "zvalue", "pvalue", "lower", "upper"
    return pd.DataFrame({n: own.ravel() for n, own in zip(names, columns, strict=True)}, index)


def _coefficients(fit: Result) -> pd.DataFrame:
    members = [range(size) for size in fit.batch]
    with TABLE_LOCK:
        names = pd.Index(fit.names)
        index = pd.MultiIndex.from_product([*members, names]) if members else names
    estimates = [of(fit) for of in (coefficients, standard_errors, z_values, p_values)]
    return _frame(index, estimates, confidence_intervals(fit, 0.95))


def member_text(*keys: Any) -> str:
    """From a group's labels and a coefficient's name."""
    return f"{', '.join(map(label_text, keys[:-1]))}: {keys[-1]}"


@locked
def _table(frame: pd.DataFrame, aliased: Any, small_sample: bool) -> list[list[str]]:
    ratio = "t" if small_sample else "z"
    table = [["", "Coefficient", "Std. error", ratio, f"P>|{ratio}|", "[0.025", "0.975]"]]
    for (name, coef, stderr, z, p, *bounds), absent in zip(
        frame.itertuples(), to_host(aliased).ravel(), strict=True
    ):
        name = member_text(*name) if isinstance(name, tuple) else name
        cells = [number(coef), number(stderr), fixed(z, 2), p_value(p), *map(number, bounds)]
        table.append([name, *(["aliased", *"-----"] if absent else cells)])
    return table


def _of_one(fit: Result, frame: pd.DataFrame) -> Report:
    table = _table(frame, fit.outcome.basis.aliased, fit.plan.covariance.small_sample)
    status = Status(int(to_host(fit.stage.status)))
    outcome = status.name.lower().replace("max_iter", "limit reached").replace("_", " ")
    settings = _rows(fit) | describe(fit)
    settings["Iterations"] = f"{int(to_host(fit.stage.n_iter))} ({outcome})"
    if status == Status.INVALID:
        return Report(
            title=_title(fit),
            settings=settings,
            table=table,
            statistics={},
            remarks=describe_trouble(fit),
        )
    remarks = [describe_outliers(fit)] if fit.plan.estimator.is_robust else []
    remarks += describe_trouble(fit)
    remarks += [_OWN_SCALE] * (
        "aicr" not in fit.plan.estimator.lacks_statistics and not fit.plan.absorbed
    )
    return Report(
        title=_title(fit),
        settings=settings,
        table=table,
        statistics=_statistics(fit),
        remarks=remarks,
    )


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


@locked
def _spread(frame: pd.DataFrame) -> list[list[str]]:
    """How the estimates spread over the members that have any."""
    table = [["", "Smallest", "25%", "Median", "75%", "Largest", "Median error"]]
    for name, own in frame.groupby(level=-1, sort=False):
        values = *own["coef"].quantile([0, 0.25, 0.5, 0.75, 1]), own["stderr"].dropna().median()
        table.append([str(name), *(number(value, 4) for value in values)])
    return table


@locked
def _outcomes(scale: Any, status: Any) -> dict[str, str]:
    return {
        "Median scale": number(pd.Series(to_host(scale).ravel()).median()),
        "Converged": f"{(status <= Status.EXACT_FIT).sum():,} of {status.size:,}",
    }


def _of_batch(fit: Result, frame: pd.DataFrame) -> Report:
    status = to_host(fit.stage.status)
    shape = f", in a batch of shape {status.shape}" if status.ndim > 1 else ""
    settings = {"Fits": f"{status.size:,}{shape}"} | _rows(fit) | describe(fit)
    remarks = describe_trouble(fit)
    if (members := batch_labels(fit)) is not None:
        settings["Fits"] += f": {named(map(label_text, members))}"
    if members is not None and len(frame) <= _MOST_LINES:
        aliased = to_host(fit.outcome.basis.aliased) & (status != Status.INVALID)[..., None]
        index = product([member_index(fit), pd.Index(fit.names)])
        table = _table(frame.set_axis(index), aliased, fit.plan.covariance.small_sample)
    else:
        table, remarks = _spread(frame), [*remarks, _EVERY_FIT]
    return Report(
        title=_title(fit),
        settings=settings,
        table=table,
        statistics=_outcomes(fit.stage.scale, status),
        remarks=remarks,
    )


def _of_own_columns(members: pd.Index, packs: Sequence[Any]) -> tuple[pd.DataFrame, Any]:
    """The frame, and which are aliased, with only the coefficients that each group has."""
    frames, numbers, aliased = [], [], []
    for pack in packs:
        frames.append(_coefficients(pack.fit))
        numbers.append(pack.members.repeat(len(pack.fit.names)))
        valid = to_host(pack.fit.stage.status) != Status.INVALID
        aliased.append((to_host(pack.fit.outcome.basis.aliased) & valid[:, None]).ravel())
    order = np.argsort(group := np.concatenate(numbers), kind="stable")
    frame = pd.concat(frames).iloc[order]
    keys = members[group[order]].to_frame(index=False)
    index = pd.MultiIndex.from_frame(keys.assign(coefficient=frame.index.get_level_values(-1)))
    return frame.set_axis(index), np.concatenate(aliased)[order]


def summarise_groups(fit: Any, notes: Sequence[str], in_full: bool) -> Summary:
    """Of a fit with `by`. Unless `in_full`, it shows only how many groups' estimates spread."""
    packs = fit._groups.packs
    members, status, stacks = fit.members, fit.status, [pack.fit for pack in packs]
    if fit._groups.is_sparse:
        frame, aliased = _of_own_columns(members, packs)
        shared = frame[frame.index.get_level_values(-1).duplicated(keep=False)]
    else:
        index = product([members, pd.Index(fit.names, name="coefficient")])
        shared = frame = _frame(
            index, (fit.coef, fit.stderr, fit.zvalues, fit.pvalues), fit.conf_int()
        )
        aliased = fit.aliased & (status != Status.INVALID)[:, None]

    groups = fit._groups
    settings = {f"{groups.noun.title()}s": f"{len(members):,}, {groups.description}"}
    settings |= _sample(groups.labels.sample)
    are_apart = not groups.overlap  # Else their rows do not add up.
    total = f"{fit.n_obs.sum():,}; " * are_apart
    settings["Observations"] = f"{total}{span(fit.n_obs)} in a {groups.noun}"
    if fit.n_dropped.any():
        dropped = f"{fit.n_dropped.sum():,}" if are_apart else span(fit.n_dropped)
        settings["Rows dropped"] = f"{dropped} (missing values)"
    if factors := stacks[0].labels.absorbed:
        settings["Absorbed effects"] = ", ".join(factor.text for factor in factors)
    for key, values in pd.DataFrame(list(map(describe, stacks))).items():
        first = values.iloc[0]
        settings[str(key)] = (
            first if (values == first).all() else f"by {groups.noun}, such as {first}"
        )
    remarks = [f"Caution: {caution}" for caution in fit.cautions]
    remarks += [f"Note: {note}" for note in notes]
    if in_full or len(frame) <= _MOST_LINES:
        table = _table(frame, aliased, stacks[0].plan.covariance.small_sample)
    else:
        table, remarks = _spread(shared), [*remarks, _EVERY_FIT]
    return Summary(
        _report=Report(
            title=_title(stacks[0]),
            settings=settings,
            table=table,
            statistics=_outcomes(fit.scale, status),
            remarks=remarks,
        ),
        _frame=frame,
    )


def _title(fit: Result) -> str:
    response = fit.labels.response
    estimator = fit.plan.estimator
    kind = "Robust regression" if estimator.is_robust else "Regression"
    return f"{kind}{f' of {response}' if response else ''}: {estimator.title}"


def _sample(words: str | None) -> dict[str, str]:
    return {} if words is None else {"Sample": words}


def _rows(fit: Result) -> dict[str, str]:
    rows = _sample(fit.labels.sample) | {"Observations": span(to_host(fit.outcome.survey.n_obs))}
    if (dropped := to_host(fit.outcome.survey.n_missing)).any():
        rows["Rows dropped"] = f"{span(dropped)} (missing values)"
    if (absorbed := fit.outcome.absorbed) is not None:
        levels = to_host(absorbed.levels)
        if (alone := to_host(absorbed.singletons).sum(axis=-1)).any():
            rows["Singletons dropped"] = span(alone)
        rows["Absorbed effects"] = ", ".join(
            f"{factor.text} ({span(levels[..., at])} levels)"
            for at, factor in enumerate(fit.labels.absorbed)
        )
        bound = "at most " * (levels.shape[-1] > 2)
        rows["Free effects"] = bound + span(to_host(absorbed.n_free))
    return rows
