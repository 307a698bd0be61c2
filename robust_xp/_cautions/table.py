"""The kinds of caution and of note. Warnings, groups, the summary and the JSON all follow this.

A formula adds kinds of its own while it is read, and `by` some about whole groups.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from robust_xp._backends import NUMPY, Array, fused, namespace_of, to_host
from robust_xp._backends.trees import tree_map, without
from robust_xp._cautions import of_effects as effects
from robust_xp._cautions import of_errors as errors
from robust_xp._cautions import of_estimand as estimand
from robust_xp._cautions import of_estimates as estimates
from robust_xp._cautions import of_small_samples as small_samples
from robust_xp._cautions.kind import (
    CONVERGED,
    WITH_ERRORS,
    WITH_ESTIMATES,
    Kind,
    coefficient_names,
    factor_names,
)
from robust_xp._common.cautions import Caution
from robust_xp._common.status import Status
from robust_xp._covariance.variance_test import FLAGGED_BY_CHANCE
from robust_xp._fitting.outcome import Outcome
from robust_xp._fitting.plan import Plan
from robust_xp._results.result import Result

_STOPPED = (Status.MAX_ITER,)

CAUTIONS = (
    Kind(
        name="aliased column",
        flags=estimates.aliased,
        words=estimates.aliased_words,
        statuses=WITH_ESTIMATES,
        subjects=coefficient_names,
    ),
    Kind(
        name="exact fit",
        flags=estimates.exact,
        words=estimates.exact_words,
        statuses=WITH_ESTIMATES,
    ),
    Kind(
        name="replaced start",
        flags=estimates.replaced_start,
        words=estimates.replaced_start_words,
        statuses=WITH_ESTIMATES,
    ),
    Kind(
        name="iteration limit",
        flags=estimates.at_limit,
        words=estimates.at_limit_words,
        statuses=_STOPPED,
    ),
    Kind(name="stalled", flags=estimates.stalled, words=estimates.stalled_words, statuses=_STOPPED),
    Kind(
        name="singleton rows",
        flags=effects.singletons,
        words=effects.singletons_words,
        statuses=WITH_ESTIMATES,
    ),
    Kind(
        name="disconnected sets",
        flags=effects.disconnected,
        words=effects.disconnected_words,
        statuses=WITH_ESTIMATES,
        subjects=factor_names,
    ),
    Kind(
        name="rejected levels",
        flags=effects.with_rejected_levels,
        words=effects.rejected_levels_words,
        of_robust_fits=True,
        statuses=WITH_ESTIMATES,
        subjects=factor_names,
    ),
    Kind(
        name="local breakdown",
        flags=effects.undetermined,
        words=effects.undetermined_words,
        statuses=WITH_ESTIMATES,
        subjects=coefficient_names,
    ),
    Kind(
        name="no standard error",
        flags=effects.median_loss,
        words=effects.median_loss_words,
        statuses=WITH_ESTIMATES,
    ),
    Kind(
        name="local breakdown",
        flags=estimates.in_broken_levels,
        words=estimates.broken_levels_words,
        of_robust_fits=True,
        statuses=CONVERGED,
        subjects=coefficient_names,
    ),
    Kind(
        name="rival optimum",
        flags=estimates.differs_in_rival,
        words=estimates.rival_words,
        statuses=CONVERGED,
        subjects=coefficient_names,
    ),
    Kind(
        name="distant values",
        flags=estimates.set_aside,
        words=estimates.set_aside_words,
        statuses=CONVERGED,
        subjects=coefficient_names,
    ),
    Kind(
        name="rejected leverage points",
        flags=errors.distorted,
        words=errors.distorted_words,
        of_robust_fits=True,
        statuses=CONVERGED,
    ),
    Kind(
        name="unequal variance",
        flags=errors.unequal_variance,
        words=errors.unequal_variance_words,
        statuses=WITH_ERRORS,
        subjects=coefficient_names,
        by_chance=FLAGGED_BY_CHANCE,
    ),
    Kind(
        name="flat direction",
        flags=errors.flat,
        words=errors.flat_words,
        statuses=WITH_ERRORS,
        subjects=coefficient_names,
    ),
    Kind(name="no jackknife", flags=errors.no_jackknife, words=errors.no_jackknife_words),
    Kind(name="negative eigenvalue", flags=errors.indefinite, words=errors.indefinite_words),
    Kind(
        name="no standard error",
        flags=errors.hidden,
        words=errors.hidden_words,
        statuses=WITH_ERRORS,
        subjects=coefficient_names,
    ),
    Kind(
        name="high leverage",
        flags=errors.high_leverage,
        words=errors.leverage_words,
        statuses=WITH_ERRORS,
        subjects=coefficient_names,
    ),
    Kind(
        name="few degrees of freedom", flags=small_samples.few_df, words=small_samples.few_df_words
    ),
    Kind(
        name="few clusters",
        flags=small_samples.few_clusters,
        words=small_samples.few_clusters_words,
    ),
    Kind(
        name="few effective clusters",
        flags=small_samples.few_effective_clusters,
        words=small_samples.few_effective_clusters_words,
        statuses=WITH_ERRORS,
        subjects=coefficient_names,
    ),
    Kind(
        name="few rows for each coefficient",
        flags=small_samples.few_rows,
        words=small_samples.few_rows_words,
    ),
    Kind(
        name="too few rows for a joint test",
        flags=small_samples.few_rows_for_all_slopes,
        words=small_samples.all_slopes_words,
        of_robust_fits=True,
    ),
)
NOTES = (
    Kind(
        name="moderate leverage",
        flags=errors.moderate_leverage,
        words=errors.leverage_words,
        statuses=CONVERGED,
        subjects=coefficient_names,
    ),
    Kind(
        name="far from the S stage",
        flags=estimand.left_s_stage,
        words=estimand.left_s_stage_words,
        statuses=CONVERGED,
        subjects=coefficient_names,
    ),
    Kind(
        name="skewed response",
        flags=estimand.skewed,
        words=estimand.skewed_words,
        of_robust_fits=True,
        statuses=CONVERGED,
    ),
)
"""They stand in the summary alone."""


def _without_large_arrays(outcome: Outcome) -> Outcome:
    """Without the values for each row and the matrices, which no flags need."""
    hidden, flat = outcome.errors.hidden_variance, outcome.errors.flat
    errors = outcome.errors._replace(
        hidden_variance=hidden and without(hidden, "margin"),
        flat=flat and without(flat, "margin"),
    )
    return outcome._replace(
        stages=tuple(own._replace(fitted=None, cov=None, unit_cov=None) for own in outcome.stages),
        basis=without(outcome.basis, "whiten", "hat"),
        absorbed=outcome.absorbed and outcome.absorbed._replace(predictor=None),
        aliasing=None,
        errors=errors,
        leverage_factor=None,
        optima=None,
    )


def with_findings_on_host(fit: Result) -> Result:
    """The fit as the words of a `Kind` take it. They fetch its `aliasing` if they need it."""
    if fit.backend is NUMPY:
        return fit
    outcome = tree_map(to_host, _without_large_arrays(fit.outcome))
    return replace(fit, outcome=outcome._replace(aliasing=fit.outcome.aliasing))


def flagged_kinds(kinds: tuple[Kind, ...], fit: Result) -> Iterator[tuple[Kind, Any]]:
    """Those that hold for some member, each with its flags. The findings are on the host."""
    for kind in kinds:
        flags = kind.flagged(fit.plan, fit.outcome)
        if flags is not None and NUMPY.maybe(flags):
            yield kind, flags


def worded(kinds: tuple[Kind, ...], fit: Result, *, by_chance: bool = False) -> list[Caution]:
    """Those that more members have than chance explains; or with `by_chance`, the others.

    Otherwise every large batch, such as the pixels of a cube, would have a caution.
    """
    fit = with_findings_on_host(fit)
    with NUMPY.memory.working_on(fit.key):
        return [
            caution
            for kind, flags in flagged_kinds(kinds, fit)
            if by_chance == (flags.any(axis=-1).mean() <= kind.by_chance)
            for caution in kind.cautions(fit, flags)
        ]


def notes_of(fit: Result) -> list[str]:
    tested = tuple(kind for kind in CAUTIONS if kind.by_chance)
    few = worded(tested, fit, by_chance=True) if fit.batch else []
    return [*worded(NOTES, fit), *(f"{own} So few may be flagged by chance." for own in few)]


@fused
def _any_caution(plan: Plan, outcome: Outcome) -> Array:
    xp, flags = namespace_of(outcome.constant), (kind.flagged(plan, outcome) for kind in CAUTIONS)
    return xp.any(xp.concat([own for own in flags if own is not None], axis=-1), axis=-1)


def cautions_of(fit: Result) -> tuple[Caution, ...]:
    """Inside a JAX trace there are none."""
    bk = fit.backend
    if bk.is_traced(fit.stage.status, fit.stage.coef):
        return ()
    # A device waits for each array that is fetched, so one look first tells whether any is needed.
    if bk is not NUMPY and not bk.programs.compiles:
        with fit.on_device():
            if not bk.maybe(_any_caution(fit.plan, _without_large_arrays(fit.outcome))):
                return fit.labels.cautions
    return (*fit.labels.cautions, *worded(CAUTIONS, fit))
