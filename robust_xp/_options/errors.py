"""The options that choose a fit's standard errors."""

from dataclasses import replace
from typing import Any, NamedTuple

from robust_xp._backends import NUMPY, Array, backend_of, namespace_of, to_host
from robust_xp._common import options
from robust_xp._common.labels import SHUFFLED, Labels
from robust_xp._estimators.settings import CLUSTERED, COVARIANCES, OWN_COVARIANCES
from robust_xp._maths.autocovariance import newey_west_lags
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


class Covariance(NamedTuple):
    """The fields of a `Plan` that they settle."""

    cov: str
    lags: int | None
    lags_by_rule: bool
    small_sample: bool
    effective_df: bool


_WITH_EFFECTIVE_DF = ("sandwich", *CLUSTERED)
_MOST_COUNTED = 2.0**31
"""Stands for the sum of counts that JAX traces, and so bounds the default lags."""


def _most_observations(data: Rows, counted: bool) -> float:
    """A bound on the rows in use of any member, each as often as its count."""
    if not counted:
        return data.y.shape[-1]
    bk = backend_of(data.counts)
    xp = bk.xp
    if bk.is_traced(data.counts) or (
        bk.programs.compiles and not bk.programs.waits_to_compile(data.counts)
    ):
        return _MOST_COUNTED
    with bk.memory.working_on(data.counts):
        counts = xp.astype(data.counts, bk.memory.default_float(data.counts))
        counts = xp.where(xp.isfinite(counts) & (counts > 0), counts, 0.0)
        return float(to_host(xp.sum(counts, axis=-1)).max())


def with_last_lag(errors: Covariance, inputs: Inputs, counted: bool) -> Covariance:
    """For cov="hac": a bound on the default lags, or a check of those that are given."""
    if inputs.labels.shuffled:
        raise ValueError(f'cov="hac" needs the rows in order, but {SHUFFLED}')
    n = _most_observations(inputs.data, counted)
    if (lags := errors.lags) is None:
        return errors._replace(lags=int(newey_west_lags(NUMPY.xp.asarray([float(n)]))[0]))
    if lags >= n:
        repeated = ", each as often as its count" * counted
        raise ValueError(f"lags must be fewer than the {n:.0f} rows{repeated}; got {lags}")
    return errors


def _asks_for_effective_df(small_sample: Any, cov: str) -> bool:
    if not isinstance(small_sample, str):
        return False
    if small_sample.strip().lower() != "effective":
        raise TypeError(f'small_sample must be True or False, or "effective"; got {small_sample!r}')
    if cov not in _WITH_EFFECTIVE_DF:
        raise ValueError(
            'small_sample="effective" counts the rows or clusters behind each error of '
            f'cov="jackknife", "cluster" or "sandwich", but cov is "{cov}"; pass small_sample=True'
        )
    return True


def covariance_options(errors: Errors, method: str, absorbs: bool) -> Covariance:
    cov = options.choice("cov", errors.cov, (*COVARIANCES, *OWN_COVARIANCES))
    if cov in OWN_COVARIANCES and cov != method:
        raise ValueError(f'cov="{cov}" is for method="{cov}" alone; the nearest is cov="weighted"')
    if isinstance(errors.cov, options.Default) and (absorbs or errors.groups is not None):
        cov = "cluster"
    for name, value, owners in (
        ("groups", errors.groups, CLUSTERED),
        ("lags", errors.lags, ("hac",)),
    ):
        if value is not None and cov not in owners:
            listed = " or ".join(f'"{owner}"' for owner in owners)
            raise ValueError(f'{name} is for cov={listed}, but cov is "{cov}"; pass cov={listed}')
    if cov == "cluster" and errors.groups is None and not absorbs:
        raise ValueError('cov="cluster" needs groups, one label for each row')
    effective_df = _asks_for_effective_df(errors.small_sample, cov)
    return Covariance(
        cov=cov,
        lags=None if errors.lags is None else options.whole("lags", errors.lags, 0),
        lags_by_rule=cov == "hac" and errors.lags is None,
        small_sample=effective_df or options.flag("small_sample", errors.small_sample),
        effective_df=effective_df,
    )


def with_order_checked(labels: Labels, data: Rows) -> Labels:
    """For cov="hac" on frames and series, whose index may tell the time."""
    if labels.rows is None or backend_of(data.y) is not NUMPY:
        return labels
    from robust_xp._tables.table import index_alone  # These load pandas.
    from robust_xp._tables.time_order import series_cautions

    used = NUMPY.xp.logical_and(*row_states(data)).reshape(-1, len(labels.rows)).any(axis=0)
    found = series_cautions('cov="hac"', index_alone(labels.rows), used)
    return replace(labels, cautions=(*labels.cautions, *found))


def without_unlabelled(data: Rows, codes: Array, like: Array) -> Rows:
    """A row whose code is −1 is missing, through its y."""
    xp = namespace_of(data.y)
    return data._replace(y=xp.where(codes < 0, float("nan"), xp.astype(data.y, like.dtype)))


def with_clusters(
    data: Rows, groups: tuple[Any, ...], drop: bool, like: Array
) -> tuple[Rows, int, tuple[int, ...]]:
    """The rows with their codes, and the bounds `clusters` and `crossed` of a `Plan`."""
    bk = backend_of(data.y)
    xp = bk.xp
    ways = []
    bounds = []
    for labels in groups:
        codes, bound = cluster_codes(labels, data.y, drop=drop)
        if drop and bk.maybe(codes < 0):
            data, codes = without_unlabelled(data, codes, like), xp.maximum(codes, 0)
        ways.append(codes)
        bounds.append(bound)
    if len(ways) == 1:
        return data._replace(extra=ways[0]), bounds[0], ()
    first, second = (xp.reshape(codes, (-1,)) for codes in ways)
    cells, bound = bk.memory.crossed_codes(first, second, bounds[1])
    codes = with_rank(xp.stack([first, second, cells], axis=-1), data.y.ndim - 1, 2)
    return data._replace(extra=codes), bounds[0], (bounds[1], bound)
