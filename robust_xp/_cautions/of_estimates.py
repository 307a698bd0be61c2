"""The cautions about a fit's estimates: each is a function of flags, and one of words."""

import math
from typing import Any

from robust_xp._backends import NUMPY, Array, namespace_of, to_host
from robust_xp._cautions.kind import names_among
from robust_xp._common.cautions import among
from robust_xp._common.labels import flagged_names, named
from robust_xp._common.status import Status
from robust_xp._fitting.outcome import Outcome
from robust_xp._fitting.plan import Plan
from robust_xp._preparation.aliasing import involved
from robust_xp._results.result import Result

_RIVAL_GAP = 0.5
"""In standard errors: so large a move can take a p-value from 0.05 to 0.14."""


def aliased(plan: Plan, outcome: Outcome) -> Array:
    return outcome.basis.aliased


def aliased_words(fit: Result, flags: Any) -> str:
    plan, outcome, names = fit.plan, fit.outcome, fit.names
    columns, members = flagged_names(names, flags), flags.any(axis=-1)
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
    if outcome.basis.stored_rounding is not None:
        text += " Columns that are stored in float32 were judged to that precision."
    if outcome.aliasing is None:
        return text
    relations, undetermined = map(to_host, outcome.aliasing)
    changed = to_host(involved(outcome.basis, relations)).any(axis=-2) & members[..., None]
    undetermined = undetermined & members[..., None]
    if undetermined.any():
        text += (
            f" Without the dropped rows, the data cannot determine {names_among(fit, undetermined)}"
            ", shown as NaN; if a base level is absent, choose another."
        )
    if moved := flagged_names(names, changed & ~undetermined):
        text += (
            f" This changes the meaning of {named(moved)}, which take{'s' * (len(moved) == 1)} "
            "up the effect of what was left out; remove a column yourself, or choose a base level "
            "that is present."
        )
    return text


def exact(plan: Plan, outcome: Outcome) -> Array:
    return outcome.stages[-1].status == int(Status.EXACT_FIT)


def exact_words(fit: Result, members: Any) -> str:
    return (
        f"exact fit{among(members)}: so many rows lie on the fitted plane that the scale is 0, "
        "and z and p values are NaN. If y has many ties or the rows are few, use a lower "
        "breakdown value or a model for such data."
    )


def replaced_start(plan: Plan, outcome: Outcome) -> Array | None:
    return outcome.replaced_start


def replaced_start_words(fit: Result, members: Any) -> str:
    text = f"replaced start{among(members)}: it is not finite, so the fit began at least squares."
    if not fit.plan.estimator.high_breakdown:
        return text
    return f"{text} Without a search it may have followed bad leverage points; refit with trials."


def at_limit(plan: Plan, outcome: Outcome) -> Array:
    first, last = outcome.stages[0], outcome.stages[-1]
    return (first.n_iter >= plan.limits.max_iter) | (last.n_iter >= plan.limits.max_iter)


def at_limit_words(fit: Result, members: Any) -> str:
    return (
        f"the fit did not converge in max_iter={fit.plan.limits.max_iter} iterations"
        f"{among(members)}, "
        "and the estimates are the last iterate. Raise max_iter."
    )


def stalled(plan: Plan, outcome: Outcome) -> Array:
    return ~at_limit(plan, outcome)


def stalled_words(fit: Result, members: Any) -> str:
    return (
        f"the fit did not converge{among(members)}: it came to rest where its equations do "
        "not hold on the data as given. Remove any codes for missing values, centre the "
        "columns, or use float64."
    )


def in_broken_levels(plan: Plan, outcome: Outcome) -> Array | None:
    if (broken := outcome.broken_levels) is None:
        return None
    return namespace_of(broken.size).any(broken.columns & (broken.size > 0)[..., None], axis=-2)


def _level_name(fit: Result, columns: Any, row: int) -> str:
    """By its categories where a formula knows them, and by the coefficients that make it up."""
    labels, names = fit.labels, fit.names
    moved, added = flagged_names(names, columns), len(names) - len(labels.columns or names)
    cells = [
        f"{factor.name} = {factor.levels[factor.codes[row]]}"
        for factor in labels.factors
        if columns[added:][list(factor.columns)].any()
    ]
    if len(moved) == 1:
        return f"{' and '.join(cells)}, or {moved[0]}" if cells else moved[0]
    return " and ".join(cells) or f"of {labels.row_name(row)}, made of {named(moved)}"


def broken_levels_words(fit: Result, flags: Any) -> str:
    assert fit.outcome.broken_levels is not None
    members, by_case = flags.any(axis=-1), fit.plan.layout.case_weights
    at = tuple(int(index) for index in NUMPY.xp.argwhere(members)[0]) if members.ndim else ()
    columns, rows, sizes, rejected = (to_host(part)[at] for part in fit.outcome.broken_levels)

    def share(part: Any, whole: Any) -> str:
        return f"{part / whole:.0%} by weight" if by_case else f"{part:,.0f} of {whole:,.0f} rows"

    described = [
        f"{_level_name(fit, columns[j], int(rows[j]))} ({share(rejected[j], sizes[j])})"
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


def set_aside(plan: Plan, outcome: Outcome) -> Array | None:
    return outcome.set_aside


def set_aside_words(fit: Result, flags: Any) -> str:
    return (
        f"the distant values of {named(flagged_names(fit.names, flags))} were taken for codes "
        f"for missing values{among(flags.any(axis=-1))}, and their rows rejected, since the "
        'other rows contradict them. If they are codes, make them NaN and use missing="drop".'
    )


def differs_in_rival(plan: Plan, outcome: Outcome) -> Array | None:
    stage = outcome.stages[-1]
    if outcome.rival is None or stage.stderr is None:
        return None
    gap = namespace_of(outcome.rival).abs(outcome.rival - stage.coef)
    return gap > _RIVAL_GAP * stage.stderr


def _told_apart(first: float, second: float) -> tuple[str, str]:
    """With three digits, or as many more as show the difference."""
    ratio = max(abs(first), abs(second)) / abs(first - second)
    digits = max(3, math.ceil(math.log10(ratio)) + 1)
    return f"{first:.{digits}g}", f"{second:.{digits}g}"


def rival_words(fit: Result, flags: Any) -> str:
    stage, figures = fit.outcome.stages[-1], ""
    assert fit.outcome.rival is not None
    if flags.ndim == 1:
        gaps = abs(fit.outcome.rival - stage.coef)[flags] / stage.stderr[flags]
        at = NUMPY.xp.flatnonzero(flags)[gaps.argmax()]
        there, here = _told_apart(float(fit.outcome.rival[at]), float(stage.coef[at]))
        figures = (
            f" ({fit.names[at]} is {there} there and {here} here, "
            f"{gaps.max():.1f} standard errors apart)"
        )
    return (
        f"rival optimum: the starts disagreed on {names_among(fit, flags)}. Another fit has nearly "
        f"as small a scale{figures}, so another seed may give that one, and the standard errors "
        "do not allow for it. Compare the outliers of a few seeds, and report what holds for all."
    )
