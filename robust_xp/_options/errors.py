"""The options that choose a fit's standard errors."""

from dataclasses import replace
from typing import Any, NamedTuple

from robust_xp._backends import (
    NUMPY,
    Array,
    backend_of,
    block_results,
    by_block,
    namespace_of,
    to_host,
)
from robust_xp._common import options
from robust_xp._common.labels import SHUFFLED, Labels
from robust_xp._covariance.catalogue import COVARIANCES
from robust_xp._covariance.clustered import Clustered
from robust_xp._covariance.covariance import Covariance
from robust_xp._covariance.hac import Hac
from robust_xp._maths.autocovariance import newey_west_lags
from robust_xp._options.habits import refuse_foreign_covariance
from robust_xp._options.inputs import Inputs, cluster_codes
from robust_xp._preparation.layout import row_states
from robust_xp._rows.arguments import with_rank
from robust_xp._rows.source import Rows


class Errors(NamedTuple):
    """As the user gave them."""

    cov: Any
    groups: Any
    lags: Any
    small_sample: Any


_MOST_COUNTED = 2.0**31
"""Stands for the sum of counts that JAX traces, and so bounds the default lags."""


def _most_observations(data: Rows, counted: bool) -> float:
    """A bound on the rows in use of any member, each as often as its count."""
    if not counted or data.counts is None:
        return data.y.shape[-1]
    bk = backend_of(data.counts)
    xp = bk.xp
    if bk.is_traced(data.counts) or (
        bk.programs.compiles and not bk.programs.waits_to_compile(data.counts)
    ):
        return _MOST_COUNTED

    def total(counts: Array) -> Any:
        counts = xp.astype(counts, bk.memory.default_float(counts))
        return to_host(xp.sum(xp.where(xp.isfinite(counts) & (counts > 0), counts, 0.0), axis=-1))

    with bk.memory.working_on(data.counts):
        return float(NUMPY.xp.asarray(sum(block_results(total, data.counts))).max())


def with_last_lag(hac: Hac, inputs: Inputs, counted: bool) -> Hac:
    """With a bound on the default lags, or after a check of those that are given."""
    if inputs.labels.shuffled:
        raise ValueError(f'cov="hac" needs the rows in order, but {SHUFFLED}')
    n = _most_observations(inputs.data, counted)
    if hac.lags_by_rule:
        return replace(hac, lags=int(newey_west_lags(NUMPY.xp.asarray([float(n)]))[0]))
    if hac.lags >= n:
        repeated = ", each as often as its count" * counted
        raise ValueError(f"lags must be fewer than the {n:.0f} rows{repeated}; got {hac.lags}")
    return hac


def _asks_for_effective_df(small_sample: Any, kind: type[Covariance]) -> bool:
    if not isinstance(small_sample, str):
        return False
    if small_sample.strip().lower() != "effective":
        raise TypeError(f'small_sample must be True or False, or "effective"; got {small_sample!r}')
    if not kind.offers_effective_df:
        raise ValueError(
            'small_sample="effective" counts the rows or clusters behind each error of '
            f'cov="jackknife", "cluster" or "sandwich", but cov is "{kind.name}"; '
            "pass small_sample=True"
        )
    return True


def _refuse_option(option: str, kind: type[Covariance], owners: list[str]) -> None:
    listed = " or ".join(f'"{owner}"' for owner in owners)
    raise ValueError(f'{option} is for cov={listed}, but cov is "{kind.name}"; pass cov={listed}')


def covariance_of(errors: Errors, method: str, absorbs: bool) -> Covariance:
    """As yet without what depends on the data: the bounds on clusters and on default lags."""
    refuse_foreign_covariance(errors.cov, COVARIANCES)
    kind = COVARIANCES[options.choice("cov", errors.cov, COVARIANCES)]
    if kind.only_for not in (None, method):
        raise ValueError(
            f'cov="{kind.name}" is for method="{kind.only_for}" alone; '
            'the nearest is cov="weighted"'
        )
    if isinstance(errors.cov, options.Default) and (absorbs or errors.groups is not None):
        kind = Clustered
    if errors.groups is not None and not kind.takes_groups:
        _refuse_option(
            "groups", kind, [name for name, own in COVARIANCES.items() if own.takes_groups]
        )
    if errors.lags is not None and not issubclass(kind, Hac):
        _refuse_option("lags", kind, [Hac.name])
    if kind.needs_groups and errors.groups is None and not absorbs:
        raise ValueError(f'cov="{kind.name}" needs groups, one label for each row')
    effective_df = _asks_for_effective_df(errors.small_sample, kind)
    lags: dict[str, Any] = {}
    if errors.lags is not None:
        lags = {"lags": options.whole("lags", errors.lags, 0), "lags_by_rule": False}
    small_sample = effective_df or options.flag("small_sample", errors.small_sample)
    return kind(small_sample=small_sample, effective_df=effective_df, **lags)


def with_order_checked(labels: Labels, data: Rows) -> Labels:
    """For cov="hac" on frames and series, whose index may tell the time."""
    if labels.rows is None or backend_of(data.y) is not NUMPY:
        return labels
    from robust_xp._tables.table import index_alone  # These load pandas.
    from robust_xp._tables.time_order import series_cautions

    used = by_block(lambda *own: NUMPY.xp.logical_and(*row_states(Rows._make(own))), *data)
    used = to_host(used).reshape(-1, len(labels.rows)).any(axis=0)
    found = series_cautions('cov="hac"', index_alone(labels.rows), used)
    return replace(labels, cautions=(*labels.cautions, *found))


def without_unlabelled(data: Rows, codes: Array, like: Array) -> Rows:
    """A row whose code is −1 is missing, through its y."""
    xp = namespace_of(data.y)

    def masked(y: Array, codes: Array) -> Array:
        return xp.where(codes < 0, float("nan"), xp.astype(y, like.dtype))

    return data._replace(y=by_block(masked, data.y, codes))


def with_clusters(
    data: Rows, groups: tuple[Any, ...], drop: bool, like: Array
) -> tuple[Rows, tuple[int, ...]]:
    """The rows with their codes, and the `groupings` of their covariance."""
    bk = backend_of(data.y)
    xp = bk.xp
    ways = []
    bounds = []
    for labels in groups:
        codes, bound = cluster_codes(labels, data.y, drop=drop)
        if drop and any(block_results(lambda own: bk.maybe(own < 0), codes)):
            data = without_unlabelled(data, codes, like)
            codes = by_block(lambda own: xp.maximum(own, 0), codes)
        ways.append(codes)
        bounds.append(bound)
    if len(ways) == 1:
        return data._replace(extra=ways[0]), (bounds[0],)
    first, second = (codes if codes.ndim == 1 else xp.reshape(codes, (-1,)) for codes in ways)
    cells, bound = bk.memory.crossed_codes(first, second, bounds[1])
    codes = by_block(lambda *own: xp.stack(own, axis=-1), first, second, cells)
    return data._replace(extra=with_rank(codes, data.y.ndim - 1, 2)), (*bounds, bound)
