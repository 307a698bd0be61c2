"""The options that say what a bootstrap resamples."""

import math
from typing import Any, NamedTuple

from robust_xp._backends import NUMPY, Array, any_seen, backend_of, namespace_of, to_host
from robust_xp._bootstrap.schemes import EXACT_UNITS, GIVEN, SCHEMES, Scheme, cube_root_rule
from robust_xp._bootstrap.unit_scores import drawing_way
from robust_xp._common import options
from robust_xp._common.cautions import warn
from robust_xp._common.labels import SHUFFLED
from robust_xp._covariance.hac import Hac
from robust_xp._options.inputs import cluster_codes, is_plain, ways_of
from robust_xp._results import per_row
from robust_xp._results.result import Result, one_for_all, refuse_absorbed
from robust_xp._rows.arguments import with_rank

_MOST_ROWS_AT_HAND = 2**24
"""Residuals and strata are drawn from all the rows at once, whose counts float32 must hold."""
_MOST_STRATA_PER_UNIT = 0.125
"""Each stratum takes one unit's worth of variance, and a loss beyond this shows in coverage."""


class Resampling(NamedTuple):
    scheme: Scheme
    clusters: Array | None  # Each row's code
    strata: Array | None  # (U,): the code of each row, or of each cluster


def _codes(fit: Result, name: str, labels: Any) -> tuple[Array, int]:
    """−1 for a row without a label, which must be one that the fit did not use."""
    ways = ways_of(labels, name, names=fit.labels.encode is not None)
    if len(ways) > 1:
        raise ValueError(f"{name} must be one column in a bootstrap")
    (labels,) = ways
    if fit.labels.encode is not None and isinstance(labels, str):
        from robust_xp._tables.frames import column_of_fit

        labels = column_of_fit(fit.labels, labels)
    if not is_plain(labels) and not isinstance(labels, str):
        from robust_xp._tables.frames import groups_for

        labels = groups_for(fit.labels, labels, name)
    codes, bound = cluster_codes(labels, fit.data.y, drop=True, name=name)
    bk = backend_of(codes)
    xp = bk.xp
    if any_seen(codes < 0):
        used = ~xp.isnan(per_row.standardised(fit))
        if bk.is_traced(used) or any_seen((codes < 0) & used):
            raise ValueError(
                f"{name} has a missing label on a row that the fit uses; give every row a label, "
                "or fit without that row"
            )
    return codes, bound


def _own_clusters(fit: Result) -> Array:
    assert fit.data.extra is not None
    rank = fit.data.y.ndim - 1
    codes = one_for_all(fit.data.extra, rank, "groups")
    return with_rank(codes, rank, codes.ndim)


def _coarser_way(fit: Result, name: str, chosen: bool) -> tuple[Array, int]:
    if chosen and name == "cluster":
        raise ValueError(
            'scheme="cluster" resamples one way of clustering, and the fit has two; pass one of '
            "them as groups"
        )
    way = drawing_way(fit.plan.covariance.groupings)
    warn(
        f"the fit has two ways of clustering, and the bootstrap takes only the "
        f"{('first', 'second')[way]}, which has the fewer clusters, so its intervals may be too "
        "narrow. Prefer the fit's own, or choose the way with groups=."
    )
    return _own_clusters(fit)[..., way], fit.plan.covariance.groupings[way]


def _clusters(fit: Result, name: str, groups: Any, chosen: bool) -> tuple[Array | None, int | None]:
    """`chosen` is whether the user named the scheme."""
    if groups is not None:
        if name not in ("cluster", "wild"):
            raise ValueError(f'groups is for scheme="cluster" or "wild", but scheme is "{name}"')
        return _codes(fit, "groups", groups)
    if name not in ("cluster", "wild"):
        return None, None
    if len(fit.plan.covariance.groupings) > 1:
        return _coarser_way(fit, name, chosen)
    if fit.data.extra is None and fit.plan.absorbed:
        codes = fit.backend.xp.maximum(fit.absorbed_columns.codes[0], 0)
        return with_rank(codes, fit.data.y.ndim - 1, 1), fit.plan.absorbed[0]
    if fit.data.extra is None and name == "cluster":
        raise ValueError('scheme="cluster" needs groups, one label for each row')
    return None if fit.data.extra is None else _own_clusters(fit), next(
        iter(fit.plan.covariance.groupings), None
    )


def _at_hand(codes: Array, like: Array) -> Array:
    """(n,), whole and on the device of `like`."""
    bk, flat = backend_of(like), namespace_of(codes).reshape(codes, (-1,))
    return flat if backend_of(flat) is bk else bk.asarray(to_host(flat), like)


class _StrataDoNotFit(ValueError):
    """The scheme cannot draw within these strata."""


def _strata_of_clusters(strata: Array, clusters: Array, bound: int) -> Array:
    bk = backend_of(strata)
    xp = bk.xp
    labelled = (strata >= 0) & (clusters >= 0)
    # Rows without a label go to a cluster of their own, past the last.
    clusters = xp.where(labelled, clusters, bound)
    order = xp.argsort(clusters)
    wanted = bk.arange(bound, strata)
    first = xp.minimum(xp.searchsorted(xp.take(clusters, order), wanted), order.shape[0] - 1)
    first = xp.take(order, first)
    own = xp.where(xp.take(clusters, first) == wanted, xp.take(strata, first), -1)
    crossing = labelled & (xp.take(own, xp.minimum(clusters, bound - 1)) != strata)
    if any_seen(crossing):
        raise _StrataDoNotFit(
            f"the cluster of row {int(to_host(crossing).argmax())} lies in more than one stratum; "
            "if the clusters are numbered within strata, give them labels that differ across them"
        )
    return own


def _warn_of_small_strata(strata: Array, unit: str) -> None:
    if backend_of(strata).is_traced(strata):
        return
    codes = to_host(strata)
    sizes = NUMPY.xp.unique_counts(codes[codes >= 0]).counts
    if (lost := len(sizes) / sizes.sum()) > _MOST_STRATA_PER_UNIT:
        warn(
            f"the strata have only {1 / lost:.3g} {unit}s each, which makes the standard errors "
            f"about {1 - math.sqrt(1 - lost):.0%} too small. Merge strata."
        )
    elif alone := int((sizes == 1).sum()):
        warn(
            f"{alone:,} of the strata hold a single {unit}, which adds no variance to the "
            "replicates. Merge them with others."
        )


def _warn_of_disorder(fit: Result) -> None:
    """A fit with cov="hac" has a caution for this already."""
    labels = fit.labels
    if fit.plan.covariance.allows_serial_correlation or (
        labels.rows is None and labels.table is None
    ):
        return
    from robust_xp._tables.table import as_table, index_alone  # These load pandas.
    from robust_xp._tables.time_order import series_cautions

    if labels.lazy_rows is not None or fit.backend.is_traced(fit.stage.scale):
        return
    table = as_table(labels.table) or index_alone(labels.rows)
    used = ~NUMPY.xp.isnan(to_host(per_row.standardised(fit))).reshape(-1, table.n_rows).all(axis=0)
    for caution in series_cautions("the block bootstrap", table, used):
        warn(caution)


def _blocks(fit: Result, name: str, block: Any) -> tuple[int | None, int | None]:
    """The `block` and `shortest_block` of a `Scheme`."""
    if name != "block":
        if block is not None:
            raise ValueError(f'block is for scheme="block", but scheme is "{name}"')
        return None, None
    if fit.labels.shuffled:
        raise ValueError(f'scheme="block" needs the rows in order, but {SHUFFLED}')
    _warn_of_disorder(fit)
    n_obs, plan = fit.outcome.survey.n_obs, fit.plan
    if fit.backend.is_traced(n_obs):
        n = fit.data.y.shape[-1]
        fewest, most = 1 if plan.layout.has_missing_rows else n, n
    else:
        fewest, most = int(to_host(n_obs).min()), int(to_host(n_obs).max())
    if block is not None:
        least = longest = options.whole("block", block, 1)
    else:
        # Blocks of this length weigh the lags as Bartlett's kernel does.
        hac, chosen = plan.covariance, 0
        if isinstance(hac, Hac) and not hac.lags_by_rule:
            chosen = min(hac.lags + 1, most // 2)
        by_rule = cube_root_rule(NUMPY.xp.asarray([fewest, most], dtype=float))
        least, longest = (max(int(length), chosen) for length in to_host(by_rule))
    # With `by`, a batch may be of groups that have no fit, and so no rows to draw.
    if longest >= most and (fit.backend.is_traced(n_obs) or any_seen(fit.stage.scale >= 0)):
        raise ValueError(f"block must be shorter than the {most} rows; got {longest}")
    return longest, least if least < longest else None


def _scheme(fit: Result, name: str, clusters: int | None, strata: int | None, block: Any) -> Scheme:
    n, by_case = fit.data.y.shape[-1], fit.plan.layout.case_weights
    counted = fit.data.counts is not None and not by_case
    seen = not fit.backend.is_traced(fit.outcome.survey.n_obs)
    most = int(to_host(fit.outcome.survey.n_obs).max()) if seen and counted else n
    draws = clusters or (most if seen or not counted else None)
    at_hand = name == "residual" or strata is not None
    if at_hand and (size := max(draws or 0, n)) > _MOST_ROWS_AT_HAND:
        raise ValueError(
            f"the residual and stratified bootstraps take up to {_MOST_ROWS_AT_HAND:,} rows, and "
            f'there are {size:,}; use scheme="wild", or "pairs" without strata'
        )
    if name in ("wild", "residual") or (
        not at_hand and max(draws or 0, 0 if clusters else n) > EXACT_UNITS
    ):
        draws = None
    if counted and clusters is None and draws is None and (name != "pairs" or at_hand):
        raise ValueError(
            f'scheme="{name}" cannot tell apart the copies that freq_weights stand for here; '
            "repeat the rows instead"
        )
    # Traced labels leave gaps among the cluster codes.
    complete = not fit.plan.layout.has_missing_rows and (clusters is None or clusters < n)
    complete = complete and name != "residual" and not fit.plan.absorbed
    block, shortest_block = _blocks(fit, name, block)
    return Scheme(
        name=name,
        clusters=clusters,
        block=block,
        draws=draws,
        counted=counted,
        complete=complete,
        strata=strata,
        shortest_block=shortest_block,
    )


def _default_scheme(fit: Result) -> str:
    """It keeps together the rows that the fit takes to be dependent."""
    if fit.plan.absorbed or fit.plan.covariance.groupings:
        return "cluster"
    return "block" if fit.plan.covariance.allows_serial_correlation else "pairs"


def resampling(fit: Result, scheme: Any, groups: Any, strata: Any, block: Any) -> Resampling:
    if not isinstance(scheme, options.Default):
        name = options.choice("scheme", scheme, SCHEMES)
        return _by_scheme(fit, name, groups, strata, block, chosen=True)
    try:
        return _by_scheme(fit, _default_scheme(fit), groups, strata, block, chosen=False)
    except _StrataDoNotFit as error:
        if groups is not None or block is not None or fit.plan.absorbed:
            raise
        warn(
            "the bootstrap draws single rows within the strata, so its errors ignore the "
            f"dependence that the fit allows for. It cannot follow the fit: {error}"
        )
    return _by_scheme(fit, "pairs", None, strata, None, chosen=False)


def given_resampling(fit: Result) -> Resampling:
    """For the user's counts. The fit's clusters are taken for the units that were drawn."""
    if fit.plan.placement.streams:
        raise ValueError("counts needs the fit's rows in memory, as the counts themselves are")
    codes, clusters = None, None
    if fit.plan.absorbed or len(fit.plan.covariance.groupings) == 1:
        codes, clusters = _clusters(fit, "cluster", None, chosen=False)
    scheme = Scheme(
        name=GIVEN,
        clusters=clusters,
        block=None,
        draws=None,
        counted=fit.data.counts is not None and not fit.plan.layout.case_weights,
        complete=not fit.plan.layout.has_missing_rows,
    )
    known = None if codes is None else namespace_of(codes).maximum(codes, 0)
    return Resampling(scheme=scheme, clusters=known, strata=None)


def refuse_to_studentize(fit: Result, drawn: Resampling, *, has_own_groups: bool) -> None:
    """Each replicate gets the fit's own kind of covariance, which its resample must allow."""
    covariance = fit.plan.covariance
    if not fit.plan.estimator.equations[-1].exist:
        raise ValueError("studentize needs standard errors, and a raw LTS fit has none")
    if fit.plan.placement.streams:
        raise ValueError(
            "studentize would read data on disk or on a cluster hundreds of times; with so many "
            "rows, percentile intervals are as good"
        )
    if covariance.allows_serial_correlation:
        raise ValueError(
            f'studentize is not offered after cov="{covariance.name}", since a resample has no '
            "order in time; fit with stretches of time as clusters, as in "
            "groups=8 * np.arange(n) // n"
        )
    if len(covariance.groupings) > 1:
        raise ValueError(
            "studentize is not offered with two ways of clustering, of which a resample keeps only "
            "one; use fit.bootstrap_test"
        )
    if covariance.groupings and not (has_own_groups and drawn.clusters is not None):
        raise ValueError(
            "studentize gives each replicate the fit's clustered errors, so the resamples must be "
            'of those clusters: leave out groups, and use scheme="cluster" or "wild"'
        )


def _by_scheme(
    fit: Result, name: str, groups: Any, strata: Any, block: Any, chosen: bool
) -> Resampling:
    if name != "cluster":
        refuse_absorbed(fit, f'scheme="{name}"', 'use scheme="cluster"')
    codes, clusters = _clusters(fit, name, groups, chosen)
    known = None if codes is None else namespace_of(codes).maximum(codes, 0)
    if strata is None:
        return Resampling(
            scheme=_scheme(fit, name, clusters, None, block), clusters=known, strata=None
        )
    if name in ("wild", "block"):
        raise _StrataDoNotFit(
            f'strata is for scheme="pairs", "cluster" or "residual", but scheme is "{name}"'
            + ', as by default after cov="hac"' * (not chosen)
        )
    strata, bound = _codes(fit, "strata", strata)
    found = _scheme(fit, name, clusters, bound, block)
    strata = _at_hand(strata, fit.key)
    if codes is not None and clusters is not None:
        strata = _strata_of_clusters(strata, _at_hand(codes, fit.key), clusters)
    if not found.counted or clusters is not None:
        _warn_of_small_strata(strata, "row" if clusters is None else "cluster")
    return Resampling(scheme=found, clusters=known, strata=fit.backend.xp.maximum(strata, 0))
