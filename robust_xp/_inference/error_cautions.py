"""The cautions about a fit's standard errors and tests, where its estimates are sound."""

from typing import Any

from robust_xp._backends import NUMPY, to_host
from robust_xp._backends.trees import tree_map
from robust_xp._common.labels import flagged_names, named
from robust_xp._common.status import among
from robust_xp._estimators.blind_spots import MOST_UNSEEN, TOLERABLE_UNSEEN
from robust_xp._inference.result import Result

IF_ALIKE = 'cov="weighted" if the errors are independent and alike'


def _jackknife(fit: Result) -> str:
    return 'cov="jackknife"' + " with small_sample=True" * (not fit.plan.small_sample)


def joint_test_caution(fit: Result, restrictions: str) -> str:
    units, advice = "rows", f"Test fewer at once, or use {IF_ALIKE}"
    if fit.outcome.clusters is not None:
        units, advice = "clusters", f"Test one or two at a time, by {_jackknife(fit)}"
    return (
        f'too few {units} for a joint test of {restrictions}: by cov="{fit.plan.cov}" it rejects '
        f"a true hypothesis too often. {advice}."
    )


def _crowding(fit: Result) -> str:
    smdm = 'SMDM (fit_smdm, or method="smdm"), which is made for this'
    if fit.method == "lts":
        return (
            f"LTS is then erratic, and its intervals far too narrow. Use fewer columns, or {smdm}"
        )
    milder = "breakdown=0.25" + " in an MM fit" * (fit.method == "m")
    milder += " and small_sample=True" * (not fit.plan.small_sample)
    first = "" if fit.plan.absorbed or fit.method == "smdm" else f"{smdm}; or "
    return (
        "the scale comes out too small, so efficiency is lost, intervals are too narrow and tests "
        f"reject too often. Use {first}fewer columns, or {milder}"
    )


def _shortages(fit: Result, measured: Any) -> list[str]:
    if fit.outcome.shortages is None:
        return []
    df, clusters, rows, joint = (to_host(flags) & measured for flags in fit.outcome.shortages)
    found = []
    if df.any():
        found.append(
            f"few degrees of freedom{among(df)}: p values from the normal are too small, and "
            "intervals too narrow. Pass small_sample=True for Student's t."
        )
    if clusters.any():
        fewest = to_host(fit.outcome.clusters)[clusters].min()
        found.append(
            f"few clusters{among(clusters)}: with {fewest:.0f}, the standard errors and p values "
            f"are too small. Use {_jackknife(fit)}."
        )
    if rows.any():
        found.append(f"few rows for each coefficient{among(rows)}: {_crowding(fit)}.")
    if joint.any():
        found.append(joint_test_caution(fit, f"all the slopes (Rn-squared){among(joint)}"))
    return found


def _blind_spots(fit: Result, measured: Any) -> list[str]:
    if fit.outcome.blind_spots is None:
        return []
    lost = (to_host(fit.outcome.blind_spots.share) > MOST_UNSEEN) & measured[..., None]
    found = leverage_notes(fit, measured, TOLERABLE_UNSEEN, MOST_UNSEEN)
    if not lost.any():
        return found
    unit, advice = "row", f"Use {IF_ALIKE}"
    if fit.outcome.clusters is not None:
        unit, advice = "cluster", "Cluster more finely, or draw no inference on such coefficients"
    return [
        f"no standard error for {named(flagged_names(fit.names, lost))}"
        f'{among(lost.any(axis=-1))}: cov="{fit.plan.cov}" cannot see the error of a {unit} that '
        f"determines a coefficient alone, as with a dummy of its own, so it is NaN. {advice}.",
        *found,
    ]


def leverage_notes(fit: Result, measured: Any, least: float, most: float) -> list[str]:
    """Of the coefficients that have between these shares of their variance unseen."""
    if fit.outcome.blind_spots is None:
        return []
    share = unseen = to_host(fit.outcome.blind_spots.share)
    unit, advice = "row", IF_ALIKE
    if fit.outcome.clusters is not None:
        # What all clusters lose alike is a matter of their number.
        count = to_host(fit.outcome.clusters)[..., None]
        unseen = 1 - (1 - share) * count / NUMPY.xp.maximum(count - 1, 1)
        unit, advice = "cluster", _jackknife(fit) if fit.plan.cov == "cluster" else "fewer columns"
    short = (least < unseen) & (unseen <= most) & (share <= MOST_UNSEEN) & measured[..., None]
    if (broken := fit.outcome.broken_levels) is not None:  # Their own caution says more.
        columns, size = to_host(broken.columns), to_host(broken.size)
        short = short & ~(columns & (size > 0)[..., None]).any(axis=-2)
    if not short.any():
        return []
    return [
        f"too few {unit}s behind {named(flagged_names(fit.names, short))}"
        f"{among(short.any(axis=-1))}: their leverage makes the standard errors up to "
        f"{1 - (1 - unseen[short].max()) ** 0.5:.0%} too small, and erratic. Use {advice}."
    ]


def _clusters(fit: Result, measured: Any) -> list[str]:
    outcome, found = fit.outcome, []
    if fit.stage.jackknifed is not None:
        fallen = ~to_host(fit.stage.jackknifed) & measured
        if fallen.any():
            found.append(
                f"no jackknife{among(fallen)}: without one of the clusters a coefficient is "
                "undetermined, as when a dummy lives in it, so the errors are those of "
                'cov="cluster" with the CR1 factor.'
            )
    if outcome.two_ways is not None:
        indefinite, stderr = tree_map(to_host, (outcome.two_ways.indefinite, fit.stage.stderr))
        negative = NUMPY.xp.isnan(stderr) & ~to_host(outcome.basis.aliased) & measured[..., None]
        if (members := (indefinite & measured) | negative.any(axis=-1)).any():
            names = flagged_names(fit.names, negative)
            lost = f" is NaN for {named(names)}, and" if names else ""
            found.append(
                f"the two-way covariance has a negative eigenvalue{among(members)}: an error{lost} "
                "may be too small, and a joint test NaN. Cluster by the way with fewer clusters "
                "alone, or take the larger of the one-way errors."
            )
    return found


def error_cautions(fit: Result, measured: Any) -> list[str]:
    """`measured` flags the members that have a sampling error."""
    return [*_clusters(fit, measured), *_blind_spots(fit, measured), *_shortages(fit, measured)]
