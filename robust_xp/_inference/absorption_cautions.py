"""The cautions about absorbed effects."""

from typing import Any

from robust_xp._backends import NUMPY, to_host
from robust_xp._common.labels import AbsorbedFactor, flagged_names, named
from robust_xp._common.status import among
from robust_xp._inference.result import Result


def _rejected_levels(factor: AbsorbedFactor, flags: Any) -> str:
    places = NUMPY.xp.flatnonzero(flags.reshape(-1, flags.shape[-1]).any(axis=0))
    labels = "" if factor.levels is None else f" ({named(map(str, factor.levels[places]))})"
    return (
        f"{len(places):,} level{'s' * (len(places) > 1)} of {factor.name}{labels} wholly "
        f"rejected{among(flags.any(axis=-1))}: no two rows of such a level agree, so it says "
        "nothing of the slopes, and its effect rests on one row or none. Look at those rows before "
        "using that effect or a prediction from it."
    )


def _disconnected(fit: Result, valid: Any) -> list[str]:
    absorbed, factors, found = fit.outcome.absorbed, fit.labels.absorbed, []
    sets, levels = to_host(absorbed.redundant) * valid[..., None], to_host(absorbed.levels)
    for number, factor in enumerate(factors):
        if not (apart := sets[..., number] > 1).any():
            continue
        earlier = factors[0].name if number == 1 else "an earlier factor"
        nested = (sets[..., number, None] == levels[..., : number + 1]).any(axis=-1)[apart].all()
        advice = "The slopes are sound, but compare effects only within a set"
        if nested:
            advice = "One is nested in the other, so the coarser adds nothing and can be left out"
        found.append(
            f"the levels of {earlier} and {factor.name} form {sets[..., number].max():,.0f} "
            f"disconnected sets{among(apart)}: no row links them, and a prediction across them is "
            f"NaN. {advice}."
        )
    return found


def absorption_cautions(fit: Result, valid: Any) -> list[str]:
    absorbed, factors, found = fit.outcome.absorbed, fit.labels.absorbed, []
    if absorbed is None:
        return []
    alone = to_host(absorbed.singletons).sum(axis=-1) * valid
    if most := int(alone.max()):
        found.append(
            f"{'up to ' * bool(alone.ndim)}{most:,} singleton row{'s' * (most > 1)} "
            f"left out{among(alone > 0)}: a row that is alone in its level is fitted exactly, says "
            "nothing of the slopes, and is not counted. Drop such rows to silence this."
        )
    found += _disconnected(fit, valid)
    for factor, flags in zip(factors, absorbed.rejected, strict=True):
        if (flags := to_host(flags) & valid[..., None]).any():
            found.append(_rejected_levels(factor, flags))
    lost = to_host(absorbed.undetermined) & valid[..., None]
    if lost.any():
        found.append(
            f"local breakdown{among(lost.any(axis=-1))}: the rows that determine "
            f"{named(flagged_names(fit.names, lost))} are rejected, so the estimate cannot be "
            "trusted. Look at the rows on which it varies within a level."
        )
    if fit.plan.estimator.loss.narrow and valid.any():
        found.append(
            "no standard errors for the median loss with absorbed effects: the fit passes through "
            "a row of each level, which hides the density of the errors. Use the bootstrap."
        )
    return found
