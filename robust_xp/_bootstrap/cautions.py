"""What a finished bootstrap warns of."""

from typing import Any

from robust_xp._backends import namespace_of, to_host
from robust_xp._bootstrap.draws import Draws
from robust_xp._bootstrap.program import StudyOutcome
from robust_xp._bootstrap.schemes import Scheme
from robust_xp._common.cautions import among, warn, warn_of_members
from robust_xp._common.labels import flagged_names, named
from robust_xp._covariance.hidden_variance import MOST_HIDDEN

_MOST_WITHOUT_ERRORS = 0.05
"""Without curvature a replicate's z would be near zero. Leaving out this share of such replicates
raises the level of a 95% interval by only a quarter of a point."""


def warn_of_coefficients(names: tuple[str, ...], made: StudyOutcome, scheme: Scheme) -> None:
    def listed(flags: Any) -> str:
        return named(flagged_names(names, flags))

    flat = to_host(made.flat)
    hidden = (to_host(made.hidden) > MOST_HIDDEN) & ~flat
    unit, advice = "row", 'Use scheme="residual"'
    if scheme.clusters is not None:
        unit, advice = "cluster", "Draw no inference on such coefficients"
    warn_of_members(
        hidden.any(axis=-1),
        lambda among: (
            f"the replicates of {listed(hidden)}{among} vary far too little: resampling cannot see "
            f"the error of a {unit} that determines a coefficient alone, as with a dummy of its "
            f"own. {advice}."
        ),
    )
    warn_of_members(
        flat.any(axis=-1),
        lambda among: (
            f"flat direction{among}: the loss does not curve along {listed(flat)}, so the fast "
            'method has no step to take there, and those replicates are NaN. Use method="refit".'
        ),
    )


def _how_many(flags: Any) -> tuple[Any, str]:
    """From (..., T) flags: how many each member has, and the words for that."""
    counts = to_host(namespace_of(flags).count_nonzero(flags, axis=-1))
    return counts, f"{'up to ' * bool(counts.ndim)}{counts.max()} of {flags.shape[-1]} replicates"


def warn_of_failures(draws: Draws, has_fit: Any) -> None:
    """Members without a fit have no replicates, and their status says so."""
    xp, converged = namespace_of(draws.estimate), draws.replicates.converged
    failed, words = _how_many(~converged & has_fit[..., None])
    if failed.any():
        warn(
            f"{words} failed{among(failed > 0)} and are left out: a resample left a coefficient "
            "undetermined (a rare dummy's rows were not drawn), or did not converge"
        )
    if draws.errors is None:
        return
    lacking = (
        xp.isnan(draws.errors.of_replicates.size) & (draws.errors.of_fit.size > 0)[..., None, :]
    )
    lacking, words = _how_many(xp.any(lacking, axis=-1) & converged)
    if (many := lacking > _MOST_WITHOUT_ERRORS * converged.shape[-1]).any():
        warn(
            f"{words} have no standard errors{among(many)}, and are left out of the studentized "
            "intervals: they fit exactly, or the loss does not curve upwards there. Use "
            'cov="weighted" in the fit, or another kind of interval.'
        )


def warn_of_function(before: Draws, after: Draws, names: tuple[str, ...]) -> None:
    aliased = to_host(before.aliased)
    warn_of_members(
        to_host(after.aliased).any(axis=-1) & aliased.any(axis=-1),
        lambda among: (
            f"the function uses an aliased coefficient{among}, of "
            f"{named(flagged_names(names, aliased))}, so those values have no interval. Leave the "
            "column out of the model, or its coefficient out of the function."
        ),
    )
    lost, words = _how_many(before.replicates.converged & ~after.replicates.converged)
    if lost.any():
        warn(
            f"the function is not finite for {words}{among(lost > 0)}. They are left out, so the "
            "intervals are too narrow on that side."
        )
