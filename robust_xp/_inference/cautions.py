"""A fit's cautions: short sentences that say what was found and what to do."""

from typing import Any

from robust_xp._backends import NUMPY, to_host
from robust_xp._backends.trees import tree_map
from robust_xp._common.labels import Labels, flagged_names, named
from robust_xp._common.status import Status, among
from robust_xp._estimators.covariances import TOLERABLE_DISTORTION
from robust_xp._estimators.findings import BrokenLevels
from robust_xp._estimators.run import Outcome
from robust_xp._estimators.settings import Plan
from robust_xp._inference.absorption_cautions import absorption_cautions
from robust_xp._inference.error_cautions import error_cautions
from robust_xp._inference.result import Result
from robust_xp._preparation.aliasing import involved


def _aliasing(plan: Plan, outcome: Outcome, names: tuple[str, ...], valid: Any) -> list[str]:
    aliased = to_host(outcome.basis.aliased) & valid[..., None]
    if not aliased.any():
        return []
    columns, members = flagged_names(names, aliased), aliased.any(axis=-1)
    where = f" in some members ({members.sum():,} of {members.size:,})" if members.ndim else ""
    cause = "zero, or a linear combination of earlier columns"
    if plan.absorbed:
        cause = "absorbed by the effects (alone, or with earlier columns)"
    text = (
        f"aliased column{'s' * (len(columns) > 1)} {', '.join(columns)}{where}: {cause}, so left "
        "out with coefficient 0 and standard error NaN."
    )
    if plan.layout.single:
        text += " This was judged in float32; if the columns differ in later digits, use float64."
    if outcome.aliasing is None:
        return [text]
    flags = involved(*tree_map(to_host, (outcome.basis, outcome.aliasing.relations)))
    changed = flags.any(axis=-2) & valid[..., None]
    undetermined = to_host(outcome.aliasing.undetermined) & valid[..., None]
    if lost := flagged_names(names, undetermined):
        text += (
            f" Without the dropped rows, the data cannot determine {named(lost)}"
            f"{among(undetermined.any(axis=-1))}, shown as NaN; if a base level is absent, choose "
            "another."
        )
    if moved := flagged_names(names, changed & ~undetermined):
        text += (
            f" This changes the meaning of {named(moved)}, which take{'s' * (len(moved) == 1)} "
            "up the effect of what was left out; remove a column yourself, or choose a base level "
            "that is present."
        )
    return [text]


def _level_name(labels: Labels, names: tuple[str, ...], columns: Any, row: int) -> str:
    """By its categories where a formula knows them, and by the coefficients that make it up."""
    moved, added = flagged_names(names, columns), len(names) - len(labels.columns or names)
    cells = [
        f"{factor.name} = {factor.levels[factor.codes[row]]}"
        for factor in labels.factors
        if columns[added:][list(factor.columns)].any()
    ]
    if len(moved) == 1:
        return f"{' and '.join(cells)}, or {moved[0]}" if cells else moved[0]
    return " and ".join(cells) or f"of {labels.row_name(row)}, made of {named(moved)}"


def _local_breakdown(
    broken: BrokenLevels,
    labels: Labels,
    names: tuple[str, ...],
    members: Any,
    by_case: bool,
) -> str:
    at = tuple(int(index) for index in NUMPY.xp.argwhere(members)[0]) if members.ndim else ()
    columns, rows, sizes, rejected = (to_host(part[(*at, ...)] if at else part) for part in broken)

    def share(part: Any, whole: Any) -> str:
        return f"{part / whole:.0%} by weight" if by_case else f"{part:,.0f} of {whole:,.0f} rows"

    described = [
        f"{_level_name(labels, names, columns[j], int(rows[j]))} ({share(rejected[j], sizes[j])})"
        for j in sorted(range(len(rows)), key=lambda j: rows[j])
        if sizes[j] > 0
    ]
    example = f"in member {', '.join(map(str, at))}, " if at else ""
    return (
        f"local breakdown{among(members)}: {example}half the rows or more are rejected in the "
        f"level{'s' * (len(described) > 1)} {named(described, '; ')}. An estimate that rests on "
        "the few rows left, and its standard error, cannot be trusted: look at those rows, and if "
        "the level is just noisier give it smaller weights, or use the refit bootstrap."
    )


def _rejections(
    plan: Plan, outcome: Outcome, labels: Labels, names: tuple[str, ...], sound: Any
) -> list[str]:
    found, explained = [], 1.0
    if (broken := outcome.broken_levels) is not None:
        size, rejected = to_host(broken.size), to_host(broken.rejected)
        worst = (size / (size - rejected).clip(1.0)).max(axis=-1)
        if (members := (worst > 0) & sound).any():
            found.append(_local_breakdown(broken, labels, names, members, plan.layout.case_weights))
            # A broken level distorts its own error, and the sandwich is no cure for that.
            explained = NUMPY.xp.maximum(worst, 1.0) ** 0.5
    if outcome.coded is not None and (coded := to_host(outcome.coded) & sound[..., None]).any():
        found.append(
            f"the distant values of {named(flagged_names(names, coded))} were taken for codes "
            f"for missing values{among(coded.any(axis=-1))}, and their rows rejected, since the "
            'other rows contradict them. If they are codes, make them NaN and use missing="drop".'
        )
    if plan.cov == "type1":
        distortion = to_host(outcome.distortion)
        if (members := (distortion > TOLERABLE_DISTORTION * explained) & sound).any():
            found.append(
                f"rejected leverage points make the type 1 standard errors up to "
                f"{distortion[members].max():.3g} times too small{among(members)}. "
                'Use cov="weighted", or cov="sandwich" if the errors are heteroskedastic.'
            )
    return found


def cautions_of(fit: Result) -> tuple[str, ...]:
    """Inside a JAX trace there are none. A fit warns of them only if its outcome is `notable`."""
    if fit.backend.is_traced(fit.stage.status, fit.stage.coef):
        return ()
    plan, outcome, labels, names = fit.plan, fit.outcome, fit.labels, fit.names
    status = to_host(fit.stage.status)

    found = [*labels.cautions, *_aliasing(plan, outcome, names, status != Status.INVALID)]
    if (exact := status == Status.EXACT_FIT).any():
        found.append(
            f"exact fit{among(exact)}: so many rows lie on the fitted plane that the scale is 0, "
            "and z and p values are NaN. If y has many ties or the rows are few, use a lower "
            "breakdown value or a model for such data."
        )
    if (stopped := status == Status.MAX_ITER).any():
        steps = NUMPY.xp.max([to_host(stage.n_iter) for stage in outcome.stages], axis=0)
        if (limited := stopped & (steps >= plan.max_iter)).any():
            found.append(
                f"the fit did not converge in max_iter={plan.max_iter} iterations{among(limited)}, "
                "and the estimates are the last iterate. Raise max_iter."
            )
        if (stalled := stopped & ~limited).any():
            found.append(
                f"the fit did not converge{among(stalled)}: it came to rest where its equations do "
                "not hold on the data as given. Remove any codes for missing values, centre the "
                "columns, or use float64."
            )
    measured = (status == Status.CONVERGED) | (status == Status.MAX_ITER)
    found += absorption_cautions(fit, status != Status.INVALID)
    found += _rejections(plan, outcome, labels, names, status == Status.CONVERGED)
    return (*found, *error_cautions(fit, measured))
