"""The cautions about standard errors: each is a function of flags, and one of words."""

from typing import Any

from robust_xp._backends import Array, backend_of, namespace_of, to_host
from robust_xp._cautions.kind import names_among, slopes
from robust_xp._cautions.of_estimates import in_broken_levels
from robust_xp._common.cautions import among
from robust_xp._common.labels import flagged_names, named
from robust_xp._covariance.flat_directions import MOST_FLAT_SHARE
from robust_xp._covariance.hidden_variance import MOST_HIDDEN, NEGLIGIBLE_HIDDEN, TOLERABLE_HIDDEN
from robust_xp._fitting.outcome import Outcome
from robust_xp._fitting.plan import Plan
from robust_xp._results.result import Result, lacks_error

IF_ALIKE = 'cov="weighted" if the errors are independent and alike'
_TOLERABLE_DISTORTION = 2.0
"""Type I errors that rejected leverage points make more times too small than this get a caution."""
_TOLERABLE_VARIANCE_FACTOR = 1.5
"""An error that is so many times too small makes a 5% test reject 19% of true hypotheses."""
_FEWEST_ROWS_FOR_SANDWICH = 200
"""On fewer, its intervals cover under 93%, and the jackknife's do not."""


def unit_of(fit: Result) -> str:
    """What the covariance takes to be independent."""
    return "row" if fit.outcome.errors.clusters is None else "cluster"


def jackknife_advice(fit: Result) -> str:
    return 'cov="jackknife"' + " with small_sample=True" * (not fit.plan.covariance.small_sample)


def distorted(plan: Plan, outcome: Outcome) -> Array | None:
    ratio = outcome.errors.type1_error_ratio
    if ratio is None or (plan.absorbed and plan.estimator.loss.needs_density):
        return None
    limit: Array | float = _TOLERABLE_DISTORTION
    if (broken := outcome.broken_levels) is not None:
        # A broken level distorts its own error, and has a caution of its own for that.
        bk = backend_of(broken.size)
        worst = bk.xp.max(broken.size / bk.xp.maximum(broken.size - broken.rejected, 1.0), axis=-1)
        limit = limit * bk.xp.sqrt(bk.xp.maximum(worst, 1.0))
    return ratio > limit


def distorted_words(fit: Result, members: Any) -> str:
    ratio = to_host(fit.outcome.errors.type1_error_ratio)[members].max()
    return (
        f"rejected leverage points make the type 1 standard errors up to "
        f"{ratio:.3g} times too small{among(members)}. "
        'Use cov="weighted", or cov="sandwich" if the errors are heteroskedastic.'
    )


def unequal_variance(plan: Plan, outcome: Outcome) -> Array | None:
    if outcome.errors.variance_factor is None:
        return None
    return (outcome.errors.variance_factor > _TOLERABLE_VARIANCE_FACTOR) & slopes(outcome)


def _under_unequal_variance(fit: Result, members: Any) -> str:
    if fit.plan.absorbed:
        return 'cov="cluster", which is the default with absorbed effects'
    if fit.method == "lts" or fit.plan.estimator.loss.needs_density:
        return 'the pairs bootstrap; with this estimator even cov="sandwich" runs narrow'
    if to_host(fit.outcome.survey.total_count)[members].min() < _FEWEST_ROWS_FOR_SANDWICH:
        return f'{jackknife_advice(fit)}; on so few rows even cov="sandwich" runs narrow'
    return 'cov="sandwich"'


def unequal_variance_words(fit: Result, flags: Any) -> str:
    assert fit.outcome.errors.variance_factor is not None
    members, columns = flags.any(axis=-1), flagged_names(fit.names, flags)
    errors = "error of {} is" if len(columns) == 1 else "errors of {} are"
    factor = to_host(fit.outcome.errors.variance_factor)[flags].max()
    return (
        f"unequal variance{among(members)}: the standard {errors.format(named(columns))} "
        f"{'about' if flags.sum() == 1 else 'up to'} "
        f"{factor:,.1f} times too small, since the spread of the "
        f"residuals changes with the regressors. Use {_under_unequal_variance(fit, members)}."
    )


def flat(plan: Plan, outcome: Outcome) -> Array | None:
    return None if outcome.errors.flat is None else outcome.errors.flat.share > MOST_FLAT_SHARE


def flat_words(fit: Result, flags: Any) -> str:
    return (
        f"flat direction{among(flags.any(axis=-1))}: the loss does not curve along "
        f"{named(flagged_names(fit.names, flags))}, as when all the rows of a rare dummy lie "
        "beyond Huber's corner. A range of values then fits equally well, and the standard error "
        "is NaN; the other coefficients keep theirs. Look at those rows."
    )


def no_jackknife(plan: Plan, outcome: Outcome) -> Array | None:
    jackknifed = outcome.stages[-1].jackknifed
    return None if jackknifed is None else ~jackknifed


def no_jackknife_words(fit: Result, members: Any) -> str:
    instead = 'cov="cluster" with the CR1 factor'
    if fit.outcome.errors.clusters is None:
        instead = 'cov="sandwich" with the factor n/(n - p)'
    return (
        f"no jackknife{among(members)}: without one of the {unit_of(fit)}s a coefficient is "
        f"undetermined, as when a dummy lives in it, so the errors are those of {instead}."
    )


def _negative_variances(outcome: Outcome) -> Array:
    stderr = outcome.stages[-1].stderr
    return namespace_of(stderr).isnan(stderr) & ~outcome.basis.aliased


def indefinite(plan: Plan, outcome: Outcome) -> Array | None:
    if outcome.errors.indefinite is None:
        return None
    xp = namespace_of(outcome.constant)
    return outcome.errors.indefinite | xp.any(_negative_variances(outcome), axis=-1)


def indefinite_words(fit: Result, members: Any) -> str:
    names = flagged_names(fit.names, _negative_variances(fit.outcome) & members[..., None])
    lost = f" is NaN for {named(names)}, and" if names else ""
    return (
        f"the two-way covariance has a negative eigenvalue{among(members)}: an error{lost} "
        "may be too small, and a joint test NaN. Cluster by the way with fewer clusters "
        "alone, or take the larger of the one-way errors."
    )


def hidden(plan: Plan, outcome: Outcome) -> Array | None:
    return (
        None
        if outcome.errors.hidden_variance is None
        else outcome.errors.hidden_variance.share > MOST_HIDDEN
    )


def hidden_words(fit: Result, flags: Any) -> str:
    advice = f"Use {IF_ALIKE}"
    if fit.outcome.errors.clusters is not None:
        advice = "Cluster more finely, or draw no inference on such coefficients"
    return (
        f'no standard error for {names_among(fit, flags)}: cov="{fit.plan.covariance.name}" '
        f"cannot see the error of a {unit_of(fit)} that determines a coefficient alone, as with a "
        f"dummy of its own, so it is NaN. {advice}."
    )


def _hidden_by_leverage(outcome: Outcome) -> Array:
    """The hidden share of each variance, less what all clusters lose alike by their number."""
    assert outcome.errors.hidden_variance is not None
    share = outcome.errors.hidden_variance.share
    if outcome.errors.clusters is None:
        return share
    clusters = outcome.errors.clusters[..., None]
    return 1 - (1 - share) * clusters / namespace_of(share).maximum(clusters - 1, 1.0)


def _partly_hidden(plan: Plan, outcome: Outcome, least: float, most: float) -> Array | None:
    if outcome.errors.hidden_variance is None:
        return None
    share = _hidden_by_leverage(outcome)
    flags = (share > least) & (share <= most) & ~lacks_error(outcome)
    broken = in_broken_levels(plan, outcome)  # Their own caution says more.
    return flags if broken is None else flags & ~broken


def high_leverage(plan: Plan, outcome: Outcome) -> Array | None:
    return _partly_hidden(plan, outcome, TOLERABLE_HIDDEN, MOST_HIDDEN)


def moderate_leverage(plan: Plan, outcome: Outcome) -> Array | None:
    return _partly_hidden(plan, outcome, NEGLIGIBLE_HIDDEN, TOLERABLE_HIDDEN)


def leverage_words(fit: Result, flags: Any) -> str:
    advice = IF_ALIKE
    if fit.outcome.errors.clusters is not None:
        advice = (
            jackknife_advice(fit) if fit.plan.covariance.needs_many_clusters else "fewer columns"
        )
    shortfall = 1 - (1 - to_host(_hidden_by_leverage(fit.outcome))[flags].max()) ** 0.5
    return (
        f"too few {unit_of(fit)}s behind {names_among(fit, flags)}: their leverage makes the "
        f"standard errors up to {shortfall:.0%} too small, and erratic. Use {advice}."
    )
