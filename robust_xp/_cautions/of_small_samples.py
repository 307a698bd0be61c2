"""The cautions that there are too few rows or clusters for the errors and tests asked for.

Each limit is where, in simulations like those of the coverage study, they begin to mislead.
"""

from typing import Any

from robust_xp._backends import Array, to_host
from robust_xp._cautions.kind import count, slopes
from robust_xp._cautions.of_errors import IF_ALIKE, jackknife_advice, unit_of
from robust_xp._common.cautions import among
from robust_xp._common.labels import flagged_names, named
from robust_xp._covariance.effective_clusters import fewest_effective_clusters
from robust_xp._fitting.outcome import Outcome
from robust_xp._fitting.plan import Plan
from robust_xp._results.result import Result, independent_units, lacks_error

FEWEST_DF = 15
"""With fewer degrees of freedom, a 5% test by the normal rejects over 7% under Student's t."""
FEWEST_CLUSTERS = 40
"""With fewer, intervals from the plain clustered covariance cover under 93%."""
FEWEST_ROWS_FOR_LOSS_TESTS = 7
"""For each coefficient. With fewer, the 5% tests of deviance and bias reject about 10% or more."""
FEWEST_UNITS_PER_RESTRICTION = 20
"""With fewer rows or clusters, so does a joint test by a sandwich."""
_FEWEST_FOR_JACKKNIFE = 12
"""The same for the jackknife with F, whose tests of two restrictions hold from five clusters."""


def _rows(outcome: Outcome) -> Array:
    """Those that any absorbed effects leave."""
    n, absorbed = outcome.survey.total_count, outcome.absorbed
    if absorbed is None:
        return n
    return n - absorbed.n_free


def _coefficients(outcome: Outcome) -> Array:
    return count(~outcome.basis.aliased, outcome.survey.total_count)


def few_df(plan: Plan, outcome: Outcome) -> Array | None:
    if (
        plan.covariance.small_sample or plan.covariance.needs_many_clusters
    ):  # `few_clusters` then says more.
        return None
    if outcome.errors.clusters is not None:
        return outcome.errors.clusters - 1 < FEWEST_DF
    return _rows(outcome) - _coefficients(outcome) < FEWEST_DF


def few_df_words(fit: Result, members: Any) -> str:
    return (
        f"few degrees of freedom{among(members)}: p values from the normal are too small, and "
        "intervals too narrow. Pass small_sample=True for Student's t."
    )


def few_clusters(plan: Plan, outcome: Outcome) -> Array | None:
    if plan.covariance.small_sample or not plan.covariance.needs_many_clusters:
        return None
    return independent_units(outcome) < FEWEST_CLUSTERS


def few_clusters_words(fit: Result, members: Any) -> str:
    fewest = to_host(independent_units(fit.outcome))[members].min()
    return (
        f"few clusters{among(members)}: with {fewest:.0f}, "
        f"the standard errors and p values are too small. Use {jackknife_advice(fit)}."
    )


def few_effective_clusters(plan: Plan, outcome: Outcome) -> Array | None:
    if outcome.errors.effective_clusters is None or plan.covariance.effective_df:
        return None
    fewest = fewest_effective_clusters(
        independent_units(outcome), jackknife=plan.covariance.corrects_for_leverage
    )
    few = outcome.errors.effective_clusters < fewest[..., None]
    return few & slopes(outcome) & ~lacks_error(outcome)


def few_effective_clusters_words(fit: Result, flags: Any) -> str:
    assert fit.outcome.errors.effective_clusters is not None
    members, columns = flags.any(axis=-1), flagged_names(fit.names, flags)
    least = to_host(fit.outcome.errors.effective_clusters)[flags].min()
    total = to_host(independent_units(fit.outcome))[members].max()
    change = 'cov="jackknife" with ' * (not fit.plan.covariance.corrects_for_leverage)
    return (
        f"few effective clusters{among(members)}: {named(columns)} rest{'s' * (len(columns) == 1)} "
        f"on {'about' if flags.sum() == 1 else 'as few as'} {least:.1f} of the {total:,.0f} "
        f"{unit_of(fit)}s, as when few are treated, so p values are too small and intervals too "
        f'narrow. Use {change}small_sample="effective".'
    )


def few_rows(plan: Plan, outcome: Outcome) -> Array | None:
    p = _coefficients(outcome)
    few = plan.estimator.has_few_rows(_rows(outcome), p)
    return None if few is None else few & (p > 2)


def few_rows_words(fit: Result, members: Any) -> str:
    opening = f"few rows for each coefficient{among(members)}"
    smdm = 'SMDM (fit_smdm, or method="smdm"), which is made for this'
    if fit.method == "lts":
        return (
            f"{opening}: LTS is then erratic, and its intervals far too narrow. Use fewer "
            f"columns, or {smdm}."
        )
    milder = "breakdown=0.25" + " in an MM fit" * (fit.method == "m")
    milder += " and small_sample=True" * (not fit.plan.covariance.small_sample)
    first = "" if fit.plan.absorbed or fit.method == "smdm" else f"{smdm}; or "
    return (
        f"{opening}: the scale comes out too small, so efficiency is lost, intervals are too "
        f"narrow and tests reject too often. Use {first}fewer columns, or {milder}."
    )


def too_few_for_joint_test(plan: Plan, restrictions: Array | int, units: Array) -> Array:
    if plan.covariance.corrects_for_leverage and plan.covariance.small_sample:
        return (units < _FEWEST_FOR_JACKKNIFE * restrictions) & (restrictions > 2)
    return (units < FEWEST_UNITS_PER_RESTRICTION * restrictions) & (restrictions > 1)


def joint_test_words(fit: Result, restrictions: str) -> str:
    advice = f"Test fewer at once, or use {IF_ALIKE}"
    if fit.outcome.errors.clusters is not None:
        advice = f"Test one or two at a time, by {jackknife_advice(fit)}"
    return (
        f"too few {unit_of(fit)}s for a joint test of {restrictions}: "
        f'by cov="{fit.plan.covariance.name}" it '
        f"rejects a true hypothesis too often. {advice}."
    )


def few_rows_for_all_slopes(plan: Plan, outcome: Outcome) -> Array | None:
    if not plan.covariance.is_sandwich or outcome.errors.clusters is not None:
        return None
    n = _rows(outcome)
    return too_few_for_joint_test(plan, count(slopes(outcome), n), n)


def all_slopes_words(fit: Result, members: Any) -> str:
    return joint_test_words(fit, f"all the slopes (Rn-squared){among(members)}")
