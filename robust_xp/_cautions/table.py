"""The kinds of caution and of note. Warnings, groups, the summary and the JSON all follow this.

A formula adds kinds of its own while it is read, and `by` some about whole groups.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from robust_xp._backends import NUMPY, Array, fused, namespace_of, to_host
from robust_xp._backends.trees import tree_map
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
from robust_xp._fitting.outcome import Outcome
from robust_xp._fitting.plan import Plan
from robust_xp._results.result import Result

_STOPPED = (Status.MAX_ITER,)

# fmt: off
CAUTIONS = (
    Kind("aliased column", estimates.aliased, estimates.aliased_words,
         WITH_ESTIMATES, coefficient_names),
    Kind("exact fit", estimates.exact, estimates.exact_words, WITH_ESTIMATES),
    Kind("replaced start", estimates.replaced_start, estimates.replaced_start_words,
         WITH_ESTIMATES),
    Kind("iteration limit", estimates.at_limit, estimates.at_limit_words, _STOPPED),
    Kind("stalled", estimates.stalled, estimates.stalled_words, _STOPPED),
    Kind("singleton rows", effects.singletons, effects.singletons_words, WITH_ESTIMATES),
    Kind("disconnected sets", effects.disconnected, effects.disconnected_words,
         WITH_ESTIMATES, factor_names),
    Kind("rejected levels", effects.with_rejected_levels, effects.rejected_levels_words,
         WITH_ESTIMATES, factor_names),
    Kind("local breakdown", effects.undetermined, effects.undetermined_words,
         WITH_ESTIMATES, coefficient_names),
    Kind("no standard error", effects.median_loss, effects.median_loss_words, WITH_ESTIMATES),
    Kind("local breakdown", estimates.in_broken_levels, estimates.broken_levels_words,
         CONVERGED, coefficient_names),
    Kind("distant values", estimates.set_aside, estimates.set_aside_words, CONVERGED, coefficient_names),
    Kind("rejected leverage points", errors.distorted, errors.distorted_words, CONVERGED),
    Kind("unequal variance", errors.unequal_variance, errors.unequal_variance_words,
         WITH_ERRORS, coefficient_names),
    Kind("flat direction", errors.flat, errors.flat_words, WITH_ERRORS, coefficient_names),
    Kind("no jackknife", errors.no_jackknife, errors.no_jackknife_words),
    Kind("negative eigenvalue", errors.indefinite, errors.indefinite_words),
    Kind("no standard error", errors.hidden, errors.hidden_words, WITH_ERRORS, coefficient_names),
    Kind("high leverage", errors.high_leverage, errors.leverage_words,
         WITH_ERRORS, coefficient_names),
    Kind("few degrees of freedom", small_samples.few_df, small_samples.few_df_words),
    Kind("few clusters", small_samples.few_clusters, small_samples.few_clusters_words),
    Kind("few effective clusters", small_samples.few_effective_clusters,
         small_samples.few_effective_clusters_words, WITH_ERRORS, coefficient_names),
    Kind("few rows for each coefficient", small_samples.few_rows, small_samples.few_rows_words),
    Kind("too few rows for a joint test", small_samples.few_rows_for_all_slopes,
         small_samples.all_slopes_words),
)
NOTES = (
    Kind("moderate leverage", errors.moderate_leverage, errors.leverage_words,
         CONVERGED, coefficient_names),
    Kind("far from the S stage", estimand.left_s_stage, estimand.left_s_stage_words,
         CONVERGED, coefficient_names),
    Kind("skewed response", estimand.skewed, estimand.skewed_words, CONVERGED),
)
"""They stand in the summary alone."""
# fmt: on


def _without_large_arrays(outcome: Outcome) -> Outcome:
    """Without the values for each row and the matrices, which no flags need."""
    hidden, flat = outcome.errors.hidden_variance, outcome.errors.flat
    errors = outcome.errors._replace(
        hidden_variance=hidden and hidden._replace(margin=None),
        flat=flat and flat._replace(margin=None),
    )
    return outcome._replace(
        stages=tuple(own._replace(fitted=None, cov=None, unit_cov=None) for own in outcome.stages),
        basis=outcome.basis._replace(whiten=None, hat=None),
        absorbed=outcome.absorbed and outcome.absorbed._replace(predictor=None),
        aliasing=None,
        errors=errors,
        damping=None,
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


def worded(kinds: tuple[Kind, ...], fit: Result) -> list[Caution]:
    fit = with_findings_on_host(fit)
    with NUMPY.memory.working_on(fit.key):
        return [c for kind, flags in flagged_kinds(kinds, fit) for c in kind.cautions(fit, flags)]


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
