"""The cautions about absorbed effects: each is a function of flags, and one of words."""

from typing import Any

from robust_xp._backends import NUMPY, Array, namespace_of
from robust_xp._common.cautions import among
from robust_xp._common.labels import flagged_names, named
from robust_xp._fitting.outcome import Outcome
from robust_xp._fitting.plan import Plan
from robust_xp._results.result import Result


def singletons(plan: Plan, outcome: Outcome) -> Array | None:
    if outcome.absorbed is None:
        return None
    return namespace_of(outcome.constant).any(outcome.absorbed.singletons, axis=-1)


def singletons_words(fit: Result, members: Any) -> str:
    most = int((fit.outcome.absorbed.singletons.sum(axis=-1) * members).max())
    on_a_line = ", or that alone determines a varying slope," * bool(fit.plan.varying)
    return (
        f"{'up to ' * bool(members.ndim)}{most:,} singleton row{'s' * (most > 1)} "
        f"left out{among(members)}: a row that is alone in its level{on_a_line} is fitted exactly, "
        "says nothing of the slopes, and is not counted. Drop such rows to silence this."
    )


def disconnected(plan: Plan, outcome: Outcome) -> Array | None:
    return None if outcome.absorbed is None else outcome.absorbed.redundant > 1


def disconnected_words(fit: Result, flags: Any) -> list[str]:
    factors, found = fit.labels.absorbed, []
    sets, levels = fit.outcome.absorbed.redundant, fit.outcome.absorbed.levels
    for number, factor in enumerate(factors):
        if not (apart := flags[..., number]).any():
            continue
        earlier = factors[0].name if number == 1 else "an earlier factor"
        nested = (sets[..., number, None] == levels[..., : number + 1]).any(axis=-1)[apart].all()
        advice = "The slopes are sound, but compare effects only within a set"
        if nested:
            advice = "One is nested in the other, so the coarser adds nothing and can be left out"
        found.append(
            f"the levels of {earlier} and {factor.name} form {sets[..., number][apart].max():,.0f} "
            f"disconnected sets{among(apart)}: no row links them, and a prediction across them is "
            f"NaN. {advice}."
        )
    return found


def with_rejected_levels(plan: Plan, outcome: Outcome) -> Array | None:
    if outcome.absorbed is None:
        return None
    xp = namespace_of(outcome.constant)
    return xp.stack([xp.any(levels, axis=-1) for levels in outcome.absorbed.rejected], axis=-1)


def rejected_levels_words(fit: Result, flags: Any) -> list[str]:
    found = []
    for number, factor in enumerate(fit.labels.absorbed):
        if not (members := flags[..., number]).any():
            continue
        places = NUMPY.xp.flatnonzero(fit.outcome.absorbed.rejected[number][members].any(axis=0))
        labels = "" if factor.levels is None else f" ({named(map(str, factor.levels[places]))})"
        found.append(
            f"{len(places):,} level{'s' * (len(places) > 1)} of {factor.name}{labels} wholly "
            f"rejected{among(members)}: no two rows of such a level agree, so it says nothing of "
            "the slopes, and its effect rests on one row or none. Look at those rows before "
            "using that effect or a prediction from it."
        )
    return found


def undetermined(plan: Plan, outcome: Outcome) -> Array | None:
    return None if outcome.absorbed is None else outcome.absorbed.undetermined


def undetermined_words(fit: Result, flags: Any) -> str:
    return (
        f"local breakdown{among(flags.any(axis=-1))}: the rows that determine "
        f"{named(flagged_names(fit.names, flags))} are rejected, so the estimate cannot be "
        "trusted, and has no standard error. Look at the rows on which it varies within a level."
    )


def median_loss(plan: Plan, outcome: Outcome) -> Array | None:
    if not (plan.absorbed and plan.estimator.loss.needs_density and outcome.constant.shape[-1]):
        return None
    return namespace_of(outcome.constant).ones_like(outcome.constant[..., 0])


def median_loss_words(fit: Result, members: Any) -> str:
    return (
        "no standard errors for the median loss with absorbed effects: the fit passes through "
        "a row of each level, which hides the density of the errors. Use the bootstrap."
    )
